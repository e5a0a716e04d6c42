"""The subcommands that search: search, shell and explain."""

import asyncio
import os
import sys
from contextlib import closing
from typing import TYPE_CHECKING, Any

import click

from amicus.commands.options import data_option, password_for, target_options
from amicus.terminal import printable
from common.model.errors import UserError
from common.runtime.data_dir import DataDir

if TYPE_CHECKING:
    from common.bus.requests import SearchExplanation
    from common.model.query import Query

DEFAULT_TABLE_RECORDS = 20
HEALTH_TIMEOUT_SECONDS = 3


@click.command()
@click.argument("words", metavar="QUERY", nargs=-1, required=True)
@click.option("--cql", is_flag=True, help="The query is CQL.")
@click.option("--pqf", is_flag=True, help="The query is PQF.")
@click.option(
    "--format",
    "output",
    type=click.Choice(["table", "marc", "marcxml", "json", "mrk", "csv"]),
    default="table",
    show_default=True,
    help="marc is ISO 2709. All are in UTF-8.",
)
@click.option(
    "--sort", metavar="KEYS", multiple=True, help="Such as author,-date; - is descending."
)
@click.option(
    "--start", type=click.IntRange(1), default=1, metavar="N", help="Begin with the Nth record."
)
@click.option(
    "--limit",
    type=click.IntRange(1),
    metavar="N",
    help=f"Write at most N records.  [default: {DEFAULT_TABLE_RECORDS} in a table, or else all]",
)
@click.option("--all", "everything", is_flag=True, help="Write every record, even in a table.")
@click.option("--count", is_flag=True, help="Print only how many records were found.")
@target_options
@data_option
def search_command(
    data_dir: DataDir,
    words: tuple[str, ...],
    cql: bool,
    pqf: bool,
    output: str,
    sort: tuple[str, ...],
    start: int,
    limit: int | None,
    everything: bool,
    count: bool,
    target: str | None,
    databases: tuple[str, ...],
    password_stdin: bool,
    language: str,
    **profile: Any,
) -> None:
    """Search the local fleet, or any Z39.50 server, in CCL.

    Standard error says when only some of the records are written. Exits 1 if a record could not
    be had or written exactly, and 2 if the search failed.

    \b
      amicus search 'TW cats or dogs and DA >1993' --sort -date
      amicus search 'ISBN 0131103628' --format marc > found.mrc
      amicus search --target host:210/Books --cql 'dc.title = water' --format csv
    """
    from amicus.client.errors import Error, QuerySyntaxError
    from amicus.client.targets import open_target
    from amicus.listings import print_results

    if cql and pqf:
        raise click.UsageError("Choose --cql or --pqf, not both.")
    limit = _record_limit(output, limit, everything)
    if output == "marc" and not count and sys.stdout.isatty():
        raise UserError("ISO 2709 is not for a terminal; send it to a file, or use --format mrk")
    query = {"cql" if cql else "pqf" if pqf else "query": " ".join(words)}
    password = password_for(profile["user"], password_stdin)
    try:
        with open_target(data_dir, target, password=password, **profile) as connection:
            connection.databases = databases or connection.databases
            results = connection.search(**query, sort=sort)
            indexes = range(len(results))[start - 1 :][:limit]
            if count:
                click.echo(len(results))
            elif not print_results(results, indexes, output, language):
                click.get_current_context().exit(1)
    except QuerySyntaxError as error:
        raise UserError(f"{printable(str(error))}\n{error.pointer()}") from None
    except Error as error:
        raise UserError(printable(str(error))) from None


def _record_limit(output: str, limit: int | None, everything: bool) -> int | None:
    """How many records to write, or None for all."""
    if everything and limit:
        raise click.UsageError("Choose --all or --limit, not both.")
    if output == "table" and not everything:
        return limit or DEFAULT_TABLE_RECORDS
    return limit


@click.command()
@target_options
@data_option
def shell_command(
    data_dir: DataDir,
    target: str | None,
    databases: tuple[str, ...],
    password_stdin: bool,
    language: str,
    **profile: Any,
) -> None:
    """Search, browse and download at a prompt, in English or French.

    It opens the local fleet, or any Z39.50 server. Type `help` there for its commands. It also
    reads them from a pipe, and then exits 1 if any failed.

    \b
      amicus shell
      amicus shell --target host:210/Books
      amicus shell --target apm:host:2101/Default --user ada
    """
    from amicus.shell.prompt import run_shell

    profile["password"] = password_for(profile["user"], password_stdin)
    if not run_shell(data_dir, target, databases, language, profile):
        click.get_current_context().exit(1)


@click.command()
@click.argument("query")
@click.option(
    "--database",
    "databases",
    metavar="NAME",
    multiple=True,
    default=["Default"],
    help="Repeat for more.  [default: Default]",
)
@click.option(
    "--optimise/--no-optimise", default=True, help="Merge neighbouring terms, or run each alone."
)
@data_option
def explain_command(
    data_dir: DataDir, query: str, databases: tuple[str, ...], optimise: bool
) -> None:
    """Run a PQF query on the fleet, and show how it ran.

    It prints the query tree, and each sub-query with its PIQ, hits and timings.

    \b
      amicus explain '@and @attr 1=4 water @attr 1=21 @attr 3=1 alaska'
    """
    from common.bus.health import fetch_health
    from common.model.diagnostics import DiagnosticError
    from common.query.pqf import parse
    from common.query.syntax import QueryLimits, QueryParseError
    from common.runtime.process import allow_deep_queries
    from services.mir.explain import explanation_lines

    data_dir = DataDir(data_dir.path, as_served=True)
    limits = data_dir.settings.limits
    allow_deep_queries(data_dir.settings)
    try:
        tree = parse(query, QueryLimits(depth=limits.query_depth, terms=limits.query_terms))
        if fetch_health(data_dir, HEALTH_TIMEOUT_SECONDS) is None:
            raise UserError(
                f"no fleet is running in {data_dir.path}; start one with `amicus serve`"
            )
        explanation = asyncio.run(_explain(data_dir, databases, tree, optimise))
    except QueryParseError as error:
        raise UserError(f"{printable(str(error))}\n{error.pointer()}") from None
    except DiagnosticError as error:
        raise UserError(printable(str(error))) from None
    for line in explanation_lines(explanation):
        click.echo(printable(line))


async def _explain(
    data_dir: DataDir, databases: tuple[str, ...], query: "Query", optimise: bool
) -> "SearchExplanation":
    from common.frontend.backend import FleetBackend

    async with FleetBackend(data_dir, f"explain-{os.getpid()}") as backend:
        with closing(await backend.open_as_owner()) as session:
            return await session.explain(databases, query, optimise=optimise)
