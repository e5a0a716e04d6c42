"""Splits a stream of text at boundaries, never holding much more than one record."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

from common.marc.repair import DIRECTION_MARKS
from common.marc.stages import MAX_RECORD_BYTES, SAMPLE_BYTES, TOO_LARGE, RecordError, RecordSpan

LEADER_TAG = b"LDR"

_LINE_END = re.compile(rb"\n")
_INVISIBLE_START = re.compile(b"(?:%b)*" % "|".join(DIRECTION_MARKS).encode())
# Whether a line starts a record, given the record's lines so far and whether a blank came between.
StartsRecord = Callable[[bytes, list[bytes], bool], bool]
# A line's tag, `LEADER_TAG` for a leader, or None if the line starts no field.
TagOf = Callable[[bytes], bytes | None]
_Part = TypeVar("_Part")


class TextSegment(NamedTuple):
    """The text from one boundary up to the next, and the line on which it starts."""

    line: int
    data: bytes  # only its start, if it is too large
    is_too_large: bool


def split_segments(chunks: Iterable[bytes], boundary: re.Pattern[bytes]) -> Iterator[TextSegment]:
    """Split before each match of `boundary`, except one of its group `skip`, such as a comment."""
    buffer, line, is_dropping = b"", 1, False
    try:
        for chunk in chunks:
            buffer, start = buffer + chunk, 0
            for found in boundary.finditer(buffer):
                if found.lastgroup == "skip" or found.start() == start:
                    continue
                data, start = buffer[start : found.start()], found.start()
                if not is_dropping:
                    yield _segment(line, data)
                line, is_dropping = line + data.count(b"\n"), False
            buffer = buffer[start:]
            if len(buffer) > MAX_RECORD_BYTES:
                if not is_dropping:
                    yield _segment(line, buffer)
                line += buffer.count(b"\n", 0, -SAMPLE_BYTES)
                buffer, is_dropping = buffer[-SAMPLE_BYTES:], True
    except RecordError:
        if buffer and not is_dropping:
            yield _segment(line, buffer)
        raise
    if buffer and not is_dropping:
        yield _segment(line, buffer)


def _segment(line: int, data: bytes) -> TextSegment:
    is_too_large = len(data) > MAX_RECORD_BYTES
    return TextSegment(line, data[:SAMPLE_BYTES] if is_too_large else data, is_too_large)


def join_parts(
    parts: Iterable[_Part], join: Callable[[_Part, _Part], _Part | None]
) -> Iterator[_Part]:
    """Join each part to the one before, where `join` gives a result.

    If the stream fails, its error comes after the last part.
    """
    held: _Part | None = None
    try:
        for part in parts:
            joined = join(held, part) if held else None
            if held and not joined:
                yield held
            held = joined or part
    except RecordError:
        if held:
            yield held
        raise
    if held:
        yield held


def split_lines(chunks: Iterable[bytes], starts_record: StartsRecord) -> Iterator[RecordSpan]:
    """Split a format that has a field to a line.

    If the stream fails, the current record is not yielded, since it may be incomplete.
    """
    lines: list[bytes] = []
    first, size, is_after_blank = 1, 0, False
    for number, data, is_too_large in split_segments(chunks, _LINE_END):
        line = data.removeprefix(b"\n")
        if line[:1] > b"~":
            line = _INVISIBLE_START.sub(b"", line, 1)
        if not line.strip(b" \t\x1a\x00"):
            is_after_blank = True
            continue
        if lines and starts_record(line, lines, is_after_blank):
            yield _joined_lines(first, lines, size)
            lines, size = [], 0
        if not lines:
            first = number + data.startswith(b"\n")
        if size <= MAX_RECORD_BYTES:
            lines.append(line)
        size += MAX_RECORD_BYTES + 1 if is_too_large else len(data)
        is_after_blank = False
    if lines:
        last = _joined_lines(first, lines, size)
        last.is_cut_short = bool(line.strip(b"\x1a\x00"))  # a final line end leaves an empty line
        yield last


def record_starts(tag_of: TagOf) -> StartsRecord:
    """For a format whose records have a leader line, though perhaps not first, or none at all."""

    def starts_record(line: bytes, lines: list[bytes], is_after_blank: bool) -> bool:
        tag = tag_of(line)
        if tag == LEADER_TAG:
            return not _awaits_leader(map(tag_of, lines), is_after_blank)
        if not tag or (not is_after_blank and b"008" < tag != b"FMT"):
            return False
        first, last = tag_of(lines[0]), tag_of(lines[-1])
        if tag == first != last and not b"008" < tag <= b"999":
            return True  # the field that stands before each leader
        # A record that has lost its leader must not run on from the one before.
        return is_after_blank and (not last or (last.isdigit() and tag < min(last, b"246")))

    return starts_record


def _awaits_leader(tags: Iterator[bytes | None], is_before_blank: bool) -> bool:
    """Whether lines are fields with no leader, and not a whole record that a blank line ends."""
    if (first := next(tags)) in (LEADER_TAG, None):
        return False
    given = set(filter(None, (first, *tags)))
    has_data = any(b"010" <= tag <= b"999" for tag in given)
    return LEADER_TAG not in given and not (is_before_blank and has_data)


def _joined_lines(first: int, lines: list[bytes], size: int) -> RecordSpan:
    data = b"\n".join(lines) + b"\n"
    if size > MAX_RECORD_BYTES:
        return RecordSpan(first, data[:SAMPLE_BYTES], cause=TOO_LARGE)
    return RecordSpan(first, data)
