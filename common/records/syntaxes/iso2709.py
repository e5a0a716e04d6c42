"""ISO 2709 in any character set, which the record's leader, 066 or 100 $a then declares."""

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

_UNIMARC_CHARSET_CODES = {row["charset"]: row["codes"] for row in load_table("unimarc-charsets")}
_CHARSET_CODES_OFFSET = {RecordType.BIBLIOGRAPHIC: 26, RecordType.AUTHORITY: 13}  # in 100 $a
_CHARSET_CODES_LENGTH = 8
# Field 066 leaves out the two default sets, and those whose escape sequence is a single letter.
_UNDECLARED_SETS = (b"B", b"E", b"g", b"b", b"p", b"s")


def to_iso2709(stored: bytes, flavour: Flavour, charset: str) -> bytes:
    """A stored record in this character set.

    Raises `DiagnosticError` if a field or the record is then too long for ISO 2709.
    """
    encoded = with_charset_codes(stored, flavour, charset)
    if charset != UTF8:
        leader = leader_of(encoded)
        fields = [(tag, encode_text(text, charset)) for tag, text in fields_of(encoded)]
        if flavour == Flavour.MARC21:
            leader, fields = f"{leader[:9]} {leader[10:]}", _with_066(fields, charset)
        encoded = assemble_encoded(leader, fields)
    if cause := describe_overflow(encoded):
        raise DiagnosticError(
            Condition.RECORD_NOT_AVAILABLE_IN_REQUESTED_SYNTAX, f"{cause}; ask for XML"
        )
    return encoded


def with_charset_codes(stored: bytes, flavour: Flavour, charset: str) -> bytes:
    """The stored record, with UNIMARC's 100 $a naming this character set. Its text stays UTF-8.

    Every UNIMARC record that is served passes through here, so the bytes are patched without
    parsing the record.
    """
    if flavour == Flavour.MARC21:
        return stored
    directory, *fields = stored.split(END_OF_FIELD)
    entries = enumerate(range(LEADER_LENGTH, len(directory), ENTRY_LENGTH))
    index = next((index for index, start in entries if directory.startswith(b"100", start)), None)
    if index is None:
        return stored
    before, delimiter, rest = fields[index].decode().partition(SUBFIELD + "a")
    value, next_delimiter, after = rest.partition(SUBFIELD)
    codes = _UNIMARC_CHARSET_CODES.get(charset, "")
    offset = _CHARSET_CODES_OFFSET[record_type_of(leader_of(stored), flavour)]
    if len(value) <= offset or (codes and value.startswith(codes, offset)):
        return stored
    width = len(value[offset : offset + _CHARSET_CODES_LENGTH])
    value = value[:offset] + codes.ljust(width) + value[offset + width :]
    fields[index] = (before + delimiter + value + next_delimiter + after).encode()
    patched = END_OF_FIELD.join([directory, *fields])
    if len(patched) == len(stored):
        return patched
    return assemble(leader_of(patched), fields_of(patched))  # the directory must be made again


def _with_066(fields: list[tuple[str, bytes]], charset: str) -> list[tuple[str, bytes]]:
    """The encoded fields, with an 066 only if they escape to other MARC-8 sets, which it lists."""
    fields = [field for field in fields if field[0] != "066"]
    if charset != MARC8:
        return fields
    escapes = dict.fromkeys(ESCAPE.findall(b"".join([data for _, data in fields])))
    subfields = [b"\x1fc" + escape[1:] for escape in escapes if escape[-1:] not in _UNDECLARED_SETS]
    if subfields:
        position = bisect(fields, "066", key=lambda field: field[0])
        fields.insert(position, ("066", b"  " + b"".join(subfields)))
    return fields
