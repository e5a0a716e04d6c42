"""The loop of a PIQ, a MIRE or CAT: take a job from MIR, do it, answer."""

import math
import os
import signal
import threading
import traceback
from collections.abc import Callable
from time import monotonic, sleep

import msgspec
import zmq

from common.bus.envelopes import (
    DISMISS,
    FIRST_ENVELOPE,
    GREETING,
    STOP,
    JobEnvelope,
    JobReplyEnvelope,
    LeaveNotice,
    PeerHello,
    encode,
)
from common.bus.jobs import Job, JobReply
from common.bus.polling import Poller
from common.bus.sockets import (
    NO_WAIT,
    WAIT,
    Socket,
    connected_socket,
    follow,
    readable,
    receive,
    try_send,
)
from common.model.diagnostics import Condition, Diagnostic, DiagnosticError
from common.model.errors import ReplicaLostError, StoreError
from common.runtime.logs import log_event
from common.runtime.process import FleetProcess

JobHandler = Callable[[Job, Callable[[], None]], JobReply]

LISTEN_SECONDS = 0.02  # how often `check` looks for word from MIR
WATCH_SECONDS = 0.5
WAKE_MILLISECONDS = 200
DISMISSAL_SECONDS = 2  # how long an idle worker waits for MIR to let it go

_decode = msgspec.msgpack.Decoder(JobEnvelope).decode


def run_worker(process: FleetProcess, handle: JobHandler) -> None:
    """Serve until SIGTERM, and then until MIR has no more jobs on their way here."""
    with connected_socket(process.data_dir, "mir") as socket:
        worker = WorkerLoop(process, socket, handle)
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda _signal, _frame: worker.leave())
        threading.Thread(target=worker.watch, name="overrun", daemon=True).start()
        worker.run()


class WorkerLoop:
    def __init__(self, process: FleetProcess, socket: Socket, handle: JobHandler) -> None:
        self._process = process
        self._socket = socket
        self._handle = handle
        self._joined = False
        self._leaving = False
        self._orphaned = False  # the job in hand came over a connection that has since broken
        self._poller = Poller(socket)
        self._polls = False  # for the next job, since the last came soon after the one before
        self._stopped: str | None = None
        self._request = ""
        self._deadline = math.inf
        self._listen_at = 0.0
        socket.rcvtimeo = WAKE_MILLISECONDS

    def leave(self) -> None:
        self._leaving = True

    def run(self) -> None:
        while not self._leaving:
            self._take()
        if self._joined and try_send(self._socket, encode(LeaveNotice())):
            give_up = monotonic() + DISMISSAL_SECONDS
            while monotonic() < give_up and self._take() not in (DISMISS, GREETING):
                pass

    def watch(self) -> None:
        """End the process, to be replaced, if a job is stuck where it never calls `check`."""
        signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        while monotonic() < self._deadline + self._process.settings.fleet.hang_seconds:
            sleep(WATCH_SECONDS)
        log_event("job_stuck", "error", request=self._request)
        os._exit(1)

    def check(self) -> None:
        now = monotonic()
        if now < self._listen_at:
            return
        while readable(self._socket):
            word = receive(self._socket, NO_WAIT)
            follow(word)
            self._orphaned |= word == GREETING
            if word in (GREETING, STOP):
                self._stopped = "cancelled"
        if now > self._deadline:
            self._stopped = "the time limit has passed"
        if self._stopped:
            raise DiagnosticError(Condition.RESOURCES_EXHAUSTED, self._stopped)
        self._listen_at = now + LISTEN_SECONDS

    def _take(self) -> bytes | None:
        with self._process.busy():
            if self._polls:
                self._polls = False
                self._poller.poll(monotonic() + self._process.settings.fleet.poll_seconds)
            try:
                data = receive(self._socket, WAIT)
            except zmq.Again:
                return None
            if data >= FIRST_ENVELOPE:
                self._do(data)
            else:
                follow(data)
                if data == GREETING:
                    self._join()
            return data

    def _join(self) -> None:
        if self._leaving:
            return
        try_send(self._socket, encode(PeerHello(self._process.role, self._process.name)))
        if not self._joined:
            self._joined = True
            self._process.ready()

    def _outcome(self, job: Job) -> JobReply:
        while True:
            try:
                return self._handle(job, self.check)
            except ReplicaLostError:  # it is now passed over, for another or the primary
                self.check()

    def _do(self, data: bytes) -> None:
        started = monotonic()
        self._stopped, self._orphaned = None, False
        self._listen_at = started + LISTEN_SECONDS
        request = kind = ""
        try:
            assignment = _decode(data)
            request, kind = assignment.request, type(assignment.job).__name__.removesuffix("Job")
            self._request, self._deadline = request, started + assignment.seconds
            answer = encode(JobReplyEnvelope(self._outcome(assignment.job)))
        except DiagnosticError as refusal:
            answer = encode(JobReplyEnvelope(refusal.diagnostic))
        except StoreError as failure:
            log_event("store_failed", "error", request=request, job=kind, cause=str(failure))
            cause = f"the catalogue is unavailable, in request {request}"
            answer = encode(
                JobReplyEnvelope(Diagnostic(Condition.TEMPORARY_SYSTEM_ERROR.value, cause))
            )
        except Exception as error:
            details = traceback.format_exc(limit=-30)
            log_event("job_failed", "error", request=request, job=kind, traceback=details)
            cause = f"{type(error).__name__} in request {request}"
            answer = encode(
                JobReplyEnvelope(Diagnostic(Condition.TEMPORARY_SYSTEM_ERROR.value, cause))
            )
        self._deadline = math.inf
        if self._orphaned:
            self._join()
        else:
            try_send(self._socket, answer)
        seconds, settings = monotonic() - started, self._process.settings
        self._polls = self._poller.is_worthwhile(started, settings.fleet.poll_seconds)
        if self._polls:
            self._poller.give_way()  # so the answer travels before anything is tidied up
        self._poller.finish()
        if level := settings.logging.level_for(seconds):
            log_event("job", level, request=request, job=kind, seconds=seconds)
