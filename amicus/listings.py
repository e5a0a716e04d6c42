"""Lists of hits as tables and as files, for `amicus search` and the shell.

columns.csv says which parts of a record's summary they show. Every column is in CSV files, and a
`listed` one is also in tables. On a terminal, the columns with a `share` divide the width that the
others leave, and are shortened to about two lines.
"""

import csv
import io
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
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
FORMAT_BY_SUFFIX = {file_format.suffix: name for name, file_format in OUTPUT_FORMATS.items()} | {
    ".marc": "marc",
    ".csv": "csv",
}

ProblemHandler = Callable[[int, str], None]  # a record's position, and what was wrong with it

_LISTED = [column for column in COLUMNS if column["listed"]]
_FIXED_COLUMNS_WIDTH = 26  # the usual total of the columns with no share, with their gaps
_LINES_PER_ROW = 1.7  # under 2, since wrapping at spaces leaves lines short


def text_console() -> Console:
    """A console that never takes a record's text for rich's markup or emoji codes."""
    return Console(markup=False, emoji=False, highlight=False)


def cell(text: object, style: str = "") -> Text:
    """Untrusted text, made safe to print on one line."""
    return Text(printable(str(text)).replace("\t", " "), style)


def ruled_table(*, expand: bool = False) -> Table:
    return Table(
        box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, expand=expand, padding=(0, 0, 0, 1)
    )


def shorten(text: str, characters: int) -> str:
    return text if len(text) <= characters else text[: characters - 1].rstrip() + "…"


def hits_table(hits: Iterable[Hit], language: str, width: int) -> Table:
    """A table for a terminal that is `width` columns wide."""
    shares = [0, *(int(column["share"] or 0) for column in _LISTED)]
    per_share = max(20, int(_LINES_PER_ROW * (width - _FIXED_COLUMNS_WIDTH) / sum(shares)))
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
            *(cell(shorten(text, share * per_share) if share else text) for text, share in texts)
        )
    return table


def plain_table(hits: Iterable[Hit], language: str) -> str:
    """A table for a pipe: one line for each record, however long."""
    headings = ["#", *(column[language] for column in _LISTED)]
    return format_table(headings, [_row(hit, language) for hit in hits])


def _row(hit: Hit, language: str) -> list[str]:
    return [str(hit.position), *_summary_values(hit, _LISTED, language)]


def _summary_values(hit: Hit, columns: Iterable[Mapping[str, str]], language: str) -> list[str]:
    summary = vars(summarise(hit.stored, hit.flavour, language))
    return [summary[column["key"]] for column in columns]


def write_hits(
    hits: Iterable[Hit],
    format: str,
    out: BinaryIO,
    on_problem: ProblemHandler,
    language: str = "en",
) -> int:
    """Write hits in UTF-8, as CSV or one of `OUTPUT_FORMATS`, and return how many were written."""
    if format == "csv":
        return _write_csv(hits, out, language)
    position = 0

    def records() -> Iterator[bytes]:
        nonlocal position
        for hit in hits:
            position = hit.position
            yield hit.stored

    return write_records(records(), format, out, lambda _, cause: on_problem(position, cause))


def _write_csv(hits: Iterable[Hit], out: BinaryIO, language: str) -> int:
    out.write(_csv_line(["database", *(column["key"] for column in COLUMNS)]))
    written = 0
    for hit in hits:
        out.write(_csv_line([hit.database, *_summary_values(hit, COLUMNS, language)]))
        written += 1
    return written


def _csv_line(cells: Iterable[str]) -> bytes:
    line = io.StringIO()
    csv.writer(line).writerow(spreadsheet_safe(printable(text)) for text in cells)
    return line.getvalue().encode()


def print_results(results: Results, indexes: range, format: str, language: str) -> bool:
    """Write the records at `indexes` to standard output, and note omissions on standard error.

    Returns False if any of them was unavailable, or could not be written exactly.
    """
    failed_positions = []

    def on_problem(position: int, cause: object) -> None:
        failed_positions.append(position)
        click.echo(printable(f"record {position}: {cause}"), err=True)

    hits = iter_hits(results, indexes, lambda index, error: on_problem(index + 1, error))
    if format == "table":
        if indexes and sys.stdout.isatty():
            console = text_console()
            console.print(hits_table(hits, language, console.width))
        elif indexes:
            click.echo(plain_table(hits, language))
    elif sys.stdout.isatty():
        write_hits(hits, format, captured := io.BytesIO(), on_problem, language)
        for line in captured.getvalue().decode().removesuffix("\n").split("\n"):
            click.echo(printable(line.removesuffix("\r")))
    else:
        write_hits(hits, format, sys.stdout.buffer, on_problem, language)
    sys.stdout.flush()
    if format == "table" or len(indexes) < len(results):
        click.echo(_describe_range(indexes, len(results)), err=True)
    return not failed_positions


def _describe_range(indexes: range, size: int) -> str:
    total = f"{size:,} record{'' if size == 1 else 's'}"
    if len(indexes) == size:
        return f"{total} found."
    if not indexes:
        return f"{total} found, and --start is past the last."
    more = "; --all gives the rest" if indexes.stop < size else ""
    return f"Only {indexes.start + 1:,} to {indexes.stop:,} of the {total} found{more}."
