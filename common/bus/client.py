"""A front end's line to MIR or MISR: requests that survive the other end's restart."""

import asyncio
from collections.abc import Callable
from time import monotonic
from typing import Any, TypeVar

import msgspec
from msgspec import Raw, msgpack

from common.bus.envelopes import (
    FIRST_ENVELOPE,
    GREETING,
    CancelNotice,
    PeerHello,
    ReplyEnvelope,
    RequestEnvelope,
    encode,
    encode_raw,
)
from common.bus.polling import Poller
from common.bus.sockets import NO_WAIT, HubName, Socket, follow, readable, receive, try_send
from common.model.diagnostics import Condition, Diagnostic, DiagnosticError

T = TypeVar("T")


_decoders: dict[type, Callable[[Raw], Any]] = {}


def decode_outcome(kind: type[T], outcome: Raw) -> T:
    decode = _decoders.get(kind)
    if decode is None:
        decode = _decoders[kind] = msgpack.Decoder(kind | Diagnostic).decode
    value: T | Diagnostic = decode(outcome)
    if isinstance(value, Diagnostic):
        raise DiagnosticError.from_diagnostic(value)
    return value


GRACE_SECONDS = 2  # past a deadline, for the other end's own diagnostic to come
TURN_SECONDS = 0.0002  # the longest that polling for a reply keeps the event loop waiting

_decode = msgspec.msgpack.Decoder(ReplyEnvelope).decode


class BusClient:
    def __init__(self, socket: Socket, service: HubName, hello: PeerHello) -> None:
        self.last_id = 0
        self.is_connected = False
        self.poll_seconds = 0.0  # how long to stay awake for a reply, when no other is awaited
        self._socket = socket
        self._poller = Poller(socket)
        self._service = service
        self._hello = encode(hello)
        self._loop = asyncio.get_running_loop()
        self._pending: dict[int, tuple[asyncio.Future[ReplyEnvelope], float, msgspec.Raw]] = {}
        self._loop.add_reader(socket.fileno(), self._drain)
        self._drain()

    async def request(self, body: object, seconds: float) -> ReplyEnvelope:
        """Send a request, numbered `last_id + 1`, and await its reply."""
        number = self.last_id = self.last_id + 1
        try:
            encoded = encode_raw(body)
        except UnicodeError:
            raise DiagnosticError(Condition.MALFORMED_SEARCH_TERM, "not Unicode text") from None
        except OverflowError:
            raise DiagnosticError(Condition.MALFORMED_QUERY, "a number is too large") from None
        except RecursionError:
            raise DiagnosticError(
                Condition.TOO_MANY_BOOLEAN_OPERATORS, "nested too deeply"
            ) from None
        if self.is_connected:
            try_send(self._socket, encode(RequestEnvelope(number, seconds, encoded)))
        reply: asyncio.Future[ReplyEnvelope] = self._loop.create_future()
        pending, poller, now = self._pending, self._poller, monotonic()
        pending[number] = reply, now + seconds, encoded
        polls = self.is_connected and poller.is_worthwhile(now, self.poll_seconds)
        until = now + self.poll_seconds if polls else now
        try:
            while len(pending) == 1 and not reply.done() and (now := monotonic()) < until:
                if poller.poll(now + TURN_SECONDS):
                    self._take()
                else:
                    await asyncio.sleep(0)
            if pending and self.is_connected:
                self._drain()  # any use of the socket may swallow the descriptor's signal
            return await reply
        except asyncio.CancelledError:
            if pending.pop(number, None):
                self._send(encode(CancelNotice(number)))
            raise
        finally:
            poller.finish()

    def notify(self, body: object) -> None:
        """Send a request that may be lost, and whose reply does not matter."""
        self.last_id += 1
        self._send(encode(RequestEnvelope(self.last_id, GRACE_SECONDS, encode_raw(body))))

    def expire(self) -> None:
        """Fail the requests that nobody has answered in time. Call this now and then."""
        self._drain()
        now = monotonic() - GRACE_SECONDS
        for number in [n for n, (_, deadline, _) in self._pending.items() if deadline < now]:
            self._fail(number, f"{self._service.upper()} is not answering")
            self._send(encode(CancelNotice(number)))

    def close(self) -> None:
        self.is_connected = False
        self._loop.remove_reader(self._socket.fileno())
        for number in list(self._pending):
            self._fail(number, "the server is stopping")

    def _fail(self, number: int, cause: str) -> None:
        reply = self._pending.pop(number)[0]
        if not reply.done():
            reply.set_exception(DiagnosticError(Condition.TEMPORARY_SYSTEM_ERROR, cause))

    def _send(self, data: bytes) -> None:
        if self.is_connected:
            try_send(self._socket, data)  # if it is lost, the next greeting will call for it
            self._drain()  # sending may swallow the descriptor's signal

    def _drain(self) -> None:
        while readable(self._socket):
            self._take()

    def _take(self) -> None:
        data = receive(self._socket, NO_WAIT)
        if data >= FIRST_ENVELOPE:
            reply = _decode(data)
            waiting = self._pending.pop(reply.id, None)
            if waiting and not waiting[0].done():
                waiting[0].set_result(reply)
            return
        if self._service == "mir":
            follow(data, but_this_thread=self.poll_seconds > 0)
        if data == GREETING:
            self._start_again()

    def _start_again(self) -> None:
        self.is_connected = True
        try_send(self._socket, self._hello)
        now = monotonic()
        for number, (_, deadline, body) in self._pending.items():
            try_send(self._socket, encode(RequestEnvelope(number, deadline - now, body)))
