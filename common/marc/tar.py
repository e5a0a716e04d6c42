"""Reads a tar from a stream, in the order in which its files are stored.

`tarfile` only parses the headers. Left to read a whole archive, it takes a damaged header or a
missing end for the end of the archive.
"""

import contextlib
import io
import re
import tarfile
from collections.abc import Iterator

from common.marc.stages import RecordError

# The mark of ustar, pax and GNU, or else the mode, owner and group of a header older than those.
SIGNATURE = re.compile(rb"(?s).{257}ustar(?:  )?\0|.{99}\0(?:[ 0-7]{6}[ 0-7\0][ \0]){3}")
# For a file's long name, or its pax attributes.
MAX_HEADER_BYTES = 64 << 10

_BLOCK = tarfile.BLOCKSIZE
_NOT_ZERO = re.compile(rb"[^\0]")
_HEADER_ERRORS = (StopIteration, tarfile.TarError, ValueError, IndexError, RecursionError)
_CUT_SHORT = "the tar file is cut short"


class TarReader(io.RawIOBase):
    """The files of a tar, or of several tars joined together."""

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = chunks
        self._chunk, self._at = b"", 0
        self._position = 0
        self._has_failed = False

    def files(self) -> Iterator[tuple[str, Iterator[bytes]]]:
        """Each regular file's name and chunks, which can be read until the next is asked for.

        Damage raises `RecordError` once: from the chunks if they are being read, or else from here.
        """
        while header := self._next_header():
            end = self._position
            # As in `tarfile`, links and folders have no data, whatever size they give.
            if not (header.isdir() or header.issym() or header.islnk() or header.isdev()):
                end += header.size + -header.size % _BLOCK
            if header.issparse():
                raise RecordError("the tar file holds a sparse file: unpack it first")
            if header.isfile():
                yield header.name, self._take(header.size)
            if self._has_failed:
                return
            for _ in self._take(end - self._position):
                pass

    def read(self, size: int = -1, /) -> bytes:
        """Exactly `size` bytes of a header, for `tarfile`."""
        if size > MAX_HEADER_BYTES:
            raise RecordError(f"a header in a tar file is limited to {MAX_HEADER_BYTES >> 10} KiB")
        return b"".join(self._take(size))

    def tell(self) -> int:
        return self._position

    def _next_header(self) -> tarfile.TarInfo | None:
        """None at the end, which a block of zeros must mark."""
        start = self._position
        if not self._skip_zeros():
            if self._position - start < _BLOCK:
                raise RecordError(_CUT_SHORT)
            return None
        start, header = self._position, None
        with contextlib.suppress(*_HEADER_ERRORS):
            header = next(iter(tarfile.TarFile(fileobj=self, encoding="utf-8", errors="replace")))
        if header is None or header.size < 0 or start % _BLOCK:
            raise RecordError(f"the tar file is damaged (no header at byte {start})")
        return header

    def _skip_zeros(self) -> bool:
        """Whether anything follows them."""
        while self._fill():
            found = _NOT_ZERO.search(self._chunk, self._at)
            self._advance((found.start() if found else len(self._chunk)) - self._at)
            if found:
                return True
        return False

    def _take(self, size: int) -> Iterator[bytes]:
        end = self._position + size
        try:
            while self._position < end:
                if not self._fill():
                    raise RecordError(_CUT_SHORT)
                data = self._chunk[self._at : self._at + end - self._position]
                self._advance(len(data))
                yield data
        except RecordError:
            self._has_failed = True
            raise

    def _fill(self) -> bool:
        """Whether there is more to read."""
        if self._at == len(self._chunk):
            self._chunk, self._at = next(self._chunks, b""), 0
        return bool(self._chunk)

    def _advance(self, count: int) -> None:
        self._at += count
        self._position += count
