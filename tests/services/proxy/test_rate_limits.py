import pytest

from common.model.retrieval import Piggyback
from common.query.pqf import parse
from common.runtime.settings.proxy import ProxySettings
from services.proxy.rate_limits import RateLimiter
from tests.common.protocols.z3950.sessions import on_a_loop
from tests.services.proxy.rig import MARC, find, numbers, refused, rigged


@on_a_loop
async def test_requests_are_limited_for_each_address_across_its_connections():
    async with rigged(proxy={"requests_per_minute": 2}) as rig:
        await find(await rig.client(), "water")
        with refused(1011):
            await rig.client("ada", "a guess")
        with refused(31, "2 requests a minute"):
            await find(await rig.client(), "water")
        assert await find(await rig.client(address="192.0.2.2"), "water") == 26


@pytest.mark.parametrize(("measure", "limit", "given"), [("records", 3, 3), ("bytes", 150, 2)])
@on_a_loop
async def test_an_answer_stops_at_the_limit_and_the_next_is_refused(measure, limit, given):
    async with rigged(proxy={f"{measure}_per_minute": limit}) as rig:
        client, ten = await rig.client(), Piggyback.first(10, MARC)
        found = await client.search(["Default"], parse("water"), "1", piggyback=ten)
        assert (found.count, len(found.records)) == (26, given)
        with refused(31, f"{limit} {measure} a minute"):
            await numbers(client)


def test_use_stops_counting_after_a_minute():
    now = 0
    limiter = RateLimiter(ProxySettings(records_per_minute=10), lambda: now)
    limiter.charge("a", "records", 4)
    now = 45
    limiter.charge("a", "records", 6)
    with refused(31, "try in 15 seconds"):
        limiter.remaining("a", "records")
    now = 60
    assert limiter.remaining("a", "records") == 4


def test_pruning_idle_addresses_keeps_the_counts_of_active_ones():
    now = 0
    limiter = RateLimiter(ProxySettings(requests_per_minute=1), lambda: now)
    limiter.admit_request("idle")
    now = 59
    limiter.admit_request("active")
    now = 60
    limiter.prune_idle()
    assert limiter.remaining("idle", "requests") == 1
    with refused(31, "try in 59 seconds"):
        limiter.admit_request("active")
