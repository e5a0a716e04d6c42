"""Reads files of real records, and counts how often each field and subfield is used."""

import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate

from msgspec import Struct

from amicus.interop.guidelines import INDEXES, FieldPlace, Requirement, requirement
from amicus.terminal import printable
from common.marc.formats import read_record
from common.marc.sources import split_files
from common.marc.stages import ParsedRecord, Reject
from common.marc.stored import fields_of, is_control_tag
from common.model.errors import UserError

_SUBFIELD_CODE = re.compile("\x1f([^\x1f])")


def read_files(
    paths: Sequence[str],
    encoding: str | None,
    left_out: Counter[str],
    on_progress: Callable[[int], None] | None = None,
) -> Iterator[ParsedRecord]:
    """The records that can be read, counting the rest in `left_out`.

    Raises `UserError` if there are none.
    """
    cause, is_empty = "there are none", True
    for raw in split_files(paths, encoding, on_progress):
        parsed = raw if isinstance(raw, Reject) else read_record(raw, encoding)
        if isinstance(parsed, Reject):
            left_out["unreadable"] += 1
            cause = parsed.cause
        else:
            is_empty = False
            yield parsed
    if is_empty:
        raise UserError(printable(f"no record could be read from {', '.join(paths)}: {cause}"))


def is_marc21_bibliographic(parsed: ParsedRecord) -> bool:
    return parsed.flavour == "marc21" and parsed.kind == "bibliographic"


class FieldUsage(Struct):
    """How often a field or a subfield occurs, and in how many records."""

    tag: str
    code: str  # empty for the field as a whole
    occurrences: int
    records: int
    indexes: list[str]  # those that the guidelines say it feeds


class Census(Struct):
    """The result of `amicus interop fields`. Its fields are the keys of the JSON report."""

    records: int
    unreadable: int
    fields: list[FieldUsage]  # by tag
    subfields: list[FieldUsage]  # the commonest first
    subfields_for_80_percent: int  # how few of them make up that much of all their occurrences


def take_census(
    paths: Sequence[str], encoding: str | None, on_progress: Callable[[int], None] | None = None
) -> Census:
    occurrences: Counter[tuple[str, str]] = Counter()
    record_counts: Counter[tuple[str, str]] = Counter()
    left_out: Counter[str] = Counter()
    records, has_marc21 = 0, False
    for parsed in read_files(paths, encoding, left_out, on_progress):
        used = _tags_and_codes(parsed.record)
        occurrences.update(used)
        record_counts.update(set(used))
        records += 1
        has_marc21 = has_marc21 or is_marc21_bibliographic(parsed)
    usages = [
        FieldUsage(
            tag,
            code,
            count,
            record_counts[tag, code],
            _required_indexes(tag, code) if has_marc21 else [],
        )
        for (tag, code), count in sorted(occurrences.items())
    ]
    subfields = sorted(
        (usage for usage in usages if usage.code), key=lambda usage: -usage.occurrences
    )
    totals = list(accumulate((usage.occurrences for usage in subfields), initial=0))
    fields = [usage for usage in usages if not usage.code]
    enough = bisect_left(totals, totals[-1] * 0.8)
    return Census(records, left_out["unreadable"], fields, subfields, enough)


def _tags_and_codes(stored: bytes) -> list[tuple[str, str]]:
    """Each field and subfield. Building a `pymarc.Record` would double the time of a census."""
    return [
        (tag, code)
        for tag, text in fields_of(stored)
        for code in ("", *(() if is_control_tag(tag) else _SUBFIELD_CODE.findall(text)))
    ]


def _required_indexes(tag: str, code: str) -> list[str]:
    places = FieldPlace(tag, code), FieldPlace(tag, code, in_title=True)
    return [
        index
        for index in INDEXES
        if index != "any"
        and any(requirement(index, place) is Requirement.REQUIRED for place in places)
    ]
