"""The heartbeat: a small file that each process keeps rewriting, and `amicus serve` watches."""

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
    """The contents of a heartbeat file."""

    pid: int
    beats: int
    ready: bool
    reloads: int


def read_heartbeat(data_dir: DataDir, name: str, pid: int) -> HeartbeatState | None:
    """The latest heartbeat of the process with this name and pid, or None before its first."""
    try:
        state = HeartbeatState(*_LAYOUT.unpack((data_dir.run / f"{name}.beat").read_bytes()))
    except (OSError, struct.error):
        return None
    return state if state.pid == pid else None


class Heartbeat:
    """Writes this process's heartbeat file from a background thread."""

    def __init__(self, data_dir: DataDir, name: str) -> None:
        self.ready = False
        self.reloads = 0
        # An event loop sets this to its own scheduler, so that a blocked loop stops the heartbeat.
        self.schedule: Callable[[Callable[[], None]], object] = lambda write: write()
        self._elapsed = 0.0  # counted, not read from a clock, so that a suspend adds nothing
        self._stop_at = math.inf
        self._beats = 0
        self._fd = os.open(data_dir.run / f"{name}.beat", os.O_WRONLY | os.O_CREAT, 0o600)

    def start(self, orphan_seconds: float | None) -> None:
        """Beat from now on. Given `orphan_seconds`, outlive the parent by at most that long."""
        self.write()
        arguments = (os.getppid(), orphan_seconds)
        threading.Thread(target=self._run, args=arguments, name="heartbeat", daemon=True).start()

    def stop_after(self, seconds: float) -> None:
        """Stop beating after this long, unless this is called again meanwhile."""
        self._stop_at = self._elapsed + seconds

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
                if self._elapsed < self._stop_at:
                    self.schedule(self.write)
            except RuntimeError:  # the loop has closed, and the process is on its way out
                self.write()
        # The parent has died.
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(orphan_seconds)
        os.kill(os.getpid(), signal.SIGKILL)
