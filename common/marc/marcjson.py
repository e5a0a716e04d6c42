"""MARC-in-JSON.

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

KEY = re.compile(rb'"(?:leader"\s*:|fields"\s*:\s*\[)')
_ATOM = rb'[^{}\[\]"]++|"(?:[^"\\\n]++|\\.)*+"'


def _balanced(depth: int) -> bytes:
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
    is_wrapped = is_enclosed = False
    between = b""
    for line, data, is_too_large in _objects(split_segments(chunks, KEY)):
        if not KEY.match(data):
            between, is_wrapped = data, bool(_WRAPPER.match(data))
            is_enclosed = is_wrapped or data.lstrip().startswith(b"[")
        elif not is_too_large and (found := _REST_OF_OBJECT.match(data)):
            yield RecordSpan(line, b"{" + found[0])
            between, line = data[found.end() :], line + found[0].count(b"\n")
        else:
            yield RecordSpan(line, b"{" + data, cause=TOO_LARGE if is_too_large else _fault(data))
            between = b"]"  # the file's end is not reported a second time
        if b'"subfields"' in between or not (is_wrapped or _BETWEEN.fullmatch(between)):
            stray = between.lstrip(b",[] \t\n")
            line += between.count(b"\n", 0, len(between) - len(stray))
            yield RecordSpan(line, stray[:SAMPLE_BYTES], cause=_NO_RECORD)
    if is_enclosed and not between.rstrip(b" \t\n\x1a").endswith((b"]", b"}")):
        raise RecordError("the file is cut short: its JSON is never closed")


def _fault(data: bytes) -> str:
    is_deep = _TOO_DEEP.search(data, 0, 1 << 16)
    return f"the record's JSON is {TOO_DEEP if is_deep else 'cut short or malformed'}"


def _objects(parts: Iterable[TextSegment]) -> Iterator[TextSegment]:
    """Join the stretch that starts at a record's first key to the one that starts at its second."""
    held: TextSegment | None = None
    try:
        for part in parts:
            if held and held.data[:8] != part.data[:8]:
                yield TextSegment(held.line, held.data + part.data, part.is_too_large)
                held = None
                continue
            if held:
                yield held
            held = part if _is_first_half(part) else None
            if not held:
                yield part
    except RecordError:
        if held:
            yield held
        raise
    if held:
        yield held


def _is_first_half(part: TextSegment) -> bool:
    return bool(KEY.match(part.data) and part.data.rstrip().endswith(b","))


def parse(raw: RawRecord, encoding: str | None) -> UnrepairedRecord:
    detection = decode_markup(raw, encoding)
    try:
        record = json.loads(detection.text, strict=False, parse_int=str, parse_float=str)
    except json.JSONDecodeError as error:
        line = raw.offset + error.lineno - 1
        raise RecordError(f"malformed JSON on line {line}: {error.msg}") from None
    leader, fields = record.get("leader"), record.get("fields")
    if not isinstance(leader, str | None) or not isinstance(fields, list):
        raise RecordError(_NO_RECORD)
    found = [_field(tag, content) for each in fields for tag, content in _members(each)]
    return UnrepairedRecord(leader, found, [*detection.repairs])


def _field(tag: str, content: Any) -> StoredField:
    if not isinstance(content, dict):
        return tag, _string(content)
    subfields = content.get("subfields") or []
    parts = [_string(content.get(name))[:1] or " " for name in ("ind1", "ind2")]
    if content and not content.keys() & {"ind1", "ind2", "subfields"}:
        raise RecordError(f'field {tag[:20]!a} has no "subfields"')
    for each in subfields if isinstance(subfields, list) else [subfields]:
        for code, value in _members(each):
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


def to_json(stored: bytes) -> bytes:
    fields = [{tag: _content(tag, text)} for tag, text in fields_of(stored)]
    return msgspec.json.encode({"leader": leader_of(stored), "fields": fields})


def _content(tag: str, text: str) -> object:
    if is_unstructured(tag, text):
        return text
    indicators, parts = split_data_field(text)
    subfields = [{part[0]: part[1:]} for part in parts]
    return {"ind1": indicators[0], "ind2": indicators[1], "subfields": subfields}
