"""Which cores a process of the fleet runs on. `services/mir/huddle.py` says when, and why."""

import os
import threading
from contextlib import suppress

import psutil

CAN_CHOOSE = hasattr(os, "sched_setaffinity")

_given: set[int] = set()  # none, unless this process is the fleet's own
_kept_to: int | None = None


def allow_choosing() -> None:
    """Until this is called, `keep_to` does nothing."""
    if CAN_CHOOSE:
        _given.update(os.sched_getaffinity(0))


def present_core() -> int:
    return psutil.Process().cpu_num()


def stolen_seconds() -> float:
    """How long the host of this virtual machine has kept each core from it, on average."""
    return getattr(psutil.cpu_times(), "steal", 0.0) / (os.cpu_count() or 1)


def keep_to(core: int | None, but_this_thread: bool = False) -> None:
    """Run every thread on this core alone. With None, or one that we were not given, on any."""
    global _kept_to
    core = core if core in _given else None
    if core != _kept_to:
        _kept_to = core
        spared = threading.get_native_id() if but_this_thread else None
        for thread in psutil.Process().threads():
            is_free = core is None or thread.id == spared
            with suppress(OSError):  # the thread has ended, or the core has been taken away
                os.sched_setaffinity(thread.id, _given if is_free else _given & {core})
