import socket

import pytest

from amicus.fleet.plan import make_plan, parse_roles
from amicus.fleet.preflight import check_bus, check_certificate, check_ports
from common.bus.sockets import write_keys
from common.model.errors import UserError
from common.runtime.data_dir import DataDir
from common.runtime.settings.sections import ServerSettings, Settings
from tests.support.waiting import free_port


@pytest.fixture
def data_dir(tmp_path):
    return DataDir(tmp_path)


@pytest.mark.parametrize(
    ("roles", "flags", "message"),
    [
        ("piq", {}, "piq needs mir"),
        ("eit,mir", {}, "eit needs misr"),
        ("piq", {"bus.mir": "tcp://127.0.0.1:1"}, "needs bus.keys"),
    ],
)
def test_part_of_a_fleet_must_know_how_to_reach_the_rest(data_dir, roles, flags, message):
    plan = make_plan(data_dir, flags, parse_roles(roles))
    data_dir.settings = plan.settings
    with pytest.raises(UserError, match=message):
        check_bus(data_dir, plan)


def test_a_bus_port_in_use_is_named(data_dir):
    write_keys(data_dir.path / "keys")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"tcp://127.0.0.1:{taken.getsockname()[1]}"
        plan = make_plan(data_dir, {"bus.mir": address, "bus.keys": "keys"}, ("mir",))
        data_dir.settings = plan.settings
        with pytest.raises(UserError, match=r"is in use on 127.0.0.1; choose another with bus.mir"):
            check_bus(data_dir, plan)


def test_two_services_cannot_share_a_port(data_dir):
    port = free_port()
    plan = make_plan(data_dir, {"server.port": port, "server.http_port": port}, ("eit", "web"))
    with pytest.raises(UserError, match=f"--port and --http-port are both port {port}"):
        check_ports(plan)


@pytest.mark.parametrize("setting", ["proxy.port", "proxy.http_port"])
def test_a_proxy_port_in_use_is_named(data_dir, setting):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        ports = {"proxy.port": free_port(), "proxy.http_port": free_port()}
        plan = make_plan(data_dir, ports | {setting: taken.getsockname()[1]}, ("proxy",))
        with pytest.raises(
            UserError, match=f"is in use on 127.0.0.1; choose another with {setting}"
        ):
            check_ports(plan)


def test_the_proxy_may_have_the_servers_port_only_on_another_address(data_dir):
    port = free_port()
    flags = {"server.port": port, "proxy.port": port, "proxy.http_port": free_port()}
    check_ports(make_plan(data_dir, flags | {"proxy.host": "127.0.0.2"}, ("eit", "proxy")))
    for host in ("127.0.0.1", "0.0.0.0"):
        with pytest.raises(UserError, match=f"--port and proxy.port are both port {port}"):
            check_ports(make_plan(data_dir, flags | {"proxy.host": host}, ("eit", "proxy")))


@pytest.mark.parametrize("name", ["gone.pem", "amicus.toml"])
def test_a_bad_certificate_is_named(data_dir, name):
    data_dir.settings = Settings(ServerSettings(tls_certificate=name))
    with pytest.raises(UserError, match=f"certificate .*{name}"):
        check_certificate(data_dir)
