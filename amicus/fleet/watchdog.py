"""Detecting and killing processes that are alive but hung."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import psutil

from amicus.fleet.supervisor import SupervisedProcess
from common.runtime.data_dir import DataDir
from common.runtime.heartbeat import read_heartbeat

TICK_SECONDS = 0.25
_SUSPENDED = (psutil.STATUS_STOPPED, psutil.STATUS_TRACING_STOP)
_RUNNABLE_OR_IN_IO = (psutil.STATUS_RUNNING, psutil.STATUS_DISK_SLEEP)


class ProcessSample(NamedTuple):
    """What the watchdog sees of a process at one tick."""

    beats: int | None  # None until it has begun to beat
    status: str
    cpu_seconds: float


@dataclass
class StallTimer:
    """How long a process has been able to write a heartbeat, and has not.

    It counts the watchdog's ticks and reads no clock, so a suspended machine adds no time. A
    process that is waiting for a core or the disk is charged only with the CPU time that it used.
    """

    last: ProcessSample
    seconds: float = 0

    def tick(self, sample: ProcessSample) -> float:
        """Take the next sample, and return the seconds stalled so far."""
        last, self.last = self.last, sample
        if sample.beats != last.beats:
            self.seconds = 0
        elif sample.status in _SUSPENDED:
            self.seconds += TICK_SECONDS
        elif sample.beats is None:
            pass  # still importing
        elif sample.status in _RUNNABLE_OR_IN_IO:
            self.seconds += min(TICK_SECONDS, sample.cpu_seconds - last.cpu_seconds)
        else:
            self.seconds += TICK_SECONDS
        return self.seconds


class Watchdog:
    """Times each process's stall. `all_healthy` says whether the last tick found nothing amiss."""

    def __init__(self, data_dir: DataDir) -> None:
        self.data_dir = data_dir
        self.all_healthy = True
        self._watched: dict[int, tuple[psutil.Process, StallTimer]] = {}

    def kill_hung(
        self, processes: Iterable[SupervisedProcess], hang_seconds: float
    ) -> Iterator[SupervisedProcess]:
        """Call once a tick. Yields those that it has killed, which supervisord then restarts."""
        previous, self._watched = self._watched, {}
        self.all_healthy = True
        for supervised in processes:
            self.all_healthy &= supervised.state in ("RUNNING", "STOPPED")
            if supervised.pid is None:
                continue
            try:
                process, timer = previous.get(supervised.pid) or _start_watching(supervised.pid)
                if timer.tick(self._sample(supervised, process, timer.last)) >= hang_seconds:
                    process.kill()
                    self.all_healthy = False
                    yield supervised
                else:
                    self._watched[supervised.pid] = process, timer
            except psutil.Error:
                self.all_healthy = False

    def _sample(
        self, supervised: SupervisedProcess, process: psutil.Process, last: ProcessSample
    ) -> ProcessSample:
        heartbeat = read_heartbeat(self.data_dir, supervised.name, process.pid)
        if heartbeat and heartbeat.beats != last.beats:
            return last._replace(beats=heartbeat.beats)
        with process.oneshot():
            status, cpu = process.status(), process.cpu_times()
        if status == psutil.STATUS_ZOMBIE:
            raise psutil.NoSuchProcess(process.pid)
        return ProcessSample(last.beats, status, cpu.user + cpu.system)


def _start_watching(pid: int) -> tuple[psutil.Process, StallTimer]:
    return psutil.Process(pid), StallTimer(ProcessSample(None, psutil.STATUS_RUNNING, 0))
