"""Bib-1 attributes for the parsers: as tables write them, and as wildcards imply."""

import re
from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple

from common.model.query import Attribute, Term

Attributes = Mapping[int, int | str]  # Bib-1 values, by attribute type

COMPARISONS = {"<": 1, "<=": 2, "=": 3, ">=": 4, ">": 5, "<>": 6}  # as Bib-1 relations


def parse_attributes(text: str) -> dict[int, int | str]:
    """Parse text such as "1=4 3=3 6=1". Raises `ValueError`."""
    attributes: dict[int, int | str] = {}
    for pair in text.split():
        if not (match := re.fullmatch(r"([0-9]{1,9})=(?:([0-9]{1,9})|(.+))", pair)):
            raise ValueError(f"expected TYPE=VALUE, such as 1=4, not {pair!r}")
        attributes[int(match[1])] = match[3] or int(match[2])
    return attributes


def make_term(text: str, attributes: Attributes) -> Term:
    """A Bib-1 term, with its attributes in order of type."""
    return Term(text, tuple(Attribute(int(kind), attributes[kind]) for kind in sorted(attributes)))


class Truncation(IntEnum):
    """Values of Bib-1's truncation attribute."""

    RIGHT = 1
    LEFT = 2
    BOTH = 3
    NONE = 100
    REGULAR_EXPRESSION = 102
    MASKS = 104


class Mask(NamedTuple):
    """A wildcard, as Z39.58 writes it."""

    text: str


ANY_RUN = Mask("?")
ONE_CHARACTER = Mask("#")

TermPart = str | Mask  # literal text, or a wildcard


def to_truncation(parts: Sequence[TermPart], *, as_whole: bool) -> tuple[str, Truncation | None]:
    """The Bib-1 term and truncation attribute for text with wildcards.

    Plain truncation is preferred to masks, since every server has it. Servers differ on which of
    several words it applies to, so several words get masks, unless `as_whole` says that the term
    is to be truncated as one string.
    """
    left = bool(parts) and parts[0] == ANY_RUN
    right = len(parts) > 1 and parts[-1] == ANY_RUN
    inner = parts[left : len(parts) - right]
    literals = [part for part in inner if isinstance(part, str)]
    if len(literals) == len(inner):
        text = "".join(literals)
        if not (left or right):
            return text, None
        if text and text == text.strip() and (as_whole or len(text.split()) == 1):
            return text, Truncation(right + 2 * left)
    return _format_masks(parts), Truncation.MASKS


def _format_masks(parts: Sequence[TermPart]) -> str:
    """The term in Z39.58's notation, with literal `?`, `#` and backslashes escaped."""
    written: list[str] = []
    for part in filter(None, parts):
        if isinstance(part, Mask):
            written.append(part.text)
            continue
        # A digit straight after `?` would be read as the mask's length.
        needs_escape = part[0].isdigit() and bool(written) and written[-1].startswith("?")
        written.append("\\" * needs_escape + re.sub(r"[?#\\]", r"\\\g<0>", part))
    return "".join(written)
