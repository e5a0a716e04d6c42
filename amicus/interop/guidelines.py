"""The indexing guidelines: which places in a MARC 21 record should feed which keyword index."""

import re
from collections.abc import Iterable, Iterator
from enum import IntEnum
from functools import cache, lru_cache
from typing import NamedTuple

from amicus.interop.tables import rows
from common.marc.stored import StoredField, is_control_tag, subfields_of

INDEXES = {"author": 1003, "title": 4, "subject": 21, "any": 1016}
_LINK = re.compile("\x1f6([0-9]{3})")


class Requirement(IntEnum):
    """Whether a place must, may or must not feed an index."""

    NONE = 0
    OPEN = 1  # servers may differ
    REQUIRED = 2


class FieldPlace(NamedTuple):
    """A control field or a subfield, told apart as finely as the guidelines need."""

    tag: str  # of an 880, the tag that it links to
    code: str = ""
    in_title: bool = False  # at or after the $t of a name and title field
    linked: bool = False

    @property
    def field(self) -> str:
        return f"880-{self.tag}" if self.linked else self.tag

    @property
    def subfield(self) -> str:
        """The code, as `$t$n` if the same code before $t would be part of the name."""
        is_ambiguous = self.in_title and self.code in "abcdegnq"
        return f"{'$t' * is_ambiguous}${self.code}" if self.code else ""

    def __str__(self) -> str:
        return f"{self.field} {self.subfield}".rstrip()


def places(fields: Iterable[StoredField]) -> Iterator[tuple[FieldPlace, str]]:
    """Each control field and subfield, with its text."""
    for tag, text in fields:
        if is_control_tag(tag):
            yield FieldPlace(tag), text
            continue
        link = _LINK.search(text) if tag == "880" else None
        tag, in_title = link[1] if link else tag, False
        for code, value in subfields_of(text):
            in_title = in_title or (code == "t" and tag in _name_and_title_tags())
            yield FieldPlace(tag, code, in_title, bool(link)), value


@lru_cache(maxsize=1 << 15)
def requirement(index: str, place: FieldPlace) -> Requirement:
    """What the guidelines say of this place feeding this index. An unknown index is left open."""
    if index == "any":  # the profile leaves the rest of it to the server
        return max(
            Requirement.OPEN, *(requirement(other, place) for other in INDEXES if other != "any")
        )
    if index not in INDEXES:
        return Requirement.OPEN
    found = Requirement.NONE
    for row in _rules(index, place.tag) if place.code else ():
        if row["part"] in ("", "title" if place.in_title else "name"):
            if place.code in row["required"]:
                return Requirement.REQUIRED
            if place.code in row["open"]:
                found = Requirement.OPEN
    return found


@lru_cache(maxsize=1 << 12)
def _rules(index: str, tag: str) -> list[dict[str, str]]:
    spellings = {tag, f"{tag[:2]}X", f"{tag[:1]}XX"}
    return [row for row in _table() if row["index"] == index and spellings & {*row["tags"].split()}]


@cache
def _name_and_title_tags() -> frozenset[str]:
    return frozenset(tag for row in _table() if row["part"] for tag in row["tags"].split())


@cache
def _table() -> list[dict[str, str]]:
    return rows("guidelines.csv")
