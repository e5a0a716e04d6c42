import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from common.runtime.settings.sections import LimitSettings, Settings
from tests.common.protocols.sru.stub_backend import SruResponse, serving
from tests.support.waiting import is_listening, wait_until


def connect(site, sent=b""):
    connection = socket.create_connection(("127.0.0.1", site.port), 60)
    connection.sendall(sent)
    return connection


def asking(query):
    return f"GET /sru/Default?query={query} HTTP/1.1\r\nhost: here\r\n\r\n".encode()


def status(connection):
    return int(connection.recv(4_096).split()[1])


def limited(**limits):
    return serving(Settings(limits=LimitSettings(**limits)))


def test_a_disconnect_cancels_the_search(site):
    with connect(site, asking("slow")):
        wait_until(lambda: site.backend.waiting, "the search to start")
    wait_until(lambda: site.backend.cancelled, "the search to be cancelled")
    assert site.search("cat").one("numberOfRecords") == "25"


def test_shutdown_finishes_what_is_in_flight(site):
    with ThreadPoolExecutor() as threads:
        answer = threads.submit(site.search, "slow")
        wait_until(lambda: site.backend.waiting, "the search to start")
        site.stop()
        wait_until(lambda: not is_listening(site.port), "the port to close")
        site.backend.released.set()
        assert answer.result().one("numberOfRecords") == "0"


@pytest.mark.parametrize("limit", ["connections", "connections_per_address"])
def test_a_connection_past_the_limit_is_told_so(limit):
    with limited(**{limit: 1}) as site:
        with connect(site, asking("cat")) as first:
            assert status(first) == 200
            with connect(site) as second:
                assert status(second) == 503

        def admitted():
            with connect(site, asking("cat")) as later:
                return status(later) == 200

        wait_until(admitted, "the place to be free")


def test_silent_and_unfinished_connections_are_closed_but_a_slow_search_is_not():
    with limited(idle_seconds=0.5) as site, connect(site, asking("slow")) as slow:
        wait_until(lambda: site.backend.waiting, "the search to start")
        unfinished = b"POST /sru/Default HTTP/1.1\r\ncontent-length: 9\r\n\r\nquery"
        for connection in [connect(site, sent) for sent in (b"", b"GET /sru", unfinished)]:
            with connection:
                assert connection.recv(1) == b""
        site.backend.released.set()
        assert slow.makefile("rb").read().startswith(b"HTTP/1.1 200")  # and then it is idle


def test_a_head_past_the_limit_is_refused(site):
    with connect(site, asking("a" * 65_000)) as connection:
        assert status(connection) == 200
    with connect(site, b"GET / HTTP/1.1\r\nx: " + b"a" * 65_600) as connection:
        assert status(connection) == 431


def test_a_body_past_the_limit_is_refused_whether_or_not_it_says_its_length():
    with limited(apdu_bytes=100) as site:
        with connect(site, b"POST /sru/x HTTP/1.1\r\ncontent-length: 999999\r\n\r\n") as declared:
            assert status(declared) == 413
        assert site.http.post(site.url, content=iter([b"query=", b"a" * 100])).status_code == 413


def test_a_url_in_raw_utf8_is_read_as_if_it_were_escaped(site):
    with connect(site, asking("québec")) as connection:
        assert status(connection) == 200
    assert site.backend.searches.pop()[0].text == "québec"


def test_a_post_that_offers_an_upgrade_keeps_its_body_or_is_refused(site):
    offer = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": ""}
    for _ in range(2):  # on one connection
        posted = site.http.post(site.url, data={"query": "cat"}, headers=offer)
        assert SruResponse(posted).one("numberOfRecords") == "25"
    with connect(site, asking("cat") + b"POST /sru/Default HTTP/1.1\r\n") as connection:
        assert status(connection) == 200
        connection.sendall(
            b"connection: upgrade\r\nupgrade: h2c\r\ncontent-length: 7\r\n\r\nquery=a"
        )
        assert b"HTTP/1.1 400" in connection.makefile("rb").read()
