import asyncio
import tempfile
from pathlib import Path

import pytest
import zmq

from common.bus import sockets
from common.bus.envelopes import GREETING
from common.bus.sockets import bound_socket, connected_socket, read_keys, write_keys
from common.frontend.backend import FleetBackend
from common.model.errors import UserError
from common.model.session import ClientIdentity
from common.runtime.data_dir import DataDir
from tests.support.stub_fleet import stub_fleet, title
from tests.support.waiting import free_port

MINUTE = 60_000


def data_dir_with(path, settings=""):
    data_dir = DataDir(path)
    data_dir.create()
    data_dir.settings_file.write_text(settings)
    return data_dir


def over_tcp(keys):
    addresses = [f'{name} = "tcp://127.0.0.1:{free_port()}"' for name in ("mir", "misr")]
    return "\n".join(["[bus]", *addresses, f'keys = "{keys}"'])


@pytest.mark.parametrize("has_proc", [True, False])
def test_a_deep_directory_gets_a_private_socket(tmp_path, monkeypatch, has_proc):
    data_dir = data_dir_with(tmp_path / ("long name " * 20))
    with tempfile.TemporaryDirectory() as short:
        if not has_proc:
            monkeypatch.setattr(sockets, "PROC_FD", Path(short, "absent"))
            monkeypatch.setattr(tempfile, "tempdir", short)
        with bound_socket(data_dir, "mir") as server, connected_socket(data_dir, "mir") as client:
            while not client.poll(10):
                server.poll(0)
            assert client.recv() == GREETING
            assert (data_dir.run / "mir.sock").stat().st_mode & 0o777 == 0o600


def test_a_front_end_on_another_host_searches_over_tcp(tmp_path):
    write_keys(tmp_path / "keys")
    settings = over_tcp(tmp_path / "keys")

    async def scenario():
        async with FleetBackend(data_dir_with(tmp_path / "there", settings), "eit") as backend:
            session = await backend.open(ClientIdentity("127.0.0.1"))
            return await session.search(["Default"], title("1 2"), "1")

    with stub_fleet(tmp_path / "here", "piq-1", settings=settings):
        assert asyncio.run(scenario()).count == 2


@pytest.mark.parametrize("holds_key", [True, False])
def test_only_the_fleets_own_key_gets_in(tmp_path, holds_key):
    data_dir = data_dir_with(tmp_path, over_tcp("keys"))
    write_keys(tmp_path / "keys")
    keys = read_keys(data_dir)
    outcomes = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    with (
        bound_socket(data_dir, "mir"),
        zmq.Context() as context,
        context.socket(zmq.DEALER) as client,
    ):
        client.linger = 0
        client.curve_serverkey = keys.server.public
        pair = keys.client if holds_key else zmq.curve_keypair()
        client.curve_publickey, client.curve_secretkey = pair
        with client.get_monitor_socket(outcomes) as monitor:
            client.connect(data_dir.settings.bus.mir)
            assert monitor.poll(MINUTE)
            outcome = int.from_bytes(monitor.recv()[:2], "little")
            client.disable_monitor()
    assert (outcome == zmq.EVENT_HANDSHAKE_SUCCEEDED) == holds_key


@pytest.mark.parametrize("opening", [bound_socket, connected_socket])
@pytest.mark.parametrize(
    ("keys", "complaint"),
    [("", "needs bus.keys"), ("absent", "cannot read"), ("amicus.toml", "not a file made by")],
)
def test_tcp_without_good_keys_is_refused(tmp_path, opening, keys, complaint):
    data_dir = data_dir_with(tmp_path, over_tcp(keys))
    with pytest.raises(UserError, match=complaint), opening(data_dir, "mir"):
        pass


def test_keys_are_private_and_never_overwritten(tmp_path):
    write_keys(tmp_path / "keys")
    first = (tmp_path / "keys").read_bytes()
    with pytest.raises(UserError, match="exists; remove it first"):
        write_keys(tmp_path / "keys")
    assert (tmp_path / "keys").read_bytes() == first
    assert (tmp_path / "keys").stat().st_mode & 0o777 == 0o600


def test_a_socket_that_cannot_be_bound_is_named(tmp_path):
    data_dir = data_dir_with(tmp_path, '[bus]\nmir = "ipc://absent/mir.sock"')
    with (
        pytest.raises(UserError, match=r"MIR cannot listen on .*absent"),
        bound_socket(data_dir, "mir"),
    ):
        pass
