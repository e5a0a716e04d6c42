"""MARCXML, MarcXchange, TurboMARC and Aleph's oai_marc, under any prefix or namespace.

Records are found by their tags rather than by parsing the whole, so one that is damaged spoils no
other, a file of any size streams, and no DTD is ever read. They may be bare, in a collection, or
in a response of SRU, OAI-PMH or Aleph's X-Server.
"""

import html
import re
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from html.entities import html5
from typing import Literal
from xml.parsers import expat

from msgspec.structs import replace

from common.marc import aleph
from common.marc.markup import escape, forbidden_in, needs_escape
from common.marc.recognition import decode_markup
from common.marc.repair import unstructured_field
from common.marc.stages import (
    MAX_NESTING,
    NO_ENVELOPE,
    SAMPLE_BYTES,
    TOO_DEEP,
    TOO_LARGE,
    Envelope,
    RawRecord,
    RecordError,
    RecordSpan,
    UnrepairedRecord,
)
from common.marc.stored import SUBFIELD, fields_of, is_unstructured, leader_of, split_data_field
from common.marc.streams import TextSegment, split_segments

MARCXML = "http://www.loc.gov/MARC21/slim"
MARCXCHANGE = "info:lc/xmlns/marcxchange-v1"
COLLECTION_START = (
    f'<?xml version="1.0" encoding="UTF-8"?>\n<collection xmlns="{MARCXML}">\n'.encode()
)
COLLECTION_END = b"</collection>\n"
FILE_START = re.compile(rb"\s*<[?!\w]")
DAMAGED_START = re.compile(rb"(?s:.*?)<(?:\w{1,40}:)?leader>")


# Splitting

_PREFIX = rb"(?:[\w.-]{1,40}:)?"
_HIDDEN = rb"!--.*?(?:-->|\Z)|!\[CDATA\[.*?(?:\]\]>|\Z)"
_DOCTYPE = rb"!DOCTYPE[^>\[]{0,999}\[.*?(?:\]\s*>|\Z)"
_RECORD_TAG = rb"/?" + _PREFIX + rb"(?:record|r|oai_marc)(?=[\s>/])"
_BOUNDARY = re.compile(b"<(?:(?P<skip>%b|%b)|%b)" % (_HIDDEN, _DOCTYPE, _RECORD_TAG), re.DOTALL)
_COMMENT = re.compile(rb"<(?:!--.*?(?:-->|\Z)|%b)" % _DOCTYPE, re.DOTALL)
_MARC_ELEMENT = re.compile(
    rb"<%b(?:leader|(?:control|data|fix|var)field|l|[cd][0-9]{3})[\s>/]" % _PREFIX
)
# An SRU record that is packed as a string.
_PACKED = re.compile(
    b"<%brecordData(?:\\s[^<>]*)?>\\s*((?:&lt;|&#|<!\\[CDATA\\[).*?)(?:</%brecordData|\\Z)"
    % (_PREFIX, _PREFIX),
    re.DOTALL,
)
_HEADER = re.compile(rb"<(%bheader)(\s[^<>]*)?>(?:[^<]++|<(?!/?\1[\s>]))*+</\1\s*>" % _PREFIX)
_DELETED = re.compile(rb"""status\s*=\s*["']deleted["']""")
_IDENTIFIER = re.compile(
    rb"<%bidentifier(?:\s[^<>]*)?>(?:\s*<!\[CDATA\[(.*?)\]\]>|([^<]*))" % _PREFIX
)
_SYSTEM_NUMBER = re.compile(rb"<doc_number>\s*([0-9]{1,9})\s*<")
_MESSAGE = re.compile(rb"<%b(?:message|error)(?:\s[^<>]*)?>([^<]{1,200})" % _PREFIX)
_ROOT = re.compile(rb"<([\w.:-]+)(?:\s[^<>]*)?(?<!/)>")
_CDATA_OR_REFERENCE = re.compile(
    rb"<!\[CDATA\[(.*?)(?:\]\]>|\Z)|&(#x[0-9a-fA-F]{1,6}|#[0-9]{1,7}|[a-z]{2,4});", re.DOTALL
)


def split(chunks: Iterable[bytes], may_unpack: bool = True) -> Iterator[RecordSpan]:
    """The innermost record elements. With `may_unpack`, also those that SRU packs as strings."""
    opened: RecordSpan | None = None  # from the latest start tag, until a record starts or ends
    first = last = None
    for last in split_segments(chunks, _BOUNDARY):
        first = first or last
        line, data, is_too_large = last
        tag, envelope = _record_tag(data), None
        if opened:
            if tag == "end":
                end_tag = data[: data.find(b">") + 1]
                yield from _split_element(opened, end_tag, may_unpack)
            elif _has_marc(opened.data):
                yield replace(
                    opened, cause="the record's element is never closed", is_cut_short=True
                )
            else:
                envelope = _envelope(opened.data) or opened.envelope
        opened = None
        if is_too_large:
            yield RecordSpan(line, data, cause=TOO_LARGE)
        elif tag == "start":
            opened = RecordSpan(line, data, envelope=envelope)
        elif _has_marc(data):
            cause = "MARC fields outside any record element"
            yield RecordSpan(line, data[:SAMPLE_BYTES], cause=cause)
    if opened and not re.match(rb"<[^<>]*/>", opened.data):
        yield replace(opened, cause="the record is cut short", is_cut_short=True)
    elif first and last:
        _check_document(first, last)


def _record_tag(data: bytes) -> Literal["start", "end"] | None:
    """Which of a record element's tags the segment begins with, if either."""
    boundary = _BOUNDARY.match(data)
    if not boundary or boundary.lastgroup == "skip":
        return None
    return "end" if data.startswith(b"</") else "start"


def _check_document(first: TextSegment, last: TextSegment) -> None:
    """Raises `RecordError` if the root is never closed, or there is only a server's message."""
    root = None if _record_tag(first.data) else _ROOT.search(_COMMENT.sub(b"", first.data))
    if root and b"</" + root[1] not in last.data and not last.is_too_large:
        raise RecordError(f"the file is cut short: <{root[1].decode()}> is never closed")
    if last.data.rfind(b"<") > last.data.rfind(b">") and not last.is_too_large:
        raise RecordError("the file is cut short, in the middle of a tag")
    if first is last and (message := _MESSAGE.search(last.data)):
        raise RecordError(f"the response has no records, and says {_quoted(message)}")


def _envelope(data: bytes) -> Envelope | None:
    """What an OAI-PMH header or Aleph's doc_number says, if there is one."""
    if number := _SYSTEM_NUMBER.search(data):
        return Envelope(system_number=number[1].decode().zfill(9))
    if b"header" not in data or not (header := _HEADER.search(_COMMENT.sub(b"", data))):
        return None
    if not (found := _IDENTIFIER.search(header[0])):
        return None
    identifier = (found[1] or found[2] or b"").decode(errors="replace").strip()
    is_deleted = bool(_DELETED.search(header[2] or b""))
    return Envelope(identifier if found[1] else html.unescape(identifier), deleted=is_deleted)


def _split_element(opened: RecordSpan, end_tag: bytes, may_unpack: bool) -> Iterator[RecordSpan]:
    """An innermost record element, which is MARC or else an envelope of SRU or OAI-PMH."""
    line, data = opened.offset, opened.data
    envelope = opened.envelope or _envelope(data)
    if may_unpack and (packed := _PACKED.search(data)):
        try:
            inner = list(split([_CDATA_OR_REFERENCE.sub(_unescape, packed[1])], may_unpack=False))
        except RecordError:
            inner = [RecordSpan(line, data + end_tag, cause="the packed record is malformed")]
        yield from (replace(span, offset=line) for span in inner)
        if inner:
            return
    if _has_marc(data) or (envelope and envelope.deleted):
        yield RecordSpan(line, data + end_tag, envelope=envelope)
    else:
        message = _MESSAGE.search(data)
        cause = "the record element holds no MARC" + (
            f", but {_quoted(message)}" if message else ""
        )
        yield RecordSpan(line, data + end_tag, cause=cause)


def _has_marc(data: bytes) -> bool:
    return bool(_MARC_ELEMENT.search(_COMMENT.sub(b"", data) if b"<!" in data else data))


def _quoted(message: re.Match[bytes]) -> str:
    return repr(message[1].decode(errors="replace").strip())


def _unescape(found: re.Match[bytes]) -> bytes:
    if found[1] is not None:
        return found[1]
    character = html.unescape(found[0].decode())
    # Other references are left for the parser, since the file's character set is not known yet.
    return character.encode() if character in tuple("<>&\"'\n\r\t") else found[0]


# Reading

_FORBIDDEN = re.compile(
    r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]|&#(?:x0*1?[0-8bcef]|x0*1[9ad]|0*(?:[0-8]|1[124-9]|2\d|3[01]));",
    re.IGNORECASE,
)
_AMPERSAND = re.compile(r"<!\[CDATA\[.*?(?:\]\]>|\Z)|&(?:(#x?[0-9a-fA-F]+;|[\w.:-]+;))?", re.DOTALL)
_KNOWN_ELEMENTS = ("subfield", "controlfield", "datafield", "leader")
_TURBOMARC_ELEMENTS = {"l": "leader", "c": "controlfield", "d": "datafield", "s": "subfield"}
_OAI_MARC_ELEMENTS = {"fixfield": "controlfield", "varfield": "datafield"}
_OAI_PREFIX = re.compile(r"^oai:[^:]*:|^[^:]*:(?=\d+$)")
_DELETED_LEADER = "00000dam a2200000   4500"

_Element = tuple[str, dict[str, str]]  # a name, and attributes


def parse(raw: RawRecord, encoding: str | None) -> UnrepairedRecord:
    """Parse one record element, and again after repairs if it is not well formed."""
    detection = decode_markup(raw, encoding)
    repairs = [*detection.repairs]
    try:
        try:
            handler = _RecordHandler(detection.text)
        except expat.ExpatError:
            handler = _RecordHandler(_repair_markup(detection.text, repairs))
    except expat.ExpatError as error:
        line = raw.offset + error.lineno - 1
        raise RecordError(
            f"malformed XML on line {line}: {expat.ErrorString(error.code)}"
        ) from None
    record = handler.record
    record.repairs += repairs
    record.notes += detection.notes
    record.envelope = envelope = raw.envelope or NO_ENVELOPE
    if envelope.deleted and not record.fields:
        record.fields.append(("001", _OAI_PREFIX.sub("", envelope.oai_identifier)))
        record.leader, record.envelope = _DELETED_LEADER, replace(envelope, is_header_only=True)
    return (
        aleph.interpret(record) if handler.dialect is _from_oai_marc and record.fields else record
    )


def _repair_markup(text: str, repairs: list[str]) -> str:
    """Repair what hand-written exporters get wrong: bare ampersands, and control characters."""

    def as_references(found: re.Match[str]) -> str:
        name = found[1]
        if found[0].startswith("<") or (name and name.startswith("#")):
            return found[0]
        if name and name not in html5:
            raise RecordError(f"the entity &{name[:40]} is not XML's own, and is never expanded")
        if name not in ("amp;", "lt;", "gt;", "quot;", "apos;"):
            repairs.append("bare ampersand or HTML entity in XML")
        return "".join(f"&#{ord(character)};" for character in (html5[name] if name else "&"))

    text, count = _FORBIDDEN.subn("", text)
    if count:
        repairs.append("control characters that XML forbids removed")
    return _AMPERSAND.sub(as_references, text)


def _from_turbomarc(name: str, given: dict[str, str]) -> _Element:
    """A tag or code follows the element's first letter, or if it cannot, is an attribute."""
    code = name[1:] or given.get("code", "")
    attributes = {
        "tag": code,
        "code": code,
        "ind1": given.get("i1", ""),
        "ind2": given.get("i2", ""),
    }
    return _TURBOMARC_ELEMENTS.get(name[:1], name), attributes


def _from_oai_marc(name: str, given: dict[str, str]) -> _Element:
    names = {"tag": "id", "code": "label", "ind1": "i1", "ind2": "i2"}
    return _OAI_MARC_ELEMENTS.get(name, name), {
        ours: given.get(its, "") for ours, its in names.items()
    }


# By the name of a record's element, what turns the elements within it into MARCXML's.
_DIALECTS = {"r": _from_turbomarc, "oai_marc": _from_oai_marc}


class _RecordHandler:
    """Builds one record from expat's events. Raises `ExpatError` and `RecordError`.

    Namespaces are left unread, so a prefix that was declared outside the record does no harm.
    """

    def __init__(self, text: str) -> None:
        self.record = UnrepairedRecord(None, [])
        self.dialect: Callable[[str, dict[str, str]], _Element] | None = None
        self._open_elements: list[_Element] = []
        self._text: list[str] = []
        self._subfields: list[str] = []
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler = self._start
        parser.EndElementHandler = self._end
        parser.CharacterDataHandler = self._text.append
        parser.Parse(f"<root>{text}</root>", True)

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        if len(self._open_elements) > MAX_NESTING:
            raise RecordError(f"the record's XML is {TOO_DEEP}")
        name = name.rpartition(":")[2]
        if self.dialect:
            name, attributes = self.dialect(name, attributes)
        if name in _KNOWN_ELEMENTS:
            if name == "subfield" and (loose := "".join(self._text).strip()):
                self._subfields.append(loose)
            self._text.clear()
        elif not self.dialect:
            self.dialect = _DIALECTS.get(name)
        if name in ("datafield", "controlfield") and self._is_embedded():
            # MarcXchange's form of UNIMARC's $1.
            indicators = _indicators(attributes) if name == "datafield" else ""
            self._subfields.append(f"{SUBFIELD}1{attributes.get('tag', '')}{indicators}")
        self._open_elements.append((name, attributes))

    def _end(self, _: str) -> None:
        name, attributes = self._open_elements.pop()
        if name not in _KNOWN_ELEMENTS:
            return
        text = "".join(self._text)
        self._text.clear()
        if name == "subfield":
            self._subfields.append(SUBFIELD + self._code(attributes) + text)
        elif self._is_embedded():
            self._subfields.append(text if name == "controlfield" else "")
        elif name == "leader" or attributes.get("tag") == "LDR":
            self.record.leader = text
        else:
            tag = attributes.get("tag", "")
            if name == "datafield":
                field = tag, _indicators(attributes) + "".join(self._subfields) + text.strip()
            else:
                field = unstructured_field(tag, text)
            self._subfields.clear()
            self.record.fields.append(field)

    def _is_embedded(self) -> bool:
        return self._open_elements[-1][0] == "embeddeddata"

    def _code(self, attributes: dict[str, str]) -> str:
        code = attributes.get("code", "")
        if len(code) != 1:
            self.record.repairs.append("malformed subfield code")
        return code or " "


def _indicators(attributes: dict[str, str]) -> str:
    return (attributes.get("ind1") or " ")[0] + (attributes.get("ind2") or " ")[0]


# Writing


def to_marcxml(stored: bytes, attributes: str = f' xmlns="{MARCXML}"') -> bytes:
    """One record element, with no XML declaration, so that it can stand inside a response."""
    elements = [f"<record{attributes}><leader>{escape(leader_of(stored))}</leader>"]
    is_safe = not needs_escape(stored)
    for tag, text in fields_of(stored):
        if text[2:3] == SUBFIELD and tag > "009" and (is_safe or not needs_escape(text.encode())):
            # The last branch without its escaping, which nearly halves the time for a record.
            elements.append(_datafield_start(tag, text[:2]))
            for part in text[3:].split(SUBFIELD):
                if part:
                    elements.append(f'<subfield code="{part[0]}">{part[1:]}</subfield>')
            elements.append("</datafield>")
        elif is_unstructured(tag, text):
            elements.append(f'<controlfield tag="{escape(tag)}">{escape(text)}</controlfield>')
        else:
            indicators, parts = split_data_field(text)
            elements.append(_datafield_start(tag, indicators))
            for part in parts:
                elements.append(f'<subfield code="{escape(part[0])}">{escape(part[1:])}</subfield>')
            elements.append("</datafield>")
    elements.append("</record>")
    return "".join(elements).encode()


def describe_losses(stored: bytes) -> str | None:
    """What `to_marcxml` has to replace in this record, if anything."""
    found = forbidden_in(stored.decode())
    if any(
        SUBFIELD in text and tag < "010" and is_unstructured(tag, text)
        for tag, text in fields_of(stored)
    ):
        found.append(SUBFIELD)
    if not found:
        return None
    names = ", ".join(f"U+{ord(character):04X}" for character in found)
    return f"XML cannot carry {names}, so U+FFFD was written instead"


@lru_cache(4096)
def _datafield_start(tag: str, indicators: str) -> str:
    first, second = map(escape, indicators)
    return f'<datafield tag="{escape(tag)}" ind1="{first}" ind2="{second}">'
