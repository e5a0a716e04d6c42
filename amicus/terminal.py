"""Plain text for a terminal, a pipe or a spreadsheet, made safe whoever wrote it."""

import re
from collections.abc import Iterable, Sequence

from rich.cells import cell_len

_CONTROLS = re.compile(r"[\x00-\x08\x0a-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """One line that cannot move the cursor, change colours or reorder its neighbours."""
    return _CONTROLS.sub("\ufffd", text)


def spreadsheet_safe(text: str) -> str:
    """A CSV cell that a spreadsheet will not run as a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text


def format_table(headings: Sequence[str], rows: Iterable[Sequence[str | int]]) -> str:
    """Columns of numbers are set to the right."""
    rows = list(rows)
    numeric = [any(isinstance(row[n], int) for row in rows) for n in range(len(headings))]
    cells = [[_text(cell) for cell in row] for row in (headings, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(_pad, row, widths, numeric)).rstrip() for row in cells)


def _text(cell: str | int) -> str:
    return f"{cell:,}" if isinstance(cell, int) else printable(cell)


def _pad(text: str, width: int, to_right: bool) -> str:
    gap = " " * (width - cell_len(text))
    return gap + text if to_right else text + gap
