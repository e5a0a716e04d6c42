"""Finds the objects that are records in a stream of JSON, whatever lies around them.

An object is found by its keys rather than by parsing the whole, so one that is damaged spoils no
other, and a file of any size streams.
"""

import re
from collections.abc import Iterable, Iterator
from functools import partial

from common.marc.stages import (
    MAX_NESTING,
    SAMPLE_BYTES,
    TOO_DEEP,
    TOO_LARGE,
    RecordError,
    RecordSpan,
)
from common.marc.streams import TextSegment, join_parts, split_segments

NO_RECORD = "JSON that is not a MARC record"

_KEY_BYTES = 6  # enough to tell a record's keys apart
_STRING = re.compile(rb'"(?:[^"\\\n]++|\\.)*+"')
_ATOM = rb'[^{}\[\]"]++|' + _STRING.pattern


def _balanced(depth: int) -> bytes:
    """A pattern for JSON whose brackets balance, to the given depth."""
    inner = rb"|[{\[]" + _balanced(depth - 1) + rb"[}\]]" if depth > 1 else b""
    return b"(?:" + _ATOM + inner + b")*+"


_MEMBERS = _balanced(MAX_NESTING)
_REST_OF_OBJECT = re.compile(_MEMBERS + rb"\}")
_TOO_DEEP = re.compile(rb"(?:[{\[](?:%b)*+){%d}" % (_ATOM, MAX_NESTING))
_WRAPPER = re.compile(rb"[\[\s]*\{" + _MEMBERS + rb"[{\[]")
# What lies between records: punctuation, or the identifier that leads a line of FOLIO's migration
# files, and then the next record's brace and any keys of its own.
_BETWEEN = re.compile(
    rb"(?:[\s,\[\]\x1a\x1e]|\xef\xbb\xbf|[0-9a-f-]{36}\t)*+(?:\{" + _MEMBERS + b")?"
)
# Outside records: a string, closed or not, with any whole value that it is the key of; a whole
# object that has no key; or a bracket that opens or closes around records.
_TOKEN = re.compile(
    rb"%b?(?:\s*:\s*[{\[]%b[}\]])?|(?P<entry>\{%b\})|(?P<open>[{\[])|(?P<close>[}\]])"
    % (_STRING.pattern, _MEMBERS, _MEMBERS)
)


def split_objects(
    chunks: Iterable[bytes], boundary: re.Pattern[bytes], is_whole: bool = False
) -> Iterator[RecordSpan]:
    """The objects that have a key that `boundary` matches, from the first such key on.

    With `is_whole`, each has its earlier members too. Where the pattern's group `string` matches,
    the record is the string that starts there.
    """
    surroundings, damaged = _Surroundings(), None
    for segment in join_parts(split_segments(chunks, boundary), partial(_join_keys, boundary)):
        if damaged:
            yield damaged
        line, data, is_too_large = segment
        key, damaged = boundary.match(data), None
        if key and not key.lastgroup:
            opening, end = surroundings.opening if is_whole else b"{", _REST_OF_OBJECT
        else:
            opening, end = b"", _STRING
        if not (key or is_too_large):
            yield from surroundings.read(line, data, is_first=True)
        elif not is_too_large and (found := end.match(data)):
            yield RecordSpan(line - opening.count(b"\n"), opening + found[0])
            surroundings.depth -= bool(opening)
            yield from surroundings.read(line + found[0].count(b"\n"), data[found.end() :])
        else:
            damaged = RecordSpan(line, opening + data, cause=_describe_damage(segment))
            surroundings.opening = b"{"
    if damaged:
        damaged.is_cut_short = True
        yield damaged
    elif surroundings.depth > 0:
        raise RecordError("the file is cut short: its JSON is never closed")


class _Surroundings:
    """Follows the JSON between records, to find what else it lists, and whether it is closed."""

    def __init__(self) -> None:
        self.depth = 0  # of open brackets
        self.opening = b"{"  # the latest brace that is still open, and what follows it
        self._is_wrapped = False  # the records are inside another object

    def read(self, line: int, text: bytes, is_first: bool = False) -> Iterator[RecordSpan]:
        """Take the text from one record up to the next one's key, and give what is to reject."""
        self._is_wrapped |= is_first and bool(_WRAPPER.match(text))
        strays, self.opening, opened = [], b"{", None
        for token in _TOKEN.finditer(text):
            if token.lastgroup == "entry":
                strays.append(token.span())
            elif token.lastgroup:
                self.depth += 1 if token.lastgroup == "open" else -1
                opened = token.start() if token[0] == b"{" else None
        if opened is not None:
            self.opening = text[opened:]
        if not strays and (b'"subfields"' in text or not self._is_plain(text)):
            strays.append((len(text) - len(text.lstrip(b",[] \t\n")), len(text)))
        counted = 0
        for start, end in strays:
            line, counted = line + text.count(b"\n", counted, start), start
            yield RecordSpan(line, text[start : min(end, start + SAMPLE_BYTES)], cause=NO_RECORD)

    def _is_plain(self, text: bytes) -> bool:
        return self._is_wrapped or bool(_BETWEEN.fullmatch(text))


def _describe_damage(segment: TextSegment) -> str:
    if segment.is_too_large:
        return TOO_LARGE
    is_deep = _TOO_DEEP.search(segment.data, 0, 1 << 16)
    return f"the record's JSON is {TOO_DEEP if is_deep else 'cut short or malformed'}"


def _join_keys(
    boundary: re.Pattern[bytes], first: TextSegment, second: TextSegment
) -> TextSegment | None:
    """Join two segments if they start at different keys of one object."""
    key, next_key = boundary.match(first.data), second.data[:_KEY_BYTES]
    if not key or key.lastgroup or first.data.startswith(next_key):
        return None
    if not first.data.rstrip().endswith(b",") or _REST_OF_OBJECT.match(first.data):
        return None
    if any(found[0].startswith(next_key) for found in boundary.finditer(first.data)):
        return None
    return TextSegment(first.line, first.data + second.data, second.is_too_large)
