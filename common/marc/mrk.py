"""The mnemonic text of MarcEdit and MARCMaker, with a field to a line: `=245  10$aTitle`."""

import re
from collections.abc import Iterable, Iterator
from html.entities import html5

from common.marc.charsets import marc8
from common.marc.charsets.diacritics import REPLACEMENT, mark_mover
from common.marc.charsets.marc8 import MARKS
from common.marc.recognition import decode_fields
from common.marc.stages import RawRecord, RecordError, RecordSpan, UnrepairedRecord
from common.marc.stored import SUBFIELD, fields_of, leader_of
from common.marc.streams import LEADER_TAG, record_starts, split_lines
from common.model.tables import read_table

FILE_START = re.compile(rb"\s*=(?:LDR|[0-9]{3})\s")
DAMAGED_START = re.compile(rb"(?s:.*?)[\r\n]=LDR  ")


# Mnemonics: the names in braces by which characters are written

_MNEMONIC = re.compile(r"\{([A-Za-z][A-Za-z0-9]{1,9}|[0-9][0-9A-F]|U\+[0-9A-Fa-f]{4,6})\}")
_move_marks = mark_mover(MARKS)


def _read_mnemonics() -> dict[str, int]:
    table = read_table("common.marc", "mnemonics.csv")
    named = {row["name"]: int(row["marc8"], 16) for row in table}
    return named | {f"{byte:02X}": byte for byte in (0x1B, 0x24, *range(0x80, 0x100))}


_MARC8_BYTES = _read_mnemonics()
_MARK_NAMES = "|".join(name for name, byte in _MARC8_BYTES.items() if marc8.table()[byte] in MARKS)
# Marks written as mnemonics stand before their letter, as in MARC-8; marks written as such do not.
_MARKED = re.compile(
    rf"(?:\{{(?:{_MARK_NAMES})\}})++(?:{_MNEMONIC.pattern}|[^\x1f])?"
    rf"(?:(?:\{{(?:{_MARK_NAMES})\}})++(?:{_MNEMONIC.pattern}|[^\x1f])?)*+"
    rf"|(?P<alone>{_MNEMONIC.pattern})"
)


def _resolve_mnemonics(text: str) -> str:
    """Replace mnemonics with their characters. One that is not known stays as it is written."""
    if "{" not in text:
        return text
    if "{esc}" in text and text.isascii():
        return marc8.decode(_MNEMONIC.sub(_as_marc8, text).encode("latin-1"))
    return _MARKED.sub(_resolve_run, text)


def _resolve_run(run: re.Match[str]) -> str:
    text = _MNEMONIC.sub(_as_text, run[0])
    return text if run["alone"] else _move_marks(text)


def _as_marc8(mnemonic: re.Match[str]) -> str:
    if mnemonic[1] in _MARC8_BYTES:
        return chr(_MARC8_BYTES[mnemonic[1]])
    return marc8.encode(_as_text(mnemonic)).decode("latin-1")


def _as_text(mnemonic: re.Match[str]) -> str:
    name = mnemonic[1]
    if name in _MARC8_BYTES:
        character = "\x1b" if _MARC8_BYTES[name] == 0x1B else marc8.table()[_MARC8_BYTES[name]]
        return mnemonic[0] if character == REPLACEMENT else character
    if name.startswith("U+"):
        code = int(name[2:], 16)
        return chr(code) if code <= 0x10FFFF else mnemonic[0]
    # The rest of the Library of Congress's list, such as {eacute}, has the names that HTML has.
    return html5.get(f"{name};", mnemonic[0])


# Splitting and reading

_LINE = re.compile(rb"[ \t]*=([!-~]{3})(?:  |[ \t]|$)(.*)")
_LEADER_TAGS = (b"LDR", b"000")
_SCRIPT_RUN = re.compile(rb"\x1b[^\x1f]*")
_BYTE_NAMES = {b"{dollar}": b"$", b"{bsol}": b"\\", b"{lcub}": b"{", b"{rcub}": b"}"}


def split(chunks: Iterable[bytes]) -> Iterator[RecordSpan]:
    return split_lines(chunks, record_starts(_tag_of))


def _tag_of(line: bytes) -> bytes | None:
    if line[:1] == b"=" and line[4:6] == b"  " and line[1:4] != b"000":  # nearly every line
        return line[1:4]
    found = _LINE.match(line)
    return found and (LEADER_TAG if found[1] in _LEADER_TAGS else found[1])


def parse(raw: RawRecord, encoding: str | None) -> UnrepairedRecord:
    """Parse one record's lines, joining any that were wrapped. Raises `RecordError`."""
    leader, tags, contents = None, list[bytes](), list[bytearray]()
    is_wrapped = False
    for line in raw.data.splitlines():
        found = _LINE.match(line)
        if found and found[1] in _LEADER_TAGS and leader is None:
            leader = found[2].replace(b"\\", b" ")
        elif found:
            tags.append(found[1])
            contents.append(bytearray(found[2]))
        elif contents and not line.startswith(b"="):
            contents[-1] += line if contents[-1].endswith(b" ") else b" " + line
            is_wrapped = True
        else:
            raise RecordError(f"{line[:40].decode('latin-1')!a} is not a field")
    bodies = [
        _field_bytes(tag, bytes(content)) for tag, content in zip(tags, contents, strict=True)
    ]
    record = decode_fields(raw, encoding, leader, tags, bodies)
    record.fields = [(tag, _field_text(tag, text)) for tag, text in record.fields]
    if is_wrapped:
        record.repairs.append("wrapped line joined")
    return record


def _field_bytes(tag: bytes, content: bytes) -> bytes:
    content = content.replace(b"\x1e", b" ")
    if tag.startswith(b"00") and content[2:3] != b"$":
        return content
    body = content.replace(b"$", b"\x1f").replace(b"\x1b\x1f", b"\x1b$")
    # Within another script of MARC-8, these name bytes rather than characters.
    return _SCRIPT_RUN.sub(_resolve_byte_names, body) if b"\x1b" in body else body


def _resolve_byte_names(run: re.Match[bytes]) -> bytes:
    return re.sub(rb"\{[a-z]+\}", lambda name: _BYTE_NAMES.get(name[0], name[0]), run[0])


def _field_text(tag: str, text: str) -> str:
    """Outside subfields, and in UNIMARC's coded data, a backslash is a blank."""
    head, mark, rest = text.partition("\x1f")
    if tag.startswith("1") and "\\\\" in rest and rest.isascii():
        rest = rest.replace("\\", " ")
    if "/" in head and mark and len(head) == 2:
        head = head.replace("/", " ")  # as Catmandu writes a blank indicator
    return _resolve_mnemonics(head.replace("\\", " ") + mark + rest)


# Writing

_WRITTEN_MNEMONICS = {"$": "{dollar}", "\\": "{bsol}", "{": "{lcub}", "}": "{rcub}"}
_SPECIAL = re.compile("[$\\\\{}\x00-\x1f\x7f\x85\u2028\u2029\ufeff]")


def to_mrk(stored: bytes) -> bytes:
    """One record in UTF-8, with a line end after each field."""
    lines = [f"=LDR  {_escape_positional(leader_of(stored))}\n"]
    for tag, text in fields_of(stored):
        head, *subfields = [text] if tag.startswith("00") else text.split(SUBFIELD)
        lines.append(f"={tag}  {'$'.join([_escape_positional(head), *map(_escape, subfields)])}\n")
    return "".join(lines).encode()


def _escape_positional(text: str) -> str:
    """Where positions matter, a blank is a backslash."""
    return _escape(text).replace(" ", "\\")


def _escape(text: str) -> str:
    return _SPECIAL.sub(
        lambda found: _WRITTEN_MNEMONICS.get(found[0]) or f"{{U+{ord(found[0]):04X}}}", text
    )
