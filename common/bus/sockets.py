"""ZeroMQ sockets for MIR, MISR and their peers: addresses, CURVE keys, binding and connecting."""

import hashlib
import os
import socket
import stat
import tempfile
import tomllib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Literal, NamedTuple
from urllib.parse import urlsplit

import zmq

from common.model.errors import UserError
from common.runtime.data_dir import DataDir

Socket = zmq.Socket[bytes]
HubName = Literal["mir", "misr"]  # the processes that listen

LINGER_MILLISECONDS = 500
RECONNECT_MILLISECONDS = 25
MAX_SOCKET_PATH_BYTES = 100  # Linux holds 107, and the BSDs 103
PROC_FD = Path("/proc/self/fd")


def readable(socket: Socket) -> bool:
    """Whether a message is waiting. ZMQ_FD signals again only after this has returned False."""
    return bool(zmq.zmq_poll([(socket, zmq.POLLIN)], 0))


def try_send(socket: Socket, data: bytes) -> bool:
    """Send without blocking. Returns False, and drops the message, if there is no connection."""
    try:
        socket.send(data, zmq.DONTWAIT)
    except zmq.Again:
        return False
    return True


@contextmanager
def connected_socket(data_dir: DataDir, hub: HubName) -> Iterator[Socket]:
    """A DEALER socket that keeps reconnecting to the hub, and queues nothing meanwhile."""
    with (
        endpoint(data_dir, hub, binding=False) as address,
        zmq.Context() as context,
        _new_socket(context, zmq.DEALER, address, data_dir) as socket,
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
def bound_socket(data_dir: DataDir, hub: HubName) -> Iterator[Socket]:
    """A ROUTER socket that greets each connection, and fails to send to a peer that has gone."""
    with ExitStack() as stack:
        address = stack.enter_context(endpoint(data_dir, hub, binding=True))
        context = stack.enter_context(zmq.Context())
        socket = stack.enter_context(_new_socket(context, zmq.ROUTER, address, data_dir))
        socket.router_mandatory = 1
        socket.probe_router = 1
        path = socket_file(data_dir, hub)
        if path is None:
            stack.enter_context(_curve_server(socket, data_dir))
        try:
            socket.bind(address)
        except zmq.ZMQError as error:
            where, cause = path or address, zmq.strerror(error.errno or 0)
            raise UserError(f"{hub.upper()} cannot listen on {where}: {cause}") from None
        if path:
            path.chmod(0o600)
        yield socket


def _new_socket(context: zmq.Context[Socket], kind: int, address: str, data_dir: DataDir) -> Socket:
    socket: Socket = context.socket(kind)
    socket.linger = LINGER_MILLISECONDS
    socket.sndhwm = socket.rcvhwm = 0  # no high-water mark: MIR bounds the requests it admits
    if address.startswith("tcp://"):
        # Heartbeats detect a host that has lost power, which closes no connection.
        timeout = int(data_dir.settings.fleet.hang_seconds * 1000)
        socket.heartbeat_ivl = max(1, timeout // 4)
        socket.heartbeat_timeout = timeout
        socket.ipv6 = "[" in address
    return socket


class _SingleKeyProvider:
    """A credentials provider for pyzmq's authenticator."""

    def __init__(self, public: bytes) -> None:
        self.public = public

    def callback(self, _domain: str, key: bytes) -> bool:
        return key == self.public


@contextmanager
def _curve_server(socket: Socket, data_dir: DataDir) -> Iterator[None]:
    """Encrypt with CURVE, and admit only holders of the fleet's client key."""
    from zmq.auth.thread import ThreadAuthenticator  # imports asyncio, which workers do not need

    keys = read_keys(data_dir)
    authenticator = ThreadAuthenticator(socket.context)
    authenticator.configure_curve_callback("amicus", _SingleKeyProvider(keys.client.public))
    authenticator.start()
    socket.zap_domain = b"amicus"
    socket.curve_server = True
    socket.curve_secretkey = keys.server.secret
    try:
        yield
    finally:
        authenticator.stop()


def socket_file(data_dir: DataDir, hub: HubName) -> Path | None:
    """The path of the hub's Unix socket, or None if the settings give it a tcp:// address."""
    setting: str = getattr(data_dir.settings.bus, hub)
    if setting.startswith("tcp://"):
        return None
    if setting and not setting.startswith("ipc://"):
        raise UserError(f"bus.{hub} must begin with tcp:// or ipc://, unlike {setting!r}")
    if setting:
        return data_dir.path / setting.removeprefix("ipc://")
    return data_dir.run / f"{hub}.sock"


@contextmanager
def endpoint(data_dir: DataDir, hub: HubName, *, binding: bool) -> Iterator[str]:
    """The hub's address for ZeroMQ, valid until the block ends.

    A path that is too long or not ASCII is reached through /proc/self/fd, or else a symlink.
    """
    path = socket_file(data_dir, hub)
    if path is None:
        yield _network_address(hub, getattr(data_dir.settings.bus, hub), binding)
    elif str(path).isascii() and len(str(path)) <= MAX_SOCKET_PATH_BYTES:
        yield f"ipc://{path}"
    elif PROC_FD.is_dir():
        folder = os.open(path.parent, os.O_RDONLY | os.O_DIRECTORY)
        try:
            yield f"ipc://{PROC_FD}/{folder}/{path.name}"
        finally:
            os.close(folder)
    else:
        yield f"ipc://{_short_symlink(path.parent)}/{path.name}"


def _network_address(hub: HubName, setting: str, binding: bool) -> str:
    try:
        parts = urlsplit(setting)
        host, port = parts.hostname, parts.port
    except ValueError:
        host = port = None
    if not host or not port:
        raise UserError(f"bus.{hub} must be tcp://HOST:PORT, unlike {setting!r}")
    if ":" in host:
        return setting
    if host in ("*", "0.0.0.0"):
        return f"tcp://{'*' if binding else '127.0.0.1'}:{port}"
    try:  # ZeroMQ connects to a name, but binds only to an address
        return f"tcp://{socket.gethostbyname(host) if binding else host}:{port}"
    except OSError as error:
        raise UserError(f"bus.{hub}: cannot find {host}: {error.strerror}") from None


def _short_symlink(folder: Path) -> Path:
    links = Path(tempfile.gettempdir(), f"amicus-{os.getuid()}")
    links.mkdir(mode=0o700, exist_ok=True)
    status = links.lstat()
    if status.st_uid != os.getuid() or status.st_mode != stat.S_IFDIR | 0o700:
        raise UserError(f"{links} must be a directory private to this user")
    link = links / hashlib.sha256(os.fsencode(folder)).hexdigest()[:16]
    with suppress(FileExistsError):
        link.symlink_to(folder)
    return link


class CurveKeyPair(NamedTuple):
    """A CURVE public key and its secret key, in Z85."""

    public: bytes
    secret: bytes


class BusKeys(NamedTuple):
    """The two key pairs that every host of a fleet holds a copy of."""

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
    """Read the file that `bus.keys` names. Raises `UserError`."""
    if not data_dir.settings.bus.keys:
        raise UserError("a tcp:// bus needs bus.keys; make the file with `amicus keys`")
    path = data_dir.path / data_dir.settings.bus.keys
    try:
        table = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        return BusKeys(*(_key_pair(table[side]) for side in BusKeys._fields))
    except OSError as error:
        raise UserError(f"cannot read bus.keys, {path}: {error.strerror}") from None
    except (ValueError, KeyError, zmq.ZMQError):
        raise UserError(f"bus.keys, {path}, is not a file made by `amicus keys`") from None


def _key_pair(secret: object) -> CurveKeyPair:
    if not isinstance(secret, str) or len(secret) != 40:
        raise ValueError("not a key")
    return CurveKeyPair(zmq.curve_public(secret.encode()), secret.encode())
