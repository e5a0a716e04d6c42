"""The subcommands of `amicus interop`, which run the testbed and its reports."""

import math
import sys
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

import click

from amicus.commands.options import data_option, password_for
from common.model.errors import UserError
from common.runtime.data_dir import DataDir

encoding_option = click.option(
    "--encoding", metavar="NAME", help="The character set of records whose bytes do not tell it."
)


def report_options(function: Callable[..., None]) -> Callable[..., None]:
    """Add the options that choose a report's format and destination."""
    options = (
        click.option(
            "--format",
            "style",
            type=click.Choice(["text", "json", "html"]),
            help="[default: by the name of the output file, else text]",
        ),
        click.option("--json", "as_json", is_flag=True, help="The same as --format json."),
        click.option(
            "--output",
            type=click.Path(dir_okay=False, readable=False, path_type=Path),
            metavar="FILE",
            help="Write the report here, and print only its summary.",
        ),
    )
    for option in reversed(options):
        function = option(function)
    return function


@click.group()
def interop_group() -> None:
    """Test any Z39.50 server, and its clients, for interoperability."""


@interop_group.command()
@data_option
def records(data_dir: DataDir) -> None:
    """Write the radioactive records to standard output.

    They are MARC 21, in ISO 2709 and UTF-8. Load them into the server to be tested, alone or among
    its real records. Their control numbers begin with amicus-radioactive-.
    """
    from amicus.interop import radioactive

    if sys.stdout.isatty():
        raise UserError("the records are not text: amicus interop records > radioactive.mrc")
    click.echo(b"".join(radioactive.records().values()), nl=False)


@interop_group.command()
@click.argument("server", metavar="HOST:PORT/DATABASE")
@click.option(
    "--dataset",
    "paths",
    metavar="FILE",
    multiple=True,
    help="A file or folder of records that the server holds, from which to work out 63 searches.",
)
@click.option("--seed", default=1, show_default=True, help="Picks the dataset's terms.")
@encoding_option
@click.option(
    "--use",
    "uses",
    type=click.IntRange(1, 2**31 - 1),
    metavar="N",
    multiple=True,
    help="Also find which fields feed this Use attribute.",
)
@click.option(
    "--rate",
    type=click.FloatRange(0),
    default=20,
    show_default=True,
    metavar="N",
    help="The most requests a second; 0 is no limit.",
)
@click.option(
    "--timeout",
    type=click.FloatRange(0, 86_400, min_open=True),
    default=30,
    show_default=True,
    metavar="SECONDS",
    help="How long to wait for each answer.",
)
@click.option("--user", metavar="NAME", help="The password is $AMICUS_PASSWORD, or is asked for.")
@click.option("--password-stdin", is_flag=True, help="Read the password from standard input.")
@click.option("--group", metavar="NAME", help="The group to log in with.")
@click.option(
    "--authentication",
    type=click.Choice(["idpass", "open"]),
    default="idpass",
    show_default=True,
    help="How to send the login; open is NAME/PASSWORD in one string.",
)
@click.option(
    "--charset", default="utf-8", show_default=True, metavar="NAME", help="Of the search terms."
)
@report_options
@data_option
def run(
    server: str,
    paths: tuple[str, ...],
    seed: int,
    encoding: str | None,
    uses: tuple[int, ...],
    rate: float,
    timeout: float,
    user: str | None,
    password_stdin: bool,
    group: str | None,
    authentication: Literal["idpass", "open"],
    charset: str,
    style: str | None,
    as_json: bool,
    output: Path | None,
    data_dir: DataDir,
) -> None:
    """Test a server that holds the radioactive records.

    It reports which Bath searches and scans pass, which fields feed each index, how text is
    treated, and which attributes are silently ignored. It changes nothing on the server. For TLS,
    put ssl: before the host.

    Exit 0: Bath A0 and A1 pass. 1: they do not. 2: it could not test.
    """
    import asyncio

    from amicus.admin.progress import progress_bar
    from amicus.interop.dataset.benchmark import build_benchmark
    from amicus.interop.document import ReportWriter
    from amicus.interop.reports import describe_run
    from amicus.interop.run import run_testbed
    from amicus.interop.target import TargetUnderTest
    from common.marc.charsets.codecs import canonical_name
    from common.marc.sources import total_bytes
    from common.protocols.z3950.origin.requests import Proposal
    from common.runtime.addresses import parse_address

    if math.isnan(rate) or math.isnan(timeout):
        raise UserError("--rate and --timeout must be numbers")
    if group and user is None:
        raise UserError("--group needs --user")
    try:
        address = parse_address(server)
    except ValueError as error:
        raise UserError(str(error)) from None
    if address.apm:
        raise UserError("the testbed speaks plain Z39.50, so give that port and not apm:")
    out, password = ReportWriter(style, as_json, output), password_for(user, password_stdin)
    proposal = Proposal(user, password, group, authentication, canonical_name(charset))
    target = TargetUnderTest(address, proposal, rate, timeout)
    benchmark = None
    if paths:
        size = total_bytes(paths)
        asyncio.run(target.check_login())  # fail early: reading the dataset is slow
        with progress_bar("Reading the dataset", size and 2 * size) as advance:
            benchmark = build_benchmark(paths, encoding, seed, advance)
    with progress_bar("Testing", None) as target.on_request:
        result = asyncio.run(run_testbed(target, benchmark, uses))
    out.write(result, describe_run(result))
    if result.untested:
        raise UserError(result.untested)
    sys.exit(0 if result.passed else 1)


@interop_group.command()
@click.option(
    "--since",
    type=click.DateTime(["%Y-%m-%d"]),
    metavar="YYYY-MM-DD",
    help="Only from this day on, in UTC.",
)
@report_options
@data_option
def audit(
    since: datetime | None, style: str | None, as_json: bool, output: Path | None, data_dir: DataDir
) -> None:
    """Report which clients search outside the Bath Profile.

    It reads the fleet's search log, and its rotated files. The fleet need not be running.
    """
    from amicus.interop.audit import audit as audit_log
    from amicus.interop.document import ReportWriter
    from amicus.interop.reports import describe_audit
    from common.runtime.logs import read_searches

    out = ReportWriter(style, as_json, output)
    if not data_dir.logs.parent.is_dir():
        raise UserError(f"there is no data directory at {data_dir.logs.parent}")
    try:
        result = audit_log(read_searches(data_dir), since and since.replace(tzinfo=UTC))
    except OSError as error:
        raise UserError(f"cannot read the search log: {error.strerror}") from None
    out.write(result, describe_audit(result))


@interop_group.command()
@click.argument("paths", nargs=-1, required=True, metavar="FILE...")
@encoding_option
@report_options
@data_option
def fields(
    paths: tuple[str, ...],
    encoding: str | None,
    style: str | None,
    as_json: bool,
    output: Path | None,
    data_dir: DataDir,
) -> None:
    """Report how often each field and subfield is used.

    FILE is anything that `amicus load` reads; - is standard input.
    """
    from amicus.admin.progress import progress_bar
    from amicus.interop.census import take_census
    from amicus.interop.document import ReportWriter
    from amicus.interop.reports import describe_census
    from common.marc.sources import total_bytes

    out = ReportWriter(style, as_json, output)
    with progress_bar("Counting", total_bytes(paths)) as advance:
        result = take_census(paths, encoding, advance)
    out.write(result, describe_census(result))
