"""Choosing a pymarc record's fields by table, and reading them as text."""

import re
from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import Generic, TypeVar

from pymarc import Field, Leader, Record, Subfield

from common.marc.stored import Flavour, is_control_tag
from common.marc.text import clean_text as clean_text
from common.model.retrieval import RecordType

Row = TypeVar("Row")

# A full stop stays after an initial or a short abbreviation: "Smith, J.", "2nd ed.", "320 p."
_FINAL_STOP = re.compile(r"(?:(?<=[\w\u0300-\u036f]{4})|(?<=[\d)\]]))\.$")
_SUBDIVISION_CODES = "vxyz"
_BLANK_INDICATORS = (" ", " ")


class FieldTable(Generic[Row]):
    """Rows, each for the fields named by patterns such as `245`, `264:?1`, `650:?[01]` or `5??`.

    After the colon come the indicators, with `_` for a blank. A pattern that leaves part of the tag
    open takes only the fields that no other row names. An 880 counts as the field that it links to.
    """

    def __init__(self, rows: Iterable[tuple[str, Row]]) -> None:
        self._patterns = [
            (*pattern.partition(":")[::2], row)
            for patterns, row in rows
            for pattern in patterns.split()
        ]
        self._cached_match = lru_cache(2048)(self._match)

    def rows_for(self, field: Field) -> list[Row]:
        """The rows that fit a field, in the table's order."""
        return self._cached_match(linked_tag(field), field.indicators or _BLANK_INDICATORS)

    def has_tag(self, tag: str) -> bool:
        """Whether a row fits a field with this tag and blank indicators."""
        return bool(self._cached_match(tag, _BLANK_INDICATORS))

    def select(self, fields: Iterable[Field]) -> Iterator[tuple[Row, Field]]:
        """Each field with each row that fits it, in the fields' order."""
        for field in fields:
            for row in self.rows_for(field):
                yield row, field

    def _match(self, tag: str, indicators: tuple[str, str]) -> list[Row]:
        written = "".join(indicators).replace(" ", "_")
        matches = [
            (tag_pattern, row)
            for tag_pattern, indicator_pattern, row in self._patterns
            if fnmatchcase(tag, tag_pattern) and fnmatchcase(written, indicator_pattern or "*")
        ]
        exact = [row for tag_pattern, row in matches if tag_pattern == tag]
        return exact or [row for _, row in matches]


def new_record(leader: str | Leader, fields: Iterable[Field]) -> Record:
    """A record with exactly this leader. pymarc's constructor would impose MARC 21's ending."""
    record = Record(fields=list(fields), force_utf8=True)
    record.leader = Leader(str(leader))
    return record


def record_type_of(leader: str | Leader, flavour: Flavour) -> RecordType:
    """Holdings records count as bibliographic."""
    authority_types = "z" if flavour == Flavour.MARC21 else "xyz"
    return RecordType.AUTHORITY if leader[6] in authority_types else RecordType.BIBLIOGRAPHIC


def control_data(record: Record, tag: str) -> str:
    """The first such control field, uncleaned so that its positions hold, or an empty string."""
    field = record.get(tag)
    return field.value() if field else ""


def coded_data(record: Record, tag: str, code: str = "a") -> str:
    """The first such subfield, uncleaned so that its positions hold, or an empty string."""
    return next((field[code] for field in record.get_fields(tag) if code in field), "")


def linked_tag(field: Field) -> str:
    """The field's tag, or for an 880 the tag of the field that it gives in another script."""
    if field.tag != "880":
        return field.tag
    link = field.get("6", "")[:3]
    return link if len(link) == 3 and link.isdigit() and link > "009" else field.tag


def is_alternate_script(field: Field) -> bool:
    """Whether this is an 880 whose $6 names a data field."""
    return linked_tag(field) != field.tag


def occurrence_number(field: Field) -> str:
    """The two digits in $6 that pair a field with its 880.

    pymarc's `linkage_occurrence_num` raises on a $6 with no hyphen.
    """
    return first_text(field, "6")[4:6]


def with_subfields(field: Field, subfields: list[Subfield]) -> Field:
    """A copy of a data field, with other subfields."""
    return Field(field.tag, field.indicators, subfields)


def subfield_texts(field: Field, codes: str) -> list[str]:
    """The cleaned text of each subfield that has one of these codes and is not empty."""
    texts = [clean_text(value) for code, value in _subfields(field) if code in codes]
    return [text for text in texts if text]


def first_text(field: Field, codes: str) -> str:
    """The first of `subfield_texts`, or an empty string."""
    return next(iter(subfield_texts(field, codes)), "")


def joined_text(field: Field, codes: str = "", subdivided: bool = False) -> str:
    """These subfields as one phrase; with no codes, all whose code is a letter.

    If `subdivided`, a heading's subdivisions are set off by dashes.
    """
    phrase = ""
    for code, value in _subfields(field):
        if (code in codes if codes else code.islower()) and (text := clean_text(value)):
            separator = " -- " if subdivided and code in _SUBDIVISION_CODES else " "
            phrase += separator + text if phrase else text
    return phrase


def trim_punctuation(text: str) -> str:
    """Remove the ISBD punctuation that leads to the next subfield or closes the field."""
    text = text.rstrip(" ,:;/=،؛").removesuffix(" +")
    return _FINAL_STOP.sub("", text) if text.endswith(".") else text


def _subfields(field: Field) -> list[Subfield]:
    """The tables name a control field's data as its $a."""
    if field.control_field and is_control_tag(field.tag):
        return [Subfield("a", field.value())]
    return field.subfields
