"""ISO 2709, the binary exchange format."""

import html
import re
import struct
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import accumulate

from common.marc.charsets import marc8
from common.marc.charsets.codecs import MARC8
from common.marc.charsets.diacritics import REPLACEMENT
from common.marc.charsets.spelling import score_spelling
from common.marc.recognition import decode_fields, flavour_of, kind_of
from common.marc.repair import LENGTH_OF_008
from common.marc.stages import (
    MAX_RECORD_BYTES,
    SAMPLE_BYTES,
    TOO_LARGE,
    ParsedRecord,
    RawRecord,
    RecordError,
    RecordSpan,
    UnrepairedRecord,
)
from common.marc.stored import (
    END_OF_FIELD,
    END_OF_RECORD,
    ENTRY_LENGTH,
    LEADER_LENGTH,
    MAX_FIELD_LENGTH,
    MAX_RECORD_LENGTH,
    Flavour,
    is_valid_iso2709,
)

# A leader, and the start of its directory.
RECORD_START = re.compile(
    rb"[0-9]{5}[a-zA-Z ][a-zA-Z ][^\x1d-\x1f]{3}[2 ]{2}[0-9]{5}[^\x1d-\x1f]{3}4[^\x1d-\x1f]{3}"
    rb"[0-9A-Za-z]{3}[0-9]{4}00000(?=[0-9A-Za-z]{3}[0-9]{9}|\x1e)"
)
_PADDING = re.compile(rb"(?:[\r\n\t\x00\x1a\x1d]|\xef\xbb\xbf| (?! {0,4}[a-z]{2}))*+")
_LOOKAHEAD = 2 * MAX_RECORD_LENGTH
_STRAY = ("stray bytes between records",)
_UNTERMINATED = ("no record terminator",)


def split(chunks: Iterable[bytes]) -> Iterator[RecordSpan]:
    """Each record is held back by one, so that stray bytes after the last can be counted."""
    held: RecordSpan | None = None
    stray = False
    try:
        for found in _stretches(chunks):
            if found is None:
                stray = True
                continue
            if held:
                yield held
            if stray:
                found.repairs += _STRAY
            held, stray = found, False
    except RecordError:
        if held:
            yield held
        raise
    if held:
        held.repairs += ("trailing bytes",) if stray else ()
        yield held


def _stretches(chunks: Iterable[bytes]) -> Iterator[RecordSpan | None]:
    """Records, and None for stray bytes."""
    source = iter(chunks)
    buffer, at, origin = b"", 0, 0
    is_over = is_skipping = False
    failure: RecordError | None = None
    while at < len(buffer) or not is_over:
        end = buffer.find(END_OF_RECORD, at, at + _LOOKAHEAD) + 1
        if end and buffer[at : at + 5] == b"%05d" % (end - at) and not is_skipping:
            yield RecordSpan(origin + at, buffer[at:end])
            at = end
            continue
        has_enough = is_over or len(buffer) - at >= _LOOKAHEAD
        if has_enough and (end := _padding_end(buffer, at)) > at:
            yield None
        elif has_enough and (end := _damaged_end(buffer, at, is_over)):
            if not is_skipping:
                yield _damaged(origin + at, buffer[at:end])
            is_skipping = False
        elif len(buffer) - at > MAX_RECORD_BYTES:
            if not is_skipping:
                yield RecordSpan(origin + at, buffer[at : at + SAMPLE_BYTES], cause=TOO_LARGE)
            end, is_skipping = len(buffer) - SAMPLE_BYTES, True
        else:
            # Doubling keeps a long search for a terminator from being repeated often.
            parts, origin = [buffer[at:]], origin + at
            try:
                while sum(map(len, parts)) <= 2 * len(parts[0]):
                    parts.append(next(source))
            except StopIteration:
                is_over = True
            except RecordError as error:
                is_over, failure = True, error
            buffer, end = b"".join(parts), 0
        at = end
    if failure:
        raise failure


def _padding_end(buffer: bytes, at: int) -> int:
    found = _PADDING.match(buffer, at)
    return found.end() if found else at


def _damaged_end(buffer: bytes, at: int, is_over: bool) -> int:
    """Where a record ends whose length is not that of its bytes, or 0 if that is not seen yet."""
    length = buffer[at : at + 5]
    claimed = at + int(length) if length.isdigit() else at
    for end in (claimed - 1, claimed):
        if end > at and buffer[end - 1 : end] == END_OF_FIELD and RECORD_START.match(buffer, end):
            return end
    end = buffer.find(END_OF_RECORD, at) + 1
    has_stray_terminator = (
        0 < end < claimed
        and buffer[claimed - 2 : claimed] == END_OF_FIELD + END_OF_RECORD
        and not RECORD_START.search(buffer, end, claimed)
    )
    if has_stray_terminator:
        return claimed
    if following := RECORD_START.search(buffer, at + 1, end or len(buffer)):
        return following.start()
    return end or (len(buffer) if is_over else 0)


def _damaged(offset: int, data: bytes) -> RecordSpan | None:
    if len(data) > MAX_RECORD_BYTES:
        return RecordSpan(offset, data[:SAMPLE_BYTES], cause=TOO_LARGE)
    if END_OF_FIELD not in data and len(data) < SAMPLE_BYTES and not re.match(rb"\d{5}", data):
        return None
    if data.endswith(END_OF_RECORD):
        return RecordSpan(offset, data)
    whole = data.rstrip(b"\r\n\x00\x1a ")
    if whole.endswith(END_OF_FIELD):
        return RecordSpan(offset, whole, _UNTERMINATED)
    return RecordSpan(offset, data, cause="the record is cut short")


# Control fields come first, so the group's length says how many there are.
_CLEAN_HEAD = re.compile(
    rb"[0-9]{5}[ A-Za-z0-9]{5}22[0-9]{5}[ A-Za-z0-9|]{3}45[0 A-Za-z][ A-Za-z0-9]((?:00[0-9]{10})+)"
)
_UNSOUND_FIELD = re.compile(rb"\x1e(?![ -~][ -~]\x1f|\x1d\Z)")
_CODELESS_SUBFIELD = re.compile(rb"\x1f[\x1e\x1f]")
_ENTRY = re.compile(rb"([!-~]{3})([0-9 ]{3}[0-9])([0-9 ]{4}[0-9])")
# EACC that has been through XML, which dropped its escape characters and left its entities.
_BARE_EACC = re.compile(rb"\$1((?:[!-~]{3}){1,100}?)\(B")
_SIGN_OF_BARE_EACC = re.compile(rb"\$1[!-~]{3,300}?\(B")
_IDEOGRAPH = re.compile("[\\u3000-\\ud7ff]")
_ENTITY = re.compile(rb"&(?:amp|lt|gt|quot|apos);")

_WRONG_DIRECTORY = "wrong directory"

# Looking numbers up takes a third of the time of formatting them.
_FOUR_DIGITS = [b"%04d" % number for number in range(MAX_FIELD_LENGTH + 1)]
_FIVE_DIGITS = [b"0" + digits for digits in _FOUR_DIGITS]


def read_clean(data: bytes) -> ParsedRecord | None:
    """The record itself, if it is of ordinary size, in the stored form, and needs no repair."""
    head, *bodies = data.split(END_OF_FIELD)
    found = _CLEAN_HEAD.match(head)
    if not found or not bodies or bodies.pop() != END_OF_RECORD:
        return None
    if len(head) != LEADER_LENGTH + ENTRY_LENGTH * len(bodies):
        return None
    if (
        len(data) > MAX_FIELD_LENGTH
        or int(head[:5]) != len(data)
        or int(head[12:17]) != len(head) + 1
    ):
        return None
    tags = _tag_layout(len(bodies)).unpack_from(head, LEADER_LENGTH)
    lengths = [len(body) + 1 for body in bodies]
    starts = [0, *accumulate(lengths)]
    entries = [b""] * (3 * len(bodies))
    entries[::3] = tags
    entries[1::3] = [_FOUR_DIGITS[length] for length in lengths]
    entries[2::3] = [_FIVE_DIGITS[start] for start in starts[:-1]]
    directory = head[LEADER_LENGTH:]
    if directory != b"".join(entries) or not directory.isalnum():
        return None
    data_fields = len(head) + starts[len(found[1]) // ENTRY_LENGTH]
    if _UNSOUND_FIELD.search(data, data_fields) or _CODELESS_SUBFIELD.search(data, data_fields):
        return None
    if data.find(END_OF_RECORD) != len(data) - 1 or not _is_plainly_utf8(data):
        return None
    flavour = flavour_of(head, tags, bodies)
    kind = kind_of(head, tags, flavour)
    if b"001" not in tags or not bodies[tags.index(b"001")].strip():
        return None
    if flavour is Flavour.MARC21:
        fixed = bodies[tags.index(b"008")] if b"008" in tags else None
        if head[9:10] != b"a" or (fixed is not None and len(fixed.decode()) < LENGTH_OF_008[kind]):
            return None
    return ParsedRecord(data, flavour, kind, head[5:6] == b"d", ())


@lru_cache(maxsize=512)
def _tag_layout(count: int) -> struct.Struct:
    return struct.Struct("3s9x" * count)


def _is_plainly_utf8(data: bytes) -> bool:
    if data.isascii():
        has_references = data[9:10] != b"a" and b"&#" in data
        return not (
            has_references or 0x1B in data or (0x24 in data and _SIGN_OF_BARE_EACC.search(data))
        )
    return _is_wide_utf8(data)


def _is_wide_utf8(data: bytes) -> bool:
    try:
        return len(data.decode()) < len(data)
    except UnicodeDecodeError:
        return False


def parse(raw: RawRecord, encoding: str | None) -> UnrepairedRecord:
    data, repairs = raw.data, []
    head, terminator, body = data.removesuffix(END_OF_RECORD).partition(END_OF_FIELD)
    if not terminator or len(head) < LEADER_LENGTH:
        raise RecordError("no leader and directory")
    if data.endswith(END_OF_RECORD) and data[:5] != b"%05d" % len(data):
        repairs.append("wrong record length")
    if head[12:17] != b"%05d" % (len(head) + 1):
        repairs.append("wrong base address")
    leader, tags, bodies = _find_fields(head, body, data.endswith(END_OF_RECORD), repairs)
    if _WRONG_DIRECTORY in repairs and (once := _encoded_once(head, bodies)):
        bodies = once
        repairs.append("text encoded twice")
    if b"\x1b" not in data and (restored := _with_escapes(bodies)):
        bodies = restored
        repairs.append("lost MARC-8 escapes restored")
    draft = decode_fields(raw, encoding, leader, tags, bodies)
    draft.repairs[:0] = repairs
    return draft


def _find_fields(
    head: bytes, body: bytes, is_terminated: bool, repairs: list[str]
) -> tuple[bytes, list[bytes], list[bytes]]:
    leader, directory = head[:LEADER_LENGTH], head[LEADER_LENGTH:]
    entries = [(tag, int(size.replace(b" ", b"0")), int(at.replace(b" ", b"0")))
               for tag, size, at in _ENTRY.findall(directory)]  # fmt: skip
    is_whole = len(entries) * ENTRY_LENGTH == len(directory)
    if is_whole and (bodies := _by_directory(entries, body)):
        if any(END_OF_FIELD in each for each in bodies):
            repairs.append("stray terminator in a field")
        tags = [tag for tag, _, _ in entries]
        return leader, tags, [each.replace(END_OF_FIELD, b" ") for each in bodies]
    bodies = body.removesuffix(END_OF_FIELD).split(END_OF_FIELD)
    if is_terminated or len(directory) == ENTRY_LENGTH * len(bodies):
        if found := _by_terminators(head, bodies):
            repairs.append(_WRONG_DIRECTORY)
            return *found, bodies
        if is_whole and sum(size for _, size, _ in entries) == len(body):
            repairs.append("field terminator missing")
            tags = [tag for tag, _, _ in entries]
            bodies = [body[at : at + size] for _, size, at in entries]
            return leader, tags, [each.replace(END_OF_FIELD, b"") for each in bodies]
    raise RecordError(
        f"the directory lists {len(directory) // ENTRY_LENGTH} fields, and {len(bodies)} follow it"
    )


def _by_directory(entries: list[tuple[bytes, int, int]], body: bytes) -> list[bytes] | None:
    """The fields, in whatever order they lie, if the entries account for them all exactly."""
    end = 0
    for _, size, at in sorted(entries, key=lambda entry: entry[2]):
        if at != end or not size or body[at + size - 1 : at + size] != END_OF_FIELD:
            return None
        end = at + size
    if body[end:].strip(b"\x1e\r\n\x00 "):
        return None
    return [body[at : at + size - 1] for _, size, at in entries]


def _by_terminators(head: bytes, bodies: list[bytes]) -> tuple[bytes, list[bytes]] | None:
    """The leader and a tag for each field, from a directory whose numbers cannot be used."""
    lengths = [len(each) + 1 for each in bodies]
    starts = [0, *accumulate(lengths)]
    overflowing = [len(b"...%04d%05d" % pair) for pair in zip(lengths, starts, strict=False)]
    layouts = [(LEADER_LENGTH, [ENTRY_LENGTH] * len(bodies)), (LEADER_LENGTH, overflowing)]
    if head[20:23].isdigit():
        layouts.append((LEADER_LENGTH, [3 + sum(map(int, head[20:23].decode()))] * len(bodies)))
    if abs((short := len(head) - ENTRY_LENGTH * len(bodies)) - LEADER_LENGTH) <= 4:
        layouts.append((short, [ENTRY_LENGTH] * len(bodies)))
    for first, widths in layouts:
        *places, end = accumulate(widths, initial=first)
        is_aligned = first == LEADER_LENGTH or head[first + 7 : first + 12] == b"00000"
        if end == len(head) and is_aligned:
            return head[:first], [head[at : at + 3] for at in places]
    return None


def _encoded_once(head: bytes, bodies: list[bytes]) -> list[bytes] | None:
    """Undo a conversion from Latin-1, which shows in lengths that count characters, not bytes."""
    try:
        before = [each.decode().encode("latin-1") for each in bodies]
    except UnicodeError:
        return None
    sizes = [size for _, size, _ in _ENTRY.findall(head, LEADER_LENGTH)]
    if before == bodies or sizes != [b"%04d" % min(len(b) + 1, MAX_FIELD_LENGTH) for b in before]:
        return None
    whole = END_OF_FIELD.join(before)
    was_converted = _is_wide_utf8(whole) or score_spelling(whole, MARC8).is_convincing
    return before if was_converted else None


def _with_escapes(bodies: list[bytes]) -> list[bytes] | None:
    whole = END_OF_FIELD.join(bodies)
    if not _SIGN_OF_BARE_EACC.search(whole) or _is_wide_utf8(whole):
        return None
    whole = _ENTITY.sub(lambda found: html.unescape(found[0].decode()).encode(), whole)
    restored, count = _BARE_EACC.subn(b"\x1b$1\\1\x1b(B", whole)
    text = marc8.decode(restored)
    ideographs = len(_IDEOGRAPH.findall(text))
    is_sound = count and ideographs >= max(2, 3 * text.count(REPLACEMENT))
    return restored.split(END_OF_FIELD) if is_sound else None


def describe_overflow(framed: bytes) -> str | None:
    """Why a framed record, in any character set, is not valid ISO 2709."""
    if is_valid_iso2709(framed):
        return None
    for place, data in enumerate(framed.split(END_OF_FIELD)[1:]):
        if (length := len(data) + 1) > MAX_FIELD_LENGTH:
            at = LEADER_LENGTH + place * ENTRY_LENGTH
            tag = framed[at : at + 3].decode("ascii")
            return f"field {tag} has {length:,} bytes, and ISO 2709 allows {MAX_FIELD_LENGTH:,}"
    return f"the record has {len(framed):,} bytes, and ISO 2709 allows {MAX_RECORD_LENGTH:,}"
