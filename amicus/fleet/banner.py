"""What `amicus serve` and `amicus proxy` say once they are ready."""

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
    settings, server = plan.settings, plan.settings.server
    books = [it for it in databases if it.record_type is RecordType.BIBLIOGRAPHIC] or databases
    database = max(books, key=lambda it: it.records).name
    yaz = _yaz_client(settings, server.host, server.port, database)
    apm = "apms" if server.tls_certificate else "apm"
    site = _site(settings, server.host, server.http_port)
    offered = [
        ("eit", "Z39.50", f"{yaz}    # type `find @attr 1=4 water`, then `show 1`"),
        ("apm", "AMICUS", f"{apm}:{local_address(server.host, server.apm_port)}"),
        ("web", "SRU", _sru(site, database)),
        ("web", "Browser", f"{site}/"),
    ]
    ways = [(label, way) for role, label, way in offered if role in plan.roles]
    if "proxy" in plan.roles:
        ways += zip(("Proxy", ""), _proxy_ways(settings), strict=True)
    ways.append(("Status", f"amicus status --data {shlex.quote(str(data_dir.path))}"))
    records, names = sum(it.records for it in databases), ", ".join(it.name for it in databases)
    return _laid_out(f"amicus is ready: {records:,} records in {names}", ways, *_absences(health))


def proxy_banner(data_dir: DataDir) -> str:
    z3950, sru = _proxy_ways(data_dir.settings)
    return _laid_out(
        f"amicus proxy is ready, in front of {', '.join(data_dir.settings.proxy.targets)}",
        [("Z39.50", z3950), ("SRU", sru), ("Log", str(data_dir.logs / "amicus.log"))],
    )


def _proxy_ways(settings: Settings) -> tuple[str, str]:
    proxy, database = settings.proxy, next(iter(settings.proxy.targets))
    site = _site(settings, proxy.host, proxy.http_port)
    return _yaz_client(settings, proxy.host, proxy.port, database), _sru(site, database)


def _yaz_client(settings: Settings, host: str, port: int, database: str) -> str:
    scheme = "ssl:" if settings.server.tls_certificate else ""
    return "yaz-client " + shlex.quote(f"{scheme}{local_address(host, port)}/{database}")


def _site(settings: Settings, host: str, port: int) -> str:
    return f"{'https' if settings.server.tls_certificate else 'http'}://{local_address(host, port)}"


def _sru(site: str, database: str) -> str:
    return f"{site}/sru/{quote(database)}?query=dc.title%3Dwater"


def _laid_out(heading: str, ways: Iterable[tuple[str, str]], *notes: str) -> str:
    lines = [heading, *(f"  {label:8} {way}" for label, way in ways), *notes, "Ctrl-C stops it."]
    return "\n".join(map(printable, lines))


def _absences(health: FleetHealth | None) -> list[str]:
    if health is None or health.can_search:
        return []
    return ["This is part of a fleet: searches wait until a PIQ and a MIRE have joined it."]
