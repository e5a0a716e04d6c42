import asyncio
import http.client
import select
import socket
import ssl
import subprocess
from contextlib import closing, suppress

import pytest

from common.model.errors import UserError
from common.model.query import Term
from common.protocols.z3950.channel import ConnectionFailedError
from common.protocols.z3950.client import RemoteSession
from common.protocols.z3950.server import serve, server_tls_context
from common.protocols.z3950.target.machine import MAX_CONCURRENT
from common.protocols.z3950.vocabulary import APDU, CloseReason, Option
from common.runtime.data_dir import DataDir
from common.runtime.settings.sections import LimitSettings
from tests.common.protocols.z3950.wire import Wire, cancel, condition, init, present, search
from tests.support.backend import serving
from tests.support.needs import program
from tests.support.waiting import is_listening, wait_until
from tests.support.yaz import hits, yaz_client

CONCURRENT = ~Option(0)


def limit(served, **limits):
    served.call(lambda: setattr(served.server, "limits", LimitSettings(**limits)))


def references(wire, count):
    return [wire.read()[1].get("referenceId") for _ in range(count)]


def test_pipelined_requests_are_answered_in_order_and_then_the_close(dial, backend):
    wire = dial()
    numbered = [search(referenceId=b"%d" % n) for n in range(100)]
    wire.send(init(), search("slow"), *numbered, ("close", {"closeReason": 0}))
    wait_until(lambda: backend.waiting)
    assert len(backend.calls) == 1
    backend.release()
    assert references(wire, 102)[2:] == [fields["referenceId"] for _, fields in numbered]
    assert wire.read_close() == (CloseReason.FINISHED, "")


def test_concurrent_operations_overtake_each_other(connect, backend):
    wire = connect(options=CONCURRENT)
    wire.send(search("slow", referenceId=b"a"), search(referenceId=b"b"), search(referenceId=b"a"))
    assert references(wire, 1) == [b"b"]
    assert len(backend.calls) == 2  # an id that is in use waits its turn
    backend.release()
    assert references(wire, 2) == [b"a", b"a"]


def test_only_so_many_operations_run_at_once(connect, backend):
    wire = connect(options=CONCURRENT)
    wire.send(*(search("slow", referenceId=b"%d" % n) for n in range(20)))
    wait_until(lambda: backend.waiting >= MAX_CONCURRENT)
    connect().ask(search())
    assert backend.waiting == MAX_CONCURRENT
    backend.release()
    assert len(set(references(wire, 20))) == 20


def test_a_cancel_stops_the_search_which_still_gets_its_response(connect, backend):
    wire = connect()
    wire.send(search("slow", referenceId=b"a"))
    wait_until(lambda: backend.waiting)
    wire.send(cancel())
    _, response = wire.read()
    assert (condition(response), response["referenceId"]) == (105, b"a")
    assert wire.ask(search())["resultCount"] == 26
    assert backend.cancelled == 1


def test_a_cancel_finds_its_operation_whether_or_not_it_has_begun(connect, backend):
    wire = connect()
    wire.send(
        search("slow", referenceId=b"a"),
        search("slow", referenceId=b"b"),
        cancel(referenceId=b"b"),
        cancel(referenceId=b"a"),
        cancel(referenceId=b"late"),
        search(),
    )
    answers = [wire.read()[1] for _ in range(3)]
    assert [(each.get("referenceId"), each["searchStatus"]) for each in answers] == [
        (b"a", False),
        (b"b", False),
        (None, True),
    ]


def test_a_cancel_leaves_other_concurrent_operations_alone(connect, backend):
    wire = connect(options=CONCURRENT)
    wire.send(
        search("slow", referenceId=b"a"), search("slow", referenceId=b"b"), cancel(referenceId=b"b")
    )
    assert references(wire, 1) == [b"b"]
    backend.release()
    assert wire.read()[1]["searchStatus"]


def test_a_disconnection_stops_the_search_and_closes_the_session(connect, backend, served):
    wire = connect()
    wire.send(search("slow"))
    wait_until(lambda: backend.waiting)
    wire.close()
    wait_until(lambda: backend.cancelled and backend.sessions[0].closed)
    assert not served.server.connections


def test_a_close_does_not_wait_for_ever_on_a_search(connect, backend, monkeypatch):
    monkeypatch.setattr("common.protocols.z3950.driver.CLOSE_GRACE_SECONDS", 0.05)
    wire = connect()
    wire.send(search("slow"), ("close", {"closeReason": 0}))
    assert wire.read_close()[0] == CloseReason.FINISHED
    wait_until(lambda: backend.sessions[0].closed and not backend.waiting)


def test_a_client_that_never_reads_is_served_no_further_and_holds_up_nobody(
    connect, served, backend
):
    greedy = connect()
    greedy.ask(search("large"))
    (connection,) = served.server.connections
    greedy.socket.setblocking(False)
    flood = APDU.encode(present()) * 1_000
    while select.select([], [greedy.socket], [], 0.3)[1] or connection.transport.is_reading():
        with suppress(BlockingIOError):
            greedy.socket.sendall(flood)
    assert connect().ask(search())["resultCount"] == 26
    assert served.call(connection.transport.get_write_buffer_size) < 200_000
    greedy.close()
    wait_until(lambda: backend.sessions[0].closed)


def test_a_client_that_reads_late_gets_everything(connect):
    wire = connect()
    wire.ask(search("large"))
    wire.send(*(present(referenceId=b"%d" % n) for n in range(600)))
    assert references(wire, 600) == [b"%d" % n for n in range(600)]


def test_dripping_bytes_is_idleness_but_a_slow_search_is_not(connect, served, backend):
    dripping, searching = connect(), connect()
    searching.send(search("slow"))
    wait_until(lambda: backend.waiting)
    dripping.send(b"\xb6\x83\x01\x00\x00")
    limit(served, idle_seconds=0.2)
    while not select.select([dripping.socket], [], [], 0.02)[0]:
        dripping.send(b"\0")
    assert dripping.read_close() == (CloseReason.LACK_OF_ACTIVITY, "idle for 0.2 seconds")
    backend.release()
    assert searching.read()[1]["searchStatus"]


@pytest.mark.parametrize(
    ("limits", "request_", "cause"),
    [
        ({"apdu_bytes": 1_000}, search(referenceId=bytes(3_000_000)), "limit of 1000 bytes"),
        ({"ber_depth": 20}, search("@or " * 30 + "a " * 31), "nested too deeply"),
        ({}, search(databaseNames=[b""] * 60_000), "too many"),
    ],
    ids=["size", "depth", "elements"],
)
def test_a_request_past_a_limit_gets_close(connect, served, limits, request_, cause):
    wire = connect()
    limit(served, **limits)
    wire.send(request_)
    reason, message = wire.read_close()
    assert reason == CloseReason.RESOURCES
    assert cause in message


@pytest.mark.parametrize("name", ["connections", "connections_per_address"])
def test_a_connection_past_the_limit_is_rejected_until_there_is_room(connect, dial, served, name):
    limit(served, **{name: 2})
    first, second, third = connect(), connect(), dial()
    third.send(init())
    reason, message = third.read_close()
    assert reason == CloseReason.RESOURCES
    assert "2 connections" in message
    first.close()
    wait_until(lambda: len(served.server.connections) == 1)
    assert connect().ask(search()) == second.ask(search())


def test_a_web_browser_is_told_what_this_port_is(served):
    with closing(http.client.HTTPConnection("127.0.0.1", served.port, timeout=30)) as browser:
        browser.request("POST", "/Default", b"x" * 500_000)
        response = browser.getresponse()
        assert response.status == 400
        assert b"Z39.50" in response.read()


def test_shutdown_finishes_what_is_in_flight_and_sends_close(backend):
    with (
        serving(backend, shutdown_seconds=30) as served,
        closing(Wire(served.port)) as idle,
        closing(Wire(served.port)) as busy,
    ):
        idle.ask(init())
        busy.ask(init())
        busy.send(search("slow"))
        wait_until(lambda: backend.waiting)
        done = served.shut_down()
        assert idle.read_close()[0] == CloseReason.SHUTDOWN
        assert not is_listening(served.port)
        backend.release()
        assert busy.read()[1]["searchStatus"]
        assert busy.read_close()[0] == CloseReason.SHUTDOWN
        done.result(20)
        assert all(session.closed for session in backend.sessions)


def test_shutdown_gives_up_on_a_search_that_takes_too_long(backend):
    with serving(backend, shutdown_seconds=0.05) as served, closing(Wire(served.port)) as wire:
        wire.send(init(), search("slow"))
        wait_until(lambda: backend.waiting)
        served.shut_down().result(20)
        wire.read()
        assert wire.read_close()[0] == CloseReason.SHUTDOWN
        assert (backend.cancelled, backend.sessions[0].closed) == (1, True)


def test_a_port_in_use_is_one_clear_line(backend):
    async def listen(port):
        async with serve(backend, "127.0.0.1", port):
            pass

    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        pytest.raises(UserError, match=r"cannot listen on 127\.0\.0\.1:.*in use"),
    ):
        asyncio.run(listen(taken.getsockname()[1]))


def data_dir_with(folder, settings):
    (folder / "amicus.toml").write_text(f"[server]\n{settings}")
    return DataDir(folder)


def test_tls_is_spoken_when_a_certificate_is_set(tmp_path):
    request = "req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=test"
    files = "-addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out cert.pem"
    command = [program("openssl"), *request.split(), *files.split()]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    tls = server_tls_context(
        data_dir_with(tmp_path, 'tls_certificate = "cert.pem"\ntls_key = "key.pem"')
    )
    trusting = ssl.create_default_context(cafile=tmp_path / "cert.pem")

    async def count(port, context):
        async with await RemoteSession.connect("127.0.0.1", port, tls=context) as session:
            return (await session.search(["Default"], Term("atlas"), "a")).count

    with serving(tls=tls) as served:
        assert hits(yaz_client(f"ssl:{served.address}/Default", "find water")) == [26]
        assert asyncio.run(count(served.port, trusting)) == 2
        with pytest.raises(ConnectionFailedError, match="certificate"):
            asyncio.run(count(served.port, True))
        with closing(Wire(served.port, trusting)) as wire:
            wire.send(search())
            assert wire.read_close()[0] == CloseReason.PROTOCOL_ERROR


def test_a_certificate_that_cannot_be_read_is_one_clear_line(tmp_path):
    assert server_tls_context(data_dir_with(tmp_path, "")) is None
    with pytest.raises(UserError, match=r"absent\.pem"):
        server_tls_context(data_dir_with(tmp_path, 'tls_certificate = "absent.pem"'))
