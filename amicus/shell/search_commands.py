"""The commands that search, scan, and show what was found."""

import os
import re
import secrets
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from amicus.client.errors import ConnectionFailed
from amicus.client.results import Hit, Results, iter_hits
from amicus.listings import FORMAT_BY_SUFFIX, cell, hits_table, write_hits
from amicus.shell.state import Shell
from amicus.shell.views import DISPLAYS, choice_table, record_view
from common.model.errors import UserError
from common.model.query import Distance

RECORDS_PER_PAGE = 10
TERMS_PER_PAGE = 15
SCAN_POSITION = 3  # of the starting term, so that a few terms before it are shown

_CHARACTER_UNIT, _WORD_UNIT = 1, 2  # Z39.50's proximity units
_RANGE = re.compile(r"([0-9]{1,9})(?:(-)([0-9]{1,9})?)?")
_FRENCH_DISPLAYS = {"bref": "brief", "complet": "full"}


def find(shell: Shell, text: str) -> None:
    search(shell, query=f"find {text}")


def cql(shell: Shell, text: str) -> None:
    search(shell, cql=text)


def pqf(shell: Shell, text: str) -> None:
    search(shell, pqf=text)


def sort(shell: Shell, text: str) -> None:
    if not text.strip(", "):
        raise UserError(shell._("Name a key, for example: sort author -date"))
    show_results(shell, shell.results.sort(text))


def search(shell: Shell, **query: Any) -> None:
    shell.server.current = None  # so that a failed search does not leave the last set current
    show_results(shell, shell.connection.search(**query))


def show_results(shell: Shell, results: Results) -> None:
    """Make a set current. As in AMICUS, one record is displayed at once, and several are listed."""
    shell.add_results(results)
    count = shell.ngettext("{n} record", "{n} records", len(results))
    shell.echo(f"s{results.number}  {count}", "bold")
    shell.server.page, shell.server.showing = range(0), "list"
    if len(results) == 1:
        _show_records(shell, range(1))
    elif results:
        _list_page(shell, range(len(results))[:RECORDS_PER_PAGE])


def scan(shell: Shell, text: str) -> None:
    shell.server.terms = shell.connection.scan(
        f"scan {text}", count=TERMS_PER_PAGE, position=SCAN_POSITION
    )
    _list_terms(shell)


def search_term(shell: Shell, text: str) -> None:
    terms = shell.server.terms
    if not terms:
        raise UserError(shell._("Scan first, for example: scan AU smith"))
    chosen = _parse_range(shell, text, len(terms))
    if len(chosen) != 1:
        raise UserError(shell._("Choose one term."))
    search(shell, query=terms[chosen[0]])


def select_number(shell: Shell, text: str) -> None:
    """Act on a bare number: search for that term of a scan, or display that record."""
    (search_term if shell.server.showing == "terms" else show)(shell, text)


def list_records(shell: Shell, text: str) -> None:
    """List a range of records, or else the page that has the record last shown."""
    size, first = len(shell.results), shell.server.page.start // RECORDS_PER_PAGE * RECORDS_PER_PAGE
    _list_page(shell, _parse_range(shell, text or f"{first + 1}-{first + RECORDS_PER_PAGE}", size))


def show(shell: Shell, text: str) -> None:
    words, display = text.split(), None
    if words and (display := _parse_display(words[-1])):
        words.pop()
    server, size = shell.server, len(shell.results)
    if words or server.showing != "records":
        _show_records(shell, _parse_range(shell, "".join(words) or "1", size), display)
    else:
        _show_records(shell, server.page, display)


def set_display(shell: Shell, text: str) -> None:
    if not (chosen := _parse_display(text)):
        raise UserError(shell._("Choose brief, full or marc."))
    shell.display = chosen
    if shell.opened and shell.opened.showing == "records":
        _show_records(shell, shell.opened.page)


def next_page(shell: Shell, _text: str) -> None:
    _turn_page(shell, forward=True)


def previous_page(shell: Shell, _text: str) -> None:
    _turn_page(shell, forward=False)


def set_distance(shell: Shell, text: str) -> None:
    if not (match := re.fullmatch(r"([0-9]{1,6}) *([cwm]?)\w*", text.lower())):
        raise UserError(shell._("Give a number of words, for example: distance 3"))
    unit = _CHARACTER_UNIT if match[2] == "c" else _WORD_UNIT
    shell.session.distance = Distance(int(match[1]), unit=unit)


def download(shell: Shell, text: str) -> None:
    """Write the current set, or a range of it, to a file that does not exist yet."""
    results, (name, _, last) = shell.results, text.rpartition(" ")
    if name and _RANGE.fullmatch(last):
        indexes = _parse_range(shell, last, len(results))
    else:
        name, indexes = text, range(len(results))
    # Path.expanduser would raise for a ~name that is no user's.
    path = Path(os.path.expanduser(name.strip().strip("\"'")))  # noqa: PTH111
    if not (format := FORMAT_BY_SUFFIX.get(path.suffix.lower())):
        suffixes = " ".join(FORMAT_BY_SUFFIX)
        raise UserError(shell._("Name a file that ends in one of: {list}", list=suffixes))
    if os.path.lexists(path):
        raise UserError(shell._("{path} exists. Choose another name.", path=path))
    written = _write_file(shell, path, format, indexes)
    done, size = shell.format_number(written), shell.format_number(len(results))
    shell.echo(shell._("Records written to {path}: {n} of {size}.", path=path, n=done, size=size))


def _write_file(shell: Shell, path: Path, format: str, indexes: range) -> int:
    """Write to a temporary file and rename it, so that `path` is never left incomplete."""
    temporary = path.with_name(f".amicus-{secrets.token_hex(4)}")
    try:
        with temporary.open("xb") as out, shell.console.status(cell(shell._("Downloading"))):
            on_problem = partial(_print_problem, shell)
            written = write_hits(_fetch(shell, indexes), format, out, on_problem, shell.language)
        temporary.rename(path)
    except ConnectionFailed:  # an OSError, but not the file's
        raise
    except OSError as error:
        cause = shell._("Cannot write {path}: {cause}", path=path, cause=error.strerror)
        raise UserError(cause) from None
    finally:
        if os.path.lexists(temporary):
            temporary.unlink()
    return written


def _turn_page(shell: Shell, *, forward: bool) -> None:
    turn = _turn_terms if shell.server.showing == "terms" else _turn_records
    if not turn(shell, forward):
        shell.echo(shell._("There are no more."), "dim")


def _turn_terms(shell: Shell, forward: bool) -> bool:
    """Show the neighbouring page of a scan, and return whether there was one."""
    shown = shell.server.terms
    if not shown:
        return False
    # A server may ignore the position, so the edge term is requested again and filtered out here.
    edge, position = (shown[-1], 1) if forward else (shown[0], TERMS_PER_PAGE + 1)
    scanned = shell.connection.scan(edge, count=TERMS_PER_PAGE + 1, position=position)
    if terms := [term for term in scanned if term not in shown]:
        shell.server.terms = terms
        _list_terms(shell)
    return bool(terms)


def _turn_records(shell: Shell, forward: bool) -> bool:
    """Show the neighbouring record or page of the list, and return whether there was one."""
    step, render = (
        (1, _show_records) if shell.server.showing == "records" else (RECORDS_PER_PAGE, _list_page)
    )
    page, all_indexes = shell.server.page, range(len(shell.results))
    if indexes := all_indexes[page.stop :][:step] if forward else all_indexes[: page.start][-step:]:
        render(shell, indexes)
    return bool(indexes)


def _list_page(shell: Shell, indexes: range) -> None:
    results = shell.results
    shell.console.print(hits_table(_fetch(shell, indexes), shell.language, shell.console.width))
    shell.server.page, shell.server.showing = indexes, "list"
    if len(indexes) < len(results):
        first, last, size = map(
            shell.format_number, (indexes.start + 1, indexes.stop, len(results))
        )
        extent = shell._(
            "{first} to {last} of {size}. Type next, previous, or a record's number.",
            first=first,
            last=last,
            size=size,
        )
        shell.echo(extent, "dim")


def _show_records(shell: Shell, indexes: range, display: str | None = None) -> None:
    labels, size = shell.session.link.profile.labels, shell.format_number(len(shell.results))
    shell.server.page, shell.server.showing = indexes, "records"
    for hit in _fetch(shell, indexes):
        title = shell._("Record {n} of {size}", n=shell.format_number(hit.position), size=size)
        shell.console.rule(cell(f"{title}  {hit.database}"), align="left", style="dim")
        shell.console.print(record_view(hit, display or shell.display, shell.language, labels))


def _list_terms(shell: Shell) -> None:
    shell.server.showing = "terms"
    rows = [
        (
            number,
            "" if term.count is None else shell.format_number(term.count),
            term.display + (f"  {shell._('see')} {'; '.join(term.see)}" if term.see else ""),
        )
        for number, term in enumerate(shell.server.terms, 1)
    ]
    if not rows:
        shell.echo(shell._("That index has no terms here."))
        return
    shell.console.print(
        choice_table(("#", shell._("Records"), shell._("Term")), rows, numeric={0, 1})
    )
    shell.echo(shell._("Type a term's number to search for it, or next or previous."), "dim")


def _fetch(shell: Shell, indexes: range) -> Iterator[Hit]:
    """The current set's records. Each that is unavailable is reported and skipped."""
    return iter_hits(
        shell.results, indexes, lambda index, error: _print_problem(shell, index + 1, error)
    )


def _print_problem(shell: Shell, position: int, cause: object) -> None:
    shell.echo(shell._("Record {n}: {cause}", n=position, cause=cause), "red")


def _parse_display(word: str) -> str | None:
    return word.lower() if word.lower() in DISPLAYS else _FRENCH_DISPLAYS.get(word.lower())


def _parse_range(shell: Shell, text: str, size: int) -> range:
    """Parse a range such as 3, 3-7 or 3- into indexes from 0."""
    if not size:
        raise UserError(shell._("The set is empty."))
    if match := _RANGE.fullmatch(text.replace(" ", "")):
        first = int(match[1])
        last = min(size, int(match[3] or size)) if match[2] else first
        if 1 <= first <= last <= size:
            return range(first - 1, last)
    raise UserError(shell._("Give a number from 1 to {size}, or a range such as 1-5.", size=size))
