"""ISO 2709 in any character set, with the record's own declarations true to its bytes."""

from bisect import bisect

from common.marc.charsets.codecs import MARC8, UTF8, encode_text
from common.marc.charsets.marc8 import ESCAPE
from common.marc.iso2709 import describe_overflow
from common.marc.stored import (
    END_OF_FIELD,
    ENTRY_LENGTH,
    LEADER_LENGTH,
    SUBFIELD,
    Flavour,
    assemble,
    assemble_encoded,
    fields_of,
    leader_of,
)
from common.model.diagnostics import Condition, DiagnosticError
from common.model.retrieval import RecordType
from common.records.fields import record_type_of
from common.records.tables import load_table

_UNIMARC_CODES = {row["charset"]: row["codes"] for row in load_table("unimarc-charsets")}
_CODES_AT = {RecordType.BIBLIOGRAPHIC: 26, RecordType.AUTHORITY: 13}
_CODES_LENGTH = 8
# Field 066 leaves out the two default sets, and those called by a single letter.
_UNDECLARED = (b"B", b"E", b"g", b"b", b"p", b"s")


def to_iso2709(stored: bytes, flavour: Flavour, charset: str) -> bytes:
    framed = with_charset_codes(stored, flavour, charset)
    if charset != UTF8:
        leader = leader_of(framed)
        fields = [(tag, encode_text(text, charset)) for tag, text in fields_of(framed)]
        if flavour == Flavour.MARC21:
            leader, fields = f"{leader[:9]} {leader[10:]}", _with_066(fields, charset)
        framed = assemble_encoded(leader, fields)
    if cause := describe_overflow(framed):
        raise DiagnosticError(
            Condition.RECORD_NOT_AVAILABLE_IN_REQUESTED_SYNTAX, f"{cause}; ask for XML"
        )
    return framed


def with_charset_codes(stored: bytes, flavour: Flavour, charset: str) -> bytes:
    """A UNIMARC record whose 100 $a names this set. Its text is still UTF-8."""
    if flavour == Flavour.MARC21:
        return stored
    codes, at = _UNIMARC_CODES.get(charset, ""), _CODES_AT[record_type_of(stored, flavour)]
    directory, *texts = stored.split(END_OF_FIELD)
    starts = range(LEADER_LENGTH, len(directory), ENTRY_LENGTH)
    place = next((n for n, start in enumerate(starts) if directory.startswith(b"100", start)), None)
    if place is None:
        return stored
    head, mark, rest = texts[place].decode().partition(SUBFIELD + "a")
    value, more, others = rest.partition(SUBFIELD)
    if len(value) <= at or (codes and value.startswith(codes, at)):
        return stored
    room = len(value[at : at + _CODES_LENGTH])
    value = value[:at] + codes.ljust(room) + value[at + room :]
    texts[place] = (head + mark + value + more + others).encode()
    changed = END_OF_FIELD.join([directory, *texts])
    if len(changed) == len(stored):
        return changed
    return assemble(leader_of(changed), fields_of(changed))


def _with_066(fields: list[tuple[str, bytes]], charset: str) -> list[tuple[str, bytes]]:
    """Field 066 lists the MARC-8 sets that the record calls."""
    fields = [field for field in fields if field[0] != "066"]
    if charset != MARC8:
        return fields
    calls = dict.fromkeys(ESCAPE.findall(b"".join([data for _, data in fields])))
    if sets := b"".join([b"\x1fc" + call[1:] for call in calls if call[-1:] not in _UNDECLARED]):
        fields.insert(bisect(fields, "066", key=lambda field: field[0]), ("066", b"  " + sets))
    return fields
