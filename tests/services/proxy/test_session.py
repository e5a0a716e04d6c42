from msgspec.structs import replace

from common.query.pqf import parse
from tests.common.protocols.z3950.sessions import on_a_loop
from tests.services.proxy.rig import find, numbers, refused, rigged, until


@on_a_loop
async def test_the_servers_limits_apply_to_the_proxys_clients():
    limits = {
        "result_sets": 1,
        "records_per_present": 2,
        "scan_terms": 3,
        "query_terms": 2,
        "term_characters": 10,
    }
    async with rigged() as rig:
        settings = rig.settings()
        rig.backend.configure(replace(settings, limits=replace(settings.limits, **limits)))
        client = await rig.client()
        with refused(6):
            await find(client, "@or a @or b c")
        with refused(11):
            await find(client, "a" * 11)
        with refused(1029):
            await client.scan(["Default"], parse("a"), 4)
        await find(client, "water")
        with refused(112):
            await find(client, "water", "2")
        with refused(12):
            await numbers(client, count=3)
        with refused(13):
            await numbers(client, start=27)
        assert await numbers(client, count=2) == [1, 2]


@on_a_loop
async def test_a_search_that_outlasts_the_time_limit_is_refused_and_stopped():
    async with rigged() as rig:
        settings = rig.settings()
        rig.backend.configure(
            replace(settings, limits=replace(settings.limits, search_seconds=0.1))
        )
        with refused(31, "no answer within 0.1 seconds"):
            await find(await rig.client(), "slow")
        await until(lambda: rig.server.cancelled == len(rig.server.asked("search")))


@on_a_loop
async def test_a_set_is_not_replaced_if_the_client_forbids_it_and_updates_are_refused():
    async with rigged() as rig:
        client = await rig.client()
        await find(client, "atlas")
        with refused(21):
            await find(client, "water", replace=False)
        assert await numbers(client) == [29, 30]
        with refused(222):
            await client.update("Default", "upsert", b"")
