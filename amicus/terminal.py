"""Plain output for a terminal, a pipe or a spreadsheet, with untrusted text made harmless."""

import re
from collections.abc import Iterable, Sequence

_CONTROLS = re.compile(r"[\x00-\x08\x0a-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Replace control and bidirectional characters, which could move the cursor or reorder text."""
    return _CONTROLS.sub("\ufffd", text)


def spreadsheet_safe(text: str) -> str:
    """A CSV cell that a spreadsheet will not run as a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text


def format_table(headings: Sequence[str], rows: Iterable[Sequence[str | int]]) -> str:
    """Align rows in columns, with numbers to the right. Nothing is wrapped or cut short."""
    from rich.cells import cell_len  # every command imports this module, and few print a table

    def pad(text: str, width: int, to_right: bool) -> str:
        gap = " " * (width - cell_len(text))
        return gap + text if to_right else text + gap

    rows = list(rows)
    numeric = [any(isinstance(row[n], int) for row in rows) for n in range(len(headings))]
    cells = [[_format_cell(cell) for cell in row] for row in (headings, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(pad, row, widths, numeric)).rstrip() for row in cells)


def _format_cell(cell: str | int) -> str:
    return f"{cell:,}" if isinstance(cell, int) else printable(cell)
