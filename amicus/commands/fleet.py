"""The subcommands that run servers: serve, stop, status, reload, scale, keys and proxy."""

from contextlib import suppress
from functools import partial
from pathlib import Path

import click
import msgspec

from amicus.commands.options import data_option
from amicus.fleet.plan import ROLES, parse_roles
from amicus.terminal import printable
from common.model.errors import UserError
from common.runtime.addresses import parse_address
from common.runtime.data_dir import DataDir
from common.runtime.settings.proxy import ANY_DATABASE
from common.runtime.settings.sections import MAX_WORKERS

PORT = click.IntRange(1, 65_535)
WORKERS = click.IntRange(1, MAX_WORKERS)
EXIT_NOT_RUNNING = 3  # as with systemctl
DEFAULT_KEYS_FILE = "bus.keys"


@click.command()
@click.option("--host", metavar="H", help="The address to listen on.  [default: 127.0.0.1]")
@click.option("--port", type=PORT, metavar="P", help="For Z39.50.  [default: 2100]")
@click.option("--apm-port", type=PORT, metavar="P", help="For AMICUS clients.  [default: 2101]")
@click.option("--http-port", type=PORT, metavar="P", help="For SRU and the pages.  [default: 8210]")
@click.option("--piq", type=WORKERS, metavar="N", help="Workers that search.  [default: 2]")
@click.option("--mire", type=WORKERS, metavar="N", help="Workers that build records.  [default: 2]")
@click.option(
    "--roles",
    metavar="ROLE,...",
    multiple=True,
    help=f"Run only part of a fleet: some of {', '.join(ROLES)}.",
)
@data_option
def serve_command(data_dir: DataDir, roles: tuple[str, ...], **options: str | int | None) -> None:
    """Run the fleet in the foreground, until Ctrl-C or SIGTERM.

    It prints a line with "ready" once a search would succeed. Options override amicus.toml.
    """
    from amicus.fleet.lifecycle import FleetLostError, serve

    overrides = {
        f"{'fleet' if name in ROLES else 'server'}.{name}": value
        for name, value in options.items()
        if value is not None
    }
    try:
        serve(
            data_dir, overrides, parse_roles(",".join(roles)) if roles else None, _echo, _echo_error
        )
    except FleetLostError as error:
        raise click.ClickException(str(error)) from None


def _echo(text: str, err: bool = False) -> None:
    with suppress(OSError):  # a closed pipe must not stop the server
        click.echo(text, err=err)


def _echo_error(text: str) -> None:
    _echo(text, err=True)


@click.command()
@data_option
def stop_command(data_dir: DataDir) -> None:
    """Stop the running fleet, and wait until it has gone.

    Requests in flight are finished first, and clients are sent Close.
    """
    from amicus.fleet.control import stop

    click.echo("Stopped." if stop(data_dir) else f"No fleet is running in {data_dir.path}.")


@click.command()
@click.option("--json", "as_json", is_flag=True, help="Write JSON, for scripts.")
@data_option
def status_command(data_dir: DataDir, as_json: bool) -> None:
    """Show the fleet's processes, its queues, and which pool to grow.

    It exits 3 if no fleet is running.
    """
    from amicus.fleet.status import format_status, gather_status

    report = gather_status(DataDir(data_dir.path, as_served=True))
    if as_json:
        click.echo(msgspec.json.format(msgspec.json.encode(report).decode()))
    elif report.running:
        click.echo(format_status(report))
    if not report.running:
        click.echo(f"No fleet is running in {data_dir.path}; `amicus serve` starts one.", err=True)
        raise SystemExit(EXIT_NOT_RUNNING)


@click.command()
@data_option
def reload_command(data_dir: DataDir) -> None:
    """Give the running fleet new settings and semantics tables.

    They are checked first, and if they are faulty nothing changes. Connections and result sets are
    kept. Changes that need a restart are named.
    """
    from amicus.fleet.control import reload

    click.echo("\n".join(reload(data_dir)))


@click.command()
@click.option("--piq", type=WORKERS, metavar="N", help="How many workers search.")
@click.option("--mire", type=WORKERS, metavar="N", help="How many workers build records.")
@data_option
def scale_command(data_dir: DataDir, **options: int | None) -> None:
    """Resize the running fleet's pools, dropping no request.

    The sizes last until the fleet stops. To keep them, set them under [fleet] in amicus.toml.
    """
    from amicus.fleet.control import scale

    sizes = {role: size for role, size in options.items() if size is not None}
    if not sizes:
        raise click.UsageError("give --piq, --mire or both")
    scale(data_dir, sizes)
    click.echo("Running " + " and ".join(f"{n} {role.upper()}" for role, n in sizes.items()) + ".")


@click.command()
@click.argument("file", required=False, type=click.Path(dir_okay=False, path_type=Path))
@data_option
def keys_command(data_dir: DataDir, file: Path | None) -> None:
    """Make the keys that a fleet on several hosts needs.

    They go into FILE, else the file that bus.keys names, else bus.keys in the data directory. Copy
    that file to every host: its holders alone can reach MIR and MISR over tcp://.
    """
    from common.bus.sockets import write_keys

    data_dir.create()
    setting = data_dir.settings.bus.keys
    path = file.absolute() if file else data_dir.path / (setting or DEFAULT_KEYS_FILE)
    write_keys(path)
    click.echo(f"Wrote {printable(str(path))}. Copy it to each host, and keep it secret.")
    if not setting or data_dir.path / setting != path:
        click.echo("Name it in each amicus.toml, as `keys` under [bus].")


@click.command()
@click.option(
    "--target",
    "addresses",
    metavar="HOST:PORT[/DATABASE]",
    multiple=True,
    help="The server to stand in front of, in place of those in amicus.toml. "
    "Repeat it to balance over copies of one server.",
)
@click.option("--host", metavar="H", help="The address to listen on.  [default: 127.0.0.1]")
@click.option("--port", type=PORT, metavar="P", help="For Z39.50.  [default: 2102]")
@click.option("--http-port", type=PORT, metavar="P", help="For SRU.  [default: 8211]")
@click.option(
    "--log",
    type=click.Choice(["off", "summary", "detailed"]),
    help="What goes into logs/amicus.log.  [default: summary]",
)
@data_option
def proxy_command(
    data_dir: DataDir, addresses: tuple[str, ...], **options: str | int | None
) -> None:
    """Serve Z39.50 and SRU in front of other Z39.50 servers, until Ctrl-C or SIGTERM.

    It needs no catalogue, and prints a line with "ready" once it is listening. Options override
    [proxy] in amicus.toml, which also has the pool, cache, limits and conversions.

    \b
    amicus proxy --target z3950.example.org:210/Books
    """
    from amicus.fleet.plan import override_settings
    from services.proxy.server import OverriddenDataDir, run_standalone

    overrides: dict[str, object] = {
        f"proxy.{key}": value for key, value in options.items() if value is not None
    }
    if addresses:
        overrides["proxy.targets"] = {"Default": _proxy_target(addresses)}
    data_dir = OverriddenDataDir(data_dir.path, partial(override_settings, values=overrides))
    run_standalone(data_dir, partial(_print_proxy_banner, data_dir))


def _proxy_target(addresses: tuple[str, ...]) -> dict[str, object]:
    """The settings for `--target`. Clients may choose any database, unless it names some."""
    try:
        databases, *_ = (parse_address(address).databases for address in addresses)
    except ValueError as error:
        raise UserError(f"--target: {error}") from None
    has_databases = addresses[0].replace("://", ":").partition("/")[2]
    return {"addresses": addresses, "databases": databases if has_databases else [ANY_DATABASE]}


def _print_proxy_banner(data_dir: DataDir) -> None:
    from amicus.fleet.banner import proxy_banner

    _echo(proxy_banner(data_dir))
