"""The one form in which records are kept and passed around, and its conversion to pymarc.

It is ISO 2709 in UTF-8, with the fields end to end in directory order, so a clean record is its own
stored form, byte for byte. Lengths too large for their digits are written as all nines: the fields
are found by their terminators, and only the tags are read from the directory.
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
    return [(part[0], part[1:]) for part in text.split(SUBFIELD)[1:] if part]


def is_control_tag(tag: str) -> bool:
    return tag < "010" and tag.isdigit()


def assemble(leader: str, fields: Iterable[StoredField]) -> bytes:
    return assemble_encoded(leader, [(tag, text.encode()) for tag, text in fields])


def assemble_encoded(leader: str, fields: Iterable[tuple[str, bytes]]) -> bytes:
    """Lay encoded fields out as ISO 2709, and set the leader's two lengths."""
    directory, body = bytearray(), bytearray()
    for tag, data in fields:
        length, start = min(len(data) + 1, MAX_FIELD_LENGTH), min(len(body), MAX_RECORD_LENGTH)
        directory += f"{tag}{length:04}{start:05}".encode("ascii")
        body += data + END_OF_FIELD
    base = LEADER_LENGTH + len(directory) + 1
    length = min(base + len(body) + 1, MAX_RECORD_LENGTH)
    head = f"{length:05}{leader[5:12]}{min(base, MAX_RECORD_LENGTH):05}{leader[17:]}"
    return b"".join((head.encode("ascii"), directory, END_OF_FIELD, body, END_OF_RECORD))


def is_valid_iso2709(framed: bytes) -> bool:
    """Whether every length fitted its digits."""
    if len(framed) <= MAX_FIELD_LENGTH:
        return True
    longest = max(map(len, framed.split(END_OF_FIELD)[1:]))
    return len(framed) <= MAX_RECORD_LENGTH and longest < MAX_FIELD_LENGTH


def to_pymarc(stored: bytes) -> pymarc.Record:
    record = pymarc.Record(force_utf8=True)
    record.leader = pymarc.Leader(leader_of(stored))
    for tag, text in fields_of(stored):
        if is_control_tag(tag) or SUBFIELD not in text[:3]:
            field = pymarc.Field(tag)
            field.control_field, field.data = True, text
        else:
            subfields = [pymarc.Subfield(code, value) for code, value in subfields_of(text)]
            field = pymarc.Field(tag, pymarc.Indicators(text[0], text[1]), subfields)
        record.fields.append(field)
    return record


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
