import asyncio

import pytest

from services.proxy import pool
from tests.common.protocols.z3950.sessions import on_a_loop
from tests.services.proxy.rig import find, numbers, refused, rigged, until
from tests.support.backend import PASSWORDS, Book

ADA = "ada", PASSWORDS["ada"]
FAULTS = {
    "dies in mid-answer": (lambda data: data[: len(data) // 2], True),
    "dies with no answer": (lambda data: b"", True),
    "speaks HTTP": (lambda data: b"HTTP/1.1 500 Oops\r\n\r\n", False),
    "sends bad BER": (lambda data: data[:1] + b"\x03\xff\xff\xff", False),
    "promises gigabytes": (lambda data: data[:1] + b"\x84\x7f\xff\xff\xff", False),
}


@on_a_loop
async def test_connections_are_opened_ahead_and_serve_one_client_after_another():
    async with rigged(ready_connections=2) as rig:
        await until(lambda: len(rig.server.sessions) == 2)
        rig.server.admitting.clear()  # any further Init would now never end
        for number in range(1, 6):
            client = await rig.client()
            assert await find(client, f"@attr 1=12 {number}") == 1
            assert await numbers(client) == [number]
            client.close()


@on_a_loop
async def test_a_slow_init_outlives_the_client_that_began_it():
    async with rigged(ready_connections=0) as rig:
        rig.server.admitting.clear()
        first = asyncio.create_task(find(await rig.client(), "water"))
        await until(lambda: rig.server.heard)
        first.cancel()
        await asyncio.wait([first])
        second = asyncio.create_task(find(await rig.client(), "atlas"))
        await asyncio.sleep(0)
        rig.server.admitting.set()
        assert await second == 2
        assert len(rig.server.sessions) == 1


@on_a_loop
async def test_an_init_that_never_ends_is_a_diagnostic():
    async with rigged(timeout_seconds=0.1) as rig:
        rig.server.admitting.clear()
        with refused(109, "did not answer"):
            await find(await rig.client(), "water")


@pytest.mark.parametrize(
    "limit", [{"connection_requests": 1}, {"connection_bytes": 1}, {"connection_seconds": 0.5}]
)
@on_a_loop
async def test_a_retired_connection_is_replaced_and_its_sets_go_on(limit):
    async with rigged(**limit) as rig:
        client = await rig.client()
        await find(client, "atlas")
        await until(lambda: rig.server.sessions[0].closed and rig.server.live())
        assert await numbers(client) == [29, 30]


@on_a_loop
async def test_credentials_share_no_connection_result_or_record():
    async with rigged() as rig:
        for client in (await rig.client(*ADA), await rig.client()):
            await find(client, "atlas")
            assert await numbers(client) == [29, 30]
        assert len(rig.server.asked("search")) == len(rig.server.asked("present")) == 2
        assert {it.client.user: len(it.sets) for it in rig.server.sessions} == {None: 1, "ada": 1}
        with refused(1011):
            await rig.client("ada", "wrong")


@on_a_loop
async def test_a_full_pool_makes_room_for_other_credentials():
    async with rigged(connections=1) as rig:
        anonymous = await rig.client()
        await find(anonymous, "atlas")
        assert await find(await rig.client(*ADA), "water") == 26
        assert await numbers(anonymous) == [29, 30]
        assert [it.client.user for it in rig.server.sessions] == [None, "ada", None]


@on_a_loop
async def test_the_targets_own_account_can_stand_for_every_client():
    async with rigged(user=ADA[0], password=ADA[1], pass_credentials=False) as rig:
        assert await find(await rig.client("eve", "private"), "atlas") == 2
        assert {it.client.user for it in rig.server.sessions} == {"ada"}
        assert b"private" not in rig.server.heard


@on_a_loop
async def test_the_targets_own_bad_password_is_not_the_clients_fault_nor_tried_for_ever():
    async with rigged(user="ada", password="outdated", retry_seconds=0.01) as rig:
        with refused(109, "refused the proxy's sign-in"):
            await find(await rig.client(), "water")
        for upstream in rig.backend._context.routes.upstreams.values():
            upstream.pool.maintain()
        assert await find(await rig.client(*ADA), "atlas") == 2
        assert rig.server.heard.count(b"outdated") == 1


@on_a_loop
async def test_many_clients_share_a_few_connections_and_each_gets_its_own_records():
    async def search_and_present(number):
        client = await rig.client()
        await find(client, f"@attr 1=12 {number}")
        return await numbers(client)

    async with rigged(connections=3, connection_sets=2, connection_requests=7) as rig:
        assert await asyncio.gather(*map(search_and_present, range(1, 31))) == [
            [n] for n in range(1, 31)
        ]


@on_a_loop
async def test_requests_go_to_the_server_with_the_fewest_in_flight():
    async with rigged(servers=2) as rig:
        await until(lambda: all(server.sessions for server in rig.servers))
        slow = asyncio.create_task(find(await rig.client(), "slow"))
        await until(lambda: any(server.waiting for server in rig.servers))
        free, busy = sorted(rig.servers, key=lambda server: server.waiting)
        client = await rig.client()
        for number in range(4):
            await find(client, f"@attr 1=12 {number}")
        assert (len(free.asked("search")), len(busy.asked("search"))) == (4, 1)
        busy.release()
        await slow
        for number in range(4, 8):
            await find(client, f"@attr 1=12 {number}")
        assert (len(free.asked("search")), len(busy.asked("search"))) == (6, 3)


@on_a_loop
async def test_a_dead_servers_sets_move_to_another_and_it_is_used_again_once_back():
    async with rigged(servers=2, retry_seconds=0.01) as rig:
        client = await rig.client()
        await find(client, "water")
        assert await numbers(client, count=2) == [1, 2]
        dead = next(server for server in rig.servers if server.calls)
        dead.die()
        assert await numbers(client, start=3, count=2) == [3, 4]
        dead.calls.clear()
        await dead.listen()
        async with asyncio.timeout(60):
            for number in range(10**9):
                await find(client, f"x{number}")
                if dead.calls:
                    break


@on_a_loop
async def test_with_every_server_dead_the_diagnostic_names_no_address():
    async with rigged(servers=2) as rig:
        client = await rig.client()
        await find(client, "water")
        for server in rig.servers:
            server.die()
        with refused(109, "the server cannot be reached"):
            await find(client, "atlas")
        with refused(30):
            await numbers(client)


@pytest.mark.parametrize("fault", FAULTS)
@on_a_loop
async def test_one_bad_answer_is_hidden_and_a_run_of_them_is_a_diagnostic(fault):
    async with rigged() as rig:
        client = await rig.client()
        await find(client, "water")
        rig.server.faults = [FAULTS[fault]]
        assert await numbers(client, count=3) == [1, 2, 3]
        rig.server.faults = [FAULTS[fault]] * 2
        with refused(109):
            await numbers(client, start=4)
        assert await numbers(client, start=4, count=1) == [4]


@on_a_loop
async def test_an_answer_sent_twice_is_not_taken_for_the_next_clients():
    async with rigged() as rig:
        rig.server.faults = [(lambda data: data * 2, False)]
        assert await find(await rig.client(), "water") == 26
        assert await find(await rig.client(), "atlas") == 2


@on_a_loop
async def test_a_client_that_leaves_stops_its_search_and_holds_nobody_up():
    async with rigged(connections=1) as rig:
        slow = asyncio.create_task(find(await rig.client(), "slow"))
        await until(lambda: rig.server.waiting)
        slow.cancel()
        assert await find(await rig.client(), "atlas") == 2
        await until(lambda: rig.server.cancelled)


@on_a_loop
async def test_a_present_does_not_wait_long_behind_anothers_search(monkeypatch):
    monkeypatch.setattr(pool, "MAX_HOLDER_WAIT_SECONDS", 0.01)
    async with rigged() as rig:
        client = await rig.client()
        await find(client, "atlas", "a")
        await find(client, "alaska", "b")
        slow = asyncio.create_task(find(await rig.client(), "slow"))
        await until(lambda: rig.server.waiting)
        assert await numbers(client, "a") == [29, 30]
        # Once the records have changed, only the busy connection has the true set.
        rig.server.books.insert(0, Book("31", "Alaska again"))
        waiting = asyncio.create_task(numbers(client, "b"))
        await until(lambda: len(rig.server.asked("search")) == 5)
        rig.server.release()
        assert await waiting == [27]
        await slow


@on_a_loop
async def test_a_reload_keeps_an_unchanged_targets_sets_and_ends_a_changed_ones():
    async with rigged() as rig:
        client = await rig.client()
        await find(client, "atlas")
        rig.backend.configure(rig.settings({"log": "off"}))
        assert await numbers(client) == [29, 30]
        rig.backend.configure(rig.settings(prefetch=3))
        with refused(27, "settings have changed"):
            await numbers(client)
        assert await find(client, "water") == 26
        await until(lambda: rig.server.sessions[0].closed)
