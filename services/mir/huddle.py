"""When the fleet keeps to one core.

A lone request passes from process to process, and only one of them works at a time. Left to itself
the kernel wakes another core at each step, which can take longer than the step. So while requests
come one at a time the processes huddle on one core, and as soon as they overlap they spread out.
A front end that polls needs no waking, so all but its ZeroMQ threads stay out of the way.
"""

from collections.abc import Callable

OVERLAPS = 3  # in one tick; fewer are the front ends' chores
SLOW_SECONDS = 0.01  # a request as old as this needs a core of its own
LONGEST_SECONDS = 10  # then the kernel chooses again, in case the core has become a busy one


class Huddle:
    def __init__(self, announce: Callable[[bool], None]) -> None:
        self._announce = announce
        self._since: float | None = None
        self._overlaps = 0
        self._calm = True

    def overlap(self, age: float) -> None:
        """A request has come while another, of this age, is in flight."""
        self._overlaps += 1
        if self._overlaps >= OVERLAPS or age >= SLOW_SECONDS:
            self.spread()

    def spread(self) -> None:
        """Until a whole tick has been calm."""
        self._calm = False
        if self._since is not None:
            self._since = None
            self._announce(False)

    def tick(self, now: float, age: float) -> None:
        """`age` is that of the oldest request in flight, or 0."""
        if age >= SLOW_SECONDS or (self._since is not None and now - self._since > LONGEST_SECONDS):
            self.spread()
        elif self._calm and self._since is None:
            self._since = now
            self._announce(True)
        self._calm, self._overlaps = True, 0
