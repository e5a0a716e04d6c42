"""Repeated wrong passwords on a real fleet, by YAZ's client and by HTTP."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import count

import httpx
import pytest

from services.misr.passwords import FREE_FAILURES, MAX_WAITING_LOGINS
from tests.common.protocols.sru.stub_backend import SruResponse
from tests.support.fleet import amicus, load, running_fleet
from tests.support.records import record
from tests.support.waiting import wait_until
from tests.support.yaz import diagnostics, hits, yaz_client, zoomsh

PASSWORD = "secret"
THROTTLED = "too many failed logins"
OTHER_ADDRESS = "127.0.0.2"
_numbers = count()


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    data = tmp_path_factory.mktemp("throttling")
    load(data, record("001 1", "245 00 $aWater"))
    for user in ("ann", "bob", "cy", "di"):
        amicus("user", "add", user, "--password-stdin", data=data, input=PASSWORD)
    with running_fleet(data, "--piq", 1, "--mire", 1) as fleet:
        yield fleet


def wrong_password():
    """A new one each time, since MISR answers a repeated one from its cache."""
    return f"wrong-{next(_numbers)}"


def yaz(fleet, user, password):
    return yaz_client(fleet.target(), "find water", before=[f"auth {user}/{password}"])


def sru(fleet, user, password, address="127.0.0.1"):
    transport = httpx.HTTPTransport(local_address=address)
    with httpx.Client(transport=transport, trust_env=False, timeout=60) as http:
        return http.get(f"{fleet.url}/sru/Default?query=water", auth=(user, password))


@contextmanager
def throttled(fleet, user):
    """Keep more wrong passwords in flight than may wait. The block starts at the first refusal."""
    refused, stopping = threading.Event(), threading.Event()

    def keep_failing():
        while not stopping.wait(0.05):
            response = sru(fleet, user, wrong_password())
            assert (response.status_code, SruResponse(response).diagnostics) == (401, [3])
            if THROTTLED in response.text:
                refused.set()

    with ThreadPoolExecutor(MAX_WAITING_LOGINS + 2) as threads:
        clients = [threads.submit(keep_failing) for _ in range(MAX_WAITING_LOGINS + 2)]
        try:
            wait_until(refused.is_set, "an attempt to be refused unchecked")
            yield
        finally:
            stopping.set()
    for client in clients:
        client.result()


def test_attempts_one_at_a_time_are_all_checked_and_logged_without_their_passwords(fleet):
    attempts = FREE_FAILURES + 2
    for _ in range(attempts):
        output = zoomsh(fleet.target(), user="ann", password=wrong_password())
        assert diagnostics(output) == [1011]
        assert THROTTLED not in output
    assert hits(yaz(fleet, "ann", PASSWORD)) == [1]
    logged = [event for event in fleet.events("login_failed") if event.get("account") == "ann"]
    assert [event["address"] for event in logged] == ["127.0.0.1"] * attempts
    assert "wrong-" not in str(logged)


def test_a_crowd_of_wrong_passwords_is_refused_while_other_clients_carry_on(fleet):
    assert hits(yaz(fleet, "bob", PASSWORD)) == [1]
    with throttled(fleet, "bob"):
        wait_until(lambda: THROTTLED in yaz(fleet, "BOB", wrong_password()), "a refusal by Z39.50")
        assert hits(yaz(fleet, "bob", PASSWORD)) == [1]  # its verdict is cached
        assert hits(yaz(fleet, "cy", PASSWORD)) == [1]
        assert hits(yaz_client(fleet.target(), "find water")) == [1]
        assert SruResponse(sru(fleet, "bob", PASSWORD, OTHER_ADDRESS)).one("numberOfRecords") == "1"
        assert THROTTLED not in sru(fleet, "bob", wrong_password(), OTHER_ADDRESS).text


def test_an_account_is_not_locked_once_the_wrong_passwords_stop(fleet):
    with throttled(fleet, "di"):
        pass
    assert hits(yaz(fleet, "di", PASSWORD)) == [1]


def test_an_unknown_name_is_throttled_like_an_account_and_is_not_logged(fleet):
    with throttled(fleet, "nobody-here"):
        assert hits(yaz(fleet, "cy", PASSWORD)) == [1]
    events = fleet.events("login_failed")
    assert events
    assert "nobody-here" not in str(events)
