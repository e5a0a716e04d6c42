"""The liveness beat: a small file that each process rewrites, and `amicus serve` watches."""

import math
import os
import signal
import struct
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from common.runtime.data_dir import DataDir

INTERVAL_SECONDS = 0.25
_LAYOUT = struct.Struct("<qq?q")


class HeartbeatState(NamedTuple):
    pid: int
    beats: int
    ready: bool
    reloads: int


def read_heartbeat(data_dir: DataDir, name: str, pid: int) -> HeartbeatState | None:
    """The latest beat of this run of a process, if it has begun to beat."""
    try:
        pulse = HeartbeatState(*_LAYOUT.unpack((data_dir.run / f"{name}.beat").read_bytes()))
    except (OSError, struct.error):
        return None
    return pulse if pulse.pid == pid else None


class Heartbeat:
    def __init__(self, data_dir: DataDir, name: str) -> None:
        self.ready = False
        self.reloads = 0
        # An event loop sets this to its own scheduler, so that a stuck loop stops the beat.
        self.through: Callable[[Callable[[], None]], object] = lambda write: write()
        self._elapsed = 0.0  # counted, not read from a clock, so that a suspend adds nothing
        self._limit = math.inf
        self._beats = 0
        self._fd = os.open(data_dir.run / f"{name}.beat", os.O_WRONLY | os.O_CREAT, 0o600)

    def start(self, orphan_seconds: float | None) -> None:
        """Beat from now on. Given `orphan_seconds`, outlive the parent by at most that long."""
        self.write()
        arguments = (os.getppid(), orphan_seconds)
        threading.Thread(target=self._run, args=arguments, name="beat", daemon=True).start()

    def allow(self, seconds: float) -> None:
        """Stop beating after this long, unless told otherwise by then."""
        self._limit = self._elapsed + seconds

    def write(self) -> None:
        self._beats += 1
        with suppress(OSError):
            os.pwrite(self._fd, _LAYOUT.pack(os.getpid(), self._beats, self.ready, self.reloads), 0)

    def _run(self, parent: int, orphan_seconds: float | None) -> None:
        signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        while orphan_seconds is None or os.getppid() == parent:
            time.sleep(INTERVAL_SECONDS)
            self._elapsed += INTERVAL_SECONDS
            try:
                if self._elapsed < self._limit:
                    self.through(self.write)
            except RuntimeError:  # the loop has closed, and the process is on its way out
                self.write()
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(orphan_seconds)
        os.kill(os.getpid(), signal.SIGKILL)
