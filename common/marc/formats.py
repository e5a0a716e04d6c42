"""The registry of file formats: detects a file's format, and reads and writes its records.

A format is a module with `split` and `parse`, and a row in `FILE_FORMATS`.
"""

import codecs
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from operator import itemgetter
from typing import BinaryIO

from common.marc import aleph, folio, iso2709, lines, marcjson, marcxml, mrk
from common.marc.charsets.codecs import UTF8, canonical_name
from common.marc.charsets.detect import ENCODING_FLAG, CharsetError
from common.marc.charsets.survey import FileCharset, survey_charset
from common.marc.containers import peek
from common.marc.repair import repair
from common.marc.stages import (
    SAMPLE_BYTES,
    ParsedRecord,
    RawRecord,
    RecordError,
    RecordSpan,
    Reject,
    UnrepairedRecord,
)
from common.model.errors import UserError

# Called with a stored record, and what was wrong with it.
OnProblem = Callable[[bytes, str], None]


def _no_problem(stored: bytes) -> None:
    return None


@dataclass(frozen=True)
class OutputFormat:
    """How a file of records is written."""

    name: str  # as the operator gives it
    suffix: str
    media_type: str
    write: Callable[[bytes], bytes]
    head: bytes = b""
    between: bytes = b""
    tail: bytes = b""
    unfit: Callable[[bytes], str | None] = _no_problem  # why a record must be left out
    altered: Callable[[bytes], str | None] = _no_problem  # what `write` replaces in a record


@dataclass(frozen=True)
class FileFormat:
    """How a format is detected, split into records, parsed and written."""

    title: str
    # Patterns for a file's first bytes, by rank. Of all that match, the lowest rank wins.
    signatures: dict[int, re.Pattern[bytes]]
    split: Callable[[Iterable[bytes]], Iterator[RecordSpan]]
    parse: Callable[[RawRecord, str | None], UnrepairedRecord]
    output: OutputFormat | None = None


FILE_FORMATS = {
    "iso2709": FileFormat(
        "ISO 2709",
        {2: iso2709.FILE_START, 3: iso2709.DAMAGED_START},
        iso2709.split,
        iso2709.parse,
        OutputFormat("marc", ".mrc", "application/marc", bytes, unfit=iso2709.describe_overflow),
    ),
    "marcxml": FileFormat(
        "MARCXML",
        {1: marcxml.FILE_START, 5: marcxml.DAMAGED_START},
        marcxml.split,
        marcxml.parse,
        OutputFormat(
            "marcxml",
            ".xml",
            "application/marcxml+xml",
            lambda stored: marcxml.to_marcxml(stored, "") + b"\n",
            head=marcxml.COLLECTION_START,
            tail=marcxml.COLLECTION_END,
            altered=marcxml.describe_losses,
        ),
    ),
    "json": FileFormat(
        "MARC-in-JSON",
        {1: marcjson.FILE_START, 5: marcjson.DAMAGED_START},
        marcjson.split,
        marcjson.parse,
        OutputFormat(
            "json", ".json", "application/json", marcjson.to_json, b"[\n", b",\n", b"\n]\n"
        ),
    ),
    "folio": FileFormat(
        "FOLIO's JSON", {0: folio.FILE_START, 4: folio.DAMAGED_START}, folio.split, folio.parse
    ),
    "mrk": FileFormat(
        ".mrk",
        {1: mrk.FILE_START, 4: mrk.DAMAGED_START},
        mrk.split,
        mrk.parse,
        OutputFormat(
            "mrk", ".mrk", "text/plain; charset=utf-8", lambda stored: mrk.to_mrk(stored) + b"\n"
        ),
    ),
    "aleph": FileFormat(
        "Aleph sequential", {1: aleph.FILE_START, 4: aleph.DAMAGED_START}, aleph.split, aleph.parse
    ),
    "lines": FileFormat(
        "a line format", {0: lines.FILE_START, 6: lines.DAMAGED_START}, lines.split, lines.parse
    ),
}
OUTPUT_FORMATS = {row.output.name: row.output for row in FILE_FORMATS.values() if row.output}

_HEAD_BYTES = 1 << 18
_MAX_SURVEYED_RECORD_BYTES = 50_000
_WIDE_CHARSETS = (
    ("utf-32-le", re.compile(rb"\xff\xfe\0\0|(?:[^\0]\0\0\0){4}")),
    ("utf-32-be", re.compile(rb"\0\0\xfe\xff|(?:\0\0\0[^\0]){4}")),
    ("utf-16-le", re.compile(rb"\xff\xfe|(?:[^\0]\0){4}")),
    ("utf-16-be", re.compile(rb"\xfe\xff|(?:\0[^\0]){4}")),
)
_XML_DECLARATION = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.:-]{1,40})""")
_RECORD_END = re.compile(rb"\x1d|\n\r?\n|record>|</r>")


def split_stream(source: str, chunks: Iterator[bytes]) -> Iterator[RawRecord | Reject]:
    """Split one unpacked file of any format. A fault that ends the file is its last `Reject`."""
    head, last = b"", None
    try:
        head, chunks = peek(chunks, _HEAD_BYTES)
        if wide := _wide_charset(head):
            head, chunks = peek(_as_utf8(chunks, wide), _HEAD_BYTES)
        head = head.removeprefix(codecs.BOM_UTF8)
        format = _detect_format(head[:_HEAD_BYTES], chunks)
        declared = UTF8 if wide else _declared_charset(head)
        survey = _CharsetSurvey()
        chunks = survey.watch(chunks if format == "iso2709" else _normalise_line_ends(chunks))
        for number, span in enumerate(FILE_FORMATS[format].split(chunks), 1):
            last = RawRecord(
                source,
                number,
                span.offset,
                format,
                span.data,
                span.repairs,
                declared,
                *survey.found,
                span.envelope,
                span.notes,
                span.is_cut_short,
            )
            yield last.rejected(span.cause) if span.cause else last
        if last is None:
            raise RecordError("the file holds no MARC records")
    except RecordError as error:
        if last is None:
            yield Reject(source, 1, "byte 0", str(error), head[:SAMPLE_BYTES], is_cut_short=True)
        else:
            position = f"the end, after the record at {last.position}"
            yield Reject(source, last.number + 1, position, str(error), b"", is_cut_short=True)


def read_record(
    raw: RawRecord, encoding: str | None, option: str | None = ENCODING_FLAG
) -> ParsedRecord | Reject:
    """Parse and repair one record.

    `encoding` is the operator's choice for records whose character set cannot be detected. `option`
    is what the operator knows that choice as, for a reject's advice; None if there is no choice.
    """
    parsed = None
    # With a set named, a few bytes that are UTF-8 only by chance must be looked at more closely.
    if raw.format == "iso2709" and (not encoding or raw.data[9:10] == b"a"):
        parsed = iso2709.read_clean(raw.data)
    if parsed is None:
        try:
            parsed = repair(FILE_FORMATS[raw.format].parse(raw, encoding))
        except CharsetError as error:
            return raw.rejected(error.describe(option))
        except RecordError as error:
            return raw.rejected(str(error))
    if raw.repairs or raw.notes:
        parsed.repairs, parsed.notes = raw.repairs + parsed.repairs, raw.notes + parsed.notes
    return parsed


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
    output, written = OUTPUT_FORMATS[format], 0
    out.write(output.head)
    for stored in records:
        if cause := output.unfit(stored):
            on_unfit(stored, f"{cause}, so it was left out")
            continue
        if change := output.altered(stored):
            (on_altered or on_unfit)(stored, change)
        if written:
            out.write(output.between)
        out.write(output.write(stored))
        written += 1
    out.write(output.tail)
    return written


def decode_lines(data: bytes) -> list[str]:
    """The lines of a plain list, such as one of control numbers, in UTF-8, UTF-16 or UTF-32."""
    charset = _wide_charset(data) or UTF8
    return data.decode(charset, errors="replace").removeprefix("\ufeff").splitlines()


def _detect_format(head: bytes, chunks: Iterator[bytes]) -> str:
    signatures = [
        (rank, name, signature)
        for name, row in FILE_FORMATS.items()
        for rank, signature in row.signatures.items()
    ]
    for _, name, signature in sorted(signatures, key=itemgetter(0)):
        if signature.match(head):
            return name
    # Read past the head: if the stream failed this early, its error is the cause to give.
    next(chunks, None), next(chunks, None)
    if not head.strip():
        raise RecordError("the file is empty")
    *titles, last = (row.title for row in FILE_FORMATS.values())
    raise RecordError(f"not a known format: {', '.join(titles)} or {last}")


def _wide_charset(head: bytes) -> str | None:
    return next((name for name, signature in _WIDE_CHARSETS if signature.match(head)), None)


def _declared_charset(head: bytes) -> str | None:
    found = _XML_DECLARATION.match(head)
    try:
        return canonical_name(found[1].decode()) if found else None
    except UserError:
        return None


def _as_utf8(chunks: Iterable[bytes], charset: str) -> Iterator[bytes]:
    """Transcode a stream. A lone surrogate is passed on, so that only its own record suffers."""
    decoder = codecs.getincrementaldecoder(charset)("surrogatepass")
    try:
        for chunk in chunks:
            if text := decoder.decode(chunk):
                yield text.encode(errors="surrogatepass")
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        raise RecordError(f"the file is not {charset} throughout, or is cut short") from None


def _normalise_line_ends(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Text without a byte-order mark, and with LF for every kind of line end."""
    pending_cr, is_first = b"", True
    for chunk in chunks:
        text = pending_cr + (chunk.removeprefix(codecs.BOM_UTF8) if is_first else chunk)
        pending_cr, is_first = b"\r" if text.endswith(b"\r") else b"", False
        if b"\r" in text:
            text = re.sub(rb"\r\r?\n|\r", b"\n", text.removesuffix(pending_cr))
        yield text
    if pending_cr:
        yield b"\n"


class _CharsetSurvey:
    """Finds the prevailing character set, from the first chunk that is not all ASCII."""

    def __init__(self) -> None:
        self.found = FileCharset()

    def watch(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        is_done = False
        for chunk in chunks:
            if not is_done and not chunk.isascii():
                # The last record may end in the middle of a character.
                records = _RECORD_END.split(chunk)[:-1]
                self.found = survey_charset(
                    record for record in records if len(record) < _MAX_SURVEYED_RECORD_BYTES
                )
                is_done = True
            yield chunk
