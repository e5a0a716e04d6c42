"""A front end's line to MIR or MISR: requests that survive the other end's restart."""

import asyncio
from time import monotonic

import msgspec

from common.bus.endpoints import Service
from common.bus.messages import FIRST_ENVELOPE, GREETING, Cancel, Hello, Reply, Request, encode, raw
from common.bus.polling import Poller
from common.bus.sockets import NO_WAIT, Socket, follow, offer, readable, receive
from common.retrieval.diagnostics import Condition, Refusal

GRACE_SECONDS = 2  # past a deadline, for the other end's own diagnostic to come
TURN_SECONDS = 0.0002  # the longest that polling for a reply keeps the event loop waiting

_decode = msgspec.msgpack.Decoder(Reply).decode


class Link:
    def __init__(self, socket: Socket, service: Service, hello: Hello) -> None:
        self.last_id = 0
        self.greeted = False
        self.poll_seconds = 0.0  # how long to stay awake for a reply, when no other is awaited
        self._socket = socket
        self._poller = Poller(socket)
        self._service = service
        self._hello = encode(hello)
        self._loop = asyncio.get_running_loop()
        self._pending: dict[int, tuple[asyncio.Future[Reply], float, msgspec.Raw]] = {}
        self._loop.add_reader(socket.fileno(), self._drain)
        self._drain()

    async def ask(self, body: object, seconds: float) -> Reply:
        """Send a request, numbered `last_id + 1`, and await its reply."""
        number = self.last_id = self.last_id + 1
        try:
            encoded = raw(body)
        except UnicodeError:
            raise Refusal(Condition.MALFORMED_SEARCH_TERM, "not Unicode text") from None
        except OverflowError:
            raise Refusal(Condition.MALFORMED_QUERY, "a number is too large") from None
        except RecursionError:
            raise Refusal(Condition.TOO_MANY_BOOLEAN_OPERATORS, "nested too deeply") from None
        if self.greeted:
            offer(self._socket, encode(Request(number, seconds, encoded)))
        reply: asyncio.Future[Reply] = self._loop.create_future()
        pending, poller, now = self._pending, self._poller, monotonic()
        pending[number] = reply, now + seconds, encoded
        polls = self.greeted and poller.is_worthwhile(now, self.poll_seconds)
        until = now + self.poll_seconds if polls else now
        try:
            while len(pending) == 1 and not reply.done() and (now := monotonic()) < until:
                if poller.poll(now + TURN_SECONDS):
                    self._take()
                else:
                    await asyncio.sleep(0)
            if pending and self.greeted:
                self._drain()  # any use of the socket may swallow the descriptor's signal
            return await reply
        except asyncio.CancelledError:
            if pending.pop(number, None):
                self._send(encode(Cancel(number)))
            raise
        finally:
            poller.finish()

    def tell(self, body: object) -> None:
        """Send a request that may be lost, and whose reply does not matter."""
        self.last_id += 1
        self._send(encode(Request(self.last_id, GRACE_SECONDS, raw(body))))

    def expire(self) -> None:
        """Fail the requests that nobody has answered in time. Call this now and then."""
        self._drain()
        now = monotonic() - GRACE_SECONDS
        for number in [n for n, (_, deadline, _) in self._pending.items() if deadline < now]:
            self._fail(number, f"{self._service.upper()} is not answering")
            self._send(encode(Cancel(number)))

    def close(self) -> None:
        self.greeted = False
        self._loop.remove_reader(self._socket.fileno())
        for number in list(self._pending):
            self._fail(number, "the server is stopping")

    def _fail(self, number: int, cause: str) -> None:
        reply = self._pending.pop(number)[0]
        if not reply.done():
            reply.set_exception(Refusal(Condition.TEMPORARY_SYSTEM_ERROR, cause))

    def _send(self, data: bytes) -> None:
        if self.greeted:
            offer(self._socket, data)  # if it is lost, the next greeting will call for it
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
        self.greeted = True
        offer(self._socket, self._hello)
        now = monotonic()
        for number, (_, deadline, body) in self._pending.items():
            offer(self._socket, encode(Request(number, deadline - now, body)))
