"""The listening end of the bus: MIR's, which blocks, and MISR's, on an event loop."""

import asyncio
from collections.abc import Callable
from time import monotonic

import msgspec
import zmq

from common.bus.envelopes import InboundMessage
from common.bus.sockets import Socket, readable
from common.runtime.logs import log_event

TICK_SECONDS = 0.1
RECEIVE_TIMEOUT_MILLISECONDS = 50
MAX_BATCH = 256  # messages, before timers and signals get their turn

MessageHandler = Callable[[bytes, InboundMessage], None]  # takes the peer and its message

_decode = msgspec.msgpack.Decoder(InboundMessage).decode


class BusListener:
    """Exchanges messages with the peers of a bound socket.

    A peer is known by its connection's routing id, so one that reconnects is a new peer. A message
    that cannot be decoded or handled is logged and dropped.
    """

    def __init__(self, socket: Socket) -> None:
        self._socket = socket
        socket.rcvtimeo = RECEIVE_TIMEOUT_MILLISECONDS

    def send(self, peer: bytes, data: bytes) -> bool:
        """Send without blocking. Returns False if the peer has gone."""
        try:
            self._socket.send(peer, zmq.DONTWAIT | zmq.SNDMORE)
            self._socket.send(data, zmq.DONTWAIT)
        except zmq.ZMQError:
            return False
        return True

    def listen(self, handle: MessageHandler, seconds: float) -> None:
        """Handle messages for at least this long, and then a batch of any that are still queued."""
        deadline = monotonic() + seconds
        while monotonic() < deadline:
            self._receive(handle)
        self._receive_batch(handle)

    def _receive_batch(self, handle: MessageHandler) -> bool:
        """Returns whether that emptied the queue."""
        for _ in range(MAX_BATCH):
            if not readable(self._socket):
                return True
            self._receive(handle)
        return False

    def _receive(self, handle: MessageHandler) -> None:
        try:
            peer = self._socket.recv()
        except zmq.Again:
            return
        try:
            handle(peer, _decode(self._socket.recv(zmq.DONTWAIT)))
        except Exception as error:
            log_event("message_failed", "error", cause=repr(error))


class AsyncBusListener(BusListener):
    """A listener that the running event loop drives."""

    def start(self, handle: MessageHandler, tick: Callable[[], None]) -> None:
        """Until `stop`, call `handle` with each message, and `tick` every `TICK_SECONDS`."""
        self._handle, self._tick = handle, tick
        self._loop = asyncio.get_running_loop()
        self._is_draining = False  # or about to be
        self._loop.add_reader(self._socket.fileno(), self._drain)
        self._on_timer()

    def stop(self) -> None:
        self._timer.cancel()
        self._loop.remove_reader(self._socket.fileno())

    def send(self, peer: bytes, data: bytes) -> bool:
        if not self._is_draining:  # ZMQ_FD is edge-triggered, so drain after every send
            self._is_draining = True
            self._loop.call_soon(self._drain)
        return super().send(peer, data)

    def _on_timer(self) -> None:
        self._timer = self._loop.call_later(TICK_SECONDS, self._on_timer)
        self._drain()
        self._tick()

    def _drain(self) -> None:
        if not self._socket.closed:
            self._is_draining = True
            if self._receive_batch(self._handle):
                self._is_draining = False
            else:
                self._loop.call_soon(self._drain)
