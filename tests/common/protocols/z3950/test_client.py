"""The client against our own target, and against servers that misbehave."""

import asyncio
from contextlib import asynccontextmanager, closing
from types import SimpleNamespace

import pytest

from common.model.diagnostics import DiagnosticError
from common.model.oids import Syntax
from common.model.query import SortKey, Term
from common.model.retrieval import Piggyback, RecordForm, ScanEntry, UpdateResult
from common.protocols.z3950.channel import ConnectionFailedError
from common.protocols.z3950.client import RemoteSession
from common.protocols.z3950.driver import TargetDriver
from common.protocols.z3950.origin.requests import Proposal
from common.protocols.z3950.vocabulary import APDU, CloseReason, Option, close_apdu
from common.query.pqf import parse
from common.runtime.settings.sections import LimitSettings
from tests.common.protocols.z3950.sessions import on_a_loop, opened
from tests.support.waiting import free_port

DEFAULT = ["Default"]
MARC = RecordForm(Syntax.MARC21)


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.005)


@on_a_loop
async def test_a_query_and_its_sort_keys_arrive_unchanged(served, backend):
    query = parse('@not @prox 1 2 0 3 k 1 @attr 1=title é @attr gils 2=3 b @attr 1=4 "c d"')
    keys = (SortKey(4, True, True, True), SortKey("author", missing_value="é"))
    async with opened(served.port) as session:
        await session.search(DEFAULT, query, "é")
        assert await session.sort(["é"], "b", keys) == 0
    assert backend.calls == [("search", ("Default",), query, "é"), ("sort", ("é",), "b", keys)]
    await until(lambda: backend.sessions[0].closed)


@on_a_loop
async def test_a_search_with_its_records_is_one_request(served, backend):
    async with opened(served.port) as session:
        found = await session.search(
            DEFAULT, Term("atlas"), "a", piggyback=Piggyback.first(9, MARC)
        )
        assert [each.data for each in found.records] == [book.stored for book in backend.books[28:]]
        assert session.exchange.requests == 2
        assert 20_000 < session.exchange.bytes_received < 21_000
        assert 100 < session.exchange.bytes_sent < 300


@on_a_loop
async def test_partial_presents_and_exceptional_records_are_followed_up(served, backend):
    everything = [book.stored for book in backend.books]
    async with opened(served.port, message_bytes=500) as session:
        found = await session.search(DEFAULT, Term(""), "a", piggyback=Piggyback.first(99, MARC))
        assert [each.data for each in found.records] == everything
        assert [each.data for each in await session.present("a", 9, 99, MARC)] == everything[8:]


@on_a_loop
async def test_a_sorted_search_and_a_schema_take_further_requests(served):
    async with opened(served.port) as session:
        piggyback = Piggyback.first(1, RecordForm(Syntax.XML, schema="dc"))
        found = await session.search(
            DEFAULT, Term("atlas"), "a", sort=[SortKey(4, True)], piggyback=piggyback
        )
        assert b"title>Small atlas" in found.records[0].data


@on_a_loop
async def test_a_refusal_leaves_the_session_whole(served):
    async with opened(served.port) as session:
        with pytest.raises(DiagnosticError, match=r"\[235\].*Québec"):
            await session.search(["Québec"], Term("a"), "a")
        with pytest.raises(DiagnosticError, match="not an object identifier"):
            await session.present("a", 1, 1, RecordForm("usmarc"))
        found = await session.search(
            DEFAULT, Term("atlas"), "a", piggyback=Piggyback.first(1, RecordForm("1.2.3"))
        )
        assert (found.count, found.records_refused.code, session.broken) == (2, 239, False)


@pytest.mark.parametrize("proposal", [{}, {"authentication": "open"}, {"version": 2}])
@on_a_loop
async def test_credentials_are_sent_and_a_refusal_explained(served, backend, proposal):
    async with opened(served.port, user="ada", password="s3cret/é", **proposal):
        assert backend.sessions[0].client.user == "ada"
    with pytest.raises(DiagnosticError, match=r"\[1011\]"):
        await RemoteSession.connect("127.0.0.1", served.port, Proposal("ada", "no", **proposal))
    assert "s3cret" not in repr(Proposal("ada", "s3cret"))


@on_a_loop
async def test_terms_go_in_the_chosen_character_set(served):
    async with opened(served.port, charset="marc-8") as session:
        assert session.accepted.negotiated.record_charset == "marc-8"
        assert (await session.scan(DEFAULT, Term("rêver"), 1)).entries[0].display == "Rêver"
    async with opened(served.port, charset="koi8-r", negotiate=False) as session:
        assert (await session.search(["russian"], Term("мир"), "a")).count == 1


@on_a_loop
async def test_scan_delete_update_and_describe(served, backend):
    async with opened(served.port, user="ada", password="s3cret/é") as session:
        scanned = await session.scan(DEFAULT, Term("michel"), 1)
        assert scanned.entries == (ScanEntry("michel", "Michel", 1, ("Tremblay",)),)
        assert await session.update("Default", "upsert", b"New") == UpdateResult("31", "added")
        assert await session.update("Default", "delete", b"", "31") == UpdateResult("31", "deleted")
        with pytest.raises(DiagnosticError, match=r"\[224\]"):
            await session.update("Default", "delete", b"", "31")
        await session.search(DEFAULT, Term("a"), "a")
        assert await session.delete(["b", "a"]) == [False, True]
        assert await session.describe() == await backend.sessions[0].describe()


@on_a_loop
async def test_cancelling_a_call_stops_the_server_and_the_next_call_gets_its_own_answer(
    served, backend
):
    async with opened(served.port) as session:
        slow = asyncio.create_task(session.search(DEFAULT, Term("slow"), "a"))
        await until(lambda: backend.waiting)
        slow.cancel()
        await until(lambda: backend.cancelled)
        searches = (session.search(DEFAULT, Term(word), word) for word in ("atlas", "water"))
        assert [found.count for found in await asyncio.gather(*searches)] == [2, 26]


@on_a_loop
async def test_a_session_that_the_server_closed_is_known_to_be_broken(served):
    async with opened(served.port) as session:
        served.shut_down()
        await until(lambda: session.broken)
        with pytest.raises(ConnectionFailedError, match=r"closed the session \(shutdown"):
            await session.search(DEFAULT, Term("a"), "a")


class InMemoryChannel:
    """A client's channel and a driver's transport, with no socket between them."""

    ended = False

    def __init__(self, backend):
        self.answers = asyncio.Queue()
        transport = SimpleNamespace(send=self.answers.put_nowait, set_reading=bool, hang_up=bool)
        driver = TargetDriver(backend, transport, "memory", LimitSettings())
        self.send, self.receive, self.close = driver.receive, self.answers.get, driver.stop


@on_a_loop
async def test_both_ends_run_over_any_transport(backend):
    async with await RemoteSession.over(InMemoryChannel(backend)) as session:
        assert (await session.search(DEFAULT, Term("water"), "a")).count == 26


@on_a_loop
async def test_a_server_that_is_not_there_is_named_only_to_the_caller():
    port = free_port()
    with pytest.raises(
        ConnectionFailedError, match=f"127.0.0.1:{port} cannot be reached: Connection refused"
    ) as failure:
        await RemoteSession.connect("127.0.0.1", port)
    assert str(port) not in failure.value.diagnostic.addinfo


SIZES = {"preferredMessageSize": 9_999, "exceptionalRecordSize": 9_999}
INIT_RESPONSE = APDU.encode(
    ("initResponse", {"protocolVersion": 7, "options": Option.SEARCH, "result": True, **SIZES})
)
COUNTS = {"numberOfRecordsReturned": 0, "nextResultSetPosition": 1}


def found(count):
    return APDU.encode(("searchResponse", {"resultCount": count, "searchStatus": True, **COUNTS}))


@asynccontextmanager
async def scripted(*answers, hang_up=False):
    async def play(reader, writer):
        with closing(writer):
            for answer in (INIT_RESPONSE, *answers):
                await reader.read(9_999)
                writer.write(answer)
            await (writer.drain() if hang_up else reader.read())

    async with await asyncio.start_server(play, "127.0.0.1", 0) as server:
        yield server.sockets[0].getsockname()[1]


@pytest.mark.parametrize(
    ("answer", "hang_up", "cause"),
    [
        (b"", False, "did not answer within 0.2 seconds"),
        (found(5)[:6], True, "dropped the connection"),
        (b"HTTP/1.1 400 Bad Request\r\n", False, "not a Z39.50 APDU"),
        (b"\xb7\x02\x05\x00", False, "unexpected tag"),
        (b"\xb7\x84\x7f\xff\xff\xff", False, "longer than the limit"),
        (INIT_RESPONSE, False, "initResponse came instead of searchResponse"),
        (found(-1), False, "a set of -1"),
        (close_apdu(CloseReason.RESOURCES, "full"), True, "resources: full"),
    ],
)
@on_a_loop
async def test_a_dead_silent_or_senseless_server_breaks_the_session(answer, hang_up, cause):
    async with scripted(answer, hang_up=hang_up) as port, opened(port) as session:
        session.exchange.timeout = 30 if answer else 0.2
        for _ in range(2):
            with pytest.raises(ConnectionFailedError, match=cause):
                await session.search(DEFAULT, Term("a"), "a")
            assert session.broken


@on_a_loop
async def test_a_present_that_makes_no_progress_is_not_asked_for_ever():
    nothing = APDU.encode(("presentResponse", {"presentStatus": 2, **COUNTS}))
    async with scripted(found(5), nothing) as port, opened(port) as session:
        await session.search(DEFAULT, Term("a"), "a")
        with pytest.raises(DiagnosticError, match="sent no records"):
            await session.present("a", 1, 5, MARC)
        with pytest.raises(DiagnosticError, match=r"\[1025\].*Scan"):
            await session.scan(DEFAULT, Term("a"), 1)
