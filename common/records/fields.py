"""Choosing fields by table, and reading them as text."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import Generic, NamedTuple, TypeVar

from common.marc.stored import SUBFIELD, Flavour, fields_of, is_control_tag, leader_of, subfields_of
from common.model.retrieval import RecordType

Row = TypeVar("Row")

_NON_SORTING_MARKS = re.compile("[\x88\x89\x98\x9c]")
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029]+")
# A full stop stays after an initial or a short abbreviation: "Smith, J.", "2nd ed.", "320 p."
_FINAL_STOP = re.compile(r"(?:(?<=[\w\u0300-\u036f]{4})|(?<=[\d)\]]))\.$")
_SUBDIVISIONS = "vxyz"


class ReadField(NamedTuple):
    tag: str
    indicators: str
    subfields: list[tuple[str, str]]  # a control field's text is its subfield a
    parallel: bool = False  # an 880, which stands here under the tag that it links to

    def values(self, codes: str) -> list[str]:
        texts = [clean_text(value) for code, value in self.subfields if code in codes]
        return [text for text in texts if text]

    def first(self, codes: str) -> str:
        return next(iter(self.values(codes)), "")

    def text(self, codes: str, subdivided: bool = False) -> str:
        """These subfields as one phrase. With no codes, all that have a letter."""
        phrase = ""
        for code, value in self.subfields:
            if (code in codes if codes else code.islower()) and (text := clean_text(value)):
                joint = " -- " if subdivided and code in _SUBDIVISIONS else " "
                phrase += joint + text if phrase else text
        return phrase


class ReadRecord:
    def __init__(self, stored: bytes) -> None:
        self.leader = leader_of(stored)
        self.fields = [_read(tag, text) for tag, text in fields_of(stored)]

    def tagged(self, *tags: str) -> list[ReadField]:
        return [field for field in self.fields if field.tag in tags and not field.parallel]

    def raw(self, tag: str, code: str = "a") -> str:
        """The first such subfield or control field, with its positions undisturbed."""
        found = (text for field in self.tagged(tag) for at, text in field.subfields if at == code)
        return next(found, "")


class FieldTable(Generic[Row]):
    """Rows, each for the fields named by patterns such as `245`, `264:?1`, `650:?[01]` or `5??`.

    After the colon come the indicators, with `_` for a blank. A pattern that leaves part of the tag
    open takes only the fields that no other row names.
    """

    def __init__(self, rows: Iterable[tuple[str, Row]]) -> None:
        self._patterns = [
            (*pattern.partition(":")[::2], row)
            for patterns, row in rows
            for pattern in patterns.split()
        ]
        self.rows_for = lru_cache(2048)(self._rows_for)

    def select(self, fields: Iterable[ReadField]) -> Iterator[tuple[Row, ReadField]]:
        for field in fields:
            for row in self.rows_for(field.tag, field.indicators):
                yield row, field

    def _rows_for(self, tag: str, indicators: str) -> list[Row]:
        shown = indicators.replace(" ", "_")
        fitting = [
            (tags, row)
            for tags, wanted, row in self._patterns
            if fnmatchcase(tag, tags) and fnmatchcase(shown, wanted or "*")
        ]
        return [row for tags, row in fitting if tags == tag] or [row for _, row in fitting]


def record_type_of(stored: bytes, flavour: Flavour) -> RecordType:
    authority_types = b"z" if flavour == Flavour.MARC21 else b"xyz"
    return RecordType.AUTHORITY if stored[6] in authority_types else RecordType.BIBLIOGRAPHIC


def linked_tag(tag: str, text: str) -> str:
    """For an 880, the tag of the field that it gives in another script."""
    if tag == "880" and (link := text.partition(SUBFIELD + "6")[2][:3]).isdigit() and link > "009":
        return link
    return tag


def clean_text(text: str) -> str:
    """Composed, on one line, and with nothing that a terminal would act on."""
    if not text.isprintable():
        text = _CONTROLS.sub(" ", _NON_SORTING_MARKS.sub("", text))
    return unicodedata.normalize("NFC", text).strip()


def trim_punctuation(text: str) -> str:
    """Without the punctuation that only led to the next subfield, or closed the field."""
    text = text.rstrip(" ,:;/=،؛").removesuffix(" +")
    return _FINAL_STOP.sub("", text) if text.endswith(".") else text


def _read(tag: str, text: str) -> ReadField:
    if is_control_tag(tag):
        return ReadField(tag, "  ", [("a", text)])
    linked = linked_tag(tag, text)
    return ReadField(linked, text[:2].ljust(2), subfields_of(text), linked != tag)
