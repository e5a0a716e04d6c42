"""How a process of the fleet begins, reloads and ends."""

import argparse
import faulthandler
import gc
import math
import os
import resource
import signal
import sys
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Self

from common.runtime import SUPERVISED
from common.runtime.cores import allow_choosing
from common.runtime.data_dir import DataDir
from common.runtime.heartbeat import Heartbeat
from common.runtime.logs import capture_uncaught, log_event, open_logs, reconfigure_logs
from common.runtime.settings.sections import Settings

if TYPE_CHECKING:
    import asyncio

OPEN_FILES = 65_536
FRAMES_PER_LEVEL = 8
OVERRUN_SECONDS = 5


class FleetProcess:
    def __init__(self, data_dir: DataDir, name: str, role: str) -> None:
        self.data_dir = data_dir
        self.name = name
        self.role = role
        self._beat: Heartbeat | None = None
        self._callbacks: list[Callable[[], object]] = []
        self._busy = False
        self._reload_due = False

    @property
    def settings(self) -> Settings:
        return self.data_dir.settings

    def ready(self) -> None:
        """Say that this process is serving."""
        # What exists by now lasts for good, and a request leaves few cycles behind.
        gc.freeze()
        gc.set_threshold(20_000, 20, 20)
        log_event("ready", pid=os.getpid())
        if self._beat:
            self._beat.ready = True
            self._beat.write()

    def on_reload(self, callback: Callable[[], object]) -> None:
        """Call back after SIGHUP, once `settings` is fresh. If it raises, that is only logged.

        Under `run_async` it runs on the event loop. Otherwise it runs on the main thread, but
        never inside `undisturbed()`.
        """
        self._callbacks.append(callback)

    def busy(self, seconds: float | None = None) -> Self:
        """For `with`, around one job. A reload waits for its end; past its time, it is a hang.

        Every job passes through here, which `contextmanager` would make measurably slower.
        """
        self._busy = True
        if self._beat:
            self._beat.allow((seconds or self._job_seconds()) + OVERRUN_SECONDS)
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_exception: object) -> None:
        if self._beat:
            self._beat.allow(math.inf)
        self._busy = False
        if self._reload_due:
            self.reload()

    def reload(self) -> None:
        self._reload_due = self._busy
        if self._busy:
            return
        with self.busy():
            for step in (self._take_settings, *self._callbacks):
                try:
                    step()
                except Exception as error:
                    log_event("reload_failed", "error", cause=str(error) or repr(error))
            log_event("reloaded")
            if self._beat:
                self._beat.reloads += 1
                self._beat.write()

    def _job_seconds(self) -> float:
        waiting = self.settings.store.writer_wait_seconds if self.role == "cat" else 0
        return self.settings.limits.search_seconds + waiting

    def _take_settings(self) -> None:
        self.data_dir.refresh()
        reconfigure_logs(self.data_dir)
        allow_deep_queries(self.settings)


_current: FleetProcess | None = None


def start_process(role: str) -> FleetProcess:
    """Set up `python -m services.ROLE --data DIR --name NAME`."""
    global _current
    parser = argparse.ArgumentParser(prog=f"python -m services.{role}")
    parser.add_argument("--data", type=Path, required=True, metavar="DIR")
    parser.add_argument("--name", default=role)
    arguments = parser.parse_args()
    supervised = SUPERVISED in os.environ

    os.umask(0o077)
    faulthandler.enable()
    capture_uncaught()
    data_dir = DataDir(arguments.data, as_served=supervised)
    if supervised:
        data_dir.semantics = (
            data_dir.served_semantics
        )  # those last checked, not any half-edited since
    data_dir.create()
    open_logs(data_dir, arguments.name)
    raise_open_files_limit()
    allow_choosing()
    allow_deep_queries(data_dir.settings)

    process = _current = FleetProcess(data_dir, arguments.name, role)
    process._beat = Heartbeat(data_dir, process.name)
    process._beat.start(data_dir.settings.fleet.shutdown_seconds if supervised else None)
    signal.signal(signal.SIGHUP, lambda _signal, _frame: process.reload())
    # `serve` starts processes with SIGHUP blocked, since until now it would have been fatal.
    signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGHUP})
    return process


def run_async(main: "Callable[[asyncio.Event], Awaitable[object]]") -> None:
    """Run `main(stopping)` on uvloop. SIGTERM or SIGINT sets the event, and `main` then returns."""
    import asyncio  # workers start sooner without these

    import uvloop

    async def run() -> None:
        loop = asyncio.get_running_loop()
        stopping = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, stopping.set)
        if _current and _current._beat:
            loop.add_signal_handler(signal.SIGHUP, _current.reload)
            _current._beat.through = loop.call_soon_threadsafe
        try:
            await main(stopping)
        finally:
            # Closing the loop would make it fatal again.
            signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})

    uvloop.run(run())


def raise_open_files_limit() -> None:
    """Every connection is an open file, and the usual soft limit is only 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = OPEN_FILES if hard == resource.RLIM_INFINITY else hard
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def allow_deep_queries(settings: Settings) -> None:
    depth = max(settings.limits.ber_depth, settings.limits.query_depth)
    sys.setrecursionlimit(1_000 + FRAMES_PER_LEVEL * depth)
