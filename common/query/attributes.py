"""Bib-1 attributes for the parsers: as tables write them, and as wildcards imply."""

import re
from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple

from common.model.query import Attribute, Term

Attributes = Mapping[int, int | str]  # Bib-1 values, by attribute type

COMPARISONS = {"<": 1, "<=": 2, "=": 3, ">=": 4, ">": 5, "<>": 6}  # as Bib-1 relations


def parse_attributes(text: str) -> dict[int, int | str]:
    """Such as "1=4 3=3 6=1". Raises `ValueError`."""
    attributes: dict[int, int | str] = {}
    for pair in text.split():
        if not (found := re.fullmatch(r"([0-9]{1,9})=(?:([0-9]{1,9})|(.+))", pair)):
            raise ValueError(f"expected TYPE=VALUE, such as 1=4, not {pair!r}")
        attributes[int(found[1])] = found[3] or int(found[2])
    return attributes


def make_term(text: str, attributes: Attributes) -> Term:
    return Term(text, tuple(Attribute(int(kind), attributes[kind]) for kind in sorted(attributes)))


class Truncation(IntEnum):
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

TermPart = str | Mask


def to_truncation(pieces: Sequence[TermPart], *, as_whole: bool) -> tuple[str, Truncation | None]:
    """Plain truncation where that says the same, since every server has it; else masks.

    Servers differ on which of several words plain truncation applies to. So several words get
    masks, unless `as_whole` says that the term is to be truncated as one string.
    """
    left, right = bool(pieces) and pieces[0] == ANY_RUN, len(pieces) > 1 and pieces[-1] == ANY_RUN
    inner = pieces[left : len(pieces) - right]
    text = "".join(piece for piece in inner if isinstance(piece, str))
    if all(isinstance(piece, str) for piece in inner):
        if not (left or right):
            return text, None
        if text and text == text.strip() and (as_whole or len(text.split()) == 1):
            return text, Truncation(right + 2 * left)
    return _masked(pieces), Truncation.MASKS


def _masked(pieces: Sequence[TermPart]) -> str:
    parts: list[str] = []
    for piece in filter(None, pieces):
        if isinstance(piece, Mask):
            parts.append(piece.text)
            continue
        # A digit straight after `?` would be read as the mask's length.
        counts = piece[0].isdigit() and bool(parts) and parts[-1].startswith("?")
        parts.append("\\" * counts + re.sub(r"[?#\\]", r"\\\g<0>", piece))
    return "".join(parts)
