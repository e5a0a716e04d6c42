"""Two records with one identity in one load: is the later a new version, or a different work?

A wrong "different" costs a line in the report, and a wrong "same" loses a work without a word. So
the later record is a version only where something shows it.
"""

import re
from collections.abc import Mapping, Sequence
from difflib import SequenceMatcher
from typing import NamedTuple

from pymarc import Field, Record

from common.catalogue.write.fields import FieldLookup
from common.catalogue.write.identity import find_keys
from common.catalogue.write.incoming import IncomingRecord, named_parents
from common.marc.stages import RecordKind
from common.marc.stored import Flavour, to_pymarc
from common.semantics.text.analyser import Analyser
from common.semantics.text.normalisers import normalise_isbn

# How alike a title, and the words that differ in it, still are after a misprint is corrected.
MIN_TITLE_LIKENESS, MIN_WORD_LIKENESS = 0.85, 0.7
MAX_COMPARED_LENGTH = 300
MAX_SHOWN_LENGTH = 80

_normalise = Analyser().normalise
_NUMBER = re.compile(r"\d+|\b[ivxl]+\b")


class DroppedRecord(NamedTuple):
    """A record that a different one, with the same identity, has replaced within one load."""

    record: bytes
    successor: IncomingRecord


def have_different_keys(first: Mapping[str, str] | None, second: Mapping[str, str] | None) -> bool:
    """Whether some system has given two records different keys."""
    return bool(
        first and second and any(second.get(rule, key) != key for rule, key in first.items())
    )


def is_different_work(earlier: bytes, later: bytes, flavour: Flavour, kind: RecordKind) -> bool:
    """Whether a record that has the identity of an earlier one is no new version of it."""
    keys = (find_keys(FieldLookup(record)) for record in (earlier, later))
    if kind != "holdings" and have_different_keys(*keys):
        return True
    first, second = to_pymarc(earlier), to_pymarc(later)
    if _is_later_edit(first, second, flavour):
        return False
    if kind == "holdings":
        return _have_different_parents(earlier, later)
    authors = {_author(first, flavour), _author(second, flavour)} - {""}
    titles = (_normalise(_title(record, flavour)) for record in (first, second))
    if not _are_alike(*titles) or (len(authors) == 2 and not _are_alike(*authors)):
        return True
    return _are_different_publications(first, second, flavour)


def describe_work(stored: bytes, flavour: Flavour, kind: RecordKind) -> str:
    """A few words that name a record in a message."""
    if kind == "holdings":
        return f"holdings of {', '.join(_parents_in(stored)) or 'the record before them'}"
    title = _title(to_pymarc(stored), flavour).strip(" /:;,.=")
    return f'"{title[:MAX_SHOWN_LENGTH]}"' if title else "a record with no title"


def _parents_in(stored: bytes) -> list[str]:
    return [number for numbers in named_parents(FieldLookup(stored)) for number in numbers]


def _have_different_parents(earlier: bytes, later: bytes) -> bool:
    first, second = set(_parents_in(earlier)), set(_parents_in(later))
    return bool(first and second) and first.isdisjoint(second)


def _are_different_publications(first: Record, second: Record, flavour: Flavour) -> bool:
    """ISBNs decide where both records have one, and otherwise subtitles do."""
    isbn, subtitle = ("020a", "245b") if flavour is Flavour.MARC21 else ("010a", "200e")
    earlier, later = (
        {number for text in _subfields(record, isbn) for number in normalise_isbn(text)}
        for record in (first, second)
    )
    if earlier and later:
        return earlier.isdisjoint(later)
    subtitles = [_normalise(" ".join(_subfields(record, subtitle))) for record in (first, second)]
    return all(subtitles) and not _are_alike(*subtitles)


def _subfields(record: Record, place: str) -> list[str]:
    """The texts at a tag and code such as "020a"."""
    return [
        text for field in record.get_fields(place[:3]) for text in field.get_subfields(place[3])
    ]


def _is_later_edit(first: Record, second: Record, flavour: Flavour) -> bool:
    """The time of the last change has moved on, and the day of creation is the same."""
    changed = [_text(record.get_fields("005")) for record in (first, second)]
    tag, length = ("008", 6) if flavour is Flavour.MARC21 else ("100", 8)
    created = {_text(record.get_fields(tag))[:length] for record in (first, second)}
    return "" < changed[0] < changed[1] and len(created) == 1


def _title(record: Record, flavour: Flavour) -> str:
    """The title proper with its parts, or an authority record's heading."""
    tag, codes, heading = ("245", "anp", "1") if flavour is Flavour.MARC21 else ("200", "ahi", "2")
    if record.leader[6] not in "xyz":
        return " ".join(
            text for f in record.get_fields(tag)[:1] for text in f.get_subfields(*codes)
        )
    fields = [field for field in record.fields if field.tag.startswith(heading)]
    return " ".join(text for f in fields[:1] for code, text in f.subfields if code.isalpha())


def _author(record: Record, flavour: Flavour) -> str:
    tags = ("100", "110", "111") if flavour is Flavour.MARC21 else ("700", "710")
    names = [name for field in record.get_fields(*tags) for name in field.get_subfields("a")]
    return _normalise(names[0].partition(",")[0]) if names else ""


def _are_alike(first: str, second: str) -> bool:
    """Whether two normalised texts differ only by a misprint, or by words added at the end."""
    shorter, longer = sorted((first[:MAX_COMPARED_LENGTH], second[:MAX_COMPARED_LENGTH]), key=len)
    if not shorter:
        return not first  # a title may be supplied, but not taken away
    if f"{longer} ".startswith(f"{shorter} "):
        return True
    if _NUMBER.findall(shorter) != _NUMBER.findall(longer):
        return False
    words = shorter.split(), longer.split()
    # Titles in a series differ by one whole word, which is a small share of a long title.
    was, now = (" ".join(w for w in own if w not in other) for own, other in (words, words[::-1]))
    return (
        SequenceMatcher(None, shorter, longer).ratio() >= MIN_TITLE_LIKENESS
        and SequenceMatcher(None, was, now).ratio() >= MIN_WORD_LIKENESS
    )


def _text(fields: Sequence[Field]) -> str:
    return fields[0].value() if fields else ""
