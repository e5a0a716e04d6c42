"""Makes a parsed record fit the stored form, and names each repair."""

import re
from collections.abc import Sequence

from common.marc.recognition import flavour_of, kind_of
from common.marc.stages import ParsedRecord, RecordError, RecordKind, UnrepairedRecord
from common.marc.stored import (
    LEADER_LENGTH,
    SUBFIELD,
    Flavour,
    StoredField,
    assemble_encoded,
    is_control_tag,
    is_valid_iso2709,
)

LENGTH_OF_008: dict[RecordKind, int] = {"bibliographic": 40, "authority": 40, "holdings": 32}
DEFAULT_LEADER = "00000nam a2200000   4500"
# Editors and web pages put these around right-to-left text. They show nothing.
DIRECTION_MARKS = (
    "\u061c\u200b\u200e\u200f\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069\ufeff"
)

_NOT_IN_LEADER = re.compile(r"[^ -~]|[-#^\\]")
_LEADER_START = re.compile(r"[^a-zA-Z]{5}[a-z ]{2}[ -~]{3}")
_TAG = re.compile(r"[!-~]{3}")
_WELL_FORMED_START = re.compile(r"[ -\[\]-~]{2}(?:\x1f|\Z)")
_LIKELY_INDICATORS = re.compile(r"[0-9 |#\\]{2}")
# Numbers, whose fields never have two digits as indicators.
_NUMBER_TAGS = ("010", "011", "013", "015", "020", "022", "035")
_FIXED_FIELD_TAGS = ("006", "007", "008")
_DIRECTION_MARK = re.compile(f"[{DIRECTION_MARKS}]")
_MARK_BEFORE_CODE = re.compile(f"(?<=\x1f){_DIRECTION_MARK.pattern}+")
_DELETION_FIELDS = {b"DEL": b"\x1faY", b"STA": b"\x1faDELETED"}  # Aleph's
_TERMINATOR = re.compile("[\x1d\x1e]")
_EMPTY_SUBFIELD = re.compile("\x1f(?=\x1f|\\Z)")
_SURROGATE = re.compile("[\ud800-\udfff]")


def repair(unrepaired: UnrepairedRecord) -> ParsedRecord:
    """The record in the stored form. Raises `RecordError` if it has no usable fields."""
    repairs, notes = unrepaired.repairs, unrepaired.notes
    leader = _repair_leader(unrepaired.leader, repairs)
    fields = [
        _repair_field(tag, text, repairs) for tag, text in _repair_tags(unrepaired.fields, repairs)
    ]
    tags = [tag.encode() for tag, _ in fields]
    bodies = [_encode(text, repairs) for _, text in fields]
    flavour = flavour_of(leader.encode(), tags, bodies)
    kind = kind_of(leader.encode(), tags, flavour)
    if flavour is Flavour.MARC21:
        leader = f"{leader[:9]}a{leader[10:]}"
        if b"008" in tags:
            at = tags.index(b"008")
            if (shortfall := LENGTH_OF_008[kind] - len(fields[at][1])) > 0:
                bodies[at] += b" " * shortfall
                repairs.append("short 008 padded")
    if b"001" not in tags or not bodies[tags.index(b"001")].strip():
        notes.append("no 001")
    record = assemble_encoded(leader, zip((tag for tag, _ in fields), bodies, strict=True))
    if not is_valid_iso2709(record):
        notes.append("too long for ISO 2709, and kept whole")
    envelope = unrepaired.envelope
    return ParsedRecord(
        record,
        flavour,
        kind,
        envelope.deleted or is_deletion(record, tags, bodies, kind),
        tuple(dict.fromkeys(repairs)),
        tuple(dict.fromkeys(notes)),
        envelope.oai_identifier,
        envelope.system_number,
        envelope.is_header_only,
        envelope.skipped,
    )


def is_deletion(
    head: bytes, tags: Sequence[bytes], bodies: Sequence[bytes], kind: RecordKind
) -> bool:
    """By leader/05, which for an authority may also say split or replaced, or by Aleph's fields.

    `head` starts with the record's leader and directory.
    """
    if head[5:6] in (b"dsx" if kind == "authority" else b"d"):
        return True
    return (b"DEL" in head or b"STA" in head) and any(
        tag in _DELETION_FIELDS and body[2:].upper().startswith(_DELETION_FIELDS[tag].upper())
        for tag, body in zip(tags, bodies, strict=True)
    )


def unstructured_field(tag: str, text: str) -> StoredField:
    """A field that its file gives as plain text. Under a data field's tag, it has no indicators."""
    is_data = tag.isdigit() and not is_control_tag(tag.zfill(3)) and SUBFIELD not in text
    return tag, f"  {text}" if is_data else text


def _repair_leader(given: str | None, repairs: list[str]) -> str:
    if not given or not given.strip():
        repairs.append("no leader")
        return DEFAULT_LEADER
    text = _DIRECTION_MARK.sub("", given)
    if len(text) > LEADER_LENGTH and len(text.strip()) == LEADER_LENGTH:
        text = text.strip()
    elif len(text) < LEADER_LENGTH and (found := re.match(r"\s*([a-z]{2}...22.*)", text)):
        text = "00000" + found[1]  # blanks stood for the length, and were trimmed
    if len(text) != LEADER_LENGTH and not _LEADER_START.match(text):
        repairs.append("no leader")
        return DEFAULT_LEADER
    text = _NOT_IN_LEADER.sub(" ", text[:LEADER_LENGTH].ljust(LEADER_LENGTH))
    entry_map = text[20:]
    if entry_map[:2] != "45" or entry_map[2] in "123456789":
        entry_map = "4500" if text[9] == "a" else f"450{text[23]}"
    leader = f"{text[:10]}22{text[12:20]}{entry_map}"
    if (leader[5:12], leader[17:]) != (given[5:12], given[17:]):
        repairs.append("malformed leader")
    return leader


def _repair_tags(fields: list[StoredField], repairs: list[str]) -> list[StoredField]:
    """The fields that have a usable tag. Raises `RecordError` if most have none."""
    if not fields:
        raise RecordError("the record has no fields")
    kept, unusable = [], []
    for given, text in fields:
        if tag := given if _TAG.fullmatch(given) else _repair_tag(given, text, repairs):
            kept.append((tag, text))
        else:
            unusable.append(given)
            repairs.append("field with no usable tag dropped")
    if len(unusable) > len(kept):
        raise RecordError(f"{unusable[0][:20]!a} is not a tag")
    return kept


def _repair_tag(given: str, text: str, repairs: list[str]) -> str | None:
    tag = _DIRECTION_MARK.sub("", given).strip()
    is_short = tag.isdigit() and len(tag) < 3
    tag = tag.zfill(3) if is_short else tag
    if not _TAG.fullmatch(tag) or (is_control_tag(tag) and (SUBFIELD in text or text.isspace())):
        return None  # a data field's "9" is not 009
    repairs.append("short tag padded" if is_short else "malformed tag")
    return tag


def _repair_field(tag: str, text: str, repairs: list[str]) -> StoredField:
    if "\x1e" in text or "\x1d" in text:
        text = _TERMINATOR.sub(" ", text)
        repairs.append("stray terminator in a field")
    if not text.isascii() and (plain := _without_stray_marks(tag, text)) != text:
        text = plain
        repairs.append("direction mark outside a field's text dropped")
    if tag in _FIXED_FIELD_TAGS and "\\" in text:
        text = text.replace("\\", " ")
        repairs.append("backslash read as a blank")
    if is_control_tag(tag) or (not tag.isdigit() and SUBFIELD not in text):
        return tag, text
    if "\x1f\x1f" in text or text.endswith(SUBFIELD):
        text = _EMPTY_SUBFIELD.sub("", text)
        repairs.append("subfield mark with no code")
    return tag, text if _WELL_FORMED_START.match(text) else _repair_indicators(tag, text, repairs)


def _without_stray_marks(tag: str, text: str) -> str:
    """Without direction marks in a fixed field, among indicators, or before a subfield's code."""
    head, mark, rest = text.partition(SUBFIELD)
    if not (_DIRECTION_MARK.search(text) and (mark or tag in _FIXED_FIELD_TAGS)):
        return text
    return _DIRECTION_MARK.sub("", head) + _MARK_BEFORE_CODE.sub("", mark + rest)


def _repair_indicators(tag: str, text: str, repairs: list[str]) -> str:
    head, mark, rest = text.partition(SUBFIELD)
    if len(head.rstrip()) > 2:
        repairs.append("text outside any subfield put in $a")
        if not _LIKELY_INDICATORS.match(head) or (tag in _NUMBER_TAGS and head[:2].isdigit()):
            head = "  " + head
        head, mark = head[:2], f"{SUBFIELD}a{head[2:]}{mark}"
    elif len(head) != 2 or not (head.isascii() and head.isprintable()):
        repairs.append("malformed indicators")
    if "\\" in head:
        repairs.append("backslash read as a blank")
    return re.sub(r"[^ -\[\]-~]", " ", head[:2]).ljust(2) + mark + rest


def _encode(text: str, repairs: list[str]) -> bytes:
    try:
        return text.encode()
    except UnicodeEncodeError:
        repairs.append("half a surrogate pair replaced with U+FFFD")
        return _SURROGATE.sub("\ufffd", text).encode()
