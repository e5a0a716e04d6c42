"""MARC-in-JSON, and the other dialects of MARC in JSON, which are read but not written.

| dialect | a data field |
|---|---|
| MARC-in-JSON | {"245": {"ind1": "1", "ind2": "0", "subfields": [{"a": "Title"}]}} |
| marc-record-js | {"tag": "245", "ind1": "1", …, "subfields": [{"code": "a", "value": "Title"}]} |
| OCLC's MARC-JSON | {"tag": "245", "ind": "10", "subfield": [{"code": "a", "data": "Title"}]} |
| MARC-HASH | ["245", "1", "0", [["a", "Title"]]] |
| Catmandu | ["245", "1", "0", "a", "Title"] |
| marcjs | ["245", "10", "a", "Title"] |
"""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

import msgspec

from common.marc.jsonstream import NO_RECORD, split_objects
from common.marc.recognition import decode_markup
from common.marc.repair import unstructured_field
from common.marc.stages import TOO_DEEP, RawRecord, RecordError, RecordSpan, UnrepairedRecord
from common.marc.stored import (
    SUBFIELD,
    StoredField,
    fields_of,
    is_unstructured,
    leader_of,
    split_data_field,
)

FILE_START = re.compile(rb'[\s\x1e]*(?:\[\s*)*(?:\{\s*["}]|"\{|\]\s*\Z)')
DAMAGED_START = re.compile(rb'(?s:.*?)[{,]\s*"(?:leader"\s*:|record"\s*:\s*\[\s*\[)')

_FIELD_LISTS = ("fields", "record", "controlfield", "datafield")
_BOUNDARY = re.compile(
    rb'"(?:leader"\s*:|(?:fields|controlfield|datafield)"\s*:\s*\[|record"\s*:\s*\[\s*\['
    # A record that is held as a string. Within a record, a subfield's text never counts as one.
    rb'|(?<!"[ -~]":")(?<!"[ -~]": ")(?P<string>\{(?:\s|\\[nrt])*\\"(?:leader|fields)\\"))'
)
_DATA_FIELD_KEYS = {"ind1", "ind2", "ind", "subfields", "subfield"}


def split(chunks: Iterable[bytes]) -> Iterator[RecordSpan]:
    return split_objects(chunks, _BOUNDARY)


# Reading


def parse(raw: RawRecord, encoding: str | None) -> UnrepairedRecord:
    """Parse one record's object, or the string that holds it. Raises `RecordError`."""
    detection = decode_markup(raw, encoding)
    record = from_json(load_json(detection.text, raw.offset), raw.offset)
    record.repairs += detection.repairs
    record.notes += detection.notes
    return record


def load_json(text: str, line: int) -> Any:
    """Numbers are kept as written. `line` is where the text starts. Raises `RecordError`."""
    try:
        return json.loads(text, strict=False, parse_int=str, parse_float=str)
    except json.JSONDecodeError as error:
        raise RecordError(
            f"malformed JSON on line {line + error.lineno - 1}: {error.msg}"
        ) from None
    except RecursionError:
        raise RecordError(f"the record's JSON is {TOO_DEEP}") from None


def from_json(value: Any, line: int) -> UnrepairedRecord:
    """A record from its object in any dialect, or from a string of that. Raises `RecordError`."""
    given = load_json(value, line) if isinstance(value, str) else value
    if not isinstance(given, dict) or not isinstance(leader := given.get("leader"), str | None):
        raise RecordError(NO_RECORD)
    lists = [given[key] for key in _FIELD_LISTS if isinstance(given.get(key), list)]
    if not lists:
        raise RecordError(NO_RECORD)
    record = UnrepairedRecord(leader, [])
    for tag, text in (field for each in lists for item in each for field in _fields(item)):
        if tag.strip().upper() in ("LDR", "LEADER"):
            record.leader = record.leader or text
        else:
            record.fields.append((tag, text))
    return record


def _fields(item: Any) -> list[StoredField]:
    if isinstance(item, list) and len(item) > 1:
        return [_listed_field(_string(item[0]), item[1:])]
    if not isinstance(item, dict):
        raise RecordError("a field is not a JSON object or array")
    if "tag" not in item:
        return [_field(tag, content) for tag, content in item.items()]
    is_flat = not item.keys() & {"value", "data"} or item.get("subfields")
    return [_field(_string(item["tag"]), item if is_flat else item.get("value", item.get("data")))]


def _field(tag: str, content: Any) -> StoredField:
    if not isinstance(content, dict):
        return unstructured_field(tag, _string(content))
    if content and _DATA_FIELD_KEYS.isdisjoint(content):
        raise RecordError(f'field {tag[:20]!a} has no "subfields"')
    both = _string(content.get("ind"))
    indicators = content.get("ind1", both[:1]), content.get("ind2", both[1:])
    subfields = content.get("subfields") or content.get("subfield") or []
    return _data_field(tag, indicators, _subfields(subfields))


def _listed_field(tag: str, values: list[Any]) -> StoredField:
    if len(values) == 1:
        return unstructured_field(tag, _string(values[0]))
    if len(values) == 3 and isinstance(values[2], list):
        return _data_field(tag, values[:2], _subfields(values[2]))
    if len(values) % 2:
        values = [*_string(values[0]).ljust(2)[:2], *values[1:]]
    pairs = list(zip(values[2::2], values[3::2], strict=True))
    # Catmandu gives the code _ to a field's text outside subfields, even when there is none.
    if pairs and pairs[0][0] == "_":
        if len(pairs) == 1:
            return unstructured_field(tag, _string(pairs[0][1]))
        pairs = pairs if pairs[0][1] else pairs[1:]
    return _data_field(tag, values[:2], pairs)


def _subfields(given: Any) -> Iterator[tuple[Any, Any]]:
    for subfield in given if isinstance(given, list) else [given]:
        if isinstance(subfield, list) and len(subfield) == 2:
            yield subfield[0], subfield[1]
        elif not isinstance(subfield, dict):
            raise RecordError("a subfield is not a JSON object or a pair")
        elif "code" not in subfield:
            yield from subfield.items()
        elif subfield.keys() & {"value", "data"} or len(subfield) == 1:
            yield subfield["code"], subfield.get("value", subfield.get("data"))
        else:
            raise RecordError('a subfield has no "value"')


def _data_field(
    tag: str, indicators: Iterable[Any], subfields: Iterable[tuple[Any, Any]]
) -> StoredField:
    parts = [_string(indicator)[:1] or " " for indicator in indicators]
    for code, value in subfields:
        if not isinstance(code, str) or len(code) != 1:
            raise RecordError(f"{str(code)[:20]!a} in field {tag[:20]!a} is not a subfield code")
        parts.append(SUBFIELD + code + _string(value).replace(SUBFIELD, " "))
    return tag, "".join(parts)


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
