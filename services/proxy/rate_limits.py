"""What each client address may have in any one minute."""

import sys
import time
from collections import Counter, deque
from collections.abc import Callable
from typing import Literal

from common.model.diagnostics import Condition, DiagnosticError
from common.runtime.settings.proxy import ProxySettings

Measure = Literal["requests", "records", "bytes"]
MINUTE = 60


class _SlidingWindow:
    """One measure of one client, second by second."""

    def __init__(self) -> None:
        self.total = 0
        self.seconds: deque[list[int]] = deque()

    def add(self, now: int, amount: int) -> None:
        if not self.seconds or self.seconds[-1][0] != now:
            self.seconds.append([now, 0])
        self.seconds[-1][1] += amount
        self.total += amount

    def age(self, now: int) -> None:
        while self.seconds and self.seconds[0][0] + MINUTE <= now:
            self.total -= self.seconds.popleft()[1]

    def wait(self, now: int, limit: int) -> int:
        """Seconds until the total is under the limit."""
        total = self.total
        for second, amount in self.seconds:
            if (total := total - amount) < limit:
                return second + MINUTE - now
        return 0


class RateLimiter:
    def __init__(self, settings: ProxySettings, clock: Callable[[], float] = time.monotonic):
        self._clock = clock
        self._tallies: dict[tuple[str, Measure], _SlidingWindow] = {}
        self.configure(settings)

    def configure(self, settings: ProxySettings) -> None:
        self._limits = Counter[Measure](
            requests=settings.requests_per_minute,
            records=settings.records_per_minute,
            bytes=settings.bytes_per_minute,
        )

    def left(self, address: str, measure: Measure) -> int:
        """How much more it may have. Raises `DiagnosticError` if that is nothing."""
        if not (limit := self._limits[measure]):
            return sys.maxsize
        if (tally := self._tallies.get((address, measure))) is None:
            return limit
        tally.age(now := int(self._clock()))
        if tally.total >= limit:
            raise DiagnosticError(
                Condition.RESOURCES_EXHAUSTED,
                f"the limit is {limit} {measure} a minute; try in {tally.wait(now, limit)} seconds",
            )
        return limit - tally.total

    def spend(self, address: str, measure: Measure, amount: int) -> None:
        if amount and self._limits[measure]:
            self._tallies.setdefault((address, measure), _SlidingWindow()).add(
                int(self._clock()), amount
            )

    def admit(self, address: str) -> None:
        """Count a request, or refuse it. One that is refused is not counted."""
        self.left(address, "requests")
        self.left(address, "bytes")
        self.spend(address, "requests", 1)

    def take_record(self, address: str, size: int) -> None:
        """Count a record, or refuse it."""
        if self._limits["records"] or self._limits["bytes"]:
            self.left(address, "records")
            self.left(address, "bytes")
            self.spend(address, "records", 1)
            self.spend(address, "bytes", size)

    def prune_idle(self) -> None:
        now = int(self._clock())
        for key, tally in list(self._tallies.items()):
            tally.age(now)
            if not tally.total:
                del self._tallies[key]
