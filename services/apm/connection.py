"""The envelope on a socket. APDUs go to the Z39.50 driver, and requests to the session."""

import asyncio
import traceback
from typing import cast

import msgspec

from common.asn1.ber import BerError, BerLimitError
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
from common.protocols.z3950.server import Z3950Connection, Z3950Server
from common.protocols.z3950.vocabulary import CloseReason
from common.runtime.logs import log_event
from services.apm.session import ApmSession

MAX_FRAMES_PER_TURN = 32  # then other connections have their turn

_decode = msgspec.json.Decoder(ApmRequest).decode


class ApmConnection(Z3950Connection):
    """Nothing more is read while a request is answered, so replies keep the requests' order."""

    def __init__(self, server: Z3950Server) -> None:
        super().__init__(server)
        self._frames = ApmFramer()
        self._bare: bool | None = None  # an ordinary Z39.50 client is served as EIT would serve it
        self._answering: asyncio.Task[None] | None = None
        self._driver_reads = self._may_write = True
        self._faulted = self._hanging_up = False

    def received(self, data: bytes) -> None:
        if self._bare is None:
            self._bare = data[0] != MAGIC[0]
        if self._bare:
            super().received(data)
        elif not self._faulted:
            self._frames.feed(data)
            self._advance()

    def send(self, apdu: bytes) -> None:
        super().send(apdu if self._bare else bytes(ApmFrame(FrameKind.APDU, apdu)))

    def set_reading(self, wanted: bool) -> None:
        if self._bare or self._hanging_up:
            super().set_reading(wanted)
        elif wanted != self._driver_reads:
            self._driver_reads = wanted
            asyncio.get_running_loop().call_soon(self._advance)

    def hang_up(self) -> None:
        self._hanging_up = True
        if not self._answering:
            super().hang_up()

    def pause_writing(self) -> None:
        self._may_write = False
        super().pause_writing()

    def resume_writing(self) -> None:
        self._may_write = True
        super().resume_writing()
        if not self._bare:
            asyncio.get_running_loop().call_soon(self._advance)

    def connection_lost(self, exc: Exception | None) -> None:
        self._hanging_up = True
        if self._answering:
            self._answering.cancel()
        super().connection_lost(exc)

    def _advance(self) -> None:
        largest = self.server.limits.apdu_bytes
        limits = {FrameKind.APDU: largest, FrameKind.REQUEST: min(largest, MAX_REQUEST_BYTES)}
        for _ in range(MAX_FRAMES_PER_TURN):
            if self._hanging_up or self._faulted:
                return
            if self._answering or not (self._driver_reads and self._may_write):
                super().set_reading(False)
                return
            try:
                frame = self._frames.next(limits)
            except BerError as fault:
                self._faulted = True
                large = isinstance(fault, BerLimitError)
                reason = CloseReason.RESOURCES if large else CloseReason.PROTOCOL_ERROR
                self.driver.leave(reason, str(fault))
                return
            if frame is None:
                super().set_reading(True)
                return
            if frame.kind is FrameKind.APDU:
                self.driver.receive(frame.payload)
            else:
                self._answering = asyncio.create_task(self._reply(frame.payload))
        super().set_reading(False)
        asyncio.get_running_loop().call_soon(self._advance)

    async def _reply(self, payload: bytes) -> None:
        try:
            reply = await self._answer(payload)
        except DiagnosticError as refusal:
            reply = ApmReply(ApmDiagnostic(refusal.diagnostic.code, refusal.diagnostic.addinfo))
        except Exception:
            log_event(
                "request_failed", "error", address=self.address, traceback=traceback.format_exc()
            )
            cause = "an internal error, which has been logged"
            reply = ApmReply(ApmDiagnostic(Condition.TEMPORARY_SYSTEM_ERROR, cause))
        super().send(bytes(ApmFrame(FrameKind.REPLY, msgspec.json.encode(reply))))
        self._answering = None
        if self._hanging_up:
            super().hang_up()
        else:
            self._advance()

    async def _answer(self, payload: bytes) -> ApmReply:
        session = cast(ApmSession, self.driver.association.session)
        try:
            request = _decode(payload)
        except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
            raise DiagnosticError(Condition.MALFORMED_APDU, str(error)[:200]) from None
        self.driver.touch()
        reply = await session.answer(request)
        self.driver.touch()
        return reply
