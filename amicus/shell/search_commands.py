"""The commands that search, scan, and show what was found."""

import os
import re
import secrets
from pathlib import Path
from typing import Any

from amicus.client.results import Hit, Results, iter_hits
from amicus.listings import SUFFIXES, cell, hits_table, write_hits
from amicus.shell.state import Shell
from amicus.shell.views import DISPLAYS, listing, record_view
from common.model.errors import UserError
from common.model.query import Distance

PAGE = 10
TERMS = 15
LEAD = 3  # where a scan's start stands, so that a few terms before it show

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
    announce(shell, shell.results.sort(text))


def search(shell: Shell, **query: Any) -> None:
    shell.place.current = None  # if this fails, the last set must not pass for its answer
    announce(shell, shell.connection.search(**query))


def announce(shell: Shell, results: Results) -> None:
    """As in AMICUS, a single record is displayed at once, and several are listed."""
    shell.keep(results)
    count = shell.ngettext("{n} record", "{n} records", len(results))
    shell.say(f"s{results.number}  {count}", "bold")
    shell.place.page, shell.place.showing = range(0), "list"
    if len(results) == 1:
        _show(shell, range(1))
    elif results:
        _list(shell, range(len(results))[:PAGE])


def scan(shell: Shell, text: str) -> None:
    shell.place.terms = shell.connection.scan(f"scan {text}", count=TERMS, position=LEAD)
    _list_terms(shell)


def term(shell: Shell, text: str) -> None:
    terms = shell.place.terms
    if not terms:
        raise UserError(shell._("Scan first, for example: scan AU smith"))
    chosen = _positions(shell, text, len(terms))
    if len(chosen) != 1:
        raise UserError(shell._("Choose one term."))
    search(shell, query=terms[chosen[0]])


def pick(shell: Shell, text: str) -> None:
    """A number alone."""
    (term if shell.place.showing == "terms" else show)(shell, text)


def list_records(shell: Shell, text: str) -> None:
    """With no range, the page that has the record last shown."""
    size, first = len(shell.results), shell.place.page.start // PAGE * PAGE
    _list(shell, _positions(shell, text or f"{first + 1}-{first + PAGE}", size))


def show(shell: Shell, text: str) -> None:
    words, display = text.split(), None
    if words and (display := _display(words[-1])):
        words.pop()
    place, size = shell.place, len(shell.results)
    if words or place.showing != "records":
        _show(shell, _positions(shell, "".join(words) or "1", size), display)
    else:
        _show(shell, place.page, display)


def display(shell: Shell, text: str) -> None:
    if not (chosen := _display(text)):
        raise UserError(shell._("Choose brief, full or marc."))
    shell.display = chosen
    if shell.opened and shell.opened.showing == "records":
        _show(shell, shell.opened.page)


def following(shell: Shell, _text: str) -> None:
    _turn_page(shell, forward=True)


def previous(shell: Shell, _text: str) -> None:
    _turn_page(shell, forward=False)


def distance(shell: Shell, text: str) -> None:
    if not (found := re.fullmatch(r"([0-9]{1,6}) *([cwm]?)\w*", text.lower())):
        raise UserError(shell._("Give a number of words, for example: distance 3"))
    shell.connection._distance = Distance(int(found[1]), unit=1 if found[2] == "c" else 2)


def download(shell: Shell, text: str) -> None:
    """The file appears only once it is whole, and never in another's place."""
    results, (name, _, last) = shell.results, text.rpartition(" ")
    ranged = name and _RANGE.fullmatch(last)
    wanted = _positions(shell, last, len(results)) if ranged else range(len(results))
    path = Path(os.path.expanduser((name if ranged else text).strip().strip("\"'")))  # noqa: PTH111
    if not (format := SUFFIXES.get(path.suffix.lower())):
        raise UserError(shell._("Name a file that ends in one of: {list}", list=" ".join(SUFFIXES)))
    if os.path.lexists(path):
        raise UserError(shell._("{path} exists. Choose another name.", path=path))
    draft = path.with_name(f".amicus-{secrets.token_hex(4)}")
    try:
        with draft.open("xb") as out, shell.console.status(cell(shell._("Downloading"))):
            found = iter_hits(
                results, wanted, lambda index, error: _complain(shell, index + 1, error)
            )
            written = write_hits(
                found, format, out, lambda at, cause: _complain(shell, at, cause), shell.language
            )
        draft.rename(path)
    except OSError as error:
        if not error.strerror:  # it is the connection's
            raise
        cause = shell._("Cannot write {path}: {cause}", path=path, cause=error.strerror)
        raise UserError(cause) from None
    finally:
        if os.path.lexists(draft):
            draft.unlink()
    done, size = shell.number(written), shell.number(len(results))
    shell.say(shell._("Records written to {path}: {n} of {size}.", path=path, n=done, size=size))


def _turn_page(shell: Shell, *, forward: bool) -> None:
    place = shell.place
    if place.showing == "terms" and place.terms:
        # A server may ignore the position, so the edge is asked for again and left out here.
        edge = place.terms[-1 if forward else 0]
        terms = shell.connection.scan(edge, count=TERMS + 1, position=1 if forward else TERMS + 1)
        if terms := [each for each in terms if each not in place.terms]:
            place.terms = terms
            _list_terms(shell)
            return
    elif place.showing != "terms":
        step, page = (1 if place.showing == "records" else PAGE), place.page
        every = range(len(shell.results))
        if wanted := every[page.stop :][:step] if forward else every[: page.start][-step:]:
            (_show if place.showing == "records" else _list)(shell, wanted)
            return
    shell.say(shell._("There are no more."), "dim")


def _list(shell: Shell, wanted: range) -> None:
    results = shell.results
    shell.console.print(hits_table(_fetched(shell, wanted), shell.language, shell.console.width))
    shell.place.page, shell.place.showing = wanted, "list"
    if len(wanted) < len(results):
        first, last, size = map(shell.number, (wanted.start + 1, wanted.stop, len(results)))
        extent = shell._(
            "{first} to {last} of {size}. Type next, previous, or a record's number.",
            first=first,
            last=last,
            size=size,
        )
        shell.say(extent, "dim")


def _show(shell: Shell, wanted: range, display: str | None = None) -> None:
    labels, size = shell.connection._line.profile.labels, shell.number(len(shell.results))
    shell.place.page, shell.place.showing = wanted, "records"
    for hit in iter_hits(shell.results, wanted, lambda at, error: _complain(shell, at + 1, error)):
        title = shell._("Record {n} of {size}", n=shell.number(hit.position), size=size)
        shell.console.rule(cell(f"{title}  {hit.database}"), align="left", style="dim")
        shell.console.print(record_view(hit, display or shell.display, shell.language, labels))


def _list_terms(shell: Shell) -> None:
    shell.place.showing = "terms"
    rows = [
        (
            at,
            "" if each.count is None else shell.number(each.count),
            each.display + (f"  {shell._('see')} {'; '.join(each.see)}" if each.see else ""),
        )
        for at, each in enumerate(shell.place.terms, 1)
    ]
    if not rows:
        shell.say(shell._("That index has no terms here."))
        return
    shell.console.print(listing(("#", shell._("Records"), shell._("Term")), rows, "01"))
    shell.say(shell._("Type a term's number to search for it, or next or previous."), "dim")


def _fetched(shell: Shell, wanted: range) -> list[Hit]:
    return list(iter_hits(shell.results, wanted, lambda at, error: _complain(shell, at + 1, error)))


def _complain(shell: Shell, position: int, cause: object) -> None:
    shell.say(shell._("Record {n}: {cause}", n=position, cause=cause), "red")


def _display(word: str) -> str | None:
    return word.lower() if word.lower() in DISPLAYS else _FRENCH_DISPLAYS.get(word.lower())


def _positions(shell: Shell, text: str, size: int) -> range:
    """Such as 3, 3-7 or 3-, as indexes from 0."""
    if not size:
        raise UserError(shell._("The set is empty."))
    if found := _RANGE.fullmatch(text.replace(" ", "")):
        first = int(found[1])
        last = min(size, int(found[3] or size)) if found[2] else first
        if 1 <= first <= last <= size:
            return range(first - 1, last)
    raise UserError(shell._("Give a number from 1 to {size}, or a range such as 1-5.", size=size))
