import asyncio

import pytest

from common.model.diagnostics import DiagnosticError
from common.model.session import ClientIdentity
from common.protocols.sru.sessions import SessionPool, SessionPoolLimits
from tests.common.protocols.sru.stub_backend import StubBackend, serving
from tests.support.waiting import wait_until

ANN, BOB = ("ann", "sécret"), ("bob", "other")


async def session_for(pool, address):
    async with pool.acquire(ClientIdentity(address)) as pooled:
        return pooled.session


def test_sessions_are_few_and_end_when_their_sets_lapse():
    with serving(
        pool_limits=SessionPoolLimits(max_sessions=2, set_seconds=1, idle_seconds=0.05)
    ) as site:
        for auth in (ANN, BOB, None):
            site.search("cat", auth=auth)
        assert len(site.backend.sessions) <= 2
        wait_until(lambda: not site.backend.sessions, "the sessions to close")


def test_a_changed_password_stops_paging_but_a_connection_limit_does_not():
    with serving(pool_limits=SessionPoolLimits(login_seconds=0)) as site:
        site.backend.max_sessions = 1
        site.search("cat", auth=ANN)
        assert site.search("cat", auth=ANN, startRecord=25).all("r") == ["cat 25"]
        site.backend.passwords["ann"] = "new"
        assert site.search("cat", auth=ANN, startRecord=25).response.status_code == 401


def test_no_set_crosses_between_accounts(site):
    named = site.search("cat", auth=ANN, resultSetTTL=30).one("resultSetId")
    for auth in (BOB, None):
        assert site.search(f"cql.resultSetId={named}", auth=auth).diagnostics == [51]
        site.search("cat", startRecord=11, auth=auth)
    assert len(site.backend.searches) == 3
    assert site.search("cat", startRecord=11, auth=("ann", "guess")).diagnostics == [3]


def test_a_full_pool_closes_the_least_recently_used_session():
    async def scenario():
        backend = StubBackend()
        pool = SessionPool(
            backend, SessionPoolLimits(max_sessions=2, login_seconds=600, idle_seconds=600)
        )
        first, _, _, third = [await session_for(pool, address) for address in "abac"]
        assert backend.sessions == [first, third]

    asyncio.run(scenario())


def test_a_session_that_is_evicted_in_use_is_closed_by_its_last_request():
    async def scenario():
        backend = StubBackend()
        pool = SessionPool(backend, SessionPoolLimits(max_sessions=1, idle_seconds=600))
        async with pool.acquire(ClientIdentity("a")) as evicted:
            later = await session_for(pool, "b")
            assert backend.sessions == [evicted.session, later]
        assert backend.sessions == [later]

    asyncio.run(scenario())


def test_an_account_at_its_limit_gives_up_idle_sessions_but_not_busy_ones():
    async def scenario():
        backend = StubBackend()
        backend.max_sessions = 1
        pool = SessionPool(backend)
        await session_for(pool, "a")
        async with pool.acquire(ClientIdentity("b")) as busy:
            with pytest.raises(DiagnosticError, match="1015"):
                await session_for(pool, "c")
            assert backend.sessions == [busy.session]

    asyncio.run(scenario())


def test_a_system_error_ends_the_session(site):
    site.search("cat")
    assert site.search("refuse2").diagnostics == [2]
    assert not site.backend.sessions
