"""Handing each job to the next idle worker of its pool, and again if that worker dies.

A worker has one job at a time, so a quick job is never queued behind a slow one.
"""

from collections import deque
from collections.abc import Callable

from msgspec import Raw, Struct

from common.bus.envelopes import DISMISS, POOLS, PROBE, STOP, JobEnvelope, encode, encode_raw
from common.bus.health import PoolHealth, WorkerHealth
from common.bus.jobs import Job
from common.model.diagnostics import Condition, Diagnostic
from common.runtime.logs import log_event
from services.mir.statistics import PoolUtilisation

Send = Callable[[bytes, bytes], bool]  # to a peer; False if it has gone
Clock = Callable[[], float]

MAX_TRIES = 2
IDLE_PROBE_SECONDS = 0.5


class Task(Struct, eq=False):
    """A job, and what is to be done with its outcome."""

    pool: str
    job: Job
    request: str
    deadline: float
    tries: int = 0
    worker: "PoolWorker | None" = None

    def assigned(self) -> None:
        pass

    def unassigned(self) -> None:
        pass

    def done(self, outcome: Raw) -> None:
        pass


class PoolWorker:
    def __init__(self, peer: bytes, name: str, pool: "WorkerPool") -> None:
        self.peer = peer
        self.name = name
        self.pool = pool
        self.task: Task | None = None
        self.since = 0.0  # when it took that task
        self.probed = 0.0
        self.jobs = 0
        self.leaving = False
        self.withdrawn = False  # nobody wants that task's outcome


class WorkerPool:
    def __init__(self, role: str) -> None:
        self.role = role
        self.workers: list[PoolWorker] = []
        self.idle: list[PoolWorker] = []  # the latest to finish goes first, its caches being warm
        self.queue: deque[Task] = deque()
        self.busy_seconds = 0.0  # of finished jobs
        self.retried = 0
        self.occupancy = PoolUtilisation()


class Dispatcher:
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
        self._free(worker)

    def leave(self, peer: bytes) -> None:
        """Give this worker nothing more, and tell it when its last job is in."""
        if worker := self._workers.get(peer):
            worker.leaving = True
            if worker.task is None:
                self._free(worker)
        else:
            self._send(peer, DISMISS)

    def submit(self, task: Task) -> None:
        pool = self.pools[task.pool]
        pool.queue.append(task)
        self._dispatch(pool)

    def withdraw(self, task: Task) -> None:
        """Stop a task. If it is running, its outcome still comes, for any cleaning up."""
        if task.worker:
            task.worker.withdrawn = True
            self._send(task.worker.peer, STOP)
        elif task in (queue := self.pools[task.pool].queue):
            queue.remove(task)

    def answered(self, peer: bytes, outcome: Raw) -> None:
        worker = self._workers.get(peer)
        if worker and (task := self._relieve(worker)):
            worker.jobs += 1
            self._free(worker)
            task.done(outcome)

    def tick(self) -> None:
        """Notice dead workers, and measure the pools."""
        now = self._clock()
        for worker in list(self._workers.values()):
            if worker.task or now - worker.probed >= IDLE_PROBE_SECONDS:
                worker.probed = now
                if not self._send(worker.peer, PROBE):
                    self._lose(worker)
        for pool in self.pools.values():
            running = sum(now - worker.since for worker in pool.workers if worker.task)
            pool.occupancy.sample(now, pool.busy_seconds + running, len(pool.workers))
            self._dispatch(pool)

    def health(self) -> tuple[PoolHealth, ...]:
        now = self._clock()
        return tuple(
            PoolHealth(
                pool.role,
                tuple(
                    WorkerHealth(worker.name, worker.jobs, now - worker.since if worker.task else 0)
                    for worker in pool.workers
                ),
                len(pool.workers) - len(pool.idle),
                len(pool.queue),
                pool.occupancy.fraction(),
                pool.retried,
            )
            for pool in self.pools.values()
        )

    def _dispatch(self, pool: WorkerPool) -> None:
        while pool.queue and pool.idle:
            worker, task, now = pool.idle[-1], pool.queue[0], self._clock()
            assignment = JobEnvelope(task.request, task.deadline - now, task.job)
            if not self._send(worker.peer, encode(assignment)):
                self._lose(worker)
                continue
            pool.idle.pop()
            pool.queue.popleft()
            worker.task, worker.since, task.worker = task, now, worker
            worker.withdrawn = False
            task.assigned()

    def _relieve(self, worker: PoolWorker) -> Task | None:
        if task := worker.task:
            worker.task = task.worker = None
            worker.pool.busy_seconds += self._clock() - worker.since
        return task

    def _free(self, worker: PoolWorker) -> None:
        if worker.leaving:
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

    def _lose(self, worker: PoolWorker) -> None:
        self._remove(worker)
        task = self._relieve(worker)
        log_event("worker_lost", "warning", worker=worker.name, request=task and task.request)
        if task is None or worker.withdrawn:
            return
        task.tries += 1
        if task.tries < MAX_TRIES:
            worker.pool.retried += 1
            task.unassigned()
            worker.pool.queue.appendleft(task)
        else:
            cause = f"request {task.request} ended {MAX_TRIES} {worker.pool.role.upper()} processes"
            task.done(encode_raw(Diagnostic(Condition.PERMANENT_SYSTEM_ERROR.value, cause)))
