"""Aleph sequential: a system number, a tag, indicators, a script code, then $$-led subfields."""

import re
from collections.abc import Iterable, Iterator

from common.marc.recognition import decode_fields
from common.marc.stages import RawRecord, RecordError, RecordSpan, UnrepairedRecord
from common.marc.streams import split_lines

_LINE = re.compile(rb"([0-9]{9}) ([0-9A-Za-z]{3})([ -~]{2}) [A-Z0-9](?: (.*)|$)")
FILE_START = re.compile(rb"\s*" + _LINE.pattern)
DAMAGED_START = re.compile(rb"(?s:.*?)[\r\n][0-9]{9} (?:FMT|LDR)   L ")
# Aleph breaks a long field in two: $$9^ between subfields, and $$9^^ within one.
_CONTINUATION = re.compile(rb"\x1f9\^(?:(\^)\x1f.|(?=\x1f))")


def split(chunks: Iterable[bytes]) -> Iterator[RecordSpan]:
    return split_lines(chunks, _starts_record)


def _starts_record(line: bytes, lines: list[bytes], is_after_blank: bool) -> bool:
    """A record starts at a new system number, or at a second FMT or LDR under the same one."""
    if not line[:9].isdigit():
        return False
    is_repeat = line[10:13] in (b"FMT", b"LDR") and any(
        earlier[10:13] == line[10:13] for earlier in lines[:3]
    )
    return is_repeat or line[:9] != lines[0][:9]


def parse(raw: RawRecord, encoding: str | None) -> UnrepairedRecord:
    """Parse one record's lines, joining continued fields. Raises `RecordError`."""
    leader, tags, bodies = None, list[bytes](), list[bytearray]()
    for line in raw.data.splitlines():
        if not (found := _LINE.match(line)):
            raise RecordError(f"{line[:40].decode('latin-1')!a} is not a line of Aleph sequential")
        tag, indicators, content = found[2], found[3], (found[4] or b"").replace(b"$$", b"\x1f")
        content = content.replace(b"\x1e", b" ")
        if tag == b"LDR":
            leader = content.replace(b"^", b" ")
        elif tags[-1:] == [tag] and (continuation := _CONTINUATION.match(content)):
            bodies[-1] += (b" " if continuation[1] else b"") + content[continuation.end() :]
        else:
            tags.append(tag)
            bodies.append(bytearray(_field_bytes(tag, indicators, content)))
    record = decode_fields(raw, encoding, leader, tags, list(map(bytes, bodies)))
    record.system_number = raw.data[:9].decode()
    if tags and b"001" not in tags:
        record.fields.insert(0, ("001", record.system_number))
        record.notes.append("001 taken from Aleph's system number")
    if b"DEL" in tags and (leader or b"")[5:6] != b"d":
        record.repairs.append("has Aleph's DEL, but is loaded since leader/05 is not d")
    return record


def _field_bytes(tag: bytes, indicators: bytes, content: bytes) -> bytes:
    """In control fields and coded data, a caret is a blank."""
    if tag.startswith(b"00") or not (tag.isdigit() or b"\x1f" in content):
        return content.replace(b"^", b" ")
    if tag.startswith(b"1") and b"^^" in content and content.isascii():
        return indicators + content.replace(b"^", b" ")  # UNIMARC's coded data
    return indicators + content
