"""Handing each job to the next idle worker of its pool, and again if that worker dies.

A worker has one job at a time, so a quick job is never queued behind a slow one.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from msgspec import Raw, Struct

from common.bus.envelopes import DISMISS, POOLS, PROBE, STOP, JobEnvelope, encode, encode_raw
from common.bus.health import PoolHealth, WorkerHealth
from common.bus.jobs import Job
from common.model.diagnostics import Condition, Diagnostic
from common.runtime.logs import log_event

Send = Callable[[bytes, bytes], bool]  # to a peer; False if it has gone
Clock = Callable[[], float]

MAX_TRIES = 2
IDLE_PROBE_SECONDS = 0.5
UTILISATION_WINDOW_SECONDS = 10


class Task(Struct, eq=False):
    """A job on its way through a pool. Subclasses override the `on_` methods to follow it."""

    pool: str
    job: Job
    request_id: str
    deadline: float
    tries: int = 0  # that ended with the worker's death
    worker: "PoolWorker | None" = None

    def on_assigned(self, worker: "PoolWorker") -> None:
        """A worker has been sent the job."""

    def on_requeued(self) -> None:
        """Its worker has died, and it is waiting for another."""

    def on_done(self, outcome: Raw, refused: bool) -> None:
        """The job has ended. If it was refused, the outcome is a `Diagnostic`."""


class PoolWorker(Struct, eq=False):
    """A connected worker, as MIR sees it."""

    peer: bytes
    name: str
    pool: "WorkerPool"
    task: Task | None = None
    task_started: float = 0.0
    task_withdrawn: bool = False  # so it is not retried if this worker dies
    last_probed: float = 0.0
    jobs_done: int = 0
    is_leaving: bool = False

    def busy_seconds(self, now: float) -> float:
        """How long it has had its current task."""
        return now - self.task_started if self.task else 0


class WorkerPool:
    """The workers of one role, and the tasks queued for them."""

    def __init__(self, role: str) -> None:
        self.role = role
        self.workers: list[PoolWorker] = []
        self.idle: list[PoolWorker] = []  # a stack, since the last to finish has warm caches
        self.queue: deque[Task] = deque()
        self.busy_seconds = 0.0  # spent on finished jobs
        self.retried = 0
        self._samples: deque[_UtilisationSample] = deque()

    def sample_utilisation(self, now: float) -> None:
        """Call this periodically, to keep the busy fraction in `health` current."""
        busy = self.busy_seconds + sum(worker.busy_seconds(now) for worker in self.workers)
        last = self._samples[-1] if self._samples else _UtilisationSample(now, 0, 0)
        available = last.available_seconds + (now - last.time) * len(self.workers)
        self._samples.append(_UtilisationSample(now, busy, available))
        while self._samples[0].time < now - UTILISATION_WINDOW_SECONDS:
            self._samples.popleft()

    def health(self, now: float) -> PoolHealth:
        workers = tuple(
            WorkerHealth(worker.name, worker.jobs_done, worker.busy_seconds(now))
            for worker in self.workers
        )
        busy, queued = len(self.workers) - len(self.idle), len(self.queue)
        return PoolHealth(self.role, workers, busy, queued, self._busy_fraction(), self.retried)

    def _busy_fraction(self) -> float:
        if not self._samples:
            return 0.0
        first, last = self._samples[0], self._samples[-1]
        busy = last.busy_seconds - first.busy_seconds
        available = last.available_seconds - first.available_seconds
        return min(1.0, max(0.0, busy / available)) if available else 0.0


class _UtilisationSample(NamedTuple):
    """A pool's running totals of worker-seconds at one time."""

    time: float
    busy_seconds: float
    available_seconds: float


class Dispatcher:
    """The pools of workers, and the tasks that they are running or waiting to run."""

    def __init__(self, send: Send, clock: Clock) -> None:
        self.pools = {role: WorkerPool(role) for role in POOLS}
        self._send = send
        self._clock = clock
        self._workers: dict[bytes, PoolWorker] = {}

    def join(self, peer: bytes, role: str, name: str) -> None:
        if peer in self._workers:
            return
        pool = self.pools[role]
        worker = self._workers[peer] = PoolWorker(peer, name, pool)
        pool.workers.append(worker)
        log_event("worker_joined", worker=name)
        self._make_available(worker)

    def leave(self, peer: bytes) -> None:
        """Give this worker no more jobs, and dismiss it once it has finished its current one."""
        if worker := self._workers.get(peer):
            worker.is_leaving = True
            if worker.task is None:
                self._make_available(worker)
        else:
            self._send(peer, DISMISS)

    def submit(self, task: Task) -> None:
        pool = self.pools[task.pool]
        pool.queue.append(task)
        self._dispatch(pool)

    def withdraw(self, task: Task) -> None:
        """Cancel a task. If it is running, `on_done` is still called, so that it can clean up."""
        if task.worker:
            task.worker.task_withdrawn = True
            self._send(task.worker.peer, STOP)
        elif task in (queue := self.pools[task.pool].queue):
            queue.remove(task)

    def complete(self, peer: bytes, outcome: Raw, refused: bool) -> None:
        """Finish the task that this worker has replied to."""
        worker = self._workers.get(peer)
        if worker and (task := self._end_task(worker)):
            worker.jobs_done += 1
            self._make_available(worker)
            task.on_done(outcome, refused)

    def tick(self) -> None:
        """Probe for dead workers, and sample the pools' utilisation. Call this periodically."""
        now = self._clock()
        for worker in list(self._workers.values()):
            if worker.task or now - worker.last_probed >= IDLE_PROBE_SECONDS:
                worker.last_probed = now
                if not self._send(worker.peer, PROBE):
                    self._handle_death(worker)
        for pool in self.pools.values():
            pool.sample_utilisation(now)
            self._dispatch(pool)

    def health(self) -> tuple[PoolHealth, ...]:
        now = self._clock()
        return tuple(pool.health(now) for pool in self.pools.values())

    def _dispatch(self, pool: WorkerPool) -> None:
        while pool.queue and pool.idle:
            worker, task, now = pool.idle[-1], pool.queue[0], self._clock()
            envelope = JobEnvelope(task.request_id, task.deadline - now, task.job)
            if not self._send(worker.peer, encode(envelope)):
                self._handle_death(worker)
                continue
            pool.idle.pop()
            pool.queue.popleft()
            worker.task, worker.task_started, task.worker = task, now, worker
            worker.task_withdrawn = False
            task.on_assigned(worker)

    def _end_task(self, worker: PoolWorker) -> Task | None:
        if task := worker.task:
            worker.task = task.worker = None
            worker.pool.busy_seconds += self._clock() - worker.task_started
        return task

    def _make_available(self, worker: PoolWorker) -> None:
        if worker.is_leaving:
            self._remove(worker)
            self._send(worker.peer, DISMISS)
            log_event("worker_left", worker=worker.name)
        else:
            worker.pool.idle.append(worker)
            self._dispatch(worker.pool)

    def _remove(self, worker: PoolWorker) -> None:
        del self._workers[worker.peer]
        worker.pool.workers.remove(worker)
        if worker in worker.pool.idle:
            worker.pool.idle.remove(worker)

    def _handle_death(self, worker: PoolWorker) -> None:
        """Retry its task, unless that may be what kills workers."""
        self._remove(worker)
        task = self._end_task(worker)
        log_event("worker_lost", "warning", worker=worker.name, request=task and task.request_id)
        if task is None or worker.task_withdrawn:
            return
        task.tries += 1
        if task.tries < MAX_TRIES:
            worker.pool.retried += 1
            task.on_requeued()
            worker.pool.queue.appendleft(task)
        else:
            cause = (
                f"request {task.request_id} ended {MAX_TRIES} {worker.pool.role.upper()} processes"
            )
            diagnostic = Diagnostic(Condition.PERMANENT_SYSTEM_ERROR.value, cause)
            task.on_done(encode_raw(diagnostic), refused=True)
