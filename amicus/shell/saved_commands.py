"""The commands for earlier sets, the search log, and saved queries and sets."""

import re
from collections.abc import Iterable, Sequence
from datetime import datetime

from amicus.client.errors import QuerySyntaxError
from amicus.client.queries import parse_search
from amicus.client.results import Results
from amicus.listings import shorten
from amicus.shell.search_commands import announce, search
from amicus.shell.state import Shell
from amicus.shell.views import listing
from common.model.errors import UserError
from common.protocols.apm import LoggedSearch
from common.query.saved_query import from_saved_query

MAX_LISTED_QUERY_LENGTH = 160  # characters of a query in a list

_KINDS = {"query": "query", "requête": "query", "set": "set", "ensemble": "set"}
_KINDS |= {"log": "log", "journal": "log"}
_NAME = re.compile(r'(?:"([^"]+)"|(\S+))\s*(.*)', re.S)


def sets(shell: Shell, _text: str) -> None:
    rows = [
        (
            f"s{number}",
            shell.number(len(each)),
            "+".join(each.databases),
            shorten(each.query, MAX_LISTED_QUERY_LENGTH),
        )
        for number, each in sorted(shell.place.sets.items())
    ]
    headings = shell._("Set"), shell._("Records"), shell._("Database"), shell._("Query")
    _print(shell, headings, rows, "1")


def use(shell: Shell, text: str) -> None:
    known = {str(number): each for number, each in shell.place.sets.items()}
    if (results := known.get(text.lower().removeprefix("s"))) is None:
        raise UserError(shell._("There is no such set. Type sets to list them."))
    announce(shell, results)


def log(shell: Shell, _text: str) -> None:
    rows = [
        (
            at,
            _when(each.time),
            shell.number(each.hits),
            "+".join(each.databases),
            shorten(each.text, MAX_LISTED_QUERY_LENGTH),
        )
        for at, each in enumerate(shell.connection.search_log(), 1)
    ]
    headings = "#", shell._("When"), shell._("Records"), shell._("Database"), shell._("Query")
    _print(shell, headings, rows, "02")


def again(shell: Shell, text: str) -> None:
    entry, connection = _logged(shell, text or "1"), shell.connection
    language, query = from_saved_query(entry.text)
    if all(each.query != entry.text for each in shell.place.sets.values()):
        try:  # on another connection, its s1 was another set
            parse_search(
                language, query, connection._indexes_for(language, query), {}, connection._distance
            )
        except QuerySyntaxError as error:
            if "result set" not in error.problem:
                raise
            raise UserError(shell._("That search used a set which is gone.")) from None
    chosen, connection.databases = connection.databases, entry.databases or connection.databases
    try:
        search(shell, **{"query" if language == "ccl" else language: query})
    finally:
        connection.databases = chosen


def save(shell: Shell, text: str) -> None:
    kind, name, rest = _kind_and_name(text)
    if kind == "query" and name:
        if not rest and not _is_ccl(shell.results):
            raise UserError(shell._("Only self-contained CCL can be saved. Save the set instead."))
        shell.connection.save_query(name, rest or shell.results.query)
        shell.say(shell._("Saved. Use it in a search as {name}", name=mention(name)))
    elif kind == "set" and name:
        shell.connection.save_set(f"{name} {rest}".strip(), shell.results)
        shell.say(shell._("Saved. Get it back with: restore {name}", name=f"{name} {rest}".strip()))
    else:
        raise UserError(shell._("Use: save query NAME [CCL], or save set NAME"))


def saved(shell: Shell, _text: str) -> None:
    queries, kept = shell.connection.saved_queries(), shell.connection.saved_sets()
    if queries or not kept:
        rows = [(mention(each.name), _when(each.time), each.text) for each in queries]
        _print(shell, (shell._("Saved query"), shell._("When"), shell._("Query")), rows)
    if queries and kept:
        shell.console.print()
    if kept:
        headings = shell._("Saved set"), shell._("When"), shell._("Records"), shell._("Database")
        lines = [
            (each.name, _when(each.time), shell.number(each.hits), "+".join(each.databases))
            for each in kept
        ]
        _print(shell, headings, lines, "2")


def restore(shell: Shell, text: str) -> None:
    shell.place.current = None
    announce(shell, shell.connection.restore_set(text.strip('"')))


def delete(shell: Shell, text: str) -> None:
    kind, name, rest = _kind_and_name(text)
    connection, name = shell.connection, f"{name} {rest}".strip()
    if not (kind and name):
        raise UserError(shell._("Use: delete query NAME, delete set NAME, or delete log N|all"))
    if kind == "log":
        everything = name.lower() in ("all", "tout")
        connection.delete_logged_search(None if everything else _logged(shell, name).id)
    elif not (connection.delete_query if kind == "query" else connection.delete_saved_set)(name):
        raise UserError(shell._("Nothing is saved as {name}.", name=name))
    shell.say(shell._("Deleted."))


def _is_ccl(results: Results) -> bool:
    """Whether CCL alone would find them again. A restored set has only its name for a query."""
    return results._tree is not None and from_saved_query(results.query)[0] == "ccl"


def _kind_and_name(text: str) -> tuple[str | None, str, str]:
    word, _, rest = text.partition(" ")
    found = _NAME.fullmatch(rest.strip().removeprefix("@"))
    return _KINDS.get(word.lower()), *((found[1] or found[2], found[3]) if found else ("", ""))


def _logged(shell: Shell, text: str) -> LoggedSearch:
    entries = {str(at): each for at, each in enumerate(shell.connection.search_log(), 1)}
    if text not in entries:
        raise UserError(shell._("There is no such search. Type log to list them."))
    return entries[text]


def _print(
    shell: Shell, headings: Sequence[str], rows: Iterable[Sequence[object]], right: str = ""
) -> None:
    if rows := list(rows):
        shell.console.print(listing(headings, rows, right))
    else:
        shell.say(shell._("There are none."))


def mention(name: str) -> str:
    return f'@"{name}"' if re.search(r"[\s()]", name) else f"@{name}"


def _when(time: datetime) -> str:
    return f"{time.astimezone():%Y-%m-%d %H:%M}"
