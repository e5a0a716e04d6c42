"""MARCXML and MarcXchange.

Records are found by their tags rather than by parsing the whole, so one that is damaged spoils no
other, a file of any size streams, and no DTD is ever read.
"""

import html
import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from html.entities import html5
from xml.parsers import expat

from msgspec.structs import replace

from common.marc.markup import escape, forbidden_in, needs_escape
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
from common.marc.stored import SUBFIELD, fields_of, is_unstructured, leader_of, split_data_field
from common.marc.streams import split_segments

_PREFIX = rb"(?:[\w.-]{1,40}:)?"
_HIDDEN = rb"!--.*?(?:-->|\Z)|!\[CDATA\[.*?(?:\]\]>|\Z)"
_DOCTYPE = rb"!DOCTYPE[^>\[]{0,999}\[.*?(?:\]\s*>|\Z)"
_RECORD_TAG = rb"/?" + _PREFIX + rb"record(?=[\s>/])"
_BOUNDARY = re.compile(b"<(?:(?P<skip>%b|%b)|%b)" % (_HIDDEN, _DOCTYPE, _RECORD_TAG), re.DOTALL)
_COMMENT = re.compile(rb"<(?:!--.*?(?:-->|\Z)|%b)" % _DOCTYPE, re.DOTALL)
_MARC = re.compile(b"<" + _PREFIX + rb"(?:leader|controlfield|datafield)[\s>/]")
_PACKED = re.compile(
    b"<%brecordData(?:\\s[^<>]*)?>\\s*((?:&lt;|&#|<!\\[CDATA\\[).*?)(?:</%brecordData|\\Z)"
    % (_PREFIX, _PREFIX),
    re.DOTALL,
)
_DELETED_HEADER = re.compile(
    rb"""<(%bheader)\s[^<>]*status\s*=\s*["']deleted["']"""
    rb"(?:[^<]++|<(?!/?\1[\s>]))*+</\1\s*>" % _PREFIX
)
_MESSAGE = re.compile(rb"<%b(?:message|error)(?:\s[^<>]*)?>([^<]{1,200})" % _PREFIX)
_ROOT = re.compile(rb"<([\w.:-]+)(?:\s[^<>]*)?(?<!/)>")
_CDATA = re.compile(
    rb"<!\[CDATA\[(.*?)(?:\]\]>|\Z)|&(#x[0-9a-fA-F]{1,6}|#[0-9]{1,7}|[a-z]{2,4});", re.DOTALL
)


def split(chunks: Iterable[bytes], may_unpack: bool = True) -> Iterator[RecordSpan]:
    opened: RecordSpan | None = None  # from the latest start tag, until a record starts or ends
    root: bytes | None = None
    data = b""
    for at, (line, data, is_too_large) in enumerate(split_segments(chunks, _BOUNDARY)):
        boundary = _BOUNDARY.match(data)
        is_tag = bool(boundary and not boundary.lastgroup)
        if not at and not is_tag and (found := _ROOT.search(_COMMENT.sub(b"", data))):
            root = found[1]
        is_end = is_tag and data.startswith(b"</")
        header = b""
        if opened and is_end:
            end = data.find(b">") + 1
            yield from _closed(opened.offset, opened.data, data[:end], may_unpack)
        elif opened and _has_marc(opened.data):
            yield replace(opened, cause="the record's element is never closed")
        elif opened and (found := _DELETED_HEADER.search(opened.data)):
            header = found[0]
        opened = None
        if is_too_large:
            yield RecordSpan(line, data, cause=TOO_LARGE)
        elif is_tag and not is_end:
            opened = RecordSpan(line, header + data)
        elif _has_marc(data):
            yield RecordSpan(
                line, data[:SAMPLE_BYTES], cause="MARC fields outside any record element"
            )
    if opened and not re.match(rb"<[^<>]*/>", opened.data):
        yield replace(opened, cause="the record is cut short")
    elif root and b"</" + root not in data and not is_too_large:
        raise RecordError(f"the file is cut short: <{root.decode()}> is never closed")
    elif data and not at and (message := _MESSAGE.search(data)):
        raise RecordError(f"the response has no records, and says {_said(message)}")


def _closed(line: int, data: bytes, end_tag: bytes, may_unpack: bool) -> Iterator[RecordSpan]:
    """An innermost record element, which is MARC or else an envelope of SRU or OAI-PMH."""
    if may_unpack and (packed := _PACKED.search(data)):
        try:
            inner = list(split([_CDATA.sub(_unescape, packed[1])], may_unpack=False))
        except RecordError:
            inner = [RecordSpan(line, data + end_tag, cause="the packed record is malformed")]
        yield from (replace(each, offset=line) for each in inner)
        if inner:
            return
    if _has_marc(data):
        yield RecordSpan(line, data + end_tag)
    elif header := _DELETED_HEADER.search(data):
        yield RecordSpan(line, header[0])
    else:
        message = _MESSAGE.search(data)
        cause = "the record element holds no MARC" + (f", but {_said(message)}" if message else "")
        yield RecordSpan(line, data + end_tag, cause=cause)


def _has_marc(data: bytes) -> bool:
    return bool(_MARC.search(_COMMENT.sub(b"", data) if b"<!" in data else data))


def _said(message: re.Match[bytes]) -> str:
    return repr(message[1].decode(errors="replace").strip())


def _unescape(found: re.Match[bytes]) -> bytes:
    if found[1] is not None:
        return found[1]
    character = html.unescape(found[0].decode())
    # Other references are left for the parser, since the file's character set is not known yet.
    return character.encode() if character in tuple("<>&\"'\n\r\t") else found[0]


_FORBIDDEN = re.compile(
    r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]|&#(?:x0*1?[0-8bcef]|x0*1[9ad]|0*(?:[0-8]|1[124-9]|2\d|3[01]));",
    re.IGNORECASE,
)
_AMPERSAND = re.compile(r"<!\[CDATA\[.*?(?:\]\]>|\Z)|&(?:(#x?[0-9a-fA-F]+;|[\w.:-]+;))?", re.DOTALL)
_DELETED_LEADER = "00000dam a2200000   4500"


def parse(raw: RawRecord, encoding: str | None) -> UnrepairedRecord:
    detection = decode_markup(raw, encoding)
    repairs = [*detection.repairs]
    try:
        try:
            draft = _RecordHandler().build(detection.text)
        except expat.ExpatError:
            draft = _RecordHandler().build(_well_formed(detection.text, repairs))
    except expat.ExpatError as error:
        line = raw.offset + error.lineno - 1
        raise RecordError(
            f"malformed XML on line {line}: {expat.ErrorString(error.code)}"
        ) from None
    draft.repairs += repairs
    return draft


def _well_formed(text: str, repairs: list[str]) -> str:
    """Mend what hand-written exporters get wrong."""

    def escape(found: re.Match[str]) -> str:
        name = found[1]
        if found[0].startswith("<") or (name and name.startswith("#")):
            return found[0]
        if name and name not in html5:
            raise RecordError(f"the entity &{name[:40]} is not XML's own, and is never expanded")
        if name not in ("amp;", "lt;", "gt;", "quot;", "apos;"):
            repairs.append("bare ampersand or HTML entity in XML")
        return "".join(f"&#{ord(each)};" for each in (html5[name] if name else "&"))

    text, count = _FORBIDDEN.subn("", text)
    if count:
        repairs.append("control characters that XML forbids removed")
    return _AMPERSAND.sub(escape, text)


class _RecordHandler:
    """Namespaces are left unread, so a prefix that was declared outside the record does no harm."""

    def __init__(self) -> None:
        self._draft = UnrepairedRecord(None, [])
        self._open: list[tuple[str, dict[str, str]]] = []
        self._text: list[str] = []
        self._subfields: list[str] = []
        self._deleted: str | None = None  # the identifier in an OAI-PMH header of a deleted record

    def build(self, text: str) -> UnrepairedRecord:
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler = self._start
        parser.EndElementHandler = self._end
        parser.CharacterDataHandler = self._text.append
        parser.Parse(f"<piece>{text}</piece>", True)
        draft = self._draft
        if self._deleted is not None:
            leader = draft.leader or _DELETED_LEADER
            draft.leader = f"{leader[:5]}d{leader[6:]}"
            if not draft.fields:
                draft.fields.append(
                    ("001", re.sub(r"^oai:[^:]*:|^[^:]*:(?=\d+$)", "", self._deleted))
                )
                draft.repairs.append("deletion known only by its OAI identifier")
        return draft

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        if len(self._open) > MAX_NESTING:
            raise RecordError(f"the record's XML is {TOO_DEEP}")
        name = name.rpartition(":")[2]
        if name in ("subfield", "controlfield", "datafield", "leader", "identifier"):
            if name == "subfield" and (loose := "".join(self._text).strip()):
                self._subfields.append(loose)
            self._text.clear()
        if name in ("datafield", "controlfield") and self._is_embedded():
            # MarcXchange's form of UNIMARC's $1.
            indicators = _indicators(attributes) if name == "datafield" else ""
            self._subfields.append(f"{SUBFIELD}1{attributes.get('tag', '')}{indicators}")
        self._open.append((name, attributes))

    def _end(self, _: str) -> None:
        name, attributes = self._open.pop()
        if name not in ("subfield", "controlfield", "datafield", "leader", "identifier"):
            return
        text = "".join(self._text)
        self._text.clear()
        if name == "subfield":
            self._subfields.append(SUBFIELD + self._code(attributes) + text)
        elif name == "identifier":
            if self._open[-1][0] == "header":
                self._deleted = text.strip()
        elif self._is_embedded():
            self._subfields.append(text if name == "controlfield" else "")
        elif name == "leader" or attributes.get("tag") == "LDR":
            self._draft.leader = text
        else:
            if name == "datafield":
                text = _indicators(attributes) + "".join(self._subfields) + text.strip()
            self._subfields.clear()
            self._draft.fields.append((attributes.get("tag", ""), text))

    def _is_embedded(self) -> bool:
        return self._open[-1][0] == "embeddeddata"

    def _code(self, attributes: dict[str, str]) -> str:
        code = attributes.get("code", "")
        if len(code) != 1:
            self._draft.repairs.append("malformed subfield code")
        return code or " "


def _indicators(attributes: dict[str, str]) -> str:
    return (attributes.get("ind1") or " ")[0] + (attributes.get("ind2") or " ")[0]


MARCXML = "http://www.loc.gov/MARC21/slim"
MARCXCHANGE = "info:lc/xmlns/marcxchange-v1"


def to_marcxml(stored: bytes, attributes: str = f' xmlns="{MARCXML}"') -> bytes:
    """One record element, with no XML declaration, so that it can stand inside a response."""
    pieces = [f"<record{attributes}><leader>{escape(leader_of(stored))}</leader>"]
    add = pieces.append
    is_tame = not needs_escape(stored)
    for tag, text in fields_of(stored):
        if text[2:3] == SUBFIELD and tag > "009" and (is_tame or not needs_escape(text.encode())):
            # Most fields go this way, which is only a quicker form of the last.
            add(_opening(tag, text[:2]))
            for part in text[3:].split(SUBFIELD):
                if part:
                    add(f'<subfield code="{part[0]}">{part[1:]}</subfield>')
            add("</datafield>")
        elif is_unstructured(tag, text):
            add(f'<controlfield tag="{escape(tag)}">{escape(text)}</controlfield>')
        else:
            indicators, parts = split_data_field(text)
            add(_opening(tag, indicators))
            for part in parts:
                add(f'<subfield code="{escape(part[0])}">{escape(part[1:])}</subfield>')
            add("</datafield>")
    add("</record>")
    return "".join(pieces).encode()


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
def _opening(tag: str, indicators: str) -> str:
    first, second = map(escape, indicators)
    return f'<datafield tag="{escape(tag)}" ind1="{first}" ind2="{second}">'
