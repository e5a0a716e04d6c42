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


def read_files(
    paths: Sequence[str],
    encoding: str | None,
    left_out: Counter[str],
    on_progress: Callable[[int], None] | None = None,
) -> Iterator[ParsedRecord]:
    """Those that cannot be read are counted in `left_out`. If none can, that is an error."""
    cause, is_empty = "there are none", True
    for raw in split_files(paths, encoding, on_progress):
        reading = raw if isinstance(raw, Reject) else read_record(raw, encoding)
        if isinstance(reading, Reject):
            left_out["unreadable"] += 1
            cause = reading.cause
        else:
            is_empty = False
            yield reading
    if is_empty:
        raise UserError(printable(f"no record could be read from {', '.join(paths)}: {cause}"))


def is_marc21_bibliographic(reading: ParsedRecord) -> bool:
    return reading.flavour == "marc21" and reading.kind == "bibliographic"


_CODE = re.compile("\x1f([^\x1f])")


class FieldUsage(Struct):
    tag: str
    code: str  # empty for the field as a whole
    occurrences: int
    records: int
    indexes: list[str]  # those that the guidelines say it feeds


class Census(Struct):
    records: int
    unreadable: int
    fields: list[FieldUsage]  # by tag
    subfields: list[FieldUsage]  # the commonest first
    subfields_for_80_percent: int  # how few of them make up that much of all their occurrences


def take_census(
    paths: Sequence[str], encoding: str | None, on_progress: Callable[[int], None] | None = None
) -> Census:
    occurrences: Counter[tuple[str, str]] = Counter()
    holders: Counter[tuple[str, str]] = Counter()
    left_out: Counter[str] = Counter()
    records, is_guided = 0, False
    for reading in read_files(paths, encoding, left_out, on_progress):
        used = [
            (tag, code)
            for tag, text in fields_of(reading.record)
            for code in ("", *(() if is_control_tag(tag) else _CODE.findall(text)))
        ]
        occurrences.update(used)
        holders.update(set(used))
        records += 1
        is_guided = is_guided or is_marc21_bibliographic(reading)
    uses = [
        FieldUsage(tag, code, count, holders[tag, code], _indexes(tag, code) if is_guided else [])
        for (tag, code), count in sorted(occurrences.items())
    ]
    subfields = sorted((use for use in uses if use.code), key=lambda use: -use.occurrences)
    totals = list(accumulate((use.occurrences for use in subfields), initial=0))
    fields = [use for use in uses if not use.code]
    enough = bisect_left(totals, totals[-1] * 0.8)
    return Census(records, left_out["unreadable"], fields, subfields, enough)


def _indexes(tag: str, code: str) -> list[str]:
    sides = FieldPlace(tag, code), FieldPlace(tag, code, in_title=True)
    return [
        index
        for index in INDEXES
        if index != "any"
        and any(requirement(index, place) is Requirement.REQUIRED for place in sides)
    ]
