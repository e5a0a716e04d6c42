"""Splits a stream of text at boundaries, never holding much more than one record."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from common.marc.stages import MAX_RECORD_BYTES, SAMPLE_BYTES, TOO_LARGE, RecordError, RecordSpan

_LINE_END = re.compile(rb"\n")
# Whether a line starts a record, given the record's lines so far and whether a blank came between.
StartsRecord = Callable[[bytes, list[bytes], bool], bool]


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


def split_lines(chunks: Iterable[bytes], starts_record: StartsRecord) -> Iterator[RecordSpan]:
    """Split a format that has a field to a line.

    If the stream fails, the current record is not yielded, since it may be incomplete.
    """
    lines: list[bytes] = []
    first, size, is_after_blank = 1, 0, False
    for number, data, is_too_large in split_segments(chunks, _LINE_END):
        line = data.removeprefix(b"\n").removeprefix(b"\xef\xbb\xbf")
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
        yield _joined_lines(first, lines, size)


def _joined_lines(first: int, lines: list[bytes], size: int) -> RecordSpan:
    data = b"\n".join(lines) + b"\n"
    if size > MAX_RECORD_BYTES:
        return RecordSpan(first, data[:SAMPLE_BYTES], cause=TOO_LARGE)
    return RecordSpan(first, data)
