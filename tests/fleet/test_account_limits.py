"""Each limit of an account, as YAZ's clients and SRU meet it on a real fleet."""

import os
import subprocess
from contextlib import contextmanager

import httpx
import pytest

from tests.common.protocols.sru.stub_backend import SruResponse
from tests.support.fleet import amicus, load, running_fleet
from tests.support.needs import program
from tests.support.records import record
from tests.support.waiting import wait_until
from tests.support.yaz import diagnostics, hits, yaz_client, zoomsh

PASSWORD = "secret"
RECORDS = 6
LIMITS = {
    "two-connections": ("--connections", 2),
    "one-connection": ("--connections", 1),
    "two-sets": ("--result-sets", 2),
    "three-records": ("--records-per-present", 3),
    "five-records": ("--records-per-present", 5),
    "impatient": ("--search-seconds", 0.2),
}
SETTINGS = """
[fleet]
hang_seconds = 600
[limits]
records_per_present = 4
"""


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    data = tmp_path_factory.mktemp("limits")
    load(data, *(record(f"001 {n}", f"245 00 $aWater {n}") for n in range(RECORDS)))
    (data / "amicus.toml").write_text(SETTINGS)
    for user, limit in LIMITS.items():
        amicus("user", "add", user, "--password-stdin", *limit, data=data, input=PASSWORD)
    with running_fleet(data, "--piq", 1, "--mire", 1) as fleet:
        yield fleet


def yaz(fleet, user, *commands):
    return yaz_client(fleet.target(), *commands, before=[f"auth {user}/{PASSWORD}"])


def init_diagnostics(fleet, user):
    return diagnostics(zoomsh(fleet.target(), user=user, password=PASSWORD))


def sru(fleet, user, query="water", **parameters):
    response = httpx.get(
        f"{fleet.url}/sru/Default",
        params={"query": query, **parameters},
        auth=(user, PASSWORD),
        trust_env=False,
        timeout=60,
    )
    return SruResponse(response)


def records_shown(output):
    return output.count("Record type:")


@contextmanager
def open_connection(fleet, user, folder):
    """A yaz-client that has signed in, and stays connected until the block ends."""
    with subprocess.Popen(
        [program("yaz-client"), "-u", f"{user}/{PASSWORD}", fleet.target()],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        cwd=folder,
        env=os.environ | {"HOME": str(folder)},
        text=True,
    ) as client:
        try:
            verdict = next(line for line in client.stdout if line.startswith("Connection "))
            assert "accepted" in verdict
            yield
        finally:
            client.kill()


def test_a_connection_past_the_limit_is_refused_until_another_closes(fleet, tmp_path):
    user = "two-connections"
    with open_connection(fleet, user, tmp_path):
        with open_connection(fleet, user, tmp_path):
            assert init_diagnostics(fleet, user) == [1015]
            assert hits(yaz(fleet, "two-sets", "find water")) == [RECORDS]
        assert wait_until(lambda: hits(yaz(fleet, user, "find water"))) == [RECORDS]


def test_connections_are_counted_over_z3950_and_http_together(fleet, tmp_path):
    user = "one-connection"
    with open_connection(fleet, user, tmp_path):
        refused = sru(fleet, user)
        assert (refused.diagnostics, refused.one("details")) == ([2], "1")
    # A set that is kept for the client keeps its session open too.
    wait_until(lambda: sru(fleet, user, resultSetTTL=600).all("resultSetId"), "the connection")
    assert init_diagnostics(fleet, user) == [1015]
    assert sru(fleet, user, startRecord=RECORDS).all("recordPosition") == [str(RECORDS)]


def test_a_set_past_the_limit_is_refused_until_another_is_deleted(fleet):
    output = yaz(fleet, "two-sets", *["find water"] * 3, "show 1+1+2", "delete 1", "find water")
    assert diagnostics(output) == [112]
    assert hits(output) == [RECORDS, RECORDS, 0, RECORDS]
    assert records_shown(output) == 1


def test_sets_kept_for_paging_give_way_to_a_new_sru_search(fleet):
    for number in range(4):
        answer = sru(fleet, "two-sets", f"water or {number}", maximumRecords=1)
        assert (answer.diagnostics, answer.one("numberOfRecords")) == ([], str(RECORDS))


@pytest.mark.parametrize(("user", "limit"), [("three-records", 3), ("five-records", 4)])
def test_a_present_is_bound_by_the_lower_of_the_accounts_and_the_servers_limit(fleet, user, limit):
    output = yaz(fleet, user, "find water", f"show 1+{limit + 1}", f"show 1+{limit}")
    assert diagnostics(output) == [12]
    assert f"addinfo '{limit}'" in output
    assert records_shown(output) == limit


def test_too_many_records_with_a_search_fail_the_records_but_not_the_search(fleet):
    output = yaz(fleet, "three-records", "ssub 10", "lslb 11", "find water")
    assert (hits(output), diagnostics(output), records_shown(output)) == ([RECORDS], [12], 0)


def test_an_sru_page_is_shortened_to_the_limit_and_says_where_to_go_on(fleet):
    first = sru(fleet, "three-records", maximumRecords=10)
    assert (first.diagnostics, first.all("recordPosition")) == ([], ["1", "2", "3"])
    second = sru(fleet, "three-records", startRecord=first.one("nextRecordPosition"))
    assert second.all("recordPosition") == ["4", "5", "6"]


def test_a_search_or_scan_that_outlasts_the_accounts_seconds_is_stopped(fleet):
    with fleet.suspended("piq"):
        output = yaz(fleet, "impatient", "find water", "scan @attr 1=4 water")
        answer = sru(fleet, "impatient")
    assert diagnostics(output) == [31, 31]
    assert answer.diagnostics == [2]
    assert "time limit of 0.2 s" in answer.one("details")
    assert hits(yaz(fleet, "two-sets", "find water")) == [RECORDS]
