"""Too many requests, and clients that leave, dawdle or do not listen."""

import asyncio
import socket
from contextlib import AsyncExitStack, suppress

import psutil
import pytest

from common.model.diagnostics import Condition, DiagnosticError
from common.model.retrieval import Piggyback, RecordForm
from common.protocols.z3950.origin import requests
from common.protocols.z3950.origin.machine import OriginMachine
from common.protocols.z3950.vocabulary import APDU
from common.query import pqf
from tests.support.fleet import running_fleet
from tests.support.traffic import RECORDS, connect, find, load_numbered, traffic_on, until
from tests.support.waiting import wait_until

QUEUE = 8
INIT = requests.init(requests.Proposal())
FETCH_ALL = requests.search(
    ["Default"], pqf.parse("every"), "default", True, Piggyback.first(RECORDS, RecordForm()), None
)


@pytest.fixture(scope="module")
def shared_fleet(tmp_path_factory):
    data = tmp_path_factory.mktemp("overload")
    load_numbered(data)
    settings = f"[fleet]\nhang_seconds = 600\n[limits]\nqueued_requests = {QUEUE}\n"
    (data / "amicus.toml").write_text(settings)
    with running_fleet(data, "--piq", "1", "--mire", "1") as fleet:
        yield fleet


@pytest.fixture
def fleet(shared_fleet):
    wait_until(lambda: not shared_fleet.health().in_flight, "the last test's requests")
    return shared_fleet


def searches_done(fleet):
    return next(it.count for it in fleet.health().operations if it.name == "search")


def response_to(request, link):
    origin = OriginMachine()
    for byte in origin.send(request):
        link.sendall(bytes([byte]))
    while (response := origin.next_response()) is None:
        origin.receive(link.recv(1 << 16) or pytest.fail("the server hung up"))
    return response


def test_a_full_queue_says_busy_at_once_and_the_rest_are_answered(fleet):
    async def scenario():
        async with AsyncExitStack() as stack:
            sessions = [await stack.enter_async_context(await connect(fleet)) for _ in range(30)]
            with fleet.suspended("piq"):
                searches = [asyncio.create_task(find(session)) for session in sessions]
                await until(lambda: sum(it.done() for it in searches) >= 30 - QUEUE - 1)
                status = fleet.status()
            outcomes = await asyncio.gather(*searches, return_exceptions=True)
            for session in sessions:
                assert (await find(session)).count == RECORDS
            return status, outcomes

    status, outcomes = asyncio.run(scenario())
    refusals = [it.diagnostic for it in outcomes if isinstance(it, DiagnosticError)]
    assert {(it.code, it.addinfo[:4]) for it in refusals} == {
        (Condition.TEMPORARY_SYSTEM_ERROR, "busy")
    }
    answers = [it.count for it in outcomes if not isinstance(it, DiagnosticError)]
    assert set(answers) == {RECORDS}
    assert len(answers) <= QUEUE + 1
    assert (status["grow"], status["turned_away"]) == ("piq", len(refusals))


@pytest.mark.parametrize("way", ["disconnects", "cancels"])
def test_a_search_is_dropped_when_its_client(fleet, way):
    async def scenario():
        sessions = [await connect(fleet) for _ in range(4)]
        before = searches_done(fleet)
        with fleet.suspended("piq"):
            searches = [asyncio.create_task(find(session)) for session in sessions]
            await until(lambda: fleet.health().pool("piq").queued >= 3)
            for session, search in zip(sessions, searches, strict=True):
                if way == "cancels":
                    search.cancel()
                else:
                    session.exchange._channel.close()  # with no Close
            await asyncio.gather(*searches, return_exceptions=True)
            await until(lambda: fleet.health().pool("piq").queued <= 1)  # one may be tidying up
        await until(lambda: not fleet.health().in_flight)
        assert searches_done(fleet) == before
        for session in sessions:
            if way == "cancels":
                assert (await find(session, "kind1")).count == 300
            session.close()

    asyncio.run(scenario())


def test_a_client_that_never_reads_holds_up_nobody_and_costs_little(fleet):
    [eit] = map(psutil.Process, fleet.pids("eit"))
    before = eit.memory_info().rss
    with socket.create_connection((fleet.host, fleet.port)) as deaf:
        response_to(INIT, deaf)
        deaf.settimeout(1)
        with suppress(TimeoutError):  # it asks for 200 GB, until the server stops listening
            deaf.sendall(APDU.encode(FETCH_ALL) * 1_000_000)
        with traffic_on(fleet, clients=2):
            pass
        wait_until(lambda: not fleet.health().in_flight, "the server to stop working for it")
        assert eit.memory_info().rss - before < 50 << 20


def test_clients_that_send_a_byte_at_a_time_hold_up_nobody(fleet):
    slow = [socket.create_connection((fleet.host, fleet.port)) for _ in range(100)]
    try:
        with traffic_on(fleet, clients=2) as traffic:
            for byte in APDU.encode(INIT)[:5]:
                for link in slow[1:]:
                    link.sendall(bytes([byte]))
                traffic.go_on()
            assert response_to(INIT, slow[0])["result"]
    finally:
        for link in slow:
            link.close()
