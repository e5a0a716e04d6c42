"""The envelope on a socket. APDUs go to the Z39.50 driver, and requests to the session."""

import asyncio
import traceback

import msgspec

from common.asn1.ber import BerError
from common.model.diagnostics import Condition, DiagnosticError
from common.protocols.apm import (
    MAGIC,
    MAX_REQUEST_BYTES,
    ApmDiagnostic,
    ApmFrame,
    ApmFramer,
    ApmReply,
    ApmRequest,
    FrameKind,
)
from common.protocols.z3950.driver import INTERNAL_ERROR
from common.protocols.z3950.server import Z3950Connection, Z3950Server
from common.protocols.z3950.target.machine import close_reason_for
from common.runtime.logs import log_event
from services.apm.session import ApmSession

MAX_FRAMES_PER_TURN = 32  # then other connections have their turn

_decode = msgspec.json.Decoder(ApmRequest).decode


class ApmConnection(Z3950Connection):
    """A Z39.50 connection in APM's envelope.

    Nothing more is read while a request is being answered, so replies keep the requests' order.
    """

    def __init__(self, server: Z3950Server) -> None:
        super().__init__(server)
        self._framer = ApmFramer()
        # Set by the first byte. A client that sends no envelope is served as EIT would serve it.
        self._is_plain_z3950: bool | None = None
        self._reply_task: asyncio.Task[None] | None = None
        self._driver_wants_data = self._may_write = True
        self._had_bad_frame = self._hanging_up = False

    def receive(self, data: bytes) -> None:
        if self._is_plain_z3950 is None:
            self._is_plain_z3950 = data[0] != MAGIC[0]
        if self._is_plain_z3950:
            super().receive(data)
        elif not self._had_bad_frame:
            self._framer.feed(data)
            self._advance()

    def send(self, apdu: bytes) -> None:
        super().send(apdu if self._is_plain_z3950 else bytes(ApmFrame(FrameKind.APDU, apdu)))

    def set_reading(self, enabled: bool) -> None:
        if self._is_plain_z3950 or self._hanging_up:
            super().set_reading(enabled)
        elif enabled != self._driver_wants_data:
            self._driver_wants_data = enabled
            asyncio.get_running_loop().call_soon(self._advance)

    def hang_up(self) -> None:
        self._hanging_up = True
        if not self._reply_task:
            super().hang_up()

    def pause_writing(self) -> None:
        self._may_write = False
        super().pause_writing()

    def resume_writing(self) -> None:
        self._may_write = True
        super().resume_writing()
        if not self._is_plain_z3950:
            asyncio.get_running_loop().call_soon(self._advance)

    def connection_lost(self, exc: Exception | None) -> None:
        self._hanging_up = True
        if self._reply_task:
            self._reply_task.cancel()
        super().connection_lost(exc)

    def _advance(self) -> None:
        """Dispatch the frames that have arrived, until one must wait or the turn is over."""
        max_bytes = self.server.limits.apdu_bytes
        limits = {FrameKind.APDU: max_bytes, FrameKind.REQUEST: min(max_bytes, MAX_REQUEST_BYTES)}
        for _ in range(MAX_FRAMES_PER_TURN):
            if self._hanging_up or self._had_bad_frame:
                return
            if self._reply_task or not (self._driver_wants_data and self._may_write):
                super().set_reading(False)
                return
            try:
                frame = self._framer.next(limits)
            except BerError as error:
                self._had_bad_frame = True
                self.driver.close(close_reason_for(error), str(error))
                return
            if frame is None:
                super().set_reading(True)
                return
            if frame.kind is FrameKind.APDU:
                self.driver.receive(frame.payload)
            else:
                self._reply_task = asyncio.create_task(self._reply(frame.payload))
        super().set_reading(False)
        asyncio.get_running_loop().call_soon(self._advance)

    async def _reply(self, payload: bytes) -> None:
        try:
            reply = await self._answer(payload)
        except DiagnosticError as error:
            reply = ApmReply(ApmDiagnostic(error.diagnostic.code, error.diagnostic.addinfo))
        except Exception:
            log_event(
                "request_failed", "error", address=self.address, traceback=traceback.format_exc()
            )
            reply = ApmReply(ApmDiagnostic(INTERNAL_ERROR.code, INTERNAL_ERROR.addinfo))
        super().send(bytes(ApmFrame(FrameKind.REPLY, msgspec.json.encode(reply))))
        self._reply_task = None
        if self._hanging_up:
            super().hang_up()
        else:
            self._advance()

    async def _answer(self, payload: bytes) -> ApmReply:
        session = self.driver.association.session
        assert isinstance(session, ApmSession), "an ApmConnection needs an ApmBackend"
        try:
            request = _decode(payload)
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            raise DiagnosticError(Condition.MALFORMED_APDU, str(error)[:200]) from None
        self.driver.touch()
        reply = await session.answer(request)
        self.driver.touch()
        return reply
