"""How busy the pools are, and how long operations take."""

from bisect import bisect_left
from collections import deque
from itertools import accumulate

from common.bus.health import LATENCY_BOUNDS, OperationHealth

WINDOW_SECONDS = 10


class PoolUtilisation:
    def __init__(self) -> None:
        # The time, and the worker-seconds spent and available until then.
        self._samples: deque[tuple[float, float, float]] = deque()

    def sample(self, now: float, spent: float, workers: int) -> None:
        then, _, available = self._samples[-1] if self._samples else (now, 0, 0)
        self._samples.append((now, spent, available + (now - then) * workers))
        while self._samples[0][0] < now - WINDOW_SECONDS:
            self._samples.popleft()

    def fraction(self) -> float:
        if not self._samples:
            return 0.0
        first, last = self._samples[0], self._samples[-1]
        available = last[2] - first[2]
        return min(1.0, max(0.0, (last[1] - first[1]) / available)) if available else 0.0


class LatencyHistogram:
    def __init__(self, name: str) -> None:
        self._name = name
        self._refused = 0
        self._seconds = 0.0
        self._buckets = [0] * (len(LATENCY_BOUNDS) + 1)

    def add(self, seconds: float, refused: bool) -> None:
        self._refused += refused
        self._seconds += seconds
        self._buckets[bisect_left(LATENCY_BOUNDS, seconds)] += 1

    def health(self) -> OperationHealth:
        *buckets, count = accumulate(self._buckets)
        return OperationHealth(self._name, count, self._refused, self._seconds, tuple(buckets))
