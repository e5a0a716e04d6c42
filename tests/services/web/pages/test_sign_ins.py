import pytest
from starlette.datastructures import Headers

from services.web.pages import sign_ins
from services.web.pages.sign_ins import MAX_IDLE_SECONDS, SignInCredentials, SignInStore, local_path

RITA = SignInCredentials("rita", "secret")


def test_a_sign_in_lapses_when_idle_and_each_use_renews_it():
    now = 0
    store = SignInStore(lambda: now)
    ticket = store.begin(RITA)
    for _ in range(2):
        now += MAX_IDLE_SECONDS - 1
        assert store.find(ticket) == ("rita", "secret")
    now += MAX_IDLE_SECONDS
    assert store.find(ticket) is None


def test_a_full_store_ends_the_least_recently_used_sign_in(monkeypatch):
    monkeypatch.setattr(sign_ins, "MAX_SIGN_INS", 2)
    store = SignInStore()
    first, second = store.begin(RITA), store.begin(RITA)
    store.find(first)
    third = store.begin(RITA)
    assert [store.find(ticket) for ticket in (first, second, third)] == [RITA, None, RITA]


def test_credentials_are_printed_without_their_password():
    assert "secret" not in repr(RITA)


@pytest.mark.parametrize(
    ("origin", "passes"),
    [("http://library:8210", True), ("http://library", False), ("http://[", False)],
)
def test_a_form_must_come_from_the_host_and_port_that_it_is_posted_to(origin, passes):
    store, headers = SignInStore(), Headers({"host": "library:8210", "origin": origin})
    assert store.passes_csrf_check(headers, "ticket", store.csrf_token("ticket")) is passes


@pytest.mark.parametrize(
    "target", ["//example.org", "https://example.org", "/\\example.org", "/\t/example.org", "/\n"]
)
def test_only_a_path_of_this_site_can_come_next(target):
    assert local_path(target) == "/"
