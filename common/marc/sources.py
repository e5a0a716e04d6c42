"""Cuts files, folders and standard input into pieces. This is cheap; `records` does the rest."""

import io
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, cast

from common.marc.charsets.codecs import canonical_name, encode_text
from common.marc.containers import is_clutter, unpack
from common.marc.formats import split_stream
from common.marc.stages import RawRecord, Reject
from common.model.errors import UserError

STANDARD_INPUT = "-"


def split_files(
    paths: Sequence[str], encoding: str | None, on_progress: Callable[[int], None] | None = None
) -> Iterator[RawRecord | Reject]:
    """Paths and the encoding are checked at once, before any piece is asked for.

    `on_progress` is told how many more bytes of the files on disk have been read.
    """
    _check(encoding)
    return _split(_files(paths), on_progress or (lambda count: None))


def split_bytes(data: bytes, name: str, encoding: str | None) -> Iterator[RawRecord | Reject]:
    _check(encoding)
    return _pieces(name, io.BytesIO(data))


def total_bytes(paths: Sequence[str]) -> int | None:
    """None if any of them is a pipe."""
    files = _files(paths)
    if STANDARD_INPUT in files or not all(Path(each).is_file() for each in files):
        return None
    return sum(Path(each).stat().st_size for each in files)


def _check(encoding: str | None) -> None:
    if encoding is None:
        return
    name = canonical_name(encoding)
    if not name.startswith(("utf-16", "utf-32")) and encode_text("0a", name) != b"0a":
        raise UserError(f"records in {encoding} cannot be read: it does not extend ASCII")


def _files(paths: Sequence[str]) -> list[str]:
    files = []
    for path in paths:
        files += _walk(path) if path != STANDARD_INPUT and os.path.isdir(path) else [path]  # noqa: PTH112
    for file in files:
        if file != STANDARD_INPUT and not os.access(file, os.R_OK):
            cause = "permission denied" if os.path.exists(file) else "no such file"  # noqa: PTH110
            raise UserError(f"cannot read {file}: {cause}")
    return files


def _walk(folder: str) -> list[str]:
    def refuse(error: OSError) -> None:
        raise UserError(f"cannot read {error.filename}: {error.strerror}")

    files, seen = [], set()
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        real = Path(parent).resolve()
        folders[:] = [] if real in seen else sorted(f for f in folders if not is_clutter(f))
        if real not in seen:
            files += [Path(parent, name) for name in names if not is_clutter(name)]
        seen.add(real)
    if not files:
        raise UserError(f"the folder {folder} has no files")
    return [str(file) for file in sorted(files) if file.is_file() or not file.exists()]


def _split(files: list[str], on_progress: Callable[[int], None]) -> Iterator[RawRecord | Reject]:
    for path in files:
        is_piped = path == STANDARD_INPUT
        name = "standard input" if is_piped else os.fsencode(path).decode(errors="replace")
        try:
            file = sys.stdin.buffer if is_piped else Path(path).open("rb")  # noqa: SIM115
        except OSError as error:
            yield Reject(name, 1, "byte 0", f"the file cannot be read: {error.strerror}", b"")
            continue
        try:
            counted = _ProgressReader(file, on_progress)
            yield from _pieces(name, cast(IO[bytes], counted))
            counted.finish()
        finally:
            if not is_piped:
                file.close()


def _pieces(name: str, file: IO[bytes]) -> Iterator[RawRecord | Reject]:
    for source, chunks in unpack(name, file):
        yield from split_stream(source, chunks)


class _ProgressReader:
    """A file that reports its bytes as they are read, adding up to its size exactly."""

    def __init__(self, file: IO[bytes], on_progress: Callable[[int], None]) -> None:
        self._file, self._on_progress = file, on_progress
        self.seek, self.tell, self.seekable = file.seek, file.tell, file.seekable
        self._left: int | None = None
        if file.seekable():
            start = file.tell()
            self._left = file.seek(0, os.SEEK_END) - file.seek(start)

    def read(self, size: int = -1) -> bytes:
        data = self._file.read(size)
        self._report(len(data))
        return data

    def finish(self) -> None:
        self._report(self._left or 0)

    def _report(self, count: int) -> None:
        if self._left is not None:
            count = min(count, self._left)
            self._left -= count
        if count:
            self._on_progress(count)
