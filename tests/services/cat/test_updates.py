import pytest

from common.bus.jobs import UpdateJob
from common.catalogue.write.writer import open_writer
from common.marc.marcxml import to_marcxml
from common.marc.stored import assemble
from common.model.diagnostics import Condition, DiagnosticError
from common.model.retrieval import UpdateResult
from services.cat import updates
from tests.support.admin import Library, book
from tests.support.records import AUTHORITY, HOLDINGS, record


@pytest.fixture
def library(tmp_path):
    created = Library(tmp_path)
    created.load(book(1))
    return created


def update(library, action, data=b"", number=None):
    return updates.handle_update(
        library.data_dir, UpdateJob("Default", action, data, number), lambda: None
    )


def test_a_record_is_inserted_replaced_and_deleted(library):
    assert update(library, "insert", to_marcxml(book(2, "Fire"))) == UpdateResult("2", "added")
    assert update(library, "insert", book(2, "Fire")) == UpdateResult("2", "unchanged")
    assert update(library, "replace", book(2, "Air")) == UpdateResult("2", "replaced")
    assert update(library, "upsert", record("245 00 $aAir"), "3") == UpdateResult("3", "added")
    assert library.find("air") == "2 3"
    assert update(library, "delete", number="1") == UpdateResult("1", "deleted")
    assert update(library, "delete", book(2)) == UpdateResult("2", "deleted")
    assert library.records() == [book(3, "Air")]
    library.check()


@pytest.mark.parametrize(
    ("action", "data", "number", "cause"),
    [
        ("insert", book(1, "Other"), None, "already a record 1"),
        ("replace", book(2), None, "no record 2"),
        ("delete", b"", "2", "not there"),
        ("delete", book(2), "1", "001 is 2"),
        ("delete", record("001 1", "004 1", leader=HOLDINGS), "1", "not there"),
        ("delete", book(1, "Water", "003 DLC"), "1", "not there"),
        ("insert", b"nonsense", None, "cannot be read"),
        ("insert", book(2) + book(3), None, "exactly one"),
        ("insert", record("001 2", "500 __ $aUntitled"), None, "no field 245"),
        ("insert", record("245 00 $aUnnumbered"), None, "no 001"),
        ("insert", record("245 00 $aUnnumbered"), "a\x1eb", "no 001"),
        ("insert", record("001 h", "852 __ $aQMM", leader=HOLDINGS), None, "no field 004"),
        ("replace", book(1, "Other"), "2", "001 is 1"),
        ("insert", record("001 2", "100 1_ $aTwain", leader=AUTHORITY), None, "is authority"),
    ],
)
def test_a_wrong_update_is_refused_with_its_cause(library, action, data, number, cause):
    with pytest.raises(DiagnosticError, match=cause) as refused:
        update(library, action, data, number)
    assert refused.value.diagnostic.code == Condition.EXTENDED_SERVICE_EXECUTION_FAILED
    assert library.records() == [book(1)]


def test_an_update_during_a_long_load_is_told_that_the_database_is_locked(library, monkeypatch):
    monkeypatch.setattr(updates, "MAX_LOCK_ATTEMPTS", 1)
    with open_writer(library.data_dir), pytest.raises(DiagnosticError) as refused:
        update(library, "insert", book(2))
    assert refused.value.diagnostic.code == Condition.DATABASE_IS_LOCKED


def test_a_blank_001_is_replaced_by_the_identifier_and_other_fields_are_untouched(library):
    leader, others = "00000nam a2200000 a 4500", [("FMT", "BK"), ("245", "00\x1fa Air \x1fb")]
    update(library, "insert", assemble(leader, [*others, ("001", "  ")]), "7")
    assert library.records()[-1] == assemble(leader, [("001", "7"), *others])


def test_holdings_are_inserted_once_and_then_replaced(library):
    def holdings(location):
        return record("001 h", "004 1", f"852 __ $a{location}", leader=HOLDINGS)

    assert update(library, "insert", holdings("QMM")) == UpdateResult("h", "added")
    assert update(library, "insert", holdings("QMM")) == UpdateResult("h", "unchanged")
    with pytest.raises(DiagnosticError, match="already a record h"):
        update(library, "insert", holdings("OONL"))
    assert update(library, "replace", holdings("OONL")) == UpdateResult("h", "replaced")
    assert library.records() == [book(1), holdings("OONL")]


def test_updates_go_by_the_databases_key_and_else_by_the_only_001(tmp_path):
    def koha(key, number, title="Water"):
        return book(number, title, f"999 __ $c{key}")

    library = Library(tmp_path, "koha")
    library.load(koha(1, "a"), koha(2, "a"), koha(3, "b"), koha(4, "c"))
    assert update(library, "replace", koha(2, "a", "Fire")) == UpdateResult("a", "replaced")
    assert update(library, "replace", book("b", "Air")) == UpdateResult("b", "replaced")
    with pytest.raises(DiagnosticError, match="several records have the 001 a"):
        update(library, "replace", book("a"))
    update(library, "delete", number="4")
    update(library, "replace", koha(3, "b", "Earth"))
    assert library.records() == [koha(1, "a"), koha(2, "a", "Fire"), koha(3, "b", "Earth")]
