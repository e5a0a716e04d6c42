from concurrent.futures import ThreadPoolExecutor

import pytest

from common.model.diagnostics import DiagnosticError, ResultSetQuotaError
from common.protocols.sru.sessions import SessionPoolLimits
from tests.common.protocols.sru.stub_backend import serving
from tests.support.waiting import wait_until


def test_following_next_record_position_gives_every_record_from_one_search(site):
    records, starts = [], ["1"]
    while starts:
        page = site.search("cat", startRecord=starts[0])
        records, starts = records + page.all("r"), page.all("nextRecordPosition")
    assert records == [f"cat {number}" for number in range(1, 26)]
    assert len(site.backend.searches) == 1


def test_pages_keep_to_their_set_until_a_first_page_searches_afresh(site):
    site.search("cat")
    del site.backend.records[:20]
    assert site.search("cat", startRecord=2).one("numberOfRecords") == "25"
    assert site.search("cat").one("numberOfRecords") == "5"
    assert site.search("cat", startRecord=2).one("numberOfRecords") == "5"


def test_a_page_that_is_polled_does_not_stay_old():
    with serving(pool_limits=SessionPoolLimits(set_seconds=1)) as site:
        site.search("cat", startRecord=2)
        del site.backend.records[:20]
        wait_until(lambda: site.search("cat", startRecord=2).one("numberOfRecords") == "5")


def test_a_set_that_the_backend_lost_is_searched_again(site):
    site.search("cat")
    site.backend.sessions[0].sets.clear()
    assert site.search("cat", startRecord=25).all("r") == ["cat 25"]


def test_a_set_that_is_asked_for_can_be_read_and_combined(site):
    answer = site.search("1", resultSetTTL=10**6, maximumRecords=0)
    assert answer.one("resultSetIdleTime") == "600"
    clause = f"cql.resultSetId = {answer.one('resultSetId')}"
    for number in range(40):
        site.search(f"cat or {number}")
    assert site.search(clause, startRecord=12).all("r") == ["cat 21"]
    assert site.search(f"{clause} and 2").all("r") == ["cat 12", "cat 21"]
    assert len(site.backend.sessions[0].sets) <= SessionPoolLimits.max_sets


def test_an_accounts_limits_cost_no_search(site):
    site.backend.max_sets, site.backend.max_records = 1, 3
    for query in ("cat", "1", "2"):
        answer = site.search(query)
        assert (len(answer.all("r")), answer.one("nextRecordPosition")) == (3, "4")


def test_requests_at_once_each_get_their_own_records(site):
    def first_hit(number):
        return site.search(f'"cat {number}"', maximumRecords=1).all("r")

    with ThreadPoolExecutor(8) as threads:
        found = list(threads.map(first_hit, range(1, 26)))
    assert found == [[f"cat {number}"] for number in range(1, 26)]


@pytest.mark.parametrize(
    ("error", "diagnostics"),
    [(ResultSetQuotaError(31, "no room"), []), (DiagnosticError(31, "result set: too slow"), [2])],
)
def test_kept_sets_are_deleted_for_a_storage_quota_but_not_for_a_timeout(site, error, diagnostics):
    site.backend.max_sets, site.backend.set_limit_error = 1, error
    site.search("cat")
    assert site.search("1").diagnostics == diagnostics
