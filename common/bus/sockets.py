"""ZeroMQ sockets for MIR, MISR and their peers: addresses, CURVE keys, binding and connecting."""

import hashlib
import os
import socket
import stat
import tempfile
import tomllib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple
from urllib.parse import urlsplit

import zmq
import zmq.backend

from common.bus.envelopes import CORE, GREETING
from common.model.errors import UserError
from common.runtime.cores import keep_to
from common.runtime.data_dir import DataDir

HubName = Literal["mir", "misr"]

MAX_SOCKET_PATH_BYTES = 100  # Linux holds 107, and the BSDs 103
DESCRIPTORS = Path("/proc/self/fd")


def socket_file(data_dir: DataDir, service: HubName) -> Path | None:
    """The service's local socket, unless it is reached over the network."""
    setting: str = getattr(data_dir.settings.bus, service)
    if setting.startswith("tcp://"):
        return None
    if setting and not setting.startswith("ipc://"):
        raise UserError(f"bus.{service} must begin with tcp:// or ipc://, unlike {setting!r}")
    return (
        data_dir.path / setting.removeprefix("ipc://")
        if setting
        else data_dir.run / f"{service}.sock"
    )


@contextmanager
def endpoint(data_dir: DataDir, service: HubName, *, binding: bool) -> Iterator[str]:
    """An address for ZeroMQ, good until the block ends."""
    path = socket_file(data_dir, service)
    if path is None:
        yield _network_address(service, getattr(data_dir.settings.bus, service), binding)
    elif str(path).isascii() and len(str(path)) <= MAX_SOCKET_PATH_BYTES:
        yield f"ipc://{path}"
    elif DESCRIPTORS.is_dir():
        folder = os.open(path.parent, os.O_RDONLY | os.O_DIRECTORY)
        try:
            yield f"ipc://{DESCRIPTORS}/{folder}/{path.name}"
        finally:
            os.close(folder)
    else:
        yield f"ipc://{_short_link(path.parent)}/{path.name}"


def _network_address(service: HubName, setting: str, binding: bool) -> str:
    try:
        parts = urlsplit(setting)
        host, port = parts.hostname, parts.port
    except ValueError:
        host = port = None
    if not host or not port:
        raise UserError(f"bus.{service} must be tcp://HOST:PORT, unlike {setting!r}")
    if ":" in host:
        return setting
    if host in ("*", "0.0.0.0"):
        return f"tcp://{'*' if binding else '127.0.0.1'}:{port}"
    try:  # ZeroMQ connects to a name, but binds only to an address
        return f"tcp://{socket.gethostbyname(host) if binding else host}:{port}"
    except OSError as error:
        raise UserError(f"bus.{service}: cannot find {host}: {error.strerror}") from None


def _short_link(folder: Path) -> Path:
    links = Path(tempfile.gettempdir(), f"amicus-{os.getuid()}")
    links.mkdir(mode=0o700, exist_ok=True)
    facts = links.lstat()
    if facts.st_uid != os.getuid() or facts.st_mode != stat.S_IFDIR | 0o700:
        raise UserError(f"{links} must be a directory private to this user")
    link = links / hashlib.sha256(os.fsencode(folder)).hexdigest()[:16]
    with suppress(FileExistsError):
        link.symlink_to(folder)
    return link


class CurveKeyPair(NamedTuple):
    public: bytes
    secret: bytes


class BusKeys(NamedTuple):
    server: CurveKeyPair
    client: CurveKeyPair


def write_keys(path: Path) -> None:
    """Make a new file of keys, readable only by its owner."""
    lines = ["# The keys of an amicus fleet's bus. Whoever holds this file can join the fleet."]
    lines += [f'{side} = "{zmq.curve_keypair()[1].decode()}"' for side in BusKeys._fields]
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise UserError(f"{path} exists; remove it first to replace a fleet's keys") from None
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror}") from None
    with os.fdopen(descriptor, "w") as file:
        print(*lines, sep="\n", file=file)


def read_keys(data_dir: DataDir) -> BusKeys:
    if not data_dir.settings.bus.keys:
        raise UserError("a tcp:// bus needs bus.keys; make the file with `amicus keys`")
    path = data_dir.path / data_dir.settings.bus.keys
    try:
        table = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        return BusKeys(*(_pair(table[side]) for side in BusKeys._fields))
    except OSError as error:
        raise UserError(f"cannot read bus.keys, {path}: {error.strerror}") from None
    except (ValueError, KeyError, zmq.ZMQError):
        raise UserError(f"bus.keys, {path}, is not a file made by `amicus keys`") from None


def _pair(secret: object) -> CurveKeyPair:
    if not isinstance(secret, str) or len(secret) != 40:
        raise ValueError("not a key")
    return CurveKeyPair(zmq.curve_public(secret.encode()), secret.encode())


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


def try_send(socket: Socket, data: bytes) -> bool:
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
def connected_socket(data_dir: DataDir, service: HubName) -> Iterator[Socket]:
    """A socket that keeps connecting to the service, and queues nothing while it cannot."""
    with (
        endpoint(data_dir, service, binding=False) as address,
        zmq.Context() as context,
        _socket(context, zmq.DEALER, address, data_dir) as socket,
    ):
        socket.immediate = 1
        socket.reconnect_ivl = RECONNECT_MILLISECONDS
        if address.startswith("tcp://"):
            keys = read_keys(data_dir)
            socket.curve_serverkey = keys.server.public
            socket.curve_publickey, socket.curve_secretkey = keys.client
        socket.connect(address)
        yield socket


@contextmanager
def bound_socket(data_dir: DataDir, service: HubName) -> Iterator[Socket]:
    """A socket that greets each connection, and fails to send to a peer that has gone."""
    with ExitStack() as stack:
        address = stack.enter_context(endpoint(data_dir, service, binding=True))
        context = stack.enter_context(zmq.Context())
        socket = stack.enter_context(_socket(context, zmq.ROUTER, address, data_dir))
        socket.router_mandatory = 1
        socket.probe_router = 1
        path = socket_file(data_dir, service)
        if path is None:
            stack.enter_context(_guarded(socket, data_dir))
        try:
            socket.bind(address)
        except zmq.ZMQError as error:
            where, cause = path or address, zmq.strerror(error.errno or 0)
            raise UserError(f"{service.upper()} cannot listen on {where}: {cause}") from None
        if path:
            path.chmod(0o600)
        yield socket


def _socket(context: zmq.Context[Socket], kind: int, address: str, data_dir: DataDir) -> Socket:
    socket = context.socket(kind)
    socket.linger = LINGER_MILLISECONDS
    socket.sndhwm = socket.rcvhwm = 0  # requests are counted and bounded where they are admitted
    if address.startswith("tcp://"):
        # A host that loses power closes nothing.
        patience = int(data_dir.settings.fleet.hang_seconds * 1000)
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
def _guarded(socket: Socket, data_dir: DataDir) -> Iterator[None]:
    """Encrypt, and admit only holders of the fleet's keys."""
    from zmq.auth.thread import ThreadAuthenticator  # brings asyncio, which workers do without

    keys = read_keys(data_dir)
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
