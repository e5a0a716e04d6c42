"""The radioactive records: Z-Interop's name for test records that reveal how a server indexes.

Their words begin with zq, so that no real record has them.
"""

import re
from collections.abc import Iterator
from functools import cache
from hashlib import blake2b
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

from amicus.interop.guidelines import FieldPlace, places
from amicus.interop.tables import rows
from common.marc.stored import SUBFIELD, StoredField, assemble

MARKER = "zqradioactive"  # an author, a title, a subject and a note of every record
ABSENT = "zqabsent"  # in none of them
_NUMBER = re.compile(rb"amicus-radioactive-([0-9]{2})")
_LETTERS = "bcdfghjklmnprtvw"


class Tracer(NamedTuple):
    """A word that stands in one place of one record."""

    record: int
    place: FieldPlace
    word: str


@cache
def records() -> dict[int, bytes]:
    """The radioactive records by number, in ISO 2709 and UTF-8."""
    groups = groupby(rows("records.csv"), itemgetter("record"))
    return {int(number): _build_record(int(number), list(lines)) for number, lines in groups}


def tracers() -> list[Tracer]:
    """The word of every traced subfield."""
    return [
        Tracer(number, place, word)
        for number in records()
        for place, word in places(_traced_fields(number))
        if place.code != "6"
    ]


def number_of(data: bytes) -> int | None:
    """Which of them this is, in any record syntax, even if the server gave it a new 001."""
    found = _NUMBER.search(data)
    return int(found[1]) if found else None


def _build_record(number: int, lines: list[dict[str, str]]) -> bytes:
    name = f"amicus-radioactive-{number:02}"
    kind, year, language = itemgetter("kind", "year", "language")(lines[0])
    dates = f"c{year}9999" if kind[1] == "s" else f"s{year}    "
    marker_fields = [
        f"246 3_ $a{MARKER}",
        f"264 _4 $c{year}",
        f"500 __ $aA test record, {name}, which describes nothing ({MARKER}).",
        f"650 _4 $a{MARKER}",
        f"710 2_ $a{MARKER}",
    ]
    written = [line["field"] for line in lines if line["field"]] + marker_fields
    fields = [("001", name), ("008", f"000101{dates}xx {'|' * 17}{language} d")]
    fields += [*map(_parse_field, written), *_traced_fields(number)]
    return assemble(f"00000n{kind} a2200000 a 4500", sorted(fields, key=itemgetter(0)))


def _parse_field(line: str) -> StoredField:
    return line[:3], line[4:6].replace("_", " ") + line[7:].replace("$", SUBFIELD)


def _traced_fields(number: int) -> Iterator[StoredField]:
    for row in rows("fields.csv"):
        if int(row["record"]) == number:
            tag, _, linked = row["tag"].partition("-")
            head = f"{tag} {row['indicators']} " + (f"$6{linked}-00" if linked else "")
            blank = _parse_field(head + "".join(f"${code}" for code in row["subfields"]))
            traced = (place for place, _ in places([blank]) if place.code != "6")
            yield _parse_field(
                head + "".join(f"${place.code}{_tracer_word(place)}" for place in traced)
            )


def _tracer_word(place: FieldPlace) -> str:
    """The place's own word: letters only, and of a fixed length, so that no server splits it."""
    digest = blake2b(str(place).encode(), digest_size=8).digest()
    return f"zq{''.join(_LETTERS[byte % len(_LETTERS)] for byte in digest)}q"
