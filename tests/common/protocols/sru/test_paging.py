from concurrent.futures import ThreadPoolExecutor

from common.protocols.sru.sessions import SessionPoolLimits
from tests.common.protocols.sru.shelf import Answer, serving
from tests.support.waiting import wait_until

ANN, BOB = ("ann", "sécret"), ("bob", "other")


def test_following_next_record_position_gives_every_record_from_one_search(site):
    records, starts = [], ["1"]
    while starts:
        page = site.search("cat", startRecord=starts[0])
        records, starts = records + page.all("r"), page.all("nextRecordPosition")
    assert records == [f"cat {number}" for number in range(1, 26)]
    assert len(site.shelf.searches) == 1


def test_pages_keep_to_their_set_until_a_first_page_searches_afresh(site):
    site.search("cat")
    del site.shelf.records[:20]
    assert site.search("cat", startRecord=2).one("numberOfRecords") == "25"
    assert site.search("cat").one("numberOfRecords") == "5"
    assert site.search("cat", startRecord=2).one("numberOfRecords") == "5"


def test_a_page_that_is_polled_does_not_stay_old():
    with serving(retention=SessionPoolLimits(set_seconds=1)) as site:
        site.search("cat", startRecord=2)
        del site.shelf.records[:20]
        wait_until(lambda: site.search("cat", startRecord=2).one("numberOfRecords") == "5")


def test_a_set_that_the_backend_lost_is_searched_again(site):
    site.search("cat")
    site.shelf.sessions[0].sets.clear()
    assert site.search("cat", startRecord=25).all("r") == ["cat 25"]


def test_no_set_crosses_between_accounts(site):
    named = site.search("cat", auth=ANN, resultSetTTL=30).one("resultSetId")
    for auth in (BOB, None):
        assert site.search(f"cql.resultSetId={named}", auth=auth).diagnostics == [51]
        site.search("cat", startRecord=11, auth=auth)
    assert len(site.shelf.searches) == 3
    assert site.search("cat", startRecord=11, auth=("ann", "guess")).diagnostics == [3]


def test_a_set_that_is_asked_for_can_be_read_and_combined(site):
    answer = site.search("1", resultSetTTL=10**6, maximumRecords=0)
    assert answer.one("resultSetIdleTime") == "600"
    clause = f"cql.resultSetId = {answer.one('resultSetId')}"
    for number in range(40):
        site.search(f"cat or {number}")
    assert site.search(clause, startRecord=12).all("r") == ["cat 21"]
    assert site.search(f"{clause} and 2").all("r") == ["cat 12", "cat 21"]
    assert len(site.shelf.sessions[0].sets) <= SessionPoolLimits.max_sets


def test_an_accounts_limits_cost_no_search(site):
    site.shelf.most_sets, site.shelf.most_records = 1, 3
    for query in ("cat", "1", "2"):
        answer = site.search(query)
        assert (len(answer.all("r")), answer.one("nextRecordPosition")) == (3, "4")


def test_requests_at_once_each_get_their_own_records(site):
    def first_hit(number):
        return site.search(f'"cat {number}"', maximumRecords=1).all("r")

    with ThreadPoolExecutor(8) as threads:
        found = list(threads.map(first_hit, range(1, 26)))
    assert found == [[f"cat {number}"] for number in range(1, 26)]


def test_sessions_are_few_and_end_when_their_sets_lapse():
    with serving(
        retention=SessionPoolLimits(max_sessions=2, set_seconds=1, idle_seconds=0.05)
    ) as site:
        for auth in (ANN, BOB, None):
            site.search("cat", auth=auth)
        assert len(site.shelf.sessions) <= 2
        wait_until(lambda: not site.shelf.sessions, "the sessions to close")


def test_a_changed_password_stops_paging_but_a_connection_limit_does_not():
    with serving(retention=SessionPoolLimits(login_seconds=0)) as site:
        site.shelf.most_sessions = 1
        site.search("cat", auth=ANN)
        assert site.search("cat", auth=ANN, startRecord=25).all("r") == ["cat 25"]
        site.shelf.passwords["ann"] = "new"
        assert site.search("cat", auth=ANN, startRecord=25).response.status_code == 401


def test_only_anonymous_answers_are_shared_with_other_sites(shared_site):
    header = "access-control-allow-origin"
    assert shared_site.get(query="cat").headers[header] == "*"
    by_url = shared_site.get(query="cat", **{"x-username": "bob", "x-password": "other"})
    for private in (shared_site.get(query="cat", auth=ANN), by_url):
        assert header not in private.headers
        assert Answer(private).one("numberOfRecords") == "25"
        assert "other" not in private.text
    allowed = shared_site.http.options(shared_site.url).headers["access-control-allow-headers"]
    assert "authorization" not in allowed.lower()


def test_bad_credentials_are_challenged_and_never_taken_as_anonymous(shared_site):
    for header in ("Basic !!!", "Bearer abc", "Basic YW5uOm5v"):
        response = shared_site.http.get(shared_site.url, headers={"authorization": header})
        assert (response.status_code, Answer(response).diagnostics) == (401, [3])
        assert response.headers["www-authenticate"].startswith("Basic ")
