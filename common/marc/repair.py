"""Makes a parsed record fit the stored form, and names each repair."""

import re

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

_DEFAULT_LEADER = "00000nam a2200000   4500"
_NOT_IN_LEADER = re.compile(r"[^ -~]|[-#^\\]")
_LEADER_START = re.compile(r"[^a-zA-Z]{5}[a-z ]{2}[ -~]{3}")
_TAG = re.compile(r"[!-~]{3}")
_WELL_FORMED_START = re.compile(r"[ -~]{2}(?:\x1f|\Z)")
_LIKELY_INDICATORS = re.compile(r"[0-9 |#\\]{2}")
_TERMINATOR = re.compile("[\x1d\x1e]")
_EMPTY_SUBFIELD = re.compile("\x1f(?=\x1f|\\Z)")
_SURROGATE = re.compile("[\ud800-\udfff]")


def repair(unrepaired: UnrepairedRecord) -> ParsedRecord:
    """The record in the stored form. Raises `RecordError` for no fields, or an unusable tag."""
    repairs, notes = unrepaired.repairs, unrepaired.notes
    if not unrepaired.fields:
        raise RecordError("the record has no fields")
    leader = _repair_leader(unrepaired.leader, repairs)
    fields = [_repair_field(tag, text, repairs) for tag, text in unrepaired.fields]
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
    return ParsedRecord(
        record,
        flavour,
        kind,
        leader[5] == "d",
        tuple(dict.fromkeys(repairs)),
        tuple(dict.fromkeys(notes)),
        system_number=unrepaired.system_number,
        is_header_only=unrepaired.is_header_only,
    )


def _repair_leader(given: str | None, repairs: list[str]) -> str:
    if not given or not given.strip():
        repairs.append("no leader")
        return _DEFAULT_LEADER
    text = given
    if len(text) > LEADER_LENGTH and len(text.strip()) == LEADER_LENGTH:
        text = text.strip()
    elif len(text) < LEADER_LENGTH and (found := re.match(r"\s*([a-z]{2}...22.*)", text)):
        text = "00000" + found[1]  # blanks stood for the length, and were trimmed
    if len(text) != LEADER_LENGTH and not _LEADER_START.match(text):
        repairs.append("no leader")
        return _DEFAULT_LEADER
    text = _NOT_IN_LEADER.sub(" ", text[:LEADER_LENGTH].ljust(LEADER_LENGTH))
    entry_map = text[20:]
    if entry_map[:2] != "45" or entry_map[2] in "123456789":
        entry_map = "4500" if text[9] == "a" else f"450{text[23]}"
    leader = f"{text[:10]}22{text[12:20]}{entry_map}"
    if (leader[5:12], leader[17:]) != (given[5:12], given[17:]):
        repairs.append("malformed leader")
    return leader


def _repair_field(tag: str, text: str, repairs: list[str]) -> StoredField:
    if not _TAG.fullmatch(tag):
        digits = tag.strip()
        if not (digits.isascii() and digits.isdigit() and len(digits) <= 3):
            raise RecordError(f"{tag[:20]!a} is not a tag")
        tag = digits.zfill(3)
        repairs.append("short tag padded")
    if "\x1e" in text or "\x1d" in text:
        text = _TERMINATOR.sub(" ", text)
        repairs.append("stray terminator in a field")
    if is_control_tag(tag) or (not tag.isdigit() and SUBFIELD not in text):
        return tag, text
    if "\x1f\x1f" in text or text.endswith(SUBFIELD):
        text = _EMPTY_SUBFIELD.sub("", text)
        repairs.append("subfield mark with no code")
    return tag, text if _WELL_FORMED_START.match(text) else _repair_indicators(text, repairs)


def _repair_indicators(text: str, repairs: list[str]) -> str:
    head, mark, rest = text.partition(SUBFIELD)
    if len(head) <= 2 or len(head.rstrip()) <= 2:
        repairs.append("malformed indicators")
        indicators = re.sub("[^ -~]", " ", head[:2]).ljust(2)
        return indicators + mark + rest
    repairs.append("text outside any subfield put in $a")
    if not _LIKELY_INDICATORS.match(head):
        head = "  " + head
    return f"{head[:2]}{SUBFIELD}a{head[2:]}{mark}{rest}"


def _encode(text: str, repairs: list[str]) -> bytes:
    try:
        return text.encode()
    except UnicodeEncodeError:
        repairs.append("half a surrogate pair replaced with U+FFFD")
        return _SURROGATE.sub("\ufffd", text).encode()
