"""Structured logs: one JSON object a line, in rotated files that the whole fleet shares."""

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
from common.runtime.settings.sections import LoggingSettings

MAIN_LOG = "amicus.log"
SEARCH_LOG = "search.log"
SLOW_SEARCH_LOG = "slow-search.log"
LOG_OF_EVENT = {"search": SEARCH_LOG, "slow_search": SLOW_SEARCH_LOG}  # all others: `MAIN_LOG`
LEVELS = {
    "debug": logging.DEBUG,
    "info": logging.INFO,
    "warning": logging.WARNING,
    "error": logging.ERROR,
}
READ_BLOCK_BYTES = 65_536

# JSON leaves these unescaped, but some readers break lines at them and terminals obey them.
_UNSAFE_CHARACTERS = re.compile("[\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]")
_ENCODING_ERRORS = (ValueError, TypeError, OverflowError, RecursionError)
_encode = msgspec.json.Encoder(enc_hook=str).encode


class _ProcessLogs:
    """This process's logger and handler for each log file."""

    def __init__(self, folder: Path, process: str) -> None:
        from common.runtime.log_handler import SharedFileHandler

        files = (MAIN_LOG, SEARCH_LOG, SLOW_SEARCH_LOG)
        self.process = process
        self.loggers = {file: logging.getLogger(f"amicus.{Path(file).stem}") for file in files}
        self._handlers = {file: SharedFileHandler(folder / file) for file in files}
        for file, handler in self._handlers.items():
            handler.setFormatter(_JsonFormatter())
            self.loggers[file].addHandler(handler)
            self.loggers[file].propagate = False

    def configure(self, settings: LoggingSettings) -> None:
        self.loggers[MAIN_LOG].setLevel(LEVELS[settings.level])
        self.loggers[SEARCH_LOG].setLevel(logging.DEBUG if settings.searches else logging.CRITICAL)
        self.loggers[SLOW_SEARCH_LOG].setLevel(logging.DEBUG)
        for handler in self._handlers.values():
            handler.maxBytes = settings.file_megabytes * 2**20
            handler.backupCount = settings.files_kept

    def close(self) -> None:
        for file, handler in self._handlers.items():
            self.loggers[file].removeHandler(handler)
            handler.close()


_logs: _ProcessLogs | None = None


def log_event(name: str, /, level: str = "info", **fields: object) -> None:
    """Write one line. It never raises, and does nothing until `open_logs` has been called."""
    logs = _logs
    if logs is None:
        return
    logger = logs.loggers[LOG_OF_EVENT.get(name, MAIN_LOG)]
    severity = LEVELS.get(level, logging.ERROR)  # a library may have levels of its own
    if logger.isEnabledFor(severity):
        head = {"time": datetime.now(UTC), "level": level, "process": logs.process, "event": name}
        # The head comes first in the line, and no field can replace it.
        logger.log(severity, head | fields | head)


def open_logs(data_dir: DataDir, process: str) -> None:
    """Send this process's events to the data directory's logs, under this name."""
    global _logs
    close_logs()
    logs = _ProcessLogs(data_dir.logs, process)
    logs.configure(data_dir.settings.logging)
    _logs = logs


def reconfigure_logs(data_dir: DataDir) -> None:
    """Apply the current `[logging]` settings to the open logs."""
    if _logs is not None:
        _logs.configure(data_dir.settings.logging)


def close_logs() -> None:
    global _logs
    logs, _logs = _logs, None
    if logs is not None:
        logs.close()


class _JsonFormatter(logging.Formatter):
    """Formats a record whose message is a dict as one line of JSON that is safe to display."""

    def format(self, record: logging.LogRecord) -> str:
        assert isinstance(record.msg, dict)
        try:
            line = _encode(record.msg).decode()
        except _ENCODING_ERRORS:  # such as a lone surrogate
            line = "{" + ",".join(starmap(_encode_field, record.msg.items())) + "}"
        return _UNSAFE_CHARACTERS.sub(lambda found: f"\\u{ord(found[0]):04x}", line)


def _encode_field(key: str, value: object) -> str:
    """A value that cannot be encoded is replaced by its type's name."""
    try:
        text = json.dumps(msgspec.to_builtins(value, enc_hook=str))
    except _ENCODING_ERRORS:
        text = f'"<{type(value).__name__}>"'
    return f"{json.dumps(key)}:{text}"


def capture_uncaught() -> None:
    """Log uncaught exceptions, and libraries' warnings and log records, as events."""
    logging.basicConfig(handlers=[_LibraryEventHandler()], format="%(message)s", force=True)
    logging.captureWarnings(True)
    sys.excepthook = _log_uncaught
    threading.excepthook = lambda failure: _log_uncaught(
        failure.exc_type, failure.exc_value, failure.exc_traceback
    )


class _LibraryEventHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        level = record.levelname.lower().replace("critical", "error")
        log_event("library", level, logger=record.name, message=self.format(record))


def _log_uncaught(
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


def read_log(data_dir: DataDir, file: str = MAIN_LOG) -> Iterator[dict[str, Any]]:
    """A log's entries, newest first."""
    for line in lines_newest_first(data_dir.logs / file):
        with suppress(ValueError):  # cut short by a crash or a full disk
            yield json.loads(line)


def read_searches(data_dir: DataDir) -> Iterator[dict[str, Any]]:
    """The search log's entries, newest first."""
    return read_log(data_dir, SEARCH_LOG)


def lines_newest_first(path: Path) -> Iterator[bytes]:
    """The lines of a file and then of its rotated copies, read lazily from the end."""
    yield from _read_backwards(path)
    number = 1
    while (rotated := path.with_name(f"{path.name}.{number}")).exists():
        yield from _read_backwards(rotated)
        number += 1


def _read_backwards(path: Path) -> Iterator[bytes]:
    with suppress(FileNotFoundError), path.open("rb") as file:
        end = file.seek(0, os.SEEK_END)
        partial = b""
        while end:
            start = file.seek(max(0, end - READ_BLOCK_BYTES))
            partial, *lines = (file.read(end - start) + partial).split(b"\n")
            yield from filter(None, reversed(lines))
            end = start
        if partial:
            yield partial
