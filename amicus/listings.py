"""Lists of hits as tables and as files, for `amicus search` and the shell.

A `listed` column is in tables as well as in CSV. On a terminal, those with a `share` divide what
the others leave, and are shortened to about two lines.
"""

import csv
import io
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import BinaryIO

import click
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from amicus.client.results import Hit, Results, iter_hits
from amicus.terminal import format_table, printable, spreadsheet_safe
from common.marc.formats import OUTPUT_FORMATS, write_records
from common.model.tables import read_table
from common.records.display import summarise

COLUMNS = read_table(__package__, "columns.csv")
_LISTED = [column for column in COLUMNS if column["listed"]]
_OTHER_COLUMNS = 26  # their usual width, with the gaps


def text_console() -> Console:
    """One that takes nothing in a record for markup."""
    return Console(markup=False, emoji=False, highlight=False)


def cell(text: object, style: str = "") -> Text:
    return Text(printable(str(text)).replace("\t", " "), style)


def ruled_table(*, expand: bool = False) -> Table:
    return Table(
        box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, expand=expand, padding=(0, 0, 0, 1)
    )


def shorten(text: str, characters: int) -> str:
    return text if len(text) <= characters else text[: characters - 1].rstrip() + "…"


def hits_table(hits: Iterable[Hit], language: str, width: int) -> Table:
    shares = [0, *(int(column["share"] or 0) for column in _LISTED)]
    per_share = max(20, int(1.7 * (width - _OTHER_COLUMNS) / sum(shares)))
    table = ruled_table(expand=True)
    table.add_column("#", justify="right", style="cyan", no_wrap=True)
    for column in _LISTED:
        share = int(column["share"] or 0) or None
        table.add_column(
            column[language], ratio=share, max_width=None if share else 14, overflow="fold"
        )
    for hit in hits:
        texts = zip(_row(hit, language), shares, strict=True)
        table.add_row(
            *(cell(shorten(it, share * per_share) if share else it) for it, share in texts)
        )
    return table


def plain_table(hits: Iterable[Hit], language: str) -> str:
    """For a pipe: a line for each record, however long."""
    headings = ["#", *(column[language] for column in _LISTED)]
    return format_table(headings, [_row(hit, language) for hit in hits])


def _row(hit: Hit, language: str) -> list[str]:
    summed = summarise(hit.stored, hit.flavour, language)
    return [str(hit.position), *(getattr(summed, column["key"]) for column in _LISTED)]


SUFFIXES = {layout.suffix: name for name, layout in OUTPUT_FORMATS.items()} | {
    ".marc": "marc",
    ".csv": "csv",
}

ProblemHandler = Callable[[int, str], None]  # a record's position, and what was wrong with it


def write_hits(
    hits: Iterable[Hit], format: str, out: BinaryIO, complain: ProblemHandler, language: str = "en"
) -> int:
    """Write them in UTF-8, as CSV or one of `OUTPUT_FORMATS`, and return how many were written."""
    if format == "csv":
        return _write_csv(hits, out, language)
    position = 0

    def records() -> Iterator[bytes]:
        nonlocal position
        for hit in hits:
            position = hit.position
            yield hit.stored

    return write_records(records(), format, out, lambda _, cause: complain(position, cause))


def _write_csv(hits: Iterable[Hit], out: BinaryIO, language: str) -> int:
    keys, written = [column["key"] for column in COLUMNS], 0
    out.write(_csv_line(["database", *keys]))
    for hit in hits:
        summed = summarise(hit.stored, hit.flavour, language)
        out.write(_csv_line([hit.database, *(getattr(summed, key) for key in keys)]))
        written += 1
    return written


def _csv_line(cells: Iterable[str]) -> bytes:
    line = io.StringIO()
    csv.writer(line).writerow(spreadsheet_safe(printable(each)) for each in cells)
    return line.getvalue().encode()


def print_results(results: Results, wanted: range, format: str, language: str) -> bool:
    """Say on standard error whatever is missing. False if a wanted record was lost or altered."""
    complaints = []

    def complain(position: int, cause: object) -> None:
        complaints.append(position)
        click.echo(printable(f"record {position}: {cause}"), err=True)

    found = iter_hits(results, wanted, lambda index, error: complain(index + 1, error))
    if format == "table":
        if wanted and sys.stdout.isatty():
            console = text_console()
            console.print(hits_table(found, language, console.width))
        elif wanted:
            click.echo(plain_table(found, language))
    elif sys.stdout.isatty():
        write_hits(found, format, held := io.BytesIO(), complain, language)
        for line in held.getvalue().decode().removesuffix("\n").split("\n"):
            click.echo(printable(line.removesuffix("\r")))
    else:
        write_hits(found, format, sys.stdout.buffer, complain, language)
    sys.stdout.flush()
    if format == "table" or len(wanted) < len(results):
        click.echo(_extent(wanted, len(results)), err=True)
    return not complaints


def _extent(wanted: range, size: int) -> str:
    total = f"{size:,} record{'' if size == 1 else 's'}"
    if len(wanted) == size:
        return f"{total} found."
    if not wanted:
        return f"{total} found, and --start is past the last."
    more = "; --all gives the rest" if wanted.stop < size else ""
    return f"Only {wanted.start + 1:,} to {wanted.stop:,} of the {total} found{more}."
