import psutil
import pytest

from amicus.fleet.watchdog import TICK_SECONDS, ProcessSample, StallTimer

TICKS = 40


def stalled_seconds(sample_at):
    timer = StallTimer(sample_at(0))
    return [timer.tick(sample_at(tick + 1)) for tick in range(TICKS)][-1]


@pytest.mark.parametrize(
    "sample_at",
    [
        lambda _: ProcessSample(7, psutil.STATUS_STOPPED, 1),
        lambda _: ProcessSample(None, psutil.STATUS_STOPPED, 0),
        lambda _: ProcessSample(7, psutil.STATUS_SLEEPING, 1),
        lambda tick: ProcessSample(7, psutil.STATUS_RUNNING, tick),
    ],
    ids=["suspended", "suspended while starting", "deadlocked", "spinning"],
)
def test_a_stall_is_timed_in_a_process_that_could_beat_and_does_not(sample_at):
    assert stalled_seconds(sample_at) == TICKS * TICK_SECONDS


@pytest.mark.parametrize(
    "sample_at",
    [
        lambda tick: ProcessSample(tick // 4, psutil.STATUS_SLEEPING, 1),
        lambda tick: ProcessSample(None, psutil.STATUS_RUNNING, tick),
        lambda _: ProcessSample(7, psutil.STATUS_RUNNING, 1),
        lambda _: ProcessSample(7, psutil.STATUS_DISK_SLEEP, 1),
    ],
    ids=["beating slowly", "importing", "starved of the processor", "waiting for the disk"],
)
def test_a_loaded_machine_raises_no_alarm(sample_at):
    assert stalled_seconds(sample_at) == 0
