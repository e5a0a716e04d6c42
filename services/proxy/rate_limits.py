"""Per-minute limits on each client address's requests, records and bytes."""

import sys
import time
from collections import Counter, deque
from collections.abc import Callable
from typing import Literal

from common.model.diagnostics import Condition, DiagnosticError
from common.runtime.settings.proxy import ProxySettings

Measure = Literal["requests", "records", "bytes"]
WINDOW_SECONDS = 60


class _SlidingWindow:
    """One client's use of one measure over the last minute."""

    def __init__(self) -> None:
        self.total = 0
        self._buckets: deque[list[int]] = deque()  # [second, amount], the oldest first

    def add(self, now: int, amount: int) -> None:
        if not self._buckets or self._buckets[-1][0] != now:
            self._buckets.append([now, 0])
        self._buckets[-1][1] += amount
        self.total += amount

    def expire(self, now: int) -> None:
        while self._buckets and self._buckets[0][0] + WINDOW_SECONDS <= now:
            self.total -= self._buckets.popleft()[1]

    def seconds_until_below(self, now: int, limit: int) -> int:
        total = self.total
        for second, amount in self._buckets:
            if (total := total - amount) < limit:
                return second + WINDOW_SECONDS - now
        return 0


class RateLimiter:
    """Counts what each address has used, over both protocols. A limit of 0 is no limit."""

    def __init__(self, settings: ProxySettings, clock: Callable[[], float] = time.monotonic):
        self._clock = clock
        self._windows: dict[tuple[str, Measure], _SlidingWindow] = {}
        self.configure(settings)

    def configure(self, settings: ProxySettings) -> None:
        self._limits = Counter[Measure](
            requests=settings.requests_per_minute,
            records=settings.records_per_minute,
            bytes=settings.bytes_per_minute,
        )

    def remaining(self, address: str, measure: Measure) -> int:
        """How much more the address may use. Raises `DiagnosticError` if it is at the limit."""
        if not (limit := self._limits[measure]):
            return sys.maxsize
        if (window := self._windows.get((address, measure))) is None:
            return limit
        window.expire(now := int(self._clock()))
        if window.total >= limit:
            wait = window.seconds_until_below(now, limit)
            cause = f"the limit is {limit} {measure} a minute; try in {wait} seconds"
            raise DiagnosticError(Condition.RESOURCES_EXHAUSTED, cause)
        return limit - window.total

    def charge(self, address: str, measure: Measure, amount: int) -> None:
        if amount and self._limits[measure]:
            window = self._windows.setdefault((address, measure), _SlidingWindow())
            window.add(int(self._clock()), amount)

    def admit_request(self, address: str) -> None:
        """Count a request, or raise `DiagnosticError` without counting it."""
        self.remaining(address, "requests")
        self.remaining(address, "bytes")
        self.charge(address, "requests", 1)

    def admit_record(self, address: str, size: int) -> None:
        """Count a record, or raise `DiagnosticError` without counting it."""
        if self._limits["records"] or self._limits["bytes"]:
            self.remaining(address, "records")
            self.remaining(address, "bytes")
            self.charge(address, "records", 1)
            self.charge(address, "bytes", size)

    def prune_idle(self) -> None:
        """Forget the addresses that have used nothing in the last minute."""
        now = int(self._clock())
        for key, window in list(self._windows.items()):
            window.expire(now)
            if not window.total:
                del self._windows[key]
