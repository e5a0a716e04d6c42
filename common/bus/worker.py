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

from common.bus.jobs import Job, Outcome
from common.bus.messages import (
    DISMISS,
    FIRST_ENVELOPE,
    GREETING,
    STOP,
    Answer,
    Assignment,
    Hello,
    Leave,
    encode,
)
from common.bus.polling import Poller
from common.bus.sockets import (
    NO_WAIT,
    WAIT,
    Socket,
    connected,
    follow,
    offer,
    readable,
    receive,
)
from common.process.logs import event
from common.process.startup import Process
from common.retrieval.diagnostics import Condition, Diagnostic, Refusal
from common.storage.failures import ReplicaLost, StoreFailure

Handler = Callable[[Job, Callable[[], None]], Outcome]

LISTEN_SECONDS = 0.02  # how often `check` looks for word from MIR
WATCH_SECONDS = 0.5
WAKE_MILLISECONDS = 200
DISMISSAL_SECONDS = 2  # how long an idle worker waits for MIR to let it go

_decode = msgspec.msgpack.Decoder(Assignment).decode


def work(process: Process, handle: Handler) -> None:
    """Serve until SIGTERM, and then until MIR has no more jobs on their way here."""
    with connected(process.home, "mir") as socket:
        worker = Worker(process, socket, handle)
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda _signal, _frame: worker.leave())
        threading.Thread(target=worker.watch, name="overrun", daemon=True).start()
        worker.run()


class Worker:
    def __init__(self, process: Process, socket: Socket, handle: Handler) -> None:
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
        if self._joined and offer(self._socket, encode(Leave())):
            give_up = monotonic() + DISMISSAL_SECONDS
            while monotonic() < give_up and self._take() not in (DISMISS, GREETING):
                pass

    def watch(self) -> None:
        """End the process, to be replaced, if a job is stuck where it never calls `check`."""
        signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        while monotonic() < self._deadline + self._process.settings.fleet.hang_seconds:
            sleep(WATCH_SECONDS)
        event("job_stuck", "error", request=self._request)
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
            raise Refusal(Condition.RESOURCES_EXHAUSTED, self._stopped)
        self._listen_at = now + LISTEN_SECONDS

    def _take(self) -> bytes | None:
        with self._process.undisturbed():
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
        offer(self._socket, encode(Hello(self._process.role, self._process.name)))
        if not self._joined:
            self._joined = True
            self._process.ready()

    def _outcome(self, job: Job) -> Outcome:
        while True:
            try:
                return self._handle(job, self.check)
            except ReplicaLost:  # it is now passed over, for another or the primary
                self.check()

    def _do(self, data: bytes) -> None:
        started = monotonic()
        self._stopped, self._orphaned = None, False
        self._listen_at = started + LISTEN_SECONDS
        request = kind = ""
        try:
            assignment = _decode(data)
            request, kind = assignment.request, type(assignment.job).__name__
            self._request, self._deadline = request, started + assignment.seconds
            answer = encode(Answer(self._outcome(assignment.job)))
        except Refusal as refusal:
            answer = encode(Answer(refusal.diagnostic))
        except StoreFailure as failure:
            event("store_failed", "error", request=request, job=kind, cause=str(failure))
            cause = f"the catalogue is unavailable, in request {request}"
            answer = encode(Answer(Diagnostic(Condition.TEMPORARY_SYSTEM_ERROR.value, cause)))
        except Exception as error:
            details = traceback.format_exc(limit=-30)
            event("job_failed", "error", request=request, job=kind, traceback=details)
            cause = f"{type(error).__name__} in request {request}"
            answer = encode(Answer(Diagnostic(Condition.TEMPORARY_SYSTEM_ERROR.value, cause)))
        self._deadline = math.inf
        if self._orphaned:
            self._join()
        else:
            offer(self._socket, answer)
        seconds, settings = monotonic() - started, self._process.settings
        self._polls = self._poller.is_worthwhile(started, settings.fleet.poll_seconds)
        if self._polls:
            self._poller.give_way()  # so the answer travels before anything is tidied up
        self._poller.finish()
        if level := settings.logging.level_for(seconds):
            event("job", level, request=request, job=kind, seconds=seconds)
