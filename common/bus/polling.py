"""Staying awake for a message. A core that sleeps can take longer to wake than a search takes.

A poller gives way to any other work, and must then wait its turn, whereas a sleeper is woken at
once. So while something else, such as a load, wants the core for long turns, it does not poll.
"""

import math
import os
from time import monotonic

from common.bus.sockets import Socket, readable
from common.runtime.cores import stolen_seconds

LONG_TURN_SECONDS = 0.002
BEARABLE_SHARE = 0.15  # of the time, lost to long turns
BEARABLE_SECONDS = 0.02  # beyond that share
REST_SECONDS = 2


class Poller:
    def __init__(self, socket: Socket) -> None:
        self._socket = socket
        self._finished = self._rests_until = -math.inf
        self._lost = self._lost_at = self._stolen = 0.0

    def is_worthwhile(self, started: float, seconds: float) -> bool:
        """Whether to poll, for work that started then. It must follow the last within `seconds`."""
        return started - self._finished < seconds and started >= self._rests_until

    def finish(self) -> None:
        self._finished = monotonic()

    def poll(self, until: float) -> bool:
        """Whether a message has come by then."""
        while True:
            now = self.give_way()
            if readable(self._socket):
                return True
            if now >= until:
                return False

    def give_way(self) -> float:
        """Returns the time afterwards."""
        before = monotonic()
        os.sched_yield()
        now = monotonic()
        if now - before > LONG_TURN_SECONDS:
            self._note_loss(now - before, now)
        return now

    def _note_loss(self, seconds: float, now: float) -> None:
        """What a virtual machine's host takes does not count: that is when polling pays most."""
        stolen = stolen_seconds()
        forgiven = BEARABLE_SHARE * (now - self._lost_at) + stolen - self._stolen
        self._lost = max(0, self._lost + seconds - forgiven)
        self._lost_at, self._stolen = now, stolen
        if self._lost > BEARABLE_SECONDS:
            self._lost, self._rests_until = 0, now + REST_SECONDS
