"""A client's connection: the channel that carries APDUs, and the exchange of requests over it."""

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

T = TypeVar("T")

MAX_UNREAD_BYTES = 1 << 20  # then reading from the socket is paused


class Channel(Protocol):
    """What carries a client's APDUs to a server and back."""

    @property
    def ended(self) -> bool:
        """Whether the other side is known to have gone."""

    @property
    def has_unread(self) -> bool:
        """Whether bytes have arrived that `receive` has not returned."""

    def send(self, apdu: bytes) -> None: ...

    async def receive(self) -> bytes:
        """The next bytes, divided anywhere, or b"" at the end. Cancelling it loses none."""

    def close(self) -> None: ...


class SocketChannel(asyncio.Protocol):
    """A `Channel` on TCP or TLS."""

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
        if self._transport.is_closing():
            return
        # A server that does not read would make a flushing close wait for ever.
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


class ConnectionFailedError(DiagnosticError):
    """The server is unreachable, silent or sending nonsense.

    Its address is in the message but not in the diagnostic, which may be passed on to a client.
    """

    def __init__(self, address: str, cause: str) -> None:
        super().__init__(Condition.DATABASE_UNAVAILABLE, f"the server {cause}")
        self.args = (f"{address} {cause}",)


class Exchange:
    """Requests and their responses over a channel, one at a time, with counts of the traffic.

    A caller that is cancelled leaves its response due, and the next caller discards that.
    """

    def __init__(self, channel: Channel, address: str, timeout: float) -> None:
        self.address = address
        self.timeout = timeout  # for each response
        self.may_cancel = False  # whether the server agreed to Trigger resource control
        self.requests = self.bytes_sent = self.bytes_received = 0
        self._channel = channel
        self._origin = OriginMachine()
        self._lock = asyncio.Lock()
        self._failure: str | None = None

    @property
    def broken(self) -> bool:
        """Whether the connection has failed or been closed, so that every request would fail."""
        return self._failure is not None or self._channel.ended

    @property
    def busy(self) -> bool:
        """Whether a response is due."""
        return self._origin.expected_response is not None

    @property
    def has_unread(self) -> bool:
        """Whether the server has sent more than the responses that have been taken."""
        return self._origin.has_unread or self._channel.has_unread

    async def ask(self, request: Chosen, read: Callable[[Fields], T]) -> T:
        """Send a request, and return what `read` makes of its response.

        Raises `ConnectionFailedError`, after which the exchange is broken, or `DiagnosticError`.
        """
        async with self._lock:
            if self._failure:
                raise ConnectionFailedError(self.address, self._failure)
            try:
                async with asyncio.timeout(self.timeout):
                    return read(await self._round_trip(request))
            except TimeoutError:
                self._fail(f"did not answer within {self.timeout:g} seconds")
            except TargetClosedError as closed:
                self._fail(f"closed the session ({closed})")
            except BerError as error:
                self._fail(f"sent a response that makes no sense: {error}")
            except OSError as error:
                self._fail(f"dropped the connection: {error}")

    def close(self) -> None:
        if not self.broken:
            self._send(close_apdu(CloseReason.FINISHED))
        self._failure = self._failure or "is no longer connected, since the session was closed"
        self._channel.close()

    async def _round_trip(self, request: Chosen) -> Fields:
        if self.busy:
            await self._read_response()
        try:
            encoded = self._origin.send(request)
        except (BerError, RecursionError) as error:
            raise DiagnosticError(
                Condition.MALFORMED_QUERY, f"it cannot be encoded: {error}"
            ) from None
        self._send(encoded)
        self.requests += 1
        try:
            return await self._read_response()
        except asyncio.CancelledError:
            if self.may_cancel and not self.broken:
                self._send(self._origin.cancel())
            raise

    async def _read_response(self) -> Fields:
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
