"""The shell's displays."""

from collections.abc import Iterable, Mapping, Sequence

from rich.table import Table
from rich.text import Text

from amicus.client.results import Hit
from amicus.listings import cell, ruled_table
from common.marc.stored import SUBFIELD, fields_of, is_control_tag, leader_of, subfields_of
from common.records.display import labelled_lines

DISPLAYS = ("brief", "full", "marc")


def record_view(hit: Hit, display: str, language: str, labels: Mapping[str, str]) -> Table:
    """`labels` are a target's own lines, such as {"Shelf mark": "952ao"}."""
    grid = Table.grid(padding=(0, 2 if display != "marc" else 1))
    grid.add_column(style="cyan", no_wrap=True)
    if display == "marc":
        grid.add_column(style="dim", no_wrap=True)
    grid.add_column(overflow="fold")
    rows = _tagged(hit) if display == "marc" else _labelled(hit, display, language, labels)
    for row in rows:
        grid.add_row(*row)
    return grid


def listing(headings: Sequence[str], rows: Iterable[Sequence[object]], right: str = "") -> Table:
    """The first column is what a command takes. `right` lists the columns of numbers, by digit."""
    table = ruled_table()
    for at, heading in enumerate(headings):
        table.add_column(
            heading,
            justify="right" if str(at) in right else "left",
            style="" if at else "cyan",
            overflow="fold",
        )
    for row in rows:
        table.add_row(*map(cell, row))
    return table


def _labelled(
    hit: Hit, display: str, language: str, labels: Mapping[str, str]
) -> Iterable[tuple[Text, ...]]:
    previous = None
    for line in labelled_lines(hit.stored, hit.flavour, language, display == "brief", ()):
        style = "bold" if line.key in ("title", "heading") else ""
        yield cell("" if line.label == previous else line.label), cell(line.text, style)
        previous = line.label
    for label, place in labels.items() if display == "full" else ():
        for tag, text in fields_of(hit.stored):
            if tag == place[:3] and (shown := _chosen(tag, text, place[3:])):
                yield cell(label), cell(shown)


def _chosen(tag: str, text: str, codes: str) -> str:
    if is_control_tag(tag):
        return text
    return " ".join(value for code, value in subfields_of(text) if not codes or code in codes)


def _tagged(hit: Hit) -> Iterable[tuple[Text, ...]]:
    yield cell("LDR"), Text(), cell(leader_of(hit.stored))
    for tag, text in fields_of(hit.stored):
        if is_control_tag(tag) or SUBFIELD not in text[:3]:
            yield cell(tag), Text(), cell(text)
        else:
            parts = (
                Text.assemble(cell(f"${code} ", "magenta"), cell(value))
                for code, value in subfields_of(text)
            )
            yield cell(tag), cell(text[:2].replace(" ", "_")), Text(" ").join(parts)
