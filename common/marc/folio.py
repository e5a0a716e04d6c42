"""The entries of FOLIO's Source Record Storage: JSON that holds a record, and says its state."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

from msgspec.structs import replace

from common.marc import iso2709, marcjson, marcxml
from common.marc.charsets.codecs import UTF8
from common.marc.jsonstream import split_objects
from common.marc.recognition import decode_markup
from common.marc.stages import Envelope, RawRecord, RecordError, RecordSpan, UnrepairedRecord
from common.marc.stored import SUBFIELD, StoredField

_BOUNDARY = re.compile(rb'"(?:parsed|raw)Record"\s*:')
FILE_START = re.compile(rb"\s*(?:[\[{]|[0-9a-f-]{36}\t)(?s:.*?)" + _BOUNDARY.pattern)
DAMAGED_START = re.compile(rb"(?s:.*?)" + _BOUNDARY.pattern)

# Each state, and why a record in it is skipped.
_STATES = {
    "ACTUAL": "",
    "DELETED": "",
    "OLD": "an old generation in FOLIO",
    "DRAFT": "a draft in FOLIO",
}
_SUPPRESSION = re.compile("\x1ft[^\x1f]*")


def split(chunks: Iterable[bytes]) -> Iterator[RecordSpan]:
    return split_objects(chunks, _BOUNDARY, is_whole=True)


def parse(raw: RawRecord, encoding: str | None) -> UnrepairedRecord:
    """Parse an entry's record as FOLIO has it now, or else as imported. Raises `RecordError`."""
    detection = decode_markup(raw, encoding)
    entry = marcjson.load_json(detection.text, raw.offset)
    content = _content(entry.get("parsedRecord")) or _content(entry.get("rawRecord"))
    if not content:
        raise RecordError("FOLIO's entry holds no record")
    record = _parse_content(raw, content)
    record.repairs += detection.repairs
    record.notes += detection.notes
    state = _keyword(entry.get("state") or "ACTUAL")
    if state not in _STATES:
        raise RecordError(f"{state[:20]!a} is not one of FOLIO's states: {', '.join(_STATES)}")
    is_deleted = state == "DELETED" or _keyword(entry.get("deleted")) == "TRUE"
    record.envelope = Envelope(deleted=is_deleted, skipped=_STATES[state])
    information = entry.get("additionalInfo")
    if isinstance(information, dict) and _keyword(information.get("suppressDiscovery")) == "TRUE":
        _mark_suppressed(record.fields)
    return record


def _keyword(value: object) -> str:
    return str(value).strip().upper()


def _content(holder: Any) -> Any:
    return holder.get("content", holder) if isinstance(holder, dict) else holder


def _parse_content(raw: RawRecord, content: Any) -> UnrepairedRecord:
    """The content is MARC-in-JSON, or a string of that, of MARCXML or of ISO 2709."""
    if not isinstance(content, str) or content.lstrip().startswith(("{", '"')):
        return marcjson.from_json(content, raw.offset)
    inner = replace(raw, data=content.strip("\r\n").encode(errors="replace"), declared=UTF8)
    if not content.lstrip().startswith("<"):
        return iso2709.parse(inner, None)
    spans = list(marcxml.split([inner.data]))
    if len(spans) != 1 or spans[0].cause:
        raise RecordError("the XML in FOLIO's entry is not one whole record")
    return marcxml.parse(replace(inner, data=spans[0].data), None)


def _mark_suppressed(fields: list[StoredField]) -> None:
    """Set 999 ff $t to 1, which is how FOLIO's OAI-PMH says that a record is suppressed."""
    mark = f"{SUBFIELD}t1"
    for at, (tag, text) in enumerate(fields):
        if tag == "999" and text.startswith("ff"):
            fields[at] = tag, _SUPPRESSION.sub("", text) + mark
            return
    fields.append(("999", f"ff{mark}"))
