"""Harvested records, which are also known by their OAI identifiers."""

from common.marc.marcxml import to_marcxml
from tests.support.admin import book
from tests.support.records import AUTHORITY, HOLDINGS, record


def page(*entries):
    """Each entry is an identifier and a record, or None for a deletion."""
    records = (
        b"<record><header%b><identifier>oai:x:%b</identifier></header>%b</record>"
        % (
            b"" if stored else b' status="deleted"',
            str(identifier).encode(),
            b"<metadata>%b</metadata>" % to_marcxml(stored) if stored else b"",
        )
        for identifier, stored in entries
    )
    return b"<OAI-PMH><ListRecords>%b</ListRecords></OAI-PMH>" % b"".join(records)


def test_the_identifier_alone_decides_a_deletion_of_any_kind(either_library):
    library = either_library
    holdings = record("001 2", "004 2", "852 __ $aQMM", leader=HOLDINGS)
    twain = record("001 2", "100 1_ $aTwain", leader=AUTHORITY)
    library.load(page((1, book(2)), (2, book("ocm5")), ("h", holdings), ("a", twain)))
    library.load(book(9))
    report = library.load(page((2, None), (9, None), ("h", None), ("a", None)))
    assert "Default, bibliographic: 1 deleted, 1 not there to delete" in report
    assert "holdings: 1 deleted" in report and "authority: 1 deleted" in report
    assert sorted(library.records()) == [book(2), book(9)]
    assert library.records("Default-authorities") == []
    library.check()


def test_a_record_whose_key_changes_replaces_its_earlier_self(library, any_batching):
    library.load(page(("a", book(1, "Air")), ("b", book(2, "Fire"))))
    library.load(page(("a", book(2, "Air")), ("b", book(3, "Fire"))))
    assert library.records() == [book(2, "Air"), book(3, "Fire")]
    library.load(page(("a", None)))
    assert library.records() == [book(3, "Fire")]


def test_changes_under_one_identifier_apply_in_order_and_are_versions(library, any_batching):
    changes = [("a", book(1, "Air")), ("a", book(1, "Fire")), ("b", book(2)), ("b", None)]
    library.load(page(*changes, ("c", book(3)), ("c", book(4))))
    assert library.records() == [book(1, "Fire"), book(4)]


def test_an_identifier_is_forgotten_when_its_record_goes_or_comes_under_another(library):
    library.load(page(("a", book(1)), ("b", book(2))))
    library.run("delete", 1)
    library.load(book(1, "Fire"))
    library.load(page(("c", book(2))))
    assert "2 not there to delete" in library.load(page(("a", None), ("b", None)))


def test_a_record_with_no_001_keeps_its_identifier_through_a_heading_change(library):
    library.load(page(("a", record("245 00 $aAir", "650 _0 $aEskimos"))))
    library.run("heading", "rename", "Eskimos", "Inuit")
    library.load(page(("a", None)))
    assert library.records() == []


def test_deletions_alone_make_no_database(library):
    assert "1 not there to delete" in library.load(page(("a", None)))
    assert "no database" in library.run("export", exits=2).output


def test_the_rule_is_chosen_from_the_records_on_both_sides_of_a_deletion(library):
    keyed = [(key, book("ocm5", "Water", f"999 __ $c{key}")) for key in (1, 2)]
    assert "(Koha)" in library.load(page(("a", book(9)), ("b", None), *keyed))


def test_a_work_that_a_later_harvest_drops_for_its_identity_is_named(library, any_batching):
    library.load(page(("a", book(1, "Bees")), ("b", book(2, "Air"))))
    report = library.load(page(("c", book(1, "Engines")), ("d", book(2, "Air."))), exits=1)
    assert '"Bees", is dropped' in report and "1 of the records replaced were" in report
    [saved] = library.data_dir.rejects.glob("*.dat")
    assert saved.read_bytes() == book(1, "Bees")
    library.load(page(("c", book(1, "Boats"))))
