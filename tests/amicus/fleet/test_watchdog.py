import psutil
import pytest

from amicus.fleet.watchdog import TICK_SECONDS, ProcessSample, StallTimer

TICKS = 40


def silence_after(signs):
    silence = StallTimer(signs(0))
    return [silence.tick(signs(tick + 1)) for tick in range(TICKS)][-1]


@pytest.mark.parametrize(
    "signs",
    [
        lambda _: ProcessSample(7, psutil.STATUS_STOPPED, 1),
        lambda _: ProcessSample(None, psutil.STATUS_STOPPED, 0),
        lambda _: ProcessSample(7, psutil.STATUS_SLEEPING, 1),
        lambda tick: ProcessSample(7, psutil.STATUS_RUNNING, tick),
    ],
    ids=["suspended", "suspended while starting", "deadlocked", "spinning"],
)
def test_silence_mounts_in_a_process_that_could_beat_and_does_not(signs):
    assert silence_after(signs) == TICKS * TICK_SECONDS


@pytest.mark.parametrize(
    "signs",
    [
        lambda tick: ProcessSample(tick // 4, psutil.STATUS_SLEEPING, 1),
        lambda tick: ProcessSample(None, psutil.STATUS_RUNNING, tick),
        lambda _: ProcessSample(7, psutil.STATUS_RUNNING, 1),
        lambda _: ProcessSample(7, psutil.STATUS_DISK_SLEEP, 1),
    ],
    ids=["beating slowly", "importing", "starved of the processor", "waiting for the disk"],
)
def test_a_loaded_machine_raises_no_alarm(signs):
    assert silence_after(signs) == 0
