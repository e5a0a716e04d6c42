import gzip
import re
from base64 import b64encode
from threading import Event

import pytest

from amicus.admin import provider as module
from amicus.admin.provider import ExpiredTokenError, ProviderError, RemoteProvider, base_url
from common.model.errors import UserError
from tests.support.admin import book
from tests.support.oai_provider import become, edit, refuse, running_provider
from tests.support.waiting import free_port

NUMBERS = list(range(8))
TOKEN = rb"(<resumptionToken[^>]*>)([^<]*)"


@pytest.fixture
def provider():
    with running_provider() as running:
        for number in NUMBERS:
            running.put(number, book(number))
        yield running


@pytest.fixture(autouse=True)
def waits(monkeypatch):
    monkeypatch.setattr(module, "sleep", (asked := []).append)
    return asked


def client(url, timeout=60, retries=2):
    return RemoteProvider(base_url(url), timeout, retries, lambda note: None)


def listed(url, **options):
    with client(url, **options) as opened:
        pages = b"".join(opened.pages({"metadataPrefix": "marc21"}))
    return [int(number) for number in re.findall(rb'tag="001">(\d+)', pages)]


@pytest.mark.parametrize(
    ("status", "headers", "expected"),
    [
        (503, {"Retry-After": "7"}, [7, 7]),
        (429, {"Retry-After": "0"}, [0, 0]),
        (
            503,
            {
                "Date": "Sun, 01 Mar 2020 12:00:00 GMT",
                "Retry-After": "Sun, 01 Mar 2020 12:00:40 GMT",
            },
            [40, 40],
        ),
        (503, {"Retry-After": "Sun Mar  1 12:00:40 2020"}, [0, 0]),
        (503, {"Retry-After": "soon"}, [1, 2]),
        (503, {"Retry-After": "-5"}, [1, 2]),
        (502, {}, [1, 2]),
    ],
)
def test_a_busy_provider_is_asked_again_when_it_says(provider, waits, status, headers, expected):
    provider.on_page(2, become(status=status, headers=headers), times=2)
    assert listed(provider.url) == NUMBERS
    assert waits == expected


def test_retries_are_bounded(provider, waits):
    provider.on_page(2, become(status=503), times=99)
    with pytest.raises(ProviderError, match=r"HTTP 503 Service Unavailable \(attempts: 3\)"):
        listed(provider.url)
    assert waits == [1, 2]


def test_a_wait_past_the_limit_fails_at_once(provider, waits):
    provider.on_page(1, become(status=503, headers={"Retry-After": "86400"}))
    with pytest.raises(ProviderError, match="wait of 86400 s; the limit is 900 s"):
        listed(provider.url)
    assert waits == []


def test_a_provider_that_is_down_is_a_clear_failure():
    with pytest.raises(ProviderError, match=r"the connection failed.*attempts: 3"):
        listed(f"http://127.0.0.1:{free_port()}/oai")


def test_a_silent_provider_times_out(provider):
    finished = Event()
    provider.on_page(1, lambda answer: finished.wait(60))
    with pytest.raises(ProviderError, match="no whole answer came in time"):
        listed(provider.url, timeout=0.2, retries=0)
    finished.set()


CUTS = {
    "in a record": edit(rb"Water.*", b""),
    "before the token": edit(rb"<resumptionToken.*", b""),
    "in the token": edit(rb"....</resumptionToken.*", b""),
    "in the root's tag": edit(rb"-PMH.*", b""),
    "by the connection": become(headers={"Content-Length": 10**6}),
    "to nothing": become(body=b""),
}


@pytest.mark.parametrize("cut", CUTS)
def test_a_page_cut_short_is_fetched_again_and_never_ends_the_list(provider, cut):
    provider.on_page(2, CUTS[cut])
    assert listed(provider.url) == NUMBERS
    provider.on_page(2, CUTS[cut], times=99)
    with pytest.raises(ProviderError, match="attempts: 3"):
        listed(provider.url)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (
            become(body=b"<html>Sign in</html>", headers={"Content-Type": "text/html"}),
            "not OAI-PMH, but text/html",
        ),
        (become(body=b"<html>No</html>", status=401), "HTTP 401 Unauthorized"),
        (become(body=b"", status=404), "HTTP 404 Not Found"),
        (edit(rb"<ListRecords>.*</ListRecords>", b""), "no ListRecords element"),
        (edit(rb' xmlns="[^"]*"', b""), "no ListRecords element"),
        (edit(TOKEN, rb"\1a&b"), "malformed outside its records"),
        (refuse(b"badArgument", 400), "refused with badArgument: Why"),
        (refuse(b"somethingNew"), "refused with somethingNew: Why"),
    ],
)
def test_an_answer_that_is_no_page_is_a_clear_failure(provider, waits, action, message):
    provider.on_page(2, action)
    with pytest.raises(ProviderError, match=message):
        listed(provider.url)
    assert waits == []


@pytest.mark.parametrize("status", [200, 404])
def test_no_records_match_is_an_empty_list_under_any_status(provider, status):
    provider.on_page(1, refuse(b"noRecordsMatch", status))
    assert listed(provider.url) == []


def test_an_expired_token_has_an_error_of_its_own(provider):
    provider.on_page(2, refuse(b"badResumptionToken", 400))
    with pytest.raises(ExpiredTokenError):
        listed(provider.url)


@pytest.mark.parametrize(
    "action",
    [
        edit(rb"Water", b"Fish & <chips \xff\x01"),
        edit(rb"</subfield>", b"</subfield></a></b></c></d></e></f>"),
        edit(rb"Water", b"<![CDATA["),
        edit(rb"</record>\s*(<resumptionToken)", rb"\1"),
        edit(TOKEN, rb"\1\n  \2\n"),
        edit(rb"(<record>.*)(<resumptionToken.*</resumptionToken>)", rb"\2\1"),
        edit(rb"^", b"\xef\xbb\xbf\n"),
        edit(rb"\Z", b"<br>A warning from PHP"),
    ],
)
def test_damage_to_a_record_or_an_odd_layout_does_not_end_the_list(provider, action):
    provider.on_page(2, action)
    assert listed(provider.url) == NUMBERS


def test_a_repeated_token_is_a_failure(provider):
    provider.on_page(
        2,
        lambda answer: edit(TOKEN, rb"\g<1>" + provider.requests[-1]["resumptionToken"].encode())(
            answer
        ),
    )
    with pytest.raises(ProviderError, match="a resumption token is repeated"):
        listed(provider.url)


@pytest.mark.parametrize("records", [b"", b"<record><header/></record>"])
def test_endless_new_tokens_that_bring_nothing_new_are_a_failure(provider, monkeypatch, records):
    def spoil(arguments, answer):
        token = b"<resumptionToken>%d</resumptionToken>" % len(provider.requests)
        content = b"<ListRecords>%b%b</ListRecords></OAI-PMH>" % (records, token)
        edit(rb"<(ListRecords|error).*", content)(answer)

    monkeypatch.setattr(module, "MAX_EMPTY_PAGES", 5)
    provider.spoil = spoil
    with pytest.raises(ProviderError, match="bring no new records"):
        listed(provider.url)


def test_an_empty_page_with_a_token_is_followed(provider):
    provider.on_page(2, edit(rb"<record>.*</record>", b""))
    assert listed(provider.url) == [0, 1, 2, 6, 7]


def test_a_page_is_limited_by_its_size_once_unpacked(provider, monkeypatch):
    def compress(padding):
        return lambda answer: vars(answer).update(
            body=gzip.compress(answer.body + padding), headers={"Content-Encoding": "gzip"}
        )

    monkeypatch.setattr(module, "MAX_PAGE_BYTES", 1 << 20)
    provider.on_page(2, compress(b""))
    assert listed(provider.url) == NUMBERS
    provider.on_page(2, compress(b" " * (1 << 20)))
    with pytest.raises(ProviderError, match="larger than 1 MiB"):
        listed(provider.url)


def test_a_password_and_a_key_in_the_url_go_with_every_request(provider):
    url = provider.url.replace("//", "//ann:p%40ss@") + "?apikey=k&verb=Identify"
    assert listed(url) == NUMBERS
    basic = f"Basic {b64encode(b'ann:p@ss').decode()}"
    assert [headers["Authorization"] for headers in provider.headers] == [basic] * 3
    assert [arguments["apikey"] for arguments in provider.requests] == ["k"] * 3


def test_a_redirect_is_followed_and_the_password_stays_behind(provider):
    with running_provider() as moved:
        location = f"{provider.url}?verb=ListRecords&metadataPrefix=marc21"
        provider.limit = 10
        moved.on_page(1, become(status=302, headers={"Location": location}))
        assert listed(moved.url.replace("//", "//ann:secret@")) == NUMBERS
    assert "Authorization" not in provider.headers[0]


@pytest.mark.parametrize(
    "url",
    [
        "ftp://ann:secret@127.0.0.1/oai",
        "127.0.0.1/secret",
        "http://ann:secret/x@127.0.0.1/oai",
        "http://ann:123/secret@127.0.0.1/oai",
        "http://127.0.0.1:99999/secret",
        "http://127.0.0.1/secret?set=a",
        "",
    ],
)
def test_a_bad_url_is_refused_without_repeating_it(url):
    with pytest.raises(UserError) as caught:
        base_url(url)
    assert "secret" not in str(caught.value)
