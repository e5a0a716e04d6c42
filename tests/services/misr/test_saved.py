from datetime import UTC, datetime

import pytest

from common.bus.accounts import (
    FetchSetRequest,
    ListSavedRequest,
    LoggedSearchEntry,
    LogSearchRequest,
    SaveQueryRequest,
    SaveSetRequest,
)
from common.model.diagnostics import DiagnosticError
from common.model.retrieval import RecordType, ResultSet, Scope
from common.runtime.data_dir import DataDir
from services.misr import saved
from services.misr.accounts import Account, AccountStore
from services.misr.store import open_store


@pytest.fixture
def engine(tmp_path):
    with open_store(DataDir(tmp_path)) as engine:
        yield engine


def result(size):
    return ResultSet(
        Scope(RecordType.BIBLIOGRAPHIC, ("A",)), 3, 9, None, size + 1, bytes(size), b"o"
    )


def test_at_the_limit_a_query_can_be_replaced_but_not_added(engine, monkeypatch):
    monkeypatch.setattr(saved, "MAX_SAVED_QUERIES", 2)
    for name, text in (("b", "1"), ("É", "2"), ("é", "3")):
        saved.handle_request(engine, SaveQueryRequest("ada", name, text))
    with pytest.raises(DiagnosticError, match="the limit is 2 saved queries"):
        saved.handle_request(engine, SaveQueryRequest("ada", "c", "4"))
    saved.handle_request(engine, SaveQueryRequest("bob", "c", "4"))
    queries = saved.handle_request(engine, ListSavedRequest("ADA", "queries")).queries
    assert [(each.name, each.text) for each in queries] == [("b", "1"), ("é", "3")]


def test_a_set_that_is_too_large_leaves_the_old_one_of_its_name(engine, monkeypatch):
    monkeypatch.setattr(saved, "MAX_SAVED_SET_MEGABYTES", 1)
    saved.handle_request(engine, SaveSetRequest("ada", "mine", result(10)))
    with pytest.raises(DiagnosticError, match="more than 1 MB"):
        saved.handle_request(engine, SaveSetRequest("ada", "mine", result(2**20)))
    assert saved.handle_request(engine, FetchSetRequest("ada", "Mine")) == result(10)
    with pytest.raises(DiagnosticError, match="does not exist"):
        saved.handle_request(engine, FetchSetRequest("bob", "mine"))


def test_the_log_keeps_the_last_25_and_counts_a_resent_entry_once(engine):
    entries = [LoggedSearchEntry(n, f"q{n}", ("A",), n, datetime.now(UTC)) for n in range(30)]
    for entry in (*entries, entries[-1]):
        saved.handle_request(engine, LogSearchRequest("ada", entry))
    assert (
        list(saved.handle_request(engine, ListSavedRequest("ada", "searches")).searches)
        == entries[:4:-1]
    )


def test_a_new_account_inherits_nothing_from_a_namesake(engine):
    accounts = AccountStore(engine)
    accounts.add(Account("Ada"))
    saved.handle_request(engine, SaveQueryRequest("Ada", "early", "x"))
    accounts.remove("ada")
    assert not saved.handle_request(engine, ListSavedRequest("Ada", "queries")).queries
    saved.handle_request(engine, SaveQueryRequest("Ada", "late", "x"))
    accounts.add(Account("ada"))
    assert not saved.handle_request(engine, ListSavedRequest("ada", "queries")).queries
