"""Reading the CSV tables that operators edit, however a spreadsheet saved them."""

import csv
import re
from collections.abc import Callable, Iterable, Mapping
from itertools import product
from typing import TypeVar

from common.model.errors import UserError

Row = dict[str, str]
T = TypeVar("T")

_DELIMITERS = ",;\t"


def read_rows(
    texts: Mapping[str, str], name: str, columns: str, convert: Callable[[Row], T]
) -> list[T]:
    """Convert each row of the table `texts[name]`, which must have these columns.

    An absent table is empty. A `ValueError` from `convert` becomes a `UserError` with the table's
    name and the row's line.
    """
    header: list[str] = []
    converted, delimiter = [], ","
    for number, line in enumerate(texts.get(name, "").splitlines(), 1):
        content = line.strip().strip(f' "{_DELIMITERS}')  # spreadsheets pad and quote comments
        if not content or content.startswith(("#", "sep=")):
            continue
        try:
            if not header:
                delimiter = max(_DELIMITERS, key=line.count)
                header = _parse_header(_split_cells(line, delimiter), columns.split())
            else:
                converted.append(convert(_make_row(header, _split_cells(line, delimiter))))
        except (ValueError, csv.Error) as error:
            raise UserError(f"{name}, line {number}: {error}") from None
    if name in texts and not header:
        raise UserError(f"{name}: it has no header; the columns are {columns.replace(' ', ', ')}")
    return converted


def parse_tags(text: str) -> frozenset[str]:
    """The MARC tags in a cell, with lost zeros restored, and each X of 69X as every digit."""
    tags: set[str] = set()
    for tag in text.split():
        tag = tag.zfill(3) if tag.isdigit() else "LDR" if tag.upper() == "LDR" else tag
        require(re.fullmatch("[0-9A-Za-z]{3}", tag), f"{tag!r} is not a tag")
        choices = (
            "0123456789" if character in "Xx" and tag[0].isdigit() else character
            for character in tag
        )
        tags.update(map("".join, product(*choices)))
    require(tags, "the row names no tag")
    return frozenset(tags)


def one_of(value: str, known: Iterable[object], what: str) -> str:
    """The value in lower case. Raises `ValueError`, listing the choices, if it is unknown."""
    names = list(map(str, known))
    require(value.lower() in names, f"{value!r} is not a {what}; use one of {', '.join(names)}")
    return value.lower()


def require(condition: object, message: str) -> None:
    """Raise `ValueError` unless the condition holds."""
    if not condition:
        raise ValueError(message)


def _split_cells(line: str, delimiter: str) -> list[str]:
    if line.count('"') % 2:
        raise ValueError("a quotation mark is not closed on this line")
    [cells] = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in cells]


def _parse_header(cells: list[str], columns: list[str]) -> list[str]:
    """Empty if the line is only a title above the header."""
    if sum(map(bool, cells)) == 1:
        return []
    header = [cell.lower().replace(" ", "_") for cell in cells]
    for column in columns:
        if header.count(column) != 1:
            raise ValueError(f"the header must have the column {column}, once")
    return header


def _make_row(header: list[str], cells: list[str]) -> Row:
    row = dict(zip(header, cells + [""] * len(header), strict=False))
    if any(cells[len(header) :]) or row.get(""):
        raise ValueError("there are more cells than columns")
    return row
