"""The one form in which records are kept and passed around, and its conversion to pymarc.

It is ISO 2709 in UTF-8, with the fields end to end in directory order, so a clean record is its own
stored form, byte for byte. Lengths too large for their digits are written as all nines: the fields
are found by their terminators, and only the tags are read from the directory.

Code that interprets or edits a record uses `to_pymarc` and `from_pymarc`. Code that passes over
every record of a load or a search uses `fields_of`, which costs less than a tenth as much.
"""

from collections.abc import Iterable
from enum import StrEnum

import pymarc

SUBFIELD = "\x1f"
END_OF_FIELD = b"\x1e"
END_OF_RECORD = b"\x1d"
LEADER_LENGTH = 24
ENTRY_LENGTH = 12
MAX_FIELD_LENGTH = 9_999
MAX_RECORD_LENGTH = 99_999

# A tag, and the field's text: for a data field its two indicators, then its subfields.
StoredField = tuple[str, str]


class Flavour(StrEnum):
    """The MARC format that gives a record's tags their meaning."""

    MARC21 = "marc21"
    UNIMARC = "unimarc"
    CNMARC = "cnmarc"


def leader_of(stored: bytes) -> str:
    return stored[:LEADER_LENGTH].decode("ascii")


def fields_of(stored: bytes) -> list[StoredField]:
    directory, *texts = stored.decode().split("\x1e")
    tags = [directory[at : at + 3] for at in range(LEADER_LENGTH, len(directory), ENTRY_LENGTH)]
    return list(zip(tags, texts, strict=False))


def subfields_of(text: str) -> list[tuple[str, str]]:
    """The code and value of each subfield in a data field's text."""
    return [(part[0], part[1:]) for part in text.split(SUBFIELD)[1:] if part]


def is_control_tag(tag: str) -> bool:
    return tag < "010" and tag.isdigit()


def is_unstructured(tag: str, text: str) -> bool:
    """Whether a field has no indicators: 00X, and local fields such as Aleph's FMT."""
    if is_control_tag(tag):  # a few systems give subfields even to these
        return text[2:3] != SUBFIELD or SUBFIELD * 2 in text + SUBFIELD
    return SUBFIELD not in text and (len(text) != 2 or not tag.isdigit())


def split_data_field(text: str) -> tuple[str, list[str]]:
    """Two indicators, and the subfields, each still led by its code.

    Text that stands before the first subfield is kept, as a subfield a.
    """
    head, *parts = text.split(SUBFIELD)
    if len(head) > 2:
        parts.insert(0, "a" + head[2:])
    return head[:2].ljust(2), [part for part in parts if part]


def assemble(leader: str, fields: Iterable[StoredField]) -> bytes:
    """The stored form of a leader and fields. The leader's two lengths are set here."""
    return assemble_encoded(leader, [(tag, text.encode()) for tag, text in fields])


def assemble_encoded(leader: str, fields: Iterable[tuple[str, bytes]]) -> bytes:
    """Lay out fields in any character set as ISO 2709, and set the leader's two lengths."""
    directory, body = bytearray(), bytearray()
    for tag, data in fields:
        length, start = min(len(data) + 1, MAX_FIELD_LENGTH), min(len(body), MAX_RECORD_LENGTH)
        directory += f"{tag}{length:04}{start:05}".encode("ascii")
        body += data + END_OF_FIELD
    base = LEADER_LENGTH + len(directory) + 1
    length = min(base + len(body) + 1, MAX_RECORD_LENGTH)
    head = f"{length:05}{leader[5:12]}{min(base, MAX_RECORD_LENGTH):05}{leader[17:]}"
    return b"".join((head.encode("ascii"), directory, END_OF_FIELD, body, END_OF_RECORD))


def is_valid_iso2709(assembled: bytes) -> bool:
    """Whether every length fitted its digits."""
    if len(assembled) <= MAX_FIELD_LENGTH:
        return True
    longest = max(map(len, assembled.split(END_OF_FIELD)[1:]))
    return len(assembled) <= MAX_RECORD_LENGTH and longest < MAX_FIELD_LENGTH


def to_pymarc(stored: bytes) -> pymarc.Record:
    """A new `pymarc.Record`, from which `from_pymarc` gives the same bytes again.

    pymarc's own reader trusts the directory's lengths, and drops the text of local fields.
    """
    fields = [to_pymarc_field(tag, text) for tag, text in fields_of(stored)]
    record = pymarc.Record(fields=fields, force_utf8=True)
    record.leader = pymarc.Leader(leader_of(stored))  # the constructor would force /20-23 to 4500
    return record


def to_pymarc_field(tag: str, text: str) -> pymarc.Field:
    """Any field but two indicators and subfields is a control field, with all its text as data."""
    indicators, *parts = text.split(SUBFIELD)
    if parts and len(indicators) == 2 and "" not in parts and not is_control_tag(tag):
        subfields = [pymarc.Subfield(part[0], part[1:]) for part in parts]
        return pymarc.Field(tag, pymarc.Indicators(indicators[0], indicators[1]), subfields)
    field = pymarc.Field(tag)
    field.control_field, field.data = True, text
    return field


def from_pymarc(record: pymarc.Record) -> bytes:
    """The record's stored form.

    `Record.as_marc` would overwrite leader/09, and spoil the directory of an oversize record.
    """
    return assemble(str(record.leader), map(from_pymarc_field, record.fields))


def from_pymarc_field(field: pymarc.Field) -> StoredField:
    if field.control_field:
        return field.tag, field.data or ""
    subfields = [SUBFIELD + code + value for code, value in field.subfields]
    return field.tag, field.indicator1 + field.indicator2 + "".join(subfields)
