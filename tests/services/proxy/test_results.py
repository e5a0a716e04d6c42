import random

import pytest

from common.model.diagnostics import Diagnostic, DiagnosticError
from common.model.query import SortKey
from common.model.retrieval import Piggyback, RecordForm, RetrievedRecord
from common.model.session import ClientIdentity
from common.protocols.z3950 import vocabulary
from common.protocols.z3950.target import init
from common.query.pqf import parse
from services.proxy.results import (
    ENTRY_OVERHEAD_BYTES,
    ProxyResult,
    RecordCache,
    SortRecipe,
    fingerprint,
)
from tests.common.protocols.z3950.sessions import on_a_loop
from tests.services.proxy.rig import MARC, find, numbers, refused, rigged
from tests.support.backend import Book, MemoryBackend

BACKWARDS = [SortKey(4, descending=True)]


@on_a_loop
async def test_a_client_cannot_name_anothers_set_on_a_shared_connection():
    async with rigged(connections=1) as rig:
        one, other = await rig.client(), await rig.client()
        await find(one, "atlas")
        for name in ("1", *rig.server.sessions[0].sets):
            with refused(30):
                await numbers(other, name)
            with refused(30):
                await find(other, f"@set {name}", "2")
            assert await other.delete([name]) == [False]
        await find(other, "alaska")
        assert (await numbers(one), await numbers(other)) == ([29, 30], [27])


@on_a_loop
async def test_a_repeated_query_becomes_a_present_and_repeated_records_come_from_memory():
    async with rigged() as rig:
        for count in (2, 5, 5):
            piggyback = Piggyback.first(count, MARC)
            client = await rig.client()
            found = await client.search(["default"], parse("water"), "1", piggyback=piggyback)
            assert (found.count, len(found.records)) == (26, count)
            client.close()
        assert len(rig.server.asked("search")) == 1
        assert [call[1:3] for call in rig.server.asked("present")] == [(3, 3)]


@pytest.mark.parametrize("seconds", [0, 1e-6])
@on_a_loop
async def test_nothing_is_reused_past_its_lifetime(seconds):
    async with rigged(cache_seconds=seconds) as rig:
        client = await rig.client()
        await find(client, "atlas")
        assert await numbers(client) == await numbers(client)
        assert len(rig.server.asked("present")) == 2
        rig.server.books.append(Book("31", "New atlas"))
        assert await find(client, "atlas") == 3


def test_the_cache_drops_its_oldest_records_to_stay_within_its_size():
    cache, result = RecordCache(3 * (ENTRY_OVERHEAD_BYTES + 100)), ProxyResult(SortRecipe(()))
    records = [RetrievedRecord("", "", bytes([n]) * 100) for n in range(5)]
    cache.put(result, MARC, 1, [*records, RetrievedRecord("", "", bytes(10_000))], 60)
    assert cache.get_run(result, MARC, 1, 6) == []
    assert cache.get_run(result, MARC, 3, 4) == records[2:]
    assert cache.used_bytes == cache.max_bytes


def test_a_resized_cache_keeps_its_newest_records_and_expiry_frees_the_rest():
    size = ENTRY_OVERHEAD_BYTES + 100
    cache, result = RecordCache(4 * size), ProxyResult(SortRecipe(()))
    records = [RetrievedRecord("", "", bytes([n]) * 100) for n in range(4)]
    cache.put(result, MARC, 1, records[:2], -1)
    cache.put(result, MARC, 3, records[2:], 600)
    cache.resize(3 * size)
    assert cache.used_bytes == 3 * size
    cache.expire()
    assert (cache.used_bytes, cache.get_run(result, MARC, 3, 9)) == (2 * size, records[2:])
    cache.resize(0)
    assert cache.get_run(result, MARC, 3, 9) == []


def test_the_last_100_records_are_fingerprinted_in_runs_of_one_form():
    result, xml = ProxyResult(SortRecipe(())), RecordForm(schema="dc")
    records = [RetrievedRecord("", "", bytes([n])) for n in range(120)]
    result.remember(1, MARC, records[:110])
    result.remember(109, xml, [*records[108:112], Diagnostic(14), records[113]])
    assert list(result.fingerprint_runs()) == [
        (start, form, [fingerprint(record) for record in records[start - 1 : end]])
        for start, end, form in ((14, 110, MARC), (111, 112, xml), (114, 114, xml))
    ]


def test_a_result_may_be_built_on_at_most_200_others():
    result = ProxyResult(SortRecipe(()))
    for _ in range(200):
        result = ProxyResult(SortRecipe(()), [result])
    with refused(31, "at most 200"):
        ProxyResult(SortRecipe(()), [result])


@on_a_loop
async def test_prefetched_records_need_no_present():
    async with rigged(prefetch=10) as rig:
        client = await rig.client()
        await find(client, "water")
        for number in range(1, 21):
            assert await numbers(client, start=number, count=1) == [number]
        assert [call[1:3] for call in rig.server.asked("present")] == [(11, 10)]


@pytest.mark.parametrize("change", ["grows", "swaps one", "reorders"])
@on_a_loop
async def test_a_set_that_cannot_be_made_the_same_again_is_refused(change):
    async with rigged() as rig:
        client, books = await rig.client(), rig.server.books
        await find(client, "water")
        await numbers(client, count=5)
        if change == "reorders":
            books.reverse()
        else:
            books.append(Book("31", "More water"))
            if change == "swaps one":
                del books[2]
        rig.server.hang_up()
        with refused(27, "records have changed"):
            await numbers(client, start=6)
        with refused(27, "records have changed"):
            await find(client, "@and @set 1 report", "2")
        assert await find(client, "water") == (27 if change == "grows" else 26)


@on_a_loop
async def test_a_set_that_the_server_drops_is_made_again():
    async with rigged() as rig:
        client = await rig.client()
        await find(client, "atlas")
        rig.server.sessions[0].sets.clear()
        assert await numbers(client) == [29, 30]
        rig.server.sessions[0].sets.clear()
        assert await find(client, "@and @set 1 small", "2") == 1


@on_a_loop
async def test_a_server_that_allows_few_sets_still_serves_many():
    async def at_most_two(databases, query, name, **options):
        if name not in session.sets and len(session.sets) >= 2:
            raise DiagnosticError(112, 2)
        return await search(databases, query, name, **options)

    async with rigged() as rig:
        client = await rig.client()
        await find(client, "water")
        (session,) = rig.server.sessions
        search, session.search = session.search, at_most_two
        for number in range(1, 6):
            await find(client, f"@attr 1=12 {number}", f"n{number}")
        assert [await numbers(client, f"n{n}") for n in range(1, 6)] == [[1], [2], [3], [4], [5]]


@on_a_loop
async def test_a_server_with_one_set_gives_clients_named_ones(monkeypatch):
    monkeypatch.setitem(init._OFFERED, 3, init._OFFERED[3] ^ vocabulary.Option.NAMED_RESULT_SETS)
    async with rigged() as rig:
        client = await rig.client()
        await find(client, "atlas", "a")
        await find(client, "alaska", "b")
        await client.sort(["a"], "c", BACKWARDS)
        assert [await numbers(client, name) for name in "abc"] == [[29, 30], [27], [30, 29]]
        assert {call[2] for call in rig.server.asked("search")} == {"default"}
        with refused(22):
            await find(client, "@or @set a @set b")


@on_a_loop
async def test_delete_reaches_the_server_once_nobody_has_the_set():
    async with rigged() as rig:
        one, other = await rig.client(), await rig.client()
        await find(one, "atlas")
        await find(other, "atlas")
        assert await one.delete(["1", "2"]) == [True, False]
        assert rig.server.sessions[0].sets
        await other.delete(None)
        assert not rig.server.sessions[0].sets


@pytest.mark.parametrize("seed", range(3))
@on_a_loop
async def test_whatever_happens_to_connections_clients_see_what_they_would_directly(seed):
    async def outcome(session, step):
        try:
            return await step(session)
        except DiagnosticError as refusal:
            return refusal.diagnostic.code

    pick = random.Random(seed).choice
    small = {"connections": 2, "connection_sets": 3, "connection_requests": 25}
    async with rigged(servers=2, cache_seconds=seed * 30, **small) as rig:
        pairs = [
            (await rig.client(), await MemoryBackend().open(ClientIdentity(""))) for _ in range(2)
        ]
        for _ in range(120):
            proxied, direct = pick(pairs)
            a, b, into = (pick([*direct.sets] or "a"), pick([*direct.sets] or "a"), pick("abcd"))
            word = pick(["water", "atlas", "muir", "roy", "report"])
            query = pick([word, f"@or @set {a} {word}", f"@or @set {a} @set {b}"])
            keys = [SortKey(4, descending=pick([True, False]))]
            step = pick(
                [
                    lambda it, query=query, into=into: find(it, query, into),
                    lambda it, a=a, into=into, keys=keys: it.sort([a], into, keys),
                    lambda it, a=a: numbers(it, a),
                ]
            )
            if pick(range(10)) == 0:
                pick(rig.servers).hang_up()
            assert await outcome(proxied, step) == await outcome(direct, step)
