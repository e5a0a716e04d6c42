"""MARC-in-JSON: one record, an array, a record to a line, or records inside any other JSON.

A record is found by its keys rather than by parsing the whole, so one that is damaged spoils no
other, and a file of any size streams.
"""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

import msgspec

from common.marc.recognition import decode_markup
from common.marc.stages import (
    MAX_NESTING,
    SAMPLE_BYTES,
    TOO_DEEP,
    TOO_LARGE,
    RawRecord,
    RecordError,
    RecordSpan,
    UnrepairedRecord,
)
from common.marc.stored import (
    SUBFIELD,
    StoredField,
    fields_of,
    is_unstructured,
    leader_of,
    split_data_field,
)
from common.marc.streams import TextSegment, split_segments

FILE_START = re.compile(rb'[\s\x1e]*(?:\[\s*)*(?:\{\s*["}]|\]\s*\Z)')
DAMAGED_START = re.compile(rb'(?s:.*?)\{\s*"leader"\s*:')


# Splitting

_RECORD_KEY = re.compile(rb'"(?:leader"\s*:|fields"\s*:\s*\[)')
_ATOM = rb'[^{}\[\]"]++|"(?:[^"\\\n]++|\\.)*+"'


def _balanced(depth: int) -> bytes:
    """A pattern for JSON whose brackets balance, to the given depth."""
    inner = rb"|[{\[]" + _balanced(depth - 1) + rb"[}\]]" if depth > 1 else b""
    return b"(?:" + _ATOM + inner + b")*+"


_MEMBERS = _balanced(MAX_NESTING)
_REST_OF_OBJECT = re.compile(_MEMBERS + rb"\}")
# What lies between records: punctuation, then the next record's brace and any keys of its own.
_BETWEEN = re.compile(rb"(?:[\s,\[\]\x1a\x1e]|\xef\xbb\xbf)*+(?:\{" + _MEMBERS + b")?")
_TOO_DEEP = re.compile(rb'(?:[{\[](?:[^{}\[\]"]++|"(?:[^"\\\n]++|\\.)*+")*+){%d}' % MAX_NESTING)
_WRAPPER = re.compile(rb"[\[\s]*\{" + _MEMBERS + rb"[{\[]")
_NO_RECORD = 'JSON that is not a record with "leader" and "fields"'


def split(chunks: Iterable[bytes]) -> Iterator[RecordSpan]:
    """The objects that have a record's keys, whatever lies between them."""
    is_wrapped = False  # the records are inside another object
    is_enclosed = False  # they are inside that, or an array
    between = b""
    for line, data, is_too_large in _join_halves(split_segments(chunks, _RECORD_KEY)):
        if not _RECORD_KEY.match(data):
            between, is_wrapped = data, bool(_WRAPPER.match(data))
            is_enclosed = is_wrapped or data.lstrip().startswith(b"[")
        elif not is_too_large and (found := _REST_OF_OBJECT.match(data)):
            yield RecordSpan(line, b"{" + found[0])
            between, line = data[found.end() :], line + found[0].count(b"\n")
        else:
            yield RecordSpan(
                line, b"{" + data, cause=TOO_LARGE if is_too_large else _describe_damage(data)
            )
            between = b"]"  # the file's end is not reported a second time
        if b'"subfields"' in between or not (is_wrapped or _BETWEEN.fullmatch(between)):
            stray = between.lstrip(b",[] \t\n")
            line += between.count(b"\n", 0, len(between) - len(stray))
            yield RecordSpan(line, stray[:SAMPLE_BYTES], cause=_NO_RECORD)
    if is_enclosed and not between.rstrip(b" \t\n\x1a").endswith((b"]", b"}")):
        raise RecordError("the file is cut short: its JSON is never closed")


def _describe_damage(data: bytes) -> str:
    is_deep = _TOO_DEEP.search(data, 0, 1 << 16)
    return f"the record's JSON is {TOO_DEEP if is_deep else 'cut short or malformed'}"


def _join_halves(segments: Iterable[TextSegment]) -> Iterator[TextSegment]:
    """Join the segment that starts at a record's first key to the one at its second."""
    first_half: TextSegment | None = None
    try:
        for segment in segments:
            if first_half and first_half.data[:8] != segment.data[:8]:
                yield TextSegment(
                    first_half.line, first_half.data + segment.data, segment.is_too_large
                )
                first_half = None
                continue
            if first_half:
                yield first_half
            first_half = segment if _is_first_half(segment) else None
            if not first_half:
                yield segment
    except RecordError:
        if first_half:
            yield first_half
        raise
    if first_half:
        yield first_half


def _is_first_half(segment: TextSegment) -> bool:
    return bool(_RECORD_KEY.match(segment.data) and segment.data.rstrip().endswith(b","))


# Reading


def parse(raw: RawRecord, encoding: str | None) -> UnrepairedRecord:
    """Parse one record's object. Raises `RecordError`."""
    detection = decode_markup(raw, encoding)
    try:
        record = json.loads(detection.text, strict=False, parse_int=str, parse_float=str)
    except json.JSONDecodeError as error:
        line = raw.offset + error.lineno - 1
        raise RecordError(f"malformed JSON on line {line}: {error.msg}") from None
    leader, fields = record.get("leader"), record.get("fields")
    if not isinstance(leader, str | None) or not isinstance(fields, list):
        raise RecordError(_NO_RECORD)
    parsed = [_parse_field(tag, content) for field in fields for tag, content in _members(field)]
    return UnrepairedRecord(leader, parsed, [*detection.repairs])


def _parse_field(tag: str, content: Any) -> StoredField:
    if not isinstance(content, dict):
        return tag, _string(content)
    subfields = content.get("subfields") or []
    parts = [_string(content.get(name))[:1] or " " for name in ("ind1", "ind2")]
    if content and not content.keys() & {"ind1", "ind2", "subfields"}:
        raise RecordError(f'field {tag[:20]!a} has no "subfields"')
    for subfield in subfields if isinstance(subfields, list) else [subfields]:
        for code, value in _members(subfield):
            if len(code) != 1:
                raise RecordError(f"{code[:20]!a} in field {tag[:20]!a} is not a subfield code")
            parts.append(SUBFIELD + code + _string(value).replace(SUBFIELD, " "))
    return tag, "".join(parts)


def _members(value: Any) -> Iterable[tuple[str, Any]]:
    if not isinstance(value, dict):
        raise RecordError("a field or subfield is not a JSON object")
    return value.items()


def _string(value: Any) -> str:
    if not isinstance(value, str | None):
        raise RecordError("a field or subfield holds something other than text")
    return value or ""


# Writing


def to_json(stored: bytes) -> bytes:
    fields = [{tag: _json_content(tag, text)} for tag, text in fields_of(stored)]
    return msgspec.json.encode({"leader": leader_of(stored), "fields": fields})


def _json_content(tag: str, text: str) -> object:
    if is_unstructured(tag, text):
        return text
    indicators, parts = split_data_field(text)
    subfields = [{part[0]: part[1:]} for part in parts]
    return {"ind1": indicators[0], "ind2": indicators[1], "subfields": subfields}
