"""Decompresses gzip, bzip2, xz and Zstandard, a chunk at a time.

The libraries' own file readers are not used, since they pass over a file's damaged tail (bzip2
and xz) or its missing end (Zstandard) in silence.
"""

import bz2
import lzma
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple, Protocol

import zstandard

from common.marc.stages import RecordError

# What a file may ask for as its window. `xz -9` needs 65 MiB, and `zstd --ultra -22` 128 MiB.
MAX_WINDOW_BYTES = 256 << 20
# Four bytes of Zstandard can stand for 128 KiB, so this many give at most 16 MiB.
_ZSTANDARD_STEP = 512
_PADDING = b"\x00\r\n"
_ERRORS = (zlib.error, OSError, lzma.LZMAError, zstandard.ZstdError)


class Decompressor(Protocol):
    """The interface of `bz2.BZ2Decompressor`, which reads one stream of a file."""

    @property
    def eof(self) -> bool: ...
    @property
    def needs_input(self) -> bool: ...
    @property
    def unused_data(self) -> bytes: ...
    def decompress(self, data: bytes, max_length: int, /) -> bytes: ...


class _GzipDecompressor:
    def __init__(self) -> None:
        self._inflater = zlib.decompressobj(16 + zlib.MAX_WBITS)
        self.eof, self.needs_input, self.unused_data = False, True, b""

    def decompress(self, data: bytes, max_length: int, /) -> bytes:
        output = self._inflater.decompress(self._inflater.unconsumed_tail + data, max_length)
        self.eof, self.unused_data = self._inflater.eof, self._inflater.unused_data
        self.needs_input = len(output) < max_length
        return output


class _ZstandardDecompressor:
    """The library cannot limit its output, so it is given little input at a time."""

    def __init__(self) -> None:
        self._frame = zstandard.ZstdDecompressor(max_window_size=MAX_WINDOW_BYTES).decompressobj()
        self._input = memoryview(b"")
        self.eof, self.needs_input, self.unused_data = False, True, b""

    def decompress(self, data: bytes, max_length: int, /) -> bytes:
        rest, output = self._input or memoryview(data), bytearray()
        while rest and len(output) < max_length and not self._frame.eof:
            output += self._frame.decompress(rest[:_ZSTANDARD_STEP])
            rest = rest[_ZSTANDARD_STEP:]
        self._input, self.eof, self.needs_input = rest, self._frame.eof, not rest
        if self.eof:
            self.unused_data = self._frame.unused_data + rest
        return bytes(output)


class Compression(NamedTuple):
    """A kind of compressed file, and the first bytes by which it is known."""

    name: str
    signature: re.Pattern[bytes]
    new_decompressor: Callable[[], Decompressor]


_COMPRESSIONS = (
    Compression("gzip", re.compile(rb"\x1f\x8b\x08"), _GzipDecompressor),
    Compression("bzip2", re.compile(rb"BZh[1-9]"), bz2.BZ2Decompressor),
    Compression(
        "xz",
        re.compile(rb"\xfd7zXZ"),
        partial(lzma.LZMADecompressor, lzma.FORMAT_XZ, MAX_WINDOW_BYTES),
    ),
    # The second signature is that of a skippable frame, with which pzstd starts.
    Compression(
        "Zstandard",
        re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18"),
        _ZstandardDecompressor,
    ),
)


def compression_of(head: bytes) -> Compression | None:
    """The compression of a file that starts with these bytes, if it has one."""
    return next((each for each in _COMPRESSIONS if each.signature.match(head)), None)


def decompress(chunks: Iterable[bytes], compression: Compression, size: int) -> Iterator[bytes]:
    """All the streams of a file, in chunks of about `size` bytes or fewer.

    Raises `RecordError` where the file is damaged or cut short.
    """
    stream = compression.new_decompressor()
    for chunk in chunks:
        while chunk or not (stream.eof or stream.needs_input):
            if stream.eof:
                if not (chunk := chunk.lstrip(_PADDING)):
                    break
                stream = compression.new_decompressor()
            try:
                data = stream.decompress(chunk, size)
            except _ERRORS as error:
                raise RecordError(f"the {compression.name} data is damaged ({error})") from None
            chunk = stream.unused_data if stream.eof else b""
            if data:
                yield data
    if not stream.eof:
        raise RecordError(f"the {compression.name} file is cut short")
