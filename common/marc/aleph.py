"""Aleph sequential: a system number, a tag, indicators, a script code, then $$-led subfields.

`interpret` applies the conventions that Aleph's XML shares with it.
"""

import re
from collections.abc import Iterable, Iterator

from msgspec.structs import replace

from common.marc.recognition import decode_fields
from common.marc.repair import DEFAULT_LEADER
from common.marc.stages import (
    Envelope,
    RawRecord,
    RecordError,
    RecordSpan,
    UnrepairedRecord,
)
from common.marc.stored import SUBFIELD, StoredField
from common.marc.streams import join_parts, split_lines

_LINE = re.compile(rb"([0-9]{9}) ([0-9A-Za-z]{3})([ -~]{2}) [A-Z0-9](?: (.*)|$)")
FILE_START = re.compile(rb"\s*" + _LINE.pattern)
DAMAGED_START = re.compile(rb"(?s:.*?)[\r\n][0-9]{9} (?:FMT|LDR)   L ")

_MAX_JOINED_BYTES = 1 << 17  # joining line after line to a larger record would be slow
_HEAD_TAGS = (b"FMT", b"LDR")
# Any record has one of these: a number, coded data, a heading, a title, a location or a link.
_MAIN_TAG = re.compile(rb"^[0-9]{9} (00[148]|1[0-9][0-9]|2[0-5][0-9]|852|LKR)", re.MULTILINE)
_LEADER_LINE = re.compile(rb"^[0-9]{9} LDR", re.MULTILINE)
_DELETION_LINE = re.compile(
    rb"^[0-9]{9} (?:DEL.{5}\$\$aY|STA.{5}\$\$aDELETED|LDR.{10}d)", re.MULTILINE
)
# Aleph breaks a long field in two: $$9^ between subfields, and $$9^^ within one.
_CONTINUATION = re.compile("..\x1f9\\^(?:(\\^)\x1f.|(?=\x1f))")
# For each FMT that is not bibliographic, the values of leader/06 that agree with it.
_TYPES_OF_RECORD = {"HO": "uvxy", "AU": "zxy"}


def split(chunks: Iterable[bytes]) -> Iterator[RecordSpan]:
    return join_parts(split_lines(chunks, _starts_record), _join_strays)


def _starts_record(line: bytes, lines: list[bytes], is_after_blank: bool) -> bool:
    """A record may start at a new system number, or at a second FMT or LDR under the same one."""
    if not line[:9].isdigit():
        return False
    is_repeat = line[10:13] in _HEAD_TAGS and any(
        earlier[10:13] == line[10:13] for earlier in lines[:3]
    )
    return is_repeat or line[:9] != lines[0][:9]


def _join_strays(first: RecordSpan, second: RecordSpan) -> RecordSpan | None:
    """Undo the division at a stray FMT or LDR, which is not followed by a record of its own."""
    if first.data[:9] != second.data[:9] or first.cause or second.cause:
        return None
    if len(first.data) + len(second.data) > _MAX_JOINED_BYTES:
        return None
    if (main_tags := set(_MAIN_TAG.findall(second.data))) and (
        _LEADER_LINE.search(second.data) or main_tags.intersection(_MAIN_TAG.findall(first.data))
    ):
        return None
    return replace(second, offset=first.offset, data=first.data + second.data)


def parse(raw: RawRecord, encoding: str | None) -> UnrepairedRecord:
    """Parse one record's lines. Raises `RecordError`."""
    leader, tags, bodies = None, list[bytes](), list[bytes]()
    repairs = []
    for line in raw.data.splitlines():
        if not (found := _LINE.match(line)):
            raise RecordError(f"{line[:40].decode('latin-1')!a} is not a line of Aleph sequential")
        tag, content = found[2], (found[4] or b"").replace(b"$$", b"\x1f").replace(b"\x1e", b" ")
        if (tag == b"LDR" and leader is not None) or (tag == b"FMT" and tag in tags):
            repairs.append("stray FMT or LDR dropped")
        elif tag == b"LDR":
            leader = content
        else:
            tags.append(tag)
            bodies.append(_field_bytes(tag, found[3], content))
    record = decode_fields(raw, encoding, leader, tags, bodies)
    record.repairs += repairs
    has_content = leader is not None and any(map(bytes.isdigit, tags))
    if not (has_content or _MAIN_TAG.search(raw.data) or _DELETION_LINE.search(raw.data)):
        raise RecordError("stray lines of Aleph sequential, which are no whole record")
    record.envelope = Envelope(system_number=raw.data[:9].decode())
    return interpret(record)


def _field_bytes(tag: bytes, indicators: bytes, content: bytes) -> bytes:
    is_plain = tag.startswith(b"00") or not (tag.isdigit() or b"\x1f" in content)
    return content if is_plain else indicators + content


def interpret(record: UnrepairedRecord) -> UnrepairedRecord:
    """Read carets as blanks, join continued fields, and use FMT and the system number."""
    record.leader = record.leader and record.leader.replace("^", " ")
    record.fields = _joined_fields(record.fields)
    given = dict(record.fields)
    leader = record.leader or DEFAULT_LEADER
    if (types := _TYPES_OF_RECORD.get(given.get("FMT", "").strip())) and leader[6:7] not in types:
        record.leader = leader[:6] + types[0] + leader[7:]
        record.repairs.append("type of record taken from Aleph's FMT")
    number = record.envelope.system_number
    if not number.strip("0"):  # files that are made for import number every record so
        record.envelope = replace(record.envelope, system_number="")
    elif "001" not in given:
        record.fields.insert(0, ("001", number))
        record.notes.append("001 taken from Aleph's system number")
    return record


def _joined_fields(fields: list[StoredField]) -> list[StoredField]:
    parts: list[tuple[str, list[str]]] = []
    for tag, text in fields:
        if "^" not in text:
            parts.append((tag, [text]))
        elif parts and parts[-1][0] == tag and (found := _CONTINUATION.match(text)):
            parts[-1][1].append((" " if found[1] else "") + text[found.end() :])
        else:
            parts.append((tag, [text.replace("^", " ") if _is_coded(tag, text) else text]))
    return [(tag, "".join(texts)) for tag, texts in parts]


def _is_coded(tag: str, text: str) -> bool:
    """Whether a caret is a blank: in control fields, and in UNIMARC's coded data."""
    if tag.startswith("00") or not (tag.isdigit() or SUBFIELD in text):
        return True
    return tag.startswith("1") and "^^" in text and text.isascii()
