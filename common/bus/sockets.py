"""ZeroMQ sockets, opened safely and used cheaply."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import zmq
import zmq.backend

from common.bus.endpoints import Service, endpoint, socket_file
from common.bus.keys import read_keys
from common.bus.messages import CORE, GREETING
from common.errors import UserError
from common.process.cores import keep_to
from common.settings.home import Home

Socket = zmq.Socket[bytes]

# pyzmq's wrappers and enums cost as much as the calls themselves, so these go beneath them.
_backend: Any = zmq.backend.Socket
send: Callable[[Socket, bytes, int], None] = _backend.send
receive: Callable[[Socket, int], bytes] = _backend.recv
_poll: Callable[[list[tuple[Socket, int]], int], Any] = zmq.backend.zmq_poll
WAIT, NO_WAIT, MORE = 0, int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE)
_READABLE = int(zmq.POLLIN)

LINGER_MILLISECONDS = 500
RECONNECT_MILLISECONDS = 25


def readable(socket: Socket) -> bool:
    """Whether a message waits. Until this says no, the socket's descriptor stays quiet."""
    return bool(_poll([(socket, _READABLE)], 0))


def offer(socket: Socket, data: bytes) -> bool:
    """Send, unless there is no connection."""
    try:
        send(socket, data, NO_WAIT)
    except zmq.Again:
        return False
    return True


def follow(signal: bytes, but_this_thread: bool = False) -> None:
    """Go to the core that MIR names. A new MIR has named none."""
    if signal == GREETING or signal.startswith(CORE):
        keep_to(int(signal[1:]) if signal[1:] else None, but_this_thread)


@contextmanager
def connected(home: Home, service: Service) -> Iterator[Socket]:
    """A socket that keeps connecting to the service, and queues nothing while it cannot."""
    with (
        endpoint(home, service, binding=False) as address,
        zmq.Context() as context,
        _socket(context, zmq.DEALER, address, home) as socket,
    ):
        socket.immediate = 1
        socket.reconnect_ivl = RECONNECT_MILLISECONDS
        if address.startswith("tcp://"):
            keys = read_keys(home)
            socket.curve_serverkey = keys.server.public
            socket.curve_publickey, socket.curve_secretkey = keys.client
        socket.connect(address)
        yield socket


@contextmanager
def bound(home: Home, service: Service) -> Iterator[Socket]:
    """A socket that greets each connection, and fails to send to a peer that has gone."""
    with ExitStack() as stack:
        address = stack.enter_context(endpoint(home, service, binding=True))
        context = stack.enter_context(zmq.Context())
        socket = stack.enter_context(_socket(context, zmq.ROUTER, address, home))
        socket.router_mandatory = 1
        socket.probe_router = 1
        path = socket_file(home, service)
        if path is None:
            stack.enter_context(_guarded(socket, home))
        try:
            socket.bind(address)
        except zmq.ZMQError as error:
            where, cause = path or address, zmq.strerror(error.errno or 0)
            raise UserError(f"{service.upper()} cannot listen on {where}: {cause}") from None
        if path:
            path.chmod(0o600)
        yield socket


def _socket(context: zmq.Context[Socket], kind: int, address: str, home: Home) -> Socket:
    socket = context.socket(kind)
    socket.linger = LINGER_MILLISECONDS
    socket.sndhwm = socket.rcvhwm = 0  # requests are counted and bounded where they are admitted
    if address.startswith("tcp://"):
        # A host that loses power closes nothing.
        patience = int(home.settings.fleet.hang_seconds * 1000)
        socket.heartbeat_ivl = max(1, patience // 4)
        socket.heartbeat_timeout = patience
        socket.ipv6 = "[" in address
    return socket


class _OneKey:
    def __init__(self, public: bytes) -> None:
        self.public = public

    def callback(self, _domain: str, key: bytes) -> bool:
        return key == self.public


@contextmanager
def _guarded(socket: Socket, home: Home) -> Iterator[None]:
    """Encrypt, and admit only holders of the fleet's keys."""
    from zmq.auth.thread import ThreadAuthenticator  # brings asyncio, which workers do without

    keys = read_keys(home)
    guard = ThreadAuthenticator(socket.context)
    guard.configure_curve_callback("amicus", _OneKey(keys.client.public))
    guard.start()
    socket.zap_domain = b"amicus"
    socket.curve_server = True
    socket.curve_secretkey = keys.server.secret
    try:
        yield
    finally:
        guard.stop()
