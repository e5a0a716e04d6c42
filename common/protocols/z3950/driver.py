"""One client's conversation: the target machine, run on asyncio over any link."""

import asyncio
import traceback
from typing import Protocol

from common.asn1.ber import BerError
from common.model.diagnostics import Condition, Diagnostic, DiagnosticError
from common.model.session import Backend
from common.protocols.z3950.target.association import Association
from common.protocols.z3950.target.machine import (
    CANCELLED,
    NEED_DATA,
    PAUSED,
    AssociationState,
    CancelService,
    EndAssociation,
    ServiceRequest,
    TargetMachine,
)
from common.protocols.z3950.vocabulary import CloseReason
from common.runtime.logs import log_event
from common.runtime.settings.sections import LimitSettings

MAX_EVENTS_PER_TURN = 32  # then other connections have their turn
CLOSE_GRACE_SECONDS = 2.0  # for the requests that came before a client's Close or fault

_LEAVING = AssociationState.LEAVING
_FAILED = Diagnostic(Condition.TEMPORARY_SYSTEM_ERROR, "an internal error, which has been logged")


class Transport(Protocol):
    """What carries the APDUs: a socket, or an envelope on one."""

    def send(self, apdu: bytes) -> None: ...

    def set_reading(self, wanted: bool) -> None: ...

    def hang_up(self) -> None: ...


class TargetDriver:
    def __init__(
        self, backend: Backend, link: Transport, address: str, limits: LimitSettings
    ) -> None:
        self.association = Association(backend, address, limits)
        self._target = TargetMachine(self.association)
        self._link = link
        self._loop = asyncio.get_running_loop()
        self._tasks: dict[ServiceRequest, asyncio.Task[None]] = {}
        self._may_write = True
        self._has_deadline = False
        self._last_active = self._loop.time()
        self._timer = self._loop.call_later(limits.idle_seconds, self._check_idle)

    def receive(self, data: bytes) -> None:
        """Take bytes from the client, cut anywhere."""
        self._target.receive(data)
        self._advance()

    def set_writing(self, possible: bool) -> None:
        """While the client is not reading, nothing new is started for it."""
        self._may_write = possible
        if possible:
            self.touch()
            self._loop.call_soon(self._advance)

    def touch(self) -> None:
        """Note activity, which a part of a request is not."""
        self._last_active = self._loop.time()

    def set_limits(self, limits: LimitSettings) -> None:
        self.association.limits = limits
        if not self._has_deadline:
            self._timer.cancel()
            self._check_idle()

    def leave(self, reason: CloseReason, message: str, seconds: float = 0) -> None:
        """Send Close once the requests in flight are answered, or after this long."""
        self._target.leave(reason, message)
        self._set_deadline(seconds)
        self._advance()

    def stop(self) -> None:
        """The link is gone: stop all work, and close the session."""
        self._target.end()
        self._timer.cancel()
        self._has_deadline = True
        for task in self._tasks.values():
            task.cancel()
        self._tasks.clear()
        # The cancelled calls unwind first, while their session is still open.
        self._loop.call_soon(self.association.end)

    def _advance(self) -> None:
        target = self._target
        for _ in range(MAX_EVENTS_PER_TURN):
            if not self._may_write:
                self._link.set_reading(False)
                return
            happening = target.next_event()
            if happening is NEED_DATA or happening is PAUSED:
                if target.state is _LEAVING:
                    self._set_deadline(CLOSE_GRACE_SECONDS)
                self._link.set_reading(happening is NEED_DATA)
                return
            if isinstance(happening, ServiceRequest):
                self._tasks[happening] = self._loop.create_task(self._perform(happening))
            elif isinstance(happening, CancelService):
                if task := self._tasks.pop(happening.request, None):
                    task.cancel()
                self._link.send(target.refuse(happening.request, CANCELLED))
            elif isinstance(happening, EndAssociation):
                self._end(happening)
                return
        self._link.set_reading(False)
        self._loop.call_soon(self._advance)

    async def _perform(self, request: ServiceRequest) -> None:
        target = self._target
        try:
            response = await request.service.perform(self.association, request.fields)
            if request in self._tasks:
                self._link.send(target.answer(request, response))
        except (Exception, asyncio.CancelledError) as error:
            if request in self._tasks:  # else it was we who cancelled it
                self._fail(request, error)
        if self._tasks.pop(request, None):
            self._last_active = self._loop.time()
            self._advance()

    def _fail(self, request: ServiceRequest, error: BaseException) -> None:
        if isinstance(error, BerError):
            self._target.fault(error, request)
        elif isinstance(error, DiagnosticError):
            self._link.send(self._target.refuse(request, error.diagnostic))
        else:
            log_event(
                "request_failed",
                "error",
                response=request.service.response,
                address=self.association.address,
                traceback="".join(traceback.format_exception(error, limit=-20)),
            )
            self._link.send(self._target.refuse(request, _FAILED))

    def _check_idle(self) -> None:
        limit = self.association.limits.idle_seconds
        left = limit if self._tasks else self._last_active + limit - self._loop.time()
        if left > 0:
            self._timer = self._loop.call_later(left, self._check_idle)
        else:
            self.leave(CloseReason.LACK_OF_ACTIVITY, f"idle for {limit:g} seconds")

    def _set_deadline(self, seconds: float) -> None:
        if not self._has_deadline:
            self._has_deadline = True
            self._timer.cancel()
            self._timer = self._loop.call_later(seconds, lambda: self._end(self._target.end()))

    def _end(self, end: EndAssociation) -> None:
        self.stop()
        if end.farewell:
            self._link.send(end.farewell)
        self._link.hang_up()
