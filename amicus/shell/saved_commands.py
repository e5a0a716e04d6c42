"""The commands for earlier sets, the search log, and saved queries and sets."""

import re
from collections.abc import Container, Iterable, Sequence
from datetime import datetime

from amicus.client.queries import names_result_set
from amicus.client.results import Results, is_repeatable
from amicus.listings import shorten
from amicus.shell.search_commands import search, show_results
from amicus.shell.state import Shell
from amicus.shell.views import choice_table
from common.model.errors import UserError
from common.protocols.apm import LoggedSearch
from common.query.saved_query import from_saved_query

MAX_LISTED_QUERY_LENGTH = 160  # characters

_KINDS = {"query": "query", "requête": "query", "set": "set", "ensemble": "set"}
_KINDS |= {"log": "log", "journal": "log"}
_NAME = re.compile(r'(?:"([^"]+)"|(\S+))\s*(.*)', re.S)


def list_sets(shell: Shell, _text: str) -> None:
    rows = [
        (
            f"s{number}",
            shell.format_number(len(results)),
            "+".join(results.databases),
            shorten(results.query, MAX_LISTED_QUERY_LENGTH),
        )
        for number, results in sorted(shell.server.sets.items())
    ]
    headings = shell._("Set"), shell._("Records"), shell._("Database"), shell._("Query")
    _print_table(shell, headings, rows, numeric={1})


def use_set(shell: Shell, text: str) -> None:
    sets = {str(number): results for number, results in shell.server.sets.items()}
    if (results := sets.get(text.lower().removeprefix("s"))) is None:
        raise UserError(shell._("There is no such set. Type sets to list them."))
    show_results(shell, results)


def list_log(shell: Shell, _text: str) -> None:
    rows = [
        (
            number,
            _format_time(entry.time),
            shell.format_number(entry.hits),
            "+".join(entry.databases),
            shorten(entry.text, MAX_LISTED_QUERY_LENGTH),
        )
        for number, entry in enumerate(shell.connection.search_log(), 1)
    ]
    headings = "#", shell._("When"), shell._("Records"), shell._("Database"), shell._("Query")
    _print_table(shell, headings, rows, numeric={0, 2})


def repeat_search(shell: Shell, text: str) -> None:
    """Run a logged search again, in the databases that it had."""
    entry, connection, session = _logged_search(shell, text or "1"), shell.connection, shell.session
    language, query = from_saved_query(entry.text)
    # A search that was logged by another connection meant other sets by its s1 and s2.
    if all(results.query != entry.text for results in shell.server.sets.values()):
        table = session.indexes_for(language, query)
        if names_result_set(language, query, table, session.distance):
            raise UserError(shell._("That search used a set which is gone."))
    previous_databases = connection.databases
    connection.databases = entry.databases or previous_databases
    try:
        search(shell, **{"query" if language == "ccl" else language: query})
    finally:
        connection.databases = previous_databases


def save(shell: Shell, text: str) -> None:
    kind, name, rest = _parse_saved_name(text)
    if kind == "query" and name:
        if not rest and not _is_ccl(shell.results):
            raise UserError(shell._("Only self-contained CCL can be saved. Save the set instead."))
        shell.connection.save_query(name, rest or shell.results.query)
        shell.echo(shell._("Saved. Use it in a search as {name}", name=query_reference(name)))
    elif kind == "set" and name:
        name = f"{name} {rest}".strip()
        shell.connection.save_set(name, shell.results)
        shell.echo(shell._("Saved. Get it back with: restore {name}", name=name))
    else:
        raise UserError(shell._("Use: save query NAME [CCL], or save set NAME"))


def list_saved(shell: Shell, _text: str) -> None:
    queries, sets = shell.connection.saved_queries(), shell.connection.saved_sets()
    if queries or not sets:
        rows = [
            (query_reference(saved.name), _format_time(saved.time), saved.text) for saved in queries
        ]
        _print_table(shell, (shell._("Saved query"), shell._("When"), shell._("Query")), rows)
    if queries and sets:
        shell.console.print()
    if sets:
        headings = shell._("Saved set"), shell._("When"), shell._("Records"), shell._("Database")
        lines = [
            (
                saved.name,
                _format_time(saved.time),
                shell.format_number(saved.hits),
                "+".join(saved.databases),
            )
            for saved in sets
        ]
        _print_table(shell, headings, lines, numeric={2})


def restore(shell: Shell, text: str) -> None:
    shell.server.current = None
    show_results(shell, shell.connection.restore_set(text.strip('"')))


def delete(shell: Shell, text: str) -> None:
    kind, name, rest = _parse_saved_name(text)
    connection, name = shell.connection, f"{name} {rest}".strip()
    if not (kind and name):
        raise UserError(shell._("Use: delete query NAME, delete set NAME, or delete log N|all"))
    if kind == "log":
        everything = name.lower() in ("all", "tout")
        connection.delete_logged_search(None if everything else _logged_search(shell, name).id)
    elif not (connection.delete_query if kind == "query" else connection.delete_saved_set)(name):
        raise UserError(shell._("Nothing is saved as {name}.", name=name))
    shell.echo(shell._("Deleted."))


def _is_ccl(results: Results) -> bool:
    """Whether CCL alone would find them again. A restored set has only its name for a query."""
    return is_repeatable(results) and from_saved_query(results.query)[0] == "ccl"


def _parse_saved_name(text: str) -> tuple[str | None, str, str]:
    """Split `query NAME rest` into its three parts. The name may be quoted, or begin with @."""
    word, _, rest = text.partition(" ")
    match = _NAME.fullmatch(rest.strip().removeprefix("@"))
    return _KINDS.get(word.lower()), *((match[1] or match[2], match[3]) if match else ("", ""))


def _logged_search(shell: Shell, text: str) -> LoggedSearch:
    entries = {str(number): entry for number, entry in enumerate(shell.connection.search_log(), 1)}
    if text not in entries:
        raise UserError(shell._("There is no such search. Type log to list them."))
    return entries[text]


def _print_table(
    shell: Shell,
    headings: Sequence[str],
    rows: Iterable[Sequence[object]],
    numeric: Container[int] = (),
) -> None:
    if rows := list(rows):
        shell.console.print(choice_table(headings, rows, numeric))
    else:
        shell.echo(shell._("There are none."))


def query_reference(name: str) -> str:
    """How a search refers to the saved query of this name."""
    return f'@"{name}"' if re.search(r"[\s()]", name) else f"@{name}"


def _format_time(time: datetime) -> str:
    return f"{time.astimezone():%Y-%m-%d %H:%M}"
