"""Reading CSV tables: the bundled ones, and operators' own, however a spreadsheet saved them."""

import csv
import re
from collections.abc import Callable, Iterable, Mapping
from importlib.resources import files
from itertools import product
from typing import TypeVar

from common.model.errors import UserError


def read_table(package: str, name: str) -> list[dict[str, str]]:
    """A table's rows, by column name. Lines that start with # are comments."""
    lines = (files(package) / name).read_text("utf-8").splitlines()
    return list(csv.DictReader((line for line in lines if line[:1] != "#"), restval=""))


Row = dict[str, str]
T = TypeVar("T")

_DELIMITERS = ",;\t"
# What spreadsheets make of cells such as 07-10 and -uw, in various languages.
_DATE = re.compile(
    r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}\b.*|\d{1,2}/\d{1,2}|\d{1,2}月\d{1,2}日"
    r"|\d{1,2}[-. ]+[^\W\d]{3,5}\.?(?:[- ]\d+)?|[^\W\d]{3,5}\.?[- ]\d{2,4}"
)
_FORMULA = re.compile(r"#[^\W\d]+[?!]|Err:\d+|=.+")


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
                converted.append(
                    _convert(_make_row(header, _split_cells(line, delimiter)), convert)
                )
        except (ValueError, csv.Error) as error:
            raise UserError(f"{name}, line {number}: {error}") from None
    if name in texts and not header:
        raise UserError(f"{name}: it has no header; the columns are {columns.replace(' ', ', ')}")
    return converted


def split_list(cell: str) -> list[str]:
    """The parts between spaces or bars. Some spreadsheets read 100 700 as one number."""
    return cell.replace("|", " ").split()


def parse_tags(text: str) -> frozenset[str]:
    """The MARC tags in a cell, with lost zeros restored, and each X of 69X as every digit."""
    tags: set[str] = set()
    for tag in split_list(text):
        tag = tag.zfill(3) if tag.isdigit() else "LDR" if tag.upper() == "LDR" else tag
        require(re.fullmatch("[0-9A-Za-z]{3}", tag), f"{tag!r} is not a tag")
        choices = (
            "0123456789" if character in "Xx" and tag[0].isdigit() else character
            for character in tag
        )
        tags.update(map("".join, product(*choices)))
    require(tags, "the row names no tag")
    return frozenset(tags)


def parse_indicators(cell: str) -> tuple[str, ...]:
    """Pairs of indicators, in which ? is anything and a blank may be written _, # or \\."""
    pairs = tuple(re.sub(r"[_#\\]", " ", pair) for pair in cell.split())
    require(all(len(pair) == 2 for pair in pairs), "indicators come in pairs, such as ?0")
    return pairs


def indicators_fit(pairs: tuple[str, ...], indicators: str) -> bool:
    """Whether a field's indicators fit one of the `parse_indicators` pairs, or there is none."""
    return not pairs or any(
        all(expected in ("?", actual) for expected, actual in zip(pair, indicators, strict=False))
        for pair in pairs
    )


def one_of(value: str, known: Iterable[object], what: str) -> str:
    """The value in lower case. Raises `ValueError`, listing the choices, if it is unknown."""
    names = list(map(str, known))
    require(value.lower() in names, f"{value!r} is not a {what}; use one of {', '.join(names)}")
    return value.lower()


def require(condition: object, message: str) -> None:
    """Raise `ValueError` unless the condition holds."""
    if not condition:
        raise ValueError(message)


def _convert(row: Row, convert: Callable[[Row], T]) -> T:
    """A row's error says so if a spreadsheet seems to have spoilt one of its cells."""
    try:
        return convert(row)
    except ValueError as error:
        for column, cell in row.items():
            if column != "label" and _DATE.fullmatch(cell):
                spoilt = "a date; write positions as 07..10, and lists as 1|3|2"
            elif _FORMULA.fullmatch(cell):
                spoilt = "a formula; write -uw as not uw"
            else:
                continue
            cause = f"a spreadsheet seems to have made the {column} {cell!r} into {spoilt}"
            raise ValueError(f"{error} ({cause})") from None
        raise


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
