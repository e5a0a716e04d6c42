"""Spreading batches over the machine's cores, in order and in bounded memory."""

import gc
import os
import signal
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from multiprocessing import get_context, parent_process
from threading import Thread
from typing import Any, Generic, TypeVar

T = TypeVar("T")

MAX_WORKERS = 6  # more than this would wait for the one writer
MIN_PARALLEL_BATCH = 1_500  # a smaller batch is done sooner than a process starts
MAX_BATCH_BYTES = 16_000_000


class BatchPool:
    """The processes start when a batch first needs them."""

    def __init__(self) -> None:
        self.count = min(os.cpu_count() or 1, MAX_WORKERS)
        self._pool: ProcessPoolExecutor | None = None

    def submit(self, function: Callable[..., T], batch: Sequence[Any], *more: object) -> Future[T]:
        if self._pool is None and len(batch) < MIN_PARALLEL_BATCH:
            done: Future[T] = Future()
            done.set_result(function(batch, *more))
            return done
        if self._pool is None:
            self._pool = ProcessPoolExecutor(self.count, get_context("spawn"), _follow_parent)
        return self._pool.submit(function, batch, *more)

    def map(self, function: Callable[[Any], T], batches: Iterable[Any]) -> Iterable[T]:
        """In the processes, if there has been work enough to start them."""
        return (self._pool.map if self._pool else map)(function, batches)

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)


class BatchPipeline(Generic[T]):
    """Runs `function` on each batch, and hands the results to `receive` in the same order."""

    def __init__(
        self,
        workers: BatchPool,
        receive: Callable[[T], None],
        function: Callable[..., T],
        *more: object,
    ) -> None:
        self._workers, self._receive, self._function, self._more = workers, receive, function, more
        self._running: deque[Future[T]] = deque()

    def put(self, batch: Sequence[Any]) -> None:
        running = self._running
        running.append(self._workers.submit(self._function, batch, *self._more))
        while running and (running[0].done() or len(running) > self._workers.count):
            self._receive(running.popleft().result())

    def drain(self) -> None:
        while self._running:
            self._receive(self._running.popleft().result())


def batches(things: Iterable[T], most: int, size_of: Callable[[T], int]) -> Iterator[list[T]]:
    batch: list[T] = []
    size = 0
    for thing in things:
        batch.append(thing)
        size += size_of(thing)
        if len(batch) >= most or size >= MAX_BATCH_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _follow_parent() -> None:
    """A worker leaves Ctrl-C to its parent, and goes when the parent does, even by kill -9."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.set_threshold(1_000_000)  # a batch is millions of objects, and none is in a cycle

    def wait() -> None:
        if parent := parent_process():
            parent.join()
        os._exit(1)

    Thread(target=wait, daemon=True).start()
