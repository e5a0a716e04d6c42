"""Structured logs: one JSON object a line, in rotated files that the whole fleet shares."""

import fcntl
import json
import logging
import os
import re
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from itertools import starmap
from pathlib import Path
from types import TracebackType
from typing import Any

import msgspec

from common.model.errors import UserError
from common.runtime.data_dir import DataDir

BLOCK = 65_536


class LogFile:
    """Each line is one `write` in append mode, so writers need a lock only to rotate."""

    def __init__(self, path: Path, max_bytes: int, backups: int) -> None:
        self.path = path
        self.max_bytes = max_bytes
        self.backups = backups
        self._fd: int | None = None

    def append(self, line: bytes) -> None:
        try:
            if self._fd is None:
                self._fd = self._open()
            elif self._is_spent(self._fd):
                self._rotate(self._fd)
            os.write(self._fd, line)
        except OSError:
            pass  # a full disk must not fail the search that is being logged

    def close(self) -> None:
        if self._fd is not None:
            os.close(self._fd)
            self._fd = None

    def _open(self) -> int:
        return os.open(self.path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)

    def _is_spent(self, fd: int) -> bool:
        facts = os.fstat(fd)
        return facts.st_size >= self.max_bytes or not facts.st_nlink

    def _rotate(self, fd: int) -> None:
        fcntl.flock(fd, fcntl.LOCK_EX)
        try:
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(fd), self.path.stat()):  # else another got here first
                    self._shift()
        finally:
            fcntl.flock(fd, fcntl.LOCK_UN)
        fresh = self._open()
        os.dup2(fresh, fd, inheritable=False)  # other threads hold the old number
        os.close(fresh)

    def _shift(self) -> None:
        for age in range(self.backups, 0, -1):
            with suppress(FileNotFoundError):
                _aged(self.path, age - 1).replace(_aged(self.path, age))


def lines_newest_first(path: Path) -> Iterator[bytes]:
    """The lines of a log and of its rotated files, read only as far back as they are wanted."""
    yield from _backwards(path)
    age = 1
    while (older := _aged(path, age)).exists():
        yield from _backwards(older)
        age += 1


def _aged(path: Path, age: int) -> Path:
    return path.with_name(f"{path.name}.{age}") if age else path


def _backwards(path: Path) -> Iterator[bytes]:
    with suppress(FileNotFoundError), path.open("rb") as file:
        end = file.seek(0, os.SEEK_END)
        partial = b""
        while end:
            start = file.seek(max(0, end - BLOCK))
            partial, *lines = (file.read(end - start) + partial).split(b"\n")
            yield from filter(None, reversed(lines))
            end = start
        if partial:
            yield partial


MAIN_LOG = "amicus.log"
OWN_LOGS = {"search": "search.log", "slow_search": "slow-search.log"}
LEVELS = {"debug": 10, "info": 20, "warning": 30, "error": 40}

# JSON leaves these alone, but some readers break lines at them and terminals obey them.
_UNSAFE = re.compile("[\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]")
_encode = msgspec.json.Encoder(enc_hook=str).encode


class _Logs:
    def __init__(self, data_dir: DataDir, process: str) -> None:
        self.process = process
        self.main = LogFile(data_dir.logs / MAIN_LOG, 0, 0)
        self.own = {name: LogFile(data_dir.logs / file, 0, 0) for name, file in OWN_LOGS.items()}
        self.files = [self.main, *self.own.values()]
        self.adjust(data_dir)

    def adjust(self, data_dir: DataDir) -> None:
        settings = data_dir.settings.logging
        self.threshold = LEVELS[settings.level]
        self.off = () if settings.searches else ("search",)
        for file in self.files:
            file.max_bytes = settings.file_megabytes << 20
            file.backups = settings.files_kept


_logs: _Logs | None = None


def log_event(name: str, /, level: str = "info", **fields: object) -> None:
    """Write one line. It never raises, and does nothing until `open_logs` has been called."""
    logs = _logs
    if logs is None or name in logs.off:
        return
    file = logs.own.get(name)
    if file is None:
        if LEVELS.get(level, logs.threshold) < logs.threshold:
            return
        file = logs.main
    head = {"time": datetime.now(UTC), "level": level, "process": logs.process, "event": name}
    file.append(_line({**head, **fields, **head}))


def read_searches(data_dir: DataDir) -> Iterator[dict[str, Any]]:
    """The search log's entries, newest first."""
    return read_log(data_dir, OWN_LOGS["search"])


def read_log(data_dir: DataDir, file: str = MAIN_LOG) -> Iterator[dict[str, Any]]:
    for line in lines_newest_first(data_dir.logs / file):
        with suppress(ValueError):  # cut short by a crash or a full disk
            yield json.loads(line)


def open_logs(data_dir: DataDir, process: str) -> None:
    """Send this process's events to the data directory."""
    global _logs
    close_logs()
    _logs = _Logs(data_dir, process)


def reconfigure_logs(data_dir: DataDir) -> None:
    """Take the current logging settings."""
    if _logs is not None:
        _logs.adjust(data_dir)


def close_logs() -> None:
    global _logs
    logs, _logs = _logs, None
    for file in logs.files if logs else ():
        file.close()


def capture_uncaught() -> None:
    """Make events of uncaught exceptions, and of libraries' warnings."""
    logging.basicConfig(handlers=[_Forwarder()], format="%(message)s", force=True)
    logging.captureWarnings(True)
    sys.excepthook = _uncaught
    threading.excepthook = lambda it: _uncaught(it.exc_type, it.exc_value, it.exc_traceback)


def _line(entry: dict[str, object]) -> bytes:
    try:
        line = _encode(entry)
    except (ValueError, TypeError, OverflowError, RecursionError):  # such as a lone surrogate
        line = ("{" + ",".join(starmap(_member, entry.items())) + "}").encode()
    if not line.isascii() or b"\x7f" in line:
        line = _UNSAFE.sub(lambda found: f"\\u{ord(found[0]):04x}", line.decode()).encode()
    return line + b"\n"


def _member(key: str, value: object) -> str:
    try:
        text = json.dumps(msgspec.to_builtins(value, enc_hook=str))
    except (ValueError, TypeError, OverflowError, RecursionError):
        text = f'"<{type(value).__name__}>"'
    return f"{json.dumps(key)}:{text}"


class _Forwarder(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        level = record.levelname.lower().replace("critical", "error")
        log_event("library", level, logger=record.name, message=self.format(record))


def _uncaught(
    kind: type[BaseException], error: BaseException | None, trace: TracebackType | None
) -> None:
    if isinstance(error, UserError):
        cause = str(error)
        log_event("failed", "error", cause=cause)
    else:
        cause = f"{kind.__name__}: {error}"
        details = "".join(traceback.format_exception(kind, error, trace))
        log_event("crashed", "error", cause=cause, traceback=details)
    # The last line of a process's output is what `amicus serve` shows when it cannot start.
    print(" ".join(cause.split()), file=sys.stderr, flush=True)
