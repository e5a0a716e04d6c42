"""The shell's displays of one record, and its tables of things to choose from."""

from collections.abc import Container, Iterable, Mapping, Sequence

import pymarc
from rich.table import Table
from rich.text import Text

from amicus.client.results import Hit
from amicus.listings import cell, ruled_table
from common.marc.stored import is_control_tag, to_pymarc
from common.records.display import labelled_lines

DISPLAYS = ("brief", "full", "marc")


def record_view(hit: Hit, display: str, language: str, labels: Mapping[str, str]) -> Table:
    """One of `DISPLAYS`. `labels` adds lines to the full one, such as {"Shelf mark": "952ao"}."""
    grid = Table.grid(padding=(0, 2 if display != "marc" else 1))
    grid.add_column(style="cyan", no_wrap=True)
    if display == "marc":
        grid.add_column(style="dim", no_wrap=True)
    grid.add_column(overflow="fold")
    rows = (
        _tagged_rows(hit) if display == "marc" else _labelled_rows(hit, display, language, labels)
    )
    for row in rows:
        grid.add_row(*row)
    return grid


def choice_table(
    headings: Sequence[str], rows: Iterable[Sequence[object]], numeric: Container[int] = ()
) -> Table:
    """A table whose first column is what a command takes. `numeric` columns align to the right."""
    table = ruled_table()
    for column, heading in enumerate(headings):
        table.add_column(
            heading,
            justify="right" if column in numeric else "left",
            style="" if column else "cyan",
            overflow="fold",
        )
    for row in rows:
        table.add_row(*map(cell, row))
    return table


def _labelled_rows(
    hit: Hit, display: str, language: str, labels: Mapping[str, str]
) -> Iterable[tuple[Text, ...]]:
    previous_label = None
    for line in labelled_lines(hit.stored, hit.flavour, language, display == "brief", ()):
        style = "bold" if line.key in ("title", "heading") else ""
        yield cell("" if line.label == previous_label else line.label), cell(line.text, style)
        previous_label = line.label
    if display == "full" and labels:
        record = to_pymarc(hit.stored)
        for label, source in labels.items():
            tag, codes = source[:3], source[3:]
            for field in record.get_fields(tag):
                if text := _field_text(field, codes):
                    yield cell(label), cell(text)


def _field_text(field: pymarc.Field, codes: str) -> str:
    """A control field's data, or the subfields with these codes: all of them if there are none."""
    if is_control_tag(field.tag):
        return field.data or ""
    return " ".join(value for code, value in field.subfields if not codes or code in codes)


def _tagged_rows(hit: Hit) -> Iterable[tuple[Text, ...]]:
    record = to_pymarc(hit.stored)
    yield cell("LDR"), Text(), cell(record.leader)
    for field in record.fields:
        if field.control_field:
            yield cell(field.tag), Text(), cell(field.data)
        else:
            indicators = (field.indicator1 + field.indicator2).replace(" ", "_")
            subfields = (
                Text.assemble(cell(f"${code} ", "magenta"), cell(value))
                for code, value in field.subfields
            )
            yield cell(field.tag), cell(indicators), Text(" ").join(subfields)
