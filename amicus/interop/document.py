"""The structure of a report, and writing it as text, HTML or JSON."""

import json
import os
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

import click
import msgspec

from amicus.terminal import format_table, printable
from common.model.errors import UserError

Cell = str | int

_BY_SUFFIX = {".json": "json", ".html": "html", ".htm": "html"}

# The words that a page shows in colour, when they are the whole of a table's verdict.
TONES = {
    **dict.fromkeys(("pass", "same", "honoured", "matched", "inside"), "good"),
    **dict.fromkeys(("FAIL", "differs", "failed", "ignored", "wrong", "missing", "outside"), "bad"),
    **dict.fromkeys(("policy", "refused", "unclear", "extra"), "odd"),
}


class ReportTable(NamedTuple):
    """Rows under headings."""

    headings: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    verdict: int | None = None  # the column whose words a page colours


class BarChart(NamedTuple):
    """Stacked bars. Only a page shows them, so a table always has the same figures."""

    series: Sequence[str]
    bars: Sequence[tuple[str, Sequence[int]]]


class ReportSection(NamedTuple):
    """A heading over paragraphs, tables and charts."""

    heading: str
    parts: Sequence[str | ReportTable | BarChart]


class ReportDocument(NamedTuple):
    """A whole report, apart from how it is written."""

    title: str
    summary: Sequence[str]
    sections: Sequence[ReportSection]


def as_text(document: ReportDocument) -> str:
    """The report for a terminal, with the summary last so that it stays in view."""
    blocks = [printable(document.title)]
    for heading, parts in document.sections:
        blocks.append(f"{heading}\n{'=' * len(heading)}")
        for part in parts:
            if isinstance(part, str):
                blocks.append(printable(part))
            elif isinstance(part, ReportTable) and part.rows:
                blocks.append(format_table(part.headings, part.rows))
    return "\n\n".join([*blocks, summary_of(document)])


def summary_of(document: ReportDocument) -> str:
    return "\n".join(map(printable, document.summary))


def as_page(document: ReportDocument) -> str:
    """The report as one HTML page that needs no other file."""
    from jinja2 import Environment, StrictUndefined

    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["shown"] = _format_cell
    environment.tests["table"] = lambda part: isinstance(part, ReportTable)
    template = (files(__package__) / "page.html.j2").read_text("utf-8")
    return environment.from_string(template).render(document=document, tones=TONES)


def format_count(count: int, one: str, many: str = "") -> str:
    """A count with its noun, such as "1,200 records"."""
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def _format_cell(cell: Cell) -> str:
    return f"{cell:,}" if isinstance(cell, int) else printable(cell)


class ReportWriter:
    """Writes a report to a file or to standard output, in the format that was asked for."""

    def __init__(self, style: str | None, as_json: bool, path: Path | None) -> None:
        """Raises `UserError` at once, so that a long run does not end with nowhere to write."""
        if as_json and style not in (None, "json"):
            raise UserError(f"give --json or --format {style}, not both")
        if path and not os.access(path if path.exists() else path.parent, os.W_OK):
            raise UserError(f"cannot write to {path}: no such folder, or permission denied")
        implied = _BY_SUFFIX.get(path.suffix.lower()) if path else None
        self._style = "json" if as_json else style or implied or "text"
        self._path = path

    def write(self, result: msgspec.Struct, document: ReportDocument) -> None:
        """Write `result` as JSON, or else `document`. With a file, also print the summary."""
        if self._style == "json":
            text = json.dumps(msgspec.to_builtins(result), indent=2)
        else:
            text = as_page(document) if self._style == "html" else as_text(document)
        if self._path is None:
            click.echo(text.encode())
            return
        try:
            self._path.write_text(text + "\n", encoding="utf-8")
        except OSError as error:
            raise UserError(f"cannot write to {self._path}: {error.strerror}") from None
        click.echo(summary_of(document).encode())
