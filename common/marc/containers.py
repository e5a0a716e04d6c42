"""Opens archives and compressed files, to give each file inside as a stream of chunks."""

import re
import stat
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import PurePosixPath
from typing import IO, Protocol

from common.marc import tar
from common.marc.compression import compression_of, decompress
from common.marc.stages import RecordError

CHUNK_BYTES = 1 << 20
MAX_ARCHIVE_DEPTH = 3
# A zip is read from its end, so one in a pipe or in another archive goes to a temporary file.
MAX_SPOOLED_BYTES = 4 << 30

_SIGNATURE_BYTES = 512
# 7-Zip, RAR, LZ4, lzip and compress.
_OTHER_ARCHIVES = re.compile(rb"7z\xbc\xaf|Rar!\x1a|\x04\x22\x4d\x18|LZIP\x01|\x1f\x9d")
_UNPACK_FIRST = "only zip, tar, gzip, bzip2, xz and Zstandard are read: unpack this archive first"
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)

# A name, and the chunks of the file, which raise `RecordError` where it is damaged or cut short.
ArchiveMember = tuple[str, Iterator[bytes]]


class InputFile(Protocol):
    """What is needed of a file or a pipe, by this module and by `zipfile`."""

    def read(self, size: int = -1, /) -> bytes: ...
    def seek(self, offset: int, whence: int = 0, /) -> int: ...
    def tell(self) -> int: ...
    def seekable(self) -> bool: ...


def unpack(name: str, file: InputFile) -> Iterator[ArchiveMember]:
    """The files in an archive of any depth, or the file itself if it is not one.

    Each is to be read before the next is asked for. Damage that lies in none of them is given as
    one more file, under the archive's name.
    """
    return _unpack(
        name, _read_chunks(file), file if file.seekable() and not file.tell() else None, 0
    )


def is_system_file(path: str) -> bool:
    """Whether it is hidden, or is what an operating system leaves in folders and archives."""
    parts = PurePosixPath(path).parts
    return any(
        (part.startswith(".") and part != "..") or part in ("__MACOSX", "Thumbs.db", "desktop.ini")
        for part in parts
    )


def peek(chunks: Iterator[bytes], size: int) -> tuple[bytes, Iterator[bytes]]:
    """The first `size` bytes or more, if there are as many, and the stream from its start."""
    head = b""
    try:
        while len(head) < size:
            head += next(chunks)
    except StopIteration:
        pass
    except RecordError as error:
        chunks = _failing_stream(str(error))
    return head, chain([head] if head else [], chunks)


def _unpack(
    name: str, chunks: Iterator[bytes], file: InputFile | None, depth: int
) -> Iterator[ArchiveMember]:
    """`file` is the stream's own file, if a zip can be read from it in place."""
    head, chunks = peek(chunks, _SIGNATURE_BYTES)
    compression, is_zip = compression_of(head), head.startswith(_ZIP)
    if not (compression or is_zip or tar.SIGNATURE.match(head)):
        yield name, _failing_stream(_UNPACK_FIRST) if _OTHER_ARCHIVES.match(head) else chunks
    elif depth == MAX_ARCHIVE_DEPTH:
        yield name, _failing_stream(f"archives are nested more than {MAX_ARCHIVE_DEPTH} deep")
    elif compression:
        yield from _unpack(name, decompress(chunks, compression, CHUNK_BYTES), None, depth + 1)
    elif not is_zip:
        yield from _untar(name, chunks, depth + 1)
    elif file:
        yield from _unzip(name, file, depth + 1)
    else:
        with tempfile.TemporaryFile() as spool:
            try:
                _spool(chunks, spool)
            except RecordError as error:
                yield name, _failing_stream(str(error))
            else:
                yield from _unzip(name, spool, depth + 1)


def _spool(chunks: Iterable[bytes], spool: IO[bytes]) -> None:
    for chunk in chunks:
        if spool.tell() > MAX_SPOOLED_BYTES:
            raise RecordError(
                f"a zip that is not a file is limited to {MAX_SPOOLED_BYTES >> 30} GiB"
            )
        try:
            spool.write(chunk)
        except OSError as error:
            raise RecordError(f"the zip cannot be unpacked: {error.strerror}") from None


def _untar(name: str, chunks: Iterator[bytes], depth: int) -> Iterator[ArchiveMember]:
    is_empty = True
    try:
        for path, content in tar.TarReader(chunks).files():
            if not is_system_file(path):
                is_empty = False
                yield from _unpack(f"{name}/{path.removeprefix('./')}", content, None, depth)
    except RecordError as error:
        yield name, _failing_stream(str(error))
    else:
        if is_empty:
            yield name, _failing_stream("the tar file is empty")


def _unzip(name: str, file: InputFile, depth: int) -> Iterator[ArchiveMember]:
    try:
        archive = zipfile.ZipFile(file)
    except _ZIP_ERRORS as error:
        yield name, _failing_stream(f"the zip file is damaged or cut short ({error})")
        return
    entries = [
        entry
        for entry in archive.infolist()
        if not entry.filename.endswith("/")
        and not stat.S_ISLNK(entry.external_attr >> 16)
        and not is_system_file(entry.filename)
    ]
    if not entries:
        yield name, _failing_stream("the zip file is empty")
    for entry in sorted(entries, key=lambda entry: entry.filename):
        yield from _unpack(f"{name}/{entry.filename}", _read_entry(archive, entry), None, depth)


def _read_entry(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Iterator[bytes]:
    if entry.flag_bits & 1:
        raise RecordError("the file is locked with a password: unzip it first")
    # Python unpacks the other methods without a bound on memory.
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise RecordError("the file is zipped by a method other than deflate: unzip it first")
    try:
        with archive.open(entry) as file:
            yield from _read_chunks(file)
    except _ZIP_ERRORS as error:
        raise RecordError(f"the zip file is damaged ({error})") from None


def _read_chunks(file: InputFile) -> Iterator[bytes]:
    try:
        while chunk := file.read(CHUNK_BYTES):
            yield chunk
    except OSError as error:
        raise RecordError(f"the file cannot be read: {error.strerror or error}") from None


def _failing_stream(cause: str) -> Iterator[bytes]:
    """A stream that raises `RecordError` when it is first read."""
    yield from ()
    raise RecordError(cause)
