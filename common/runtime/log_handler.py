"""The `logging` handler for files that many processes share.

It has a module of its own because its library is slow to import, and most commands write no log.
"""

import logging
import os
from contextlib import suppress
from pathlib import Path

from concurrent_log_handler import ConcurrentRotatingFileHandler


class SharedFileHandler(ConcurrentRotatingFileHandler):
    """Appends to a private, rotated file, and drops any line that cannot be written.

    The library locks the file for every line, so one process that is suspended while logging would
    block all the others, including the watchdog that should replace it. A single `write` in append
    mode needs no lock, so this takes it only to rotate the file, or to reopen one that has gone.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, encoding="utf-8", umask=0o077)

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(Exception):
            if self._needs_new_file():
                super().emit(record)
            else:
                self.do_write(self.format(record))

    def do_write(self, msg: str) -> None:
        """Write unbuffered, so that a line is one system call even in a signal handler."""
        if self.stream is None or self.stream.closed:
            self.stream = self.do_open()
        os.write(self.stream.fileno(), f"{msg}\n".encode())

    def handleError(self, record: logging.LogRecord) -> None:
        """Say nothing, since a full disk would otherwise print a traceback for every search."""

    def _needs_new_file(self) -> bool:
        """Whether the open file is full or removed. One that another process rotated is full."""
        if self.stream is None or self.stream.closed:
            return False
        status = os.fstat(self.stream.fileno())
        return status.st_size >= self.maxBytes or not status.st_nlink
