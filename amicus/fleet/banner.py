"""What `amicus serve` and `amicus proxy` print once they are ready."""

import shlex
from collections.abc import Iterable, Sequence
from urllib.parse import quote

from amicus.fleet.plan import FleetPlan
from amicus.terminal import printable
from common.bus.health import FleetHealth
from common.model.retrieval import Database, RecordType
from common.runtime.addresses import local_address
from common.runtime.data_dir import DataDir
from common.runtime.settings.sections import Settings


def fleet_banner(
    data_dir: DataDir, plan: FleetPlan, databases: Sequence[Database], health: FleetHealth | None
) -> str:
    """The size of the catalogue, and an example of how to reach each front end."""
    settings, server = plan.settings, plan.settings.server
    database = _example_database(databases)
    yaz = _yaz_command(settings, server.host, server.port, database)
    apm = "apms" if server.tls_certificate else "apm"
    base_url = _base_url(settings, server.host, server.http_port)
    all_rows = [
        ("eit", "Z39.50", f"{yaz}    # type `find @attr 1=4 water`, then `show 1`"),
        ("apm", "AMICUS", f"{apm}:{local_address(server.host, server.apm_port)}"),
        ("web", "SRU", _sru_url(base_url, database)),
        ("web", "OAI-PMH", f"{base_url}/oai/{quote(database)}?verb=Identify"),
        ("web", "Browser", f"{base_url}/"),
    ]
    rows = [(label, usage) for role, label, usage in all_rows if role in plan.roles]
    if "proxy" in plan.roles:
        rows += zip(("Proxy", ""), _proxy_usages(settings), strict=True)
    rows.append(("Status", f"amicus status --data {shlex.quote(str(data_dir.path))}"))
    records = sum(database.records for database in databases)
    names = ", ".join(database.name for database in databases)
    heading = f"amicus is ready: {records:,} records in {names}"
    return _format_banner(heading, rows, *_missing_worker_notes(health))


def proxy_banner(data_dir: DataDir) -> str:
    z3950, sru = _proxy_usages(data_dir.settings)
    return _format_banner(
        f"amicus proxy is ready, in front of {', '.join(data_dir.settings.proxy.targets)}",
        [("Z39.50", z3950), ("SRU", sru), ("Log", str(data_dir.logs / "amicus.log"))],
    )


def _example_database(databases: Sequence[Database]) -> str:
    """The largest bibliographic database, or failing that the largest."""

    def preference(database: Database) -> tuple[bool, int]:
        return database.record_type is RecordType.BIBLIOGRAPHIC, database.records

    return max(databases, key=preference).name


def _proxy_usages(settings: Settings) -> tuple[str, str]:
    proxy, database = settings.proxy, next(iter(settings.proxy.targets))
    base_url = _base_url(settings, proxy.host, proxy.http_port)
    return _yaz_command(settings, proxy.host, proxy.port, database), _sru_url(base_url, database)


def _yaz_command(settings: Settings, host: str, port: int, database: str) -> str:
    scheme = "ssl:" if settings.server.tls_certificate else ""
    return "yaz-client " + shlex.quote(f"{scheme}{local_address(host, port)}/{database}")


def _base_url(settings: Settings, host: str, port: int) -> str:
    return f"{'https' if settings.server.tls_certificate else 'http'}://{local_address(host, port)}"


def _sru_url(base_url: str, database: str) -> str:
    return f"{base_url}/sru/{quote(database)}?query=dc.title%3Dwater"


def _format_banner(heading: str, rows: Iterable[tuple[str, str]], *notes: str) -> str:
    table = [f"  {label:8} {usage}" for label, usage in rows]
    return "\n".join(map(printable, [heading, *table, *notes, "Ctrl-C stops it."]))


def _missing_worker_notes(health: FleetHealth | None) -> list[str]:
    if health is None or health.can_search:
        return []
    return ["This is part of a fleet: searches wait until a PIQ and a MIRE have joined it."]
