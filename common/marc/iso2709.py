"""ISO 2709, the binary exchange format.

Terminators are trusted before lengths, both in splitting a file and in finding a record's fields.
A clean record is already in the stored form, so reading it only checks that; and writing a stored
record only checks that its lengths fitted their digits.
"""

import html
import re
import struct
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

from common.marc.charsets import marc8
from common.marc.charsets.codecs import MARC8
from common.marc.charsets.diacritics import REPLACEMENT
from common.marc.charsets.spelling import score_spelling
from common.marc.charsets.utf8 import is_multibyte_utf8
from common.marc.recognition import decode_fields, first_body, flavour_of, kind_of
from common.marc.repair import LENGTH_OF_008, is_deletion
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
_RECORD_START = re.compile(
    rb"[0-9]{5}[a-zA-Z ][a-zA-Z ][^\x1d-\x1f]{3}[2 ]{2}[0-9]{5}[^\x1d-\x1f]{3}4[^\x1d-\x1f]{3}"
    rb"[0-9A-Za-z]{3}[0-9]{4}00000(?=[0-9A-Za-z]{3}[0-9]{9}|\x1e)"
)
FILE_START = re.compile(rb"\s*[ -~]{5}[^\x1d-\x1f]{19}[0-9A-Za-z]{3}[0-9]{9}")
DAMAGED_START = re.compile(rb"(?s:.*?)" + _RECORD_START.pattern)


# Splitting

# A blank is padding unless it stands for a digit of the next record's length.
_PADDING = re.compile(rb"(?:[\r\n\t\x00\x1a\x1d]|\xef\xbb\xbf| (?! {0,4}[a-z]{2}))*+")
_LOOKAHEAD = 2 * MAX_RECORD_LENGTH


def split(chunks: Iterable[bytes]) -> Iterator[RecordSpan]:
    """Each record is delayed by one, so that stray bytes after the last can be counted."""
    previous: RecordSpan | None = None
    has_stray_bytes = False
    try:
        for span in _scan(iter(chunks)):
            if span is None:
                has_stray_bytes = True
                continue
            if previous:
                yield previous
            if has_stray_bytes:
                span.notes += ("stray bytes between records",)
            previous, has_stray_bytes = span, False
    except RecordError:
        if previous:
            yield previous
        raise
    if previous:
        previous.notes += ("trailing bytes",) if has_stray_bytes else ()
        previous.is_cut_short |= not (previous.cause or previous.data.endswith(END_OF_RECORD))
        yield previous


def _scan(chunks: Iterator[bytes]) -> Iterator[RecordSpan | None]:
    """Records, and None for stray bytes. An error of the stream comes after all its records."""
    buffer, at, buffer_offset = b"", 0, 0
    is_over = is_skipping = False  # skipping the rest of a record that is too large
    failure: RecordError | None = None
    while at < len(buffer) or not is_over:
        has_enough = is_over or len(buffer) - at >= _LOOKAHEAD
        if not is_skipping and (end := _sound_end(buffer, at)):
            yield RecordSpan(buffer_offset + at, buffer[at:end])
        elif has_enough and (end := _padding_end(buffer, at)) > at:
            yield None
        elif has_enough and (end := _damaged_end(buffer, at, is_over)):
            if not is_skipping:
                yield _damaged_span(buffer_offset + at, buffer[at:end], end == len(buffer))
            is_skipping = False
        elif len(buffer) - at > MAX_RECORD_BYTES:
            if not is_skipping:
                sample = buffer[at : at + SAMPLE_BYTES]
                yield RecordSpan(buffer_offset + at, sample, cause=TOO_LARGE)
            end, is_skipping = len(buffer) - SAMPLE_BYTES, True
        else:
            buffer, is_over, failure = _refill(buffer[at:], chunks)
            buffer_offset, end = buffer_offset + at, 0
        at = end
    if failure:
        raise failure


def _refill(rest: bytes, chunks: Iterator[bytes]) -> tuple[bytes, bool, RecordError | None]:
    """A longer buffer, whether the stream is over, and the error that ended it.

    Doubling keeps a long search for a terminator from being repeated often.
    """
    parts = [rest]
    try:
        while sum(map(len, parts)) <= 2 * len(rest):
            parts.append(next(chunks))
    except StopIteration:
        return b"".join(parts), True, None
    except RecordError as error:
        return b"".join(parts), True, error
    return b"".join(parts), False, None


def _sound_end(buffer: bytes, at: int) -> int:
    """Where the record ends if its length agrees with its terminator, or else 0."""
    end = buffer.find(END_OF_RECORD, at, at + _LOOKAHEAD) + 1
    return end if end and buffer[at : at + 5] == b"%05d" % (end - at) else 0


def _padding_end(buffer: bytes, at: int) -> int:
    found = _PADDING.match(buffer, at)
    return found.end() if found else at


def _damaged_end(buffer: bytes, at: int, is_over: bool) -> int:
    """Where a record with a wrong length or terminator ends, or 0 if more bytes are needed."""
    length = buffer[at : at + 5]
    claimed = at + int(length) if length.isdigit() else at
    for end in (claimed - 1, claimed):
        if end > at and buffer[end - 1 : end] == END_OF_FIELD and _RECORD_START.match(buffer, end):
            return end
    end = buffer.find(END_OF_RECORD, at) + 1
    has_stray_terminator = (
        0 < end < claimed
        and buffer[claimed - 2 : claimed] == END_OF_FIELD + END_OF_RECORD
        and not _RECORD_START.search(buffer, end, claimed)
    )
    if has_stray_terminator:
        return claimed
    if following := _RECORD_START.search(buffer, at + 1, end or len(buffer)):
        return following.start()
    return end or (len(buffer) if is_over else 0)


def _damaged_span(offset: int, data: bytes, is_last: bool) -> RecordSpan | None:
    """None if the bytes are too little like a record to be rejected as one."""
    if len(data) > MAX_RECORD_BYTES:
        return RecordSpan(offset, data[:SAMPLE_BYTES], cause=TOO_LARGE)
    has_length = data[:5].isdigit() and (is_last or len(data) >= 5)
    if END_OF_FIELD not in data and len(data) < SAMPLE_BYTES and not has_length:
        return None
    if data.endswith(END_OF_RECORD):
        return RecordSpan(offset, data)
    trimmed = data.rstrip(b"\r\n\x00\x1a ")
    if trimmed.endswith(END_OF_FIELD):
        return RecordSpan(offset, trimmed, ("no record terminator",))
    return RecordSpan(offset, data, cause="the record is cut short", is_cut_short=True)


# Reading a clean record

# Control fields come first, so the group's length says how many there are.
_CLEAN_HEAD = re.compile(
    rb"[0-9]{5}[ A-Za-z0-9]{5}22[0-9]{5}[ A-Za-z0-9|]{3}45[0 A-Za-z][ A-Za-z0-9]((?:00[0-9]{10})+)"
)
_MALFORMED_FIELD = re.compile(rb"\x1e(?![ -\[\]-~][ -\[\]-~]\x1f|\x1d\Z)")
_CODELESS_SUBFIELD = re.compile(rb"\x1f[\x1e\x1f]")
_ESCAPE, _SHIFT_OUT, _DOLLAR = b"\x1b\x0e$"
_BARE_EACC_SIGNATURE = re.compile(rb"\$1[!-~]{3,300}?\(B")

# Formatting these numbers, instead of looking them up, makes reading a clean file a fifth slower.
_FOUR_DIGITS = [b"%04d" % number for number in range(MAX_FIELD_LENGTH + 1)]
_FIVE_DIGITS = [b"0" + digits for digits in _FOUR_DIGITS]


def read_clean(data: bytes) -> ParsedRecord | None:
    """The record itself, if it is of ordinary size, in the stored form, and needs no repair.

    This is the load's fast path. With None, `parse` and `repair` must read the record.
    """
    head, *bodies = data.split(END_OF_FIELD)
    if not bodies or bodies.pop() != END_OF_RECORD:
        return None
    tags = _clean_tags(data, head, bodies)
    if tags is None or not _is_plainly_utf8(data) or not first_body(b"001", tags, bodies).strip():
        return None
    flavour = flavour_of(head, tags, bodies)
    kind = kind_of(head, tags, flavour)
    if flavour is Flavour.MARC21:
        fixed_data = first_body(b"008", tags, bodies).decode()
        if head[9:10] != b"a" or (b"008" in tags and len(fixed_data) < LENGTH_OF_008[kind]):
            return None
    return ParsedRecord(data, flavour, kind, is_deletion(head, tags, bodies, kind), ())


def _clean_tags(data: bytes, head: bytes, bodies: list[bytes]) -> Sequence[bytes] | None:
    """The tags, if the leader, the directory and the fields are well formed and all agree."""
    found = _CLEAN_HEAD.match(head)
    if (
        not found
        or len(data) > MAX_FIELD_LENGTH
        or len(head) != LEADER_LENGTH + ENTRY_LENGTH * len(bodies)
        or int(head[:5]) != len(data)
        or int(head[12:17]) != len(head) + 1
        or data.find(END_OF_RECORD) != len(data) - 1
    ):
        return None
    tags = _tag_layout(len(bodies)).unpack_from(head, LEADER_LENGTH)
    lengths = [len(body) + 1 for body in bodies]
    starts = [0, *accumulate(lengths)]
    directory = head[LEADER_LENGTH:]
    if directory != _directory(tags, lengths, starts[:-1]) or not directory.isalnum():
        return None
    data_fields = len(head) + starts[len(found[1]) // ENTRY_LENGTH]
    if _MALFORMED_FIELD.search(data, data_fields) or _CODELESS_SUBFIELD.search(data, data_fields):
        return None
    return None if data.find(b"\\", 0, data_fields) >= 0 else tags


@lru_cache(maxsize=512)
def _tag_layout(count: int) -> struct.Struct:
    return struct.Struct("3s9x" * count)


def _directory(tags: Sequence[bytes], lengths: list[int], starts: list[int]) -> bytes:
    entries = [b""] * (3 * len(tags))
    entries[::3] = tags
    entries[1::3] = [_FOUR_DIGITS[length] for length in lengths]
    entries[2::3] = [_FIVE_DIGITS[start] for start in starts]
    return b"".join(entries)


def _is_plainly_utf8(data: bytes) -> bool:
    """ASCII may still be MARC-8 or ISO 5428, with escapes, shifts or character references."""
    if not data.isascii():
        return is_multibyte_utf8(data)
    has_references = data[9:10] != b"a" and b"&#" in data
    has_bare_eacc = _DOLLAR in data and _BARE_EACC_SIGNATURE.search(data)
    return not (has_references or _ESCAPE in data or _SHIFT_OUT in data or has_bare_eacc)


# Reading any other record

_ENTRY = re.compile(rb"([!-~]{3})([0-9 ]{3}[0-9])([0-9 ]{4}[0-9])")
# EACC that has been through XML, which dropped its escape characters and left its entities.
_BARE_EACC = re.compile(rb"\$1((?:[!-~]{3}){1,100}?)\(B")
_ENTITY = re.compile(rb"&(?:amp|lt|gt|quot|apos);")
_IDEOGRAPH = re.compile("[\\u3000-\\ud7ff]")
_WRONG_DIRECTORY = "wrong directory"


class _DirectoryEntry(NamedTuple):
    tag: bytes
    length: int
    start: int


class _FieldLayout(NamedTuple):
    """A record's parts, and the repair by which they were found."""

    leader: bytes
    tags: list[bytes]
    bodies: list[bytes]
    repair: str | None


def parse(raw: RawRecord, encoding: str | None) -> UnrepairedRecord:
    """Find and decode the fields, whatever the lengths say. Raises `RecordError`."""
    data, repairs = raw.data, []
    head, terminator, body = data.removesuffix(END_OF_RECORD).partition(END_OF_FIELD)
    if not terminator or len(head) < LEADER_LENGTH:
        raise RecordError("no leader and directory")
    is_terminated = data.endswith(END_OF_RECORD)
    if is_terminated and data[:5] != b"%05d" % len(data):
        repairs.append("wrong record length")
    if head[12:17] != b"%05d" % (len(head) + 1):
        repairs.append("wrong base address")
    leader, tags, bodies, repair = _find_fields(head, body, is_terminated)
    if repair:
        repairs.append(repair)
    if repair == _WRONG_DIRECTORY and (restored := _undo_double_encoding(head, bodies)):
        bodies = restored
        repairs.append("text encoded twice")
    if _ESCAPE not in data and (restored := _restore_escapes(bodies)):
        bodies = restored
        repairs.append("lost MARC-8 escapes restored")
    record = decode_fields(raw, encoding, leader, tags, bodies)
    record.repairs[:0] = repairs
    return record


def _find_fields(head: bytes, body: bytes, is_terminated: bool) -> _FieldLayout:
    """By the directory if it is exact, else by the terminators, else by the lengths alone."""
    leader, directory = head[:LEADER_LENGTH], head[LEADER_LENGTH:]
    entries = [
        _DirectoryEntry(tag, int(length.replace(b" ", b"0")), int(start.replace(b" ", b"0")))
        for tag, length, start in _ENTRY.findall(directory)
    ]
    is_legible = len(entries) * ENTRY_LENGTH == len(directory)
    if is_legible and (layout := _by_directory(leader, entries, body)):
        return layout
    bodies = body.removesuffix(END_OF_FIELD).split(END_OF_FIELD)
    if is_terminated or len(directory) == ENTRY_LENGTH * len(bodies):
        if layout := _by_terminators(head, bodies):
            return layout
        if is_legible and sum(entry.length for entry in entries) == len(body):
            return _by_lengths(leader, entries, body)
    raise RecordError(
        f"the directory lists {len(directory) // ENTRY_LENGTH} fields, and {len(bodies)} follow it"
    )


def _by_directory(
    leader: bytes, entries: list[_DirectoryEntry], body: bytes
) -> _FieldLayout | None:
    """The fields, in whatever order they lie, if the entries account for them all exactly."""
    end = 0
    for _, length, start in sorted(entries, key=lambda entry: entry.start):
        if start != end or not length or body[start + length - 1 : start + length] != END_OF_FIELD:
            return None
        end = start + length
    if not entries or body[end:].strip(b"\x1e\r\n\x00 "):
        return None
    given = [body[start : start + length - 1] for _, length, start in entries]
    bodies = [field.replace(END_OF_FIELD, b" ") for field in given]
    repair = None if bodies == given else "stray terminator in a field"
    return _FieldLayout(leader, [entry.tag for entry in entries], bodies, repair)


def _by_terminators(head: bytes, bodies: list[bytes]) -> _FieldLayout | None:
    """Find a tag for each field, in a directory whose numbers cannot be used."""
    lengths = [len(body) + 1 for body in bodies]
    starts = [0, *accumulate(lengths)]
    overflowing = [len(b"...%04d%05d" % pair) for pair in zip(lengths, starts, strict=False)]
    # Each guess is where the directory starts, and the width of each entry.
    guesses = [(LEADER_LENGTH, [ENTRY_LENGTH] * len(bodies)), (LEADER_LENGTH, overflowing)]
    if head[20:23].isdigit():  # the leader's entry map
        guesses.append((LEADER_LENGTH, [3 + sum(map(int, head[20:23].decode()))] * len(bodies)))
    leader_length = len(head) - ENTRY_LENGTH * len(bodies)
    if abs(leader_length - LEADER_LENGTH) <= 4:
        guesses.append((leader_length, [ENTRY_LENGTH] * len(bodies)))
    for first, widths in guesses:
        *offsets, end = accumulate(widths, initial=first)
        is_aligned = first == LEADER_LENGTH or head[first + 7 : first + 12] == b"00000"
        if end == len(head) and is_aligned:
            tags = [head[at : at + 3] for at in offsets]
            return _FieldLayout(head[:first], tags, bodies, _WRONG_DIRECTORY)
    return None


def _by_lengths(leader: bytes, entries: list[_DirectoryEntry], body: bytes) -> _FieldLayout:
    tags = [entry.tag for entry in entries]
    bodies = [body[at : at + length].replace(END_OF_FIELD, b"") for _, length, at in entries]
    return _FieldLayout(leader, tags, bodies, "field terminator missing")


def _undo_double_encoding(head: bytes, bodies: list[bytes]) -> list[bytes] | None:
    """Undo a conversion from Latin-1, which shows in lengths that count characters, not bytes."""
    try:
        originals = [body.decode().encode("latin-1") for body in bodies]
    except UnicodeError:
        return None
    listed = [length for _, length, _ in _ENTRY.findall(head, LEADER_LENGTH)]
    actual = [b"%04d" % min(len(body) + 1, MAX_FIELD_LENGTH) for body in originals]
    if originals == bodies or listed != actual:
        return None
    joined = END_OF_FIELD.join(originals)
    was_converted = is_multibyte_utf8(joined) or score_spelling(joined, MARC8).is_convincing
    return originals if was_converted else None


def _restore_escapes(bodies: list[bytes]) -> list[bytes] | None:
    """Put back the escape characters around EACC, if that gives mostly ideographs."""
    joined = END_OF_FIELD.join(bodies)
    if not _BARE_EACC_SIGNATURE.search(joined) or is_multibyte_utf8(joined):
        return None
    joined = _ENTITY.sub(lambda found: html.unescape(found[0].decode()).encode(), joined)
    restored, count = _BARE_EACC.subn(b"\x1b$1\\1\x1b(B", joined)
    text = marc8.decode(restored)
    ideographs = len(_IDEOGRAPH.findall(text))
    is_plausible = count and ideographs >= max(2, 3 * text.count(REPLACEMENT))
    return restored.split(END_OF_FIELD) if is_plausible else None


# Writing


def describe_overflow(assembled: bytes) -> str | None:
    """Why an assembled record, in any character set, is too long to be valid ISO 2709."""
    if is_valid_iso2709(assembled):
        return None
    for position, data in enumerate(assembled.split(END_OF_FIELD)[1:]):
        if (length := len(data) + 1) > MAX_FIELD_LENGTH:
            at = LEADER_LENGTH + position * ENTRY_LENGTH
            tag = assembled[at : at + 3].decode("ascii")
            return f"field {tag} has {length:,} bytes, and ISO 2709 allows {MAX_FIELD_LENGTH:,}"
    return f"the record has {len(assembled):,} bytes, and ISO 2709 allows {MAX_RECORD_LENGTH:,}"
