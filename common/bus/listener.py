"""The listening end of the bus: MIR's, which blocks, and MISR's, on an event loop."""

import asyncio
from collections.abc import Callable
from time import monotonic

import msgspec
import zmq

from common.bus.envelopes import InboundMessage
from common.bus.sockets import MORE, NO_WAIT, WAIT, Socket, readable, receive, send
from common.runtime.logs import log_event

TICK_SECONDS = 0.1
WAKE_MILLISECONDS = 50
BATCH = 256  # messages, before timers and signals get their turn

Deliver = Callable[[bytes, InboundMessage], None]

_decode = msgspec.msgpack.Decoder(InboundMessage).decode


class BusListener:
    """A peer is known by the id of its connection, so one that reconnects is a new peer."""

    def __init__(self, socket: Socket) -> None:
        self._socket = socket
        socket.rcvtimeo = WAKE_MILLISECONDS

    def send(self, peer: bytes, data: bytes) -> bool:
        """Never blocks. False means that the peer has gone."""
        try:
            send(self._socket, peer, MORE)
            send(self._socket, data, NO_WAIT)
        except zmq.ZMQError:
            return False
        return True

    def listen(self, deliver: Deliver, seconds: float) -> None:
        """Block for this long, or a little longer, and leave no message waiting unless swamped."""
        until = monotonic() + seconds
        while monotonic() < until:
            self._take(deliver)
        self._take_waiting(deliver)

    def _take_waiting(self, deliver: Deliver) -> bool:
        """Say whether that was all of them."""
        for _ in range(BATCH):
            if not readable(self._socket):
                return True
            self._take(deliver)
        return False

    def _take(self, deliver: Deliver) -> None:
        try:
            peer = receive(self._socket, WAIT)
        except zmq.Again:
            return
        try:
            deliver(peer, _decode(receive(self._socket, NO_WAIT)))
        except Exception as error:
            log_event("message_failed", "error", cause=repr(error))


class AsyncBusListener(BusListener):
    def start(self, deliver: Deliver, tick: Callable[[], None]) -> None:
        self._deliver, self._tick = deliver, tick
        self._loop = asyncio.get_running_loop()
        self._draining = False
        self._loop.add_reader(self._socket.fileno(), self._drain)
        self._on_timer()

    def stop(self) -> None:
        self._timer.cancel()
        self._loop.remove_reader(self._socket.fileno())

    def send(self, peer: bytes, data: bytes) -> bool:
        if not self._draining:  # sending may swallow the descriptor's signal
            self._draining = True
            self._loop.call_soon(self._drain)
        return super().send(peer, data)

    def _on_timer(self) -> None:
        self._timer = self._loop.call_later(TICK_SECONDS, self._on_timer)
        self._drain()
        self._tick()

    def _drain(self) -> None:
        if not self._socket.closed:
            self._draining = True
            if self._take_waiting(self._deliver):
                self._draining = False
            else:
                self._loop.call_soon(self._drain)
