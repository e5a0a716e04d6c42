"""A client's connection: the channel that carries its APDUs, and the exchange of requests over it."""

import asyncio
import ssl
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn, Protocol, Self, TypeVar, cast

from common.asn1.ber import BerError
from common.asn1.codec import Chosen, Fields
from common.model.diagnostics import Condition, DiagnosticError
from common.model.errors import UserError
from common.protocols.z3950.origin.machine import OriginMachine, TargetClosedError
from common.protocols.z3950.vocabulary import CloseReason, close_apdu

MAX_UNREAD_BYTES = 1 << 20


class Channel(Protocol):
    @property
    def ended(self) -> bool:
        """Whether the other side is known to have gone."""

    @property
    def has_unread(self) -> bool:
        """Whether bytes have come that `receive` has not given."""

    def send(self, apdu: bytes) -> None: ...

    async def receive(self) -> bytes:
        """The next bytes, cut anywhere, or b"" at the end. Cancelling it loses none."""

    def close(self) -> None: ...


class SocketChannel(asyncio.Protocol):
    _transport: asyncio.Transport

    def __init__(self) -> None:
        self.ended = False
        self._unread = bytearray()
        self._changed = asyncio.Event()
        self._paused = False

    @property
    def has_unread(self) -> bool:
        return bool(self._unread)

    @classmethod
    async def connect(cls, host: str, port: int, tls: ssl.SSLContext | bool = False) -> Self:
        loop = asyncio.get_running_loop()
        _, channel = await loop.create_connection(cls, host, port, ssl=tls or None)
        return channel

    def send(self, apdu: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.write(apdu)

    async def receive(self) -> bytes:
        while not self._unread and not self.ended:
            self._changed.clear()
            await self._changed.wait()
        data = bytes(self._unread)
        self._unread.clear()
        if self._paused and not self._transport.is_closing():
            self._paused = False
            self._transport.resume_reading()
        return data

    def close(self) -> None:
        # A server that does not read would keep a gentle close waiting for ever.
        if self._transport.is_closing():
            return
        if self._transport.get_write_buffer_size():
            self._transport.abort()
        else:
            self._transport.close()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        self._unread += data
        self._changed.set()
        if len(self._unread) > MAX_UNREAD_BYTES and not self._paused:
            self._paused = True
            self._transport.pause_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        self.ended = True
        self._changed.set()


def client_tls_context(certificates: Path) -> ssl.SSLContext:
    """TLS that trusts this PEM file in place of the system's certificates."""
    try:
        return ssl.create_default_context(cafile=certificates)
    except OSError as error:
        raise UserError(f"cannot use the certificates in {certificates}: {error}") from None


T = TypeVar("T")


class ConnectionFailedError(DiagnosticError):
    """The server is dead, silent or not making sense. Its address is not in the diagnostic."""

    def __init__(self, address: str, cause: str) -> None:
        super().__init__(Condition.DATABASE_UNAVAILABLE, f"the server {cause}")
        self.args = (f"{address} {cause}",)


class Exchange:
    """Callers take turns. One that is cancelled leaves a response, which the next throws away."""

    def __init__(self, channel: Channel, address: str, timeout: float) -> None:
        self.address = address
        self.timeout = timeout  # for each response
        self.may_cancel = False
        self.requests = self.bytes_sent = self.bytes_received = 0
        self._channel = channel
        self._origin = OriginMachine()
        self._turn = asyncio.Lock()
        self._failure: str | None = None

    @property
    def broken(self) -> bool:
        return self._failure is not None or self._channel.ended

    @property
    def busy(self) -> bool:
        return self._origin.awaited is not None

    @property
    def has_unread(self) -> bool:
        """Whether the server has sent more than the responses that have been taken."""
        return self._origin.has_unread or self._channel.has_unread

    async def ask(self, request: Chosen, read: Callable[[Fields], T]) -> T:
        async with self._turn:
            if self._failure:
                raise ConnectionFailedError(self.address, self._failure)
            try:
                async with asyncio.timeout(self.timeout):
                    return read(await self._round_trip(request))
            except TimeoutError:
                self._fail(f"did not answer within {self.timeout:g} seconds")
            except TargetClosedError as closed:
                self._fail(f"closed the session ({closed})")
            except BerError as fault:
                self._fail(f"sent a response that makes no sense: {fault}")
            except OSError as error:
                self._fail(f"dropped the connection: {error}")

    def close(self) -> None:
        if not self.broken:
            self._send(close_apdu(CloseReason.FINISHED))
        self._failure = self._failure or "is no longer connected, since the session was closed"
        self._channel.close()

    async def _round_trip(self, request: Chosen) -> Fields:
        if self.busy:
            await self._response()
        try:
            encoded = self._origin.send(request)
        except (BerError, RecursionError) as error:
            raise DiagnosticError(
                Condition.MALFORMED_QUERY, f"it cannot be encoded: {error}"
            ) from None
        self._send(encoded)
        self.requests += 1
        try:
            return await self._response()
        except asyncio.CancelledError:
            if self.may_cancel and not self.broken:
                self._send(self._origin.cancel())
            raise

    async def _response(self) -> Fields:
        while (response := self._origin.next_response()) is None:
            data = await self._channel.receive()
            if not data:
                self._fail("dropped the connection")
            self.bytes_received += len(data)
            self._origin.receive(data)
        return response

    def _send(self, data: bytes) -> None:
        self.bytes_sent += len(data)
        self._channel.send(data)

    def _fail(self, cause: str) -> NoReturn:
        self._failure = self._failure or cause
        self._channel.close()
        raise ConnectionFailedError(self.address, self._failure) from None
