"""Splits files, folders and standard input into raw records.

This is cheap. The costly step, `formats.read_record`, can then run in other processes.
"""

import io
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from common.marc.charsets.codecs import canonical_name, encode_text
from common.marc.containers import InputFile, is_system_file, unpack
from common.marc.formats import split_stream
from common.marc.stages import RawRecord, Reject
from common.model.errors import UserError

STANDARD_INPUT = "-"


def split_files(
    paths: Sequence[str], encoding: str | None, on_progress: Callable[[int], None] | None = None
) -> Iterator[RawRecord | Reject]:
    """The records of all the paths, in order.

    A bad path or encoding raises `UserError` at once, before any record is asked for. `on_progress`
    is called with how many more bytes of the files on disk have been read.
    """
    _check_encoding(encoding)
    return _split_paths(_list_files(paths), on_progress or (lambda count: None))


def split_bytes(data: bytes, name: str, encoding: str | None) -> Iterator[RawRecord | Reject]:
    """As `split_files`, for a file that is in memory."""
    _check_encoding(encoding)
    return _split_file(name, io.BytesIO(data))


def total_bytes(paths: Sequence[str]) -> int | None:
    """The size on disk of all the files, or None if any of them is a pipe."""
    files = _list_files(paths)
    if STANDARD_INPUT in files or not all(Path(file).is_file() for file in files):
        return None
    return sum(Path(file).stat().st_size for file in files)


def _check_encoding(encoding: str | None) -> None:
    if encoding is None:
        return
    name = canonical_name(encoding)
    if not name.startswith(("utf-16", "utf-32")) and encode_text("0a", name) != b"0a":
        raise UserError(f"records in {encoding} cannot be read: it does not extend ASCII")


def _list_files(paths: Sequence[str]) -> list[str]:
    files = []
    for path in paths:
        files += _walk(path) if path != STANDARD_INPUT and os.path.isdir(path) else [path]  # noqa: PTH112
    for file in files:
        if file != STANDARD_INPUT and not os.access(file, os.R_OK):
            cause = "permission denied" if os.path.exists(file) else "no such file"  # noqa: PTH110
            raise UserError(f"cannot read {file}: {cause}")
    return files


def _walk(folder: str) -> list[str]:
    """The files under a folder, by name. Links are followed, but no folder is entered twice."""

    def refuse(error: OSError) -> None:
        raise UserError(f"cannot read {error.filename}: {error.strerror}")

    files, seen = [], set()
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        real = Path(parent).resolve()
        folders[:] = [] if real in seen else sorted(f for f in folders if not is_system_file(f))
        if real not in seen:
            files += [Path(parent, name) for name in names if not is_system_file(name)]
        seen.add(real)
    if not files:
        raise UserError(f"the folder {folder} has no files")
    return [str(file) for file in sorted(files) if file.is_file() or not file.exists()]


def _split_paths(
    files: list[str], on_progress: Callable[[int], None]
) -> Iterator[RawRecord | Reject]:
    for path in files:
        is_piped = path == STANDARD_INPUT
        name = "standard input" if is_piped else os.fsencode(path).decode(errors="replace")
        try:
            file = sys.stdin.buffer if is_piped else Path(path).open("rb")  # noqa: SIM115
        except OSError as error:
            cause = f"the file cannot be read: {error.strerror}"
            yield Reject(name, 1, "byte 0", cause, b"", is_cut_short=True)
            continue
        try:
            reader = _ProgressReader(file, on_progress)
            yield from _split_file(name, reader)
            reader.finish()
        finally:
            if not is_piped:
                file.close()


def _split_file(name: str, file: InputFile) -> Iterator[RawRecord | Reject]:
    for source, chunks in unpack(name, file):
        yield from split_stream(source, chunks)


class _ProgressReader:
    """A file that reports its bytes as they are read, adding up to its size exactly."""

    def __init__(self, file: InputFile, on_progress: Callable[[int], None]) -> None:
        self._file, self._on_progress = file, on_progress
        self._remaining: int | None = None
        if file.seekable():
            start = file.tell()
            self._remaining = file.seek(0, os.SEEK_END) - file.seek(start)

    def read(self, size: int = -1) -> bytes:
        data = self._file.read(size)
        self._report(len(data))
        return data

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def tell(self) -> int:
        return self._file.tell()

    def seekable(self) -> bool:
        return self._file.seekable()

    def finish(self) -> None:
        """Report the bytes that were never read."""
        self._report(self._remaining or 0)

    def _report(self, count: int) -> None:
        if self._remaining is not None:
            count = min(count, self._remaining)
            self._remaining -= count
        if count:
            self._on_progress(count)
