"""Noticing a process that is there but does nothing."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import psutil

from amicus.fleet.supervisor import SupervisedProcess
from common.runtime.data_dir import DataDir
from common.runtime.heartbeat import read_heartbeat

TICK_SECONDS = 0.25
_SUSPENDED = (psutil.STATUS_STOPPED, psutil.STATUS_TRACING_STOP)
_WAITING_ITS_TURN = (psutil.STATUS_RUNNING, psutil.STATUS_DISK_SLEEP)


class ProcessSample(NamedTuple):
    beats: int | None  # None until it has begun to beat
    status: str
    cpu_seconds: float


@dataclass
class StallTimer:
    """How long a process has had the chance to beat, and has not.

    No clock is read. Time is the watchdog's own ticks, so a suspended machine adds none, and a
    process that is waiting for the processor is charged only with what it was given.
    """

    last: ProcessSample
    seconds: float = 0

    def tick(self, signs: ProcessSample) -> float:
        last, self.last = self.last, signs
        if signs.beats != last.beats:
            self.seconds = 0
        elif signs.status in _SUSPENDED:
            self.seconds += TICK_SECONDS
        elif signs.beats is None:
            pass  # still importing
        elif signs.status in _WAITING_ITS_TURN:
            self.seconds += min(TICK_SECONDS, signs.cpu_seconds - last.cpu_seconds)
        else:
            self.seconds += TICK_SECONDS
        return self.seconds


class Watchdog:
    def __init__(self, data_dir: DataDir) -> None:
        self.data_dir = data_dir
        self.all_healthy = True
        self._watched: dict[int, tuple[psutil.Process, StallTimer]] = {}

    def kill_hung(
        self, members: Iterable[SupervisedProcess], hang_seconds: float
    ) -> Iterator[SupervisedProcess]:
        """Call once a tick. It yields those that it has killed, which supervisord then restarts."""
        before, self._watched = self._watched, {}
        self.all_healthy = True
        for member in members:
            self.all_healthy &= member.state in ("RUNNING", "STOPPED")
            if member.pid is None:
                continue
            try:
                process, silence = before.get(member.pid) or _first_sight(member.pid)
                if silence.tick(self._signs(member, process, silence.last)) >= hang_seconds:
                    process.kill()
                    self.all_healthy = False
                    yield member
                else:
                    self._watched[member.pid] = process, silence
            except psutil.Error:
                self.all_healthy = False

    def _signs(
        self, member: SupervisedProcess, process: psutil.Process, last: ProcessSample
    ) -> ProcessSample:
        pulse = read_heartbeat(self.data_dir, member.name, process.pid)
        if pulse and pulse.beats != last.beats:
            return last._replace(beats=pulse.beats)
        with process.oneshot():
            status, used = process.status(), process.cpu_times()
        if status == psutil.STATUS_ZOMBIE:
            raise psutil.NoSuchProcess(process.pid)
        return ProcessSample(last.beats, status, used.user + used.system)


def _first_sight(pid: int) -> tuple[psutil.Process, StallTimer]:
    return psutil.Process(pid), StallTimer(ProcessSample(None, psutil.STATUS_RUNNING, 0))
