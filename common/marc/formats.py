"""The registry of file formats: detects a file's format, and reads and writes its records."""

import codecs
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import BinaryIO

from common.marc import aleph, iso2709, marcjson, marcxml, mrk
from common.marc.charsets.codecs import UTF8, canonical_name
from common.marc.charsets.detect import prevailing_charset
from common.marc.containers import peek
from common.marc.iso2709 import describe_overflow
from common.marc.marcjson import to_json
from common.marc.marcxml import MARCXML, describe_losses, to_marcxml
from common.marc.mrk import to_mrk
from common.marc.repair import repair
from common.marc.stages import (
    SAMPLE_BYTES,
    Format,
    ParsedRecord,
    RawRecord,
    RecordError,
    RecordSpan,
    Reject,
)
from common.model.errors import UserError

_HEAD_BYTES = 1 << 18
_CUTTERS: dict[Format, Callable[[Iterable[bytes]], Iterator[RecordSpan]]] = {
    "iso2709": iso2709.split,
    "marcxml": marcxml.split,
    "json": marcjson.split,
    "mrk": mrk.split,
    "aleph": aleph.split,
}
# The first that matches wins. The later ones allow for a damaged start.
_SIGNS: tuple[tuple[Format, re.Pattern[bytes]], ...] = (
    ("marcxml", re.compile(rb"\s*<[?!\w]")),
    ("json", re.compile(rb'[\s\x1e]*(?:\[\s*)*(?:\{\s*["}]|\]\s*\Z)')),
    ("mrk", re.compile(rb"\s*=(?:LDR|[0-9]{3})\s")),
    ("aleph", re.compile(rb"\s*" + aleph.LINE.pattern)),
    ("iso2709", re.compile(rb"\s*[ -~]{5}[^\x1d-\x1f]{19}[0-9A-Za-z]{3}[0-9]{9}")),
    ("iso2709", re.compile(rb"(?s:.*?)" + iso2709.RECORD_START.pattern)),
    ("mrk", re.compile(rb"(?s:.*?)[\r\n]=LDR  ")),
    ("aleph", re.compile(rb"(?s:.*?)[\r\n][0-9]{9} (?:FMT|LDR)   L ")),
    ("marcxml", re.compile(rb"(?s:.*?)<(?:\w{1,40}:)?leader>")),
    ("json", re.compile(rb'(?s:.*?)\{\s*"leader"\s*:')),
)
_WIDE_SETS = (
    ("utf-32-le", re.compile(rb"\xff\xfe\0\0|(?:[^\0]\0\0\0){4}")),
    ("utf-32-be", re.compile(rb"\0\0\xfe\xff|(?:\0\0\0[^\0]){4}")),
    ("utf-16-le", re.compile(rb"\xff\xfe|(?:[^\0]\0){4}")),
    ("utf-16-be", re.compile(rb"\xfe\xff|(?:\0[^\0]){4}")),
)
_OTHER_ARCHIVES = re.compile(
    rb"BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!|.{257}ustar", re.S
)
_DECLARATION = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.:-]{1,40})""")
_RECORD_END = re.compile(rb"\x1d|\n\r?\n|record>")
_UNKNOWN = "not a known format: ISO 2709, MARCXML, MARC-in-JSON, .mrk or Aleph sequential"


def split_stream(source: str, chunks: Iterator[bytes]) -> Iterator[RawRecord | Reject]:
    number, position, head = 0, "byte 0", b""
    try:
        head, chunks = peek(chunks, _HEAD_BYTES)
        if wide := _wide_set(head):
            head, chunks = peek(_as_utf8(chunks, wide), _HEAD_BYTES)
        if head.startswith(codecs.BOM_UTF8):
            head = head[len(codecs.BOM_UTF8) :]
        format = _format_of(head[:_HEAD_BYTES], chunks)
        declared = UTF8 if wide else _declared(head)
        survey = _CharsetSurvey()
        chunks = survey.watch(chunks if format == "iso2709" else _as_lines(chunks))
        raw = None
        for number, cut in enumerate(_CUTTERS[format](chunks), 1):
            raw = RawRecord(
                source, number, cut.offset, format, cut.data, cut.repairs, declared, survey.verdict
            )
            yield raw.rejected(cut.cause) if cut.cause else raw
        if not number:
            raise RecordError("the file holds no MARC records")
    except RecordError as error:
        if number and raw:
            position, head = f"after the record at {raw.position}", b""
        yield Reject(source, number + 1, position, str(error), head[:SAMPLE_BYTES])


def decode_lines(data: bytes) -> list[str]:
    """Of a plain list, such as one of control numbers, in any form of Unicode."""
    charset = _wide_set(data) or UTF8
    return data.decode(charset, errors="replace").removeprefix("\ufeff").splitlines()


def _wide_set(head: bytes) -> str | None:
    return next((name for name, sign in _WIDE_SETS if sign.match(head)), None)


def _format_of(head: bytes, chunks: Iterator[bytes]) -> Format:
    if _OTHER_ARCHIVES.match(head):
        raise RecordError("only gzip and zip archives are read: unpack this one first")
    for format, sign in _SIGNS:
        if sign.match(head):
            return format
    # If the file broke off this early, that is the cause to give.
    next(chunks, None), next(chunks, None)
    raise RecordError(_UNKNOWN if head.strip() else "the file is empty")


def _declared(head: bytes) -> str | None:
    found = _DECLARATION.match(head)
    try:
        return canonical_name(found[1].decode()) if found else None
    except UserError:
        return None


def _as_utf8(chunks: Iterable[bytes], charset: str) -> Iterator[bytes]:
    """Half a surrogate pair is passed on, so that only the record that holds it suffers."""
    decoder = codecs.getincrementaldecoder(charset)("surrogatepass")
    try:
        for chunk in chunks:
            if text := decoder.decode(chunk):
                yield text.encode(errors="surrogatepass")
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        raise RecordError(f"the file is not {charset} throughout, or is cut short") from None


def _as_lines(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Text without a byte-order mark, and with LF for every kind of line end."""
    held, is_first = b"", True
    for chunk in chunks:
        text = held + (chunk.removeprefix(codecs.BOM_UTF8) if is_first else chunk)
        held, is_first = b"\r" if text.endswith(b"\r") else b"", False
        if b"\r" in text:
            text = re.sub(rb"\r\r?\n|\r", b"\n", text.removesuffix(held))
        yield text


class _CharsetSurvey:
    """Finds the character set that prevails, in the first stretch that is not all ASCII."""

    def __init__(self) -> None:
        self.verdict: str | None = None

    def watch(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        is_done = False
        for chunk in chunks:
            if not is_done and not chunk.isascii():
                records = _RECORD_END.split(chunk)
                # The last may end in the middle of a character.
                self.verdict = prevailing_charset(
                    each for each in records[:-1] if len(each) < 50_000
                )
                is_done = True
            yield chunk


_PARSERS = {
    "iso2709": iso2709.parse,
    "marcxml": marcxml.parse,
    "json": marcjson.parse,
    "mrk": mrk.parse,
    "aleph": aleph.parse,
}


def read_record(raw: RawRecord, encoding: str | None) -> ParsedRecord | Reject:
    """`encoding` is the operator's word for records whose bytes do not tell their set."""
    reading = None
    # With a set named, a few bytes that are UTF-8 only by chance must be looked at more closely.
    if raw.format == "iso2709" and (not encoding or raw.data[9:10] == b"a"):
        reading = iso2709.read_clean(raw.data)
    if reading is None:
        try:
            reading = repair(_PARSERS[raw.format](raw, encoding))
        except RecordError as error:
            return raw.rejected(str(error))
    if raw.repairs:
        reading.repairs = raw.repairs + reading.repairs
    return reading


# Told of a stored record, and of what was wrong with it.
OnProblem = Callable[[bytes, str], None]


def _nothing(stored: bytes) -> None:
    return None


@dataclass(frozen=True)
class OutputFormat:
    suffix: str
    media_type: str
    write: Callable[[bytes], bytes]
    head: bytes = b""
    between: bytes = b""
    tail: bytes = b""
    unfit: Callable[[bytes], str | None] = _nothing
    altered: Callable[[bytes], str | None] = _nothing


OUTPUT_FORMATS = {
    "marc": OutputFormat(".mrc", "application/marc", bytes, unfit=describe_overflow),
    "marcxml": OutputFormat(
        ".xml",
        "application/marcxml+xml",
        lambda stored: to_marcxml(stored, "") + b"\n",
        head=f'<?xml version="1.0" encoding="UTF-8"?>\n<collection xmlns="{MARCXML}">\n'.encode(),
        tail=b"</collection>\n",
        altered=describe_losses,
    ),
    "json": OutputFormat(".json", "application/json", to_json, b"[\n", b",\n", b"\n]\n"),
    "mrk": OutputFormat(".mrk", "text/plain; charset=utf-8", lambda stored: to_mrk(stored) + b"\n"),
}


def write_records(
    records: Iterable[bytes],
    format: str,
    out: BinaryIO,
    on_unfit: OnProblem,
    on_altered: OnProblem | None = None,
) -> int:
    """Write stored records in one of `OUTPUT_FORMATS`, and return how many were written.

    A record that the format cannot hold is left out, and goes to `on_unfit`. One that is written
    with characters replaced goes to `on_altered`, or to `on_unfit` if there is none.
    """
    layout, written = OUTPUT_FORMATS[format], 0
    out.write(layout.head)
    for stored in records:
        if cause := layout.unfit(stored):
            on_unfit(stored, f"{cause}, so it was left out")
            continue
        if change := layout.altered(stored):
            (on_altered or on_unfit)(stored, change)
        if written:
            out.write(layout.between)
        out.write(layout.write(stored))
        written += 1
    out.write(layout.tail)
    return written
