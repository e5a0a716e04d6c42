"""A database's identity rule: how it is chosen, and what it means for each kind of change."""

import pytest

from common.catalogue.write.fields import FieldLookup
from common.catalogue.write.identity import (
    describe_id_field,
    detect_rule,
    find_keys,
    parse_id_field,
)
from common.model.errors import UserError
from tests.support.admin import Library, book
from tests.support.records import record

DELETED = "00000dam a2200000 a 4500"
UUID = "0a1b2c3d-0000-4000-8000-000000000001"


def koha(key, number, title="Water", *more):
    return book(number, title, f"999 __ $c{key}$d{key}", *more)


def aleph(system_number, *lines):
    lines = ("LDR   L 00000nam^a2200000^a^4500", *lines)
    return "".join(f"{system_number:09} {line}\n" for line in lines).encode()


@pytest.mark.parametrize(
    ("field", "keys"),
    [
        ("999 __ $c12", {"koha": "12"}),
        ("999 __ $d13$c12", {"koha": "12"}),
        ("999 __ $aQA76$wLC$c1$i3900$lSTACKS", {}),
        ("999 __ $aPER 1$c1", {}),
        ("999 __ $c1$i3900$d4/26/2000", {}),
        (f"999 ff $sother$i{UUID}", {"folio": UUID}),
        ("907 __ $a.b1929265x$b220505", {"sierra": ".b1929265x"}),
        ("907 00 $am$ca", {}),
        ("035 __ $a(Aleph)000000012ABC01", {}),
    ],
)
def test_only_a_field_of_a_systems_own_shape_is_its_key(field, keys):
    assert find_keys(FieldLookup(book(1, "Water", field))) == keys


@pytest.mark.parametrize(
    ("records", "rule"),
    [
        ([("a", {"koha": "1"}), ("a", {"koha": "2"}), ("b", {})], "koha"),
        ([("a", {"koha": "1"}), ("b", {}), ("c", {})], "001"),
        ([("a", {"koha": "1"}), ("b", {"koha": "1"})], "001"),
        ([("a", {"sierra": ".b10000012", "folio": UUID})], "folio"),
    ],
)
def test_a_key_is_taken_if_it_is_common_and_tells_records_apart(records, rule):
    assert detect_rule(records) == rule


def test_a_field_is_named_as_people_write_it():
    assert {parse_id_field(text) for text in ("999c", "999$c", " 999 $c")} == {"999c"}
    assert describe_id_field(parse_id_field("sys")) == "Aleph system number"
    assert describe_id_field("901c") == "901 $c"
    for text in ("999", "001a", "", "99c9c"):
        with pytest.raises(UserError, match="names no field"):
            parse_id_field(text)


def test_records_with_one_001_stand_by_their_keys_and_follow_them(either_library):
    library = either_library
    report = library.load(koha(1, 2, "Bees"), koha(2, "ocm5"), koha(3, "ocm5"))
    assert "3 added" in report and "identifies records by 999 $c (Koha)" in report
    assert "1 replaced" in library.load(koha(1, "ocm9", "Wasps"))
    assert "1 deleted" in library.load(record("999 __ $c3", leader=DELETED))
    assert library.records() == [koha(2, "ocm5"), koha(1, "ocm9", "Wasps")]
    library.check()


def test_a_database_keeps_its_rule_and_refuses_another(library):
    library.load(book(1))
    assert "is dropped" in library.load(koha(1, 5), koha(2, 5), exits=1)
    refusal = library.load(koha(3, 6), flags=["--id-field", "999c"], exits=2)
    assert "Default identifies records by 001 and 003" in refusal
    assert library.fields("001") == ["1", "5"]


def test_a_named_field_overrides_the_systems_key_in_later_loads_too(library):
    library.load(koha(1, 1, "Air", "901 __ $cx"), flags=["--id-field", "901c"])
    assert "1 replaced" in library.load(koha(2, 2, "Air", "901 __ $cx"))
    library.load(koha(1, 1), flags=["--database", "Koha"])
    library.load(koha(1, 1), flags=["--database", "Koha", "--id-field", "999$c"])


def test_a_record_without_the_key_is_known_by_its_001_and_never_by_anothers_key(library):
    library.load(koha(1, "x", "Air"), koha(2, "y", "Fire"))
    assert "1 records lack its key" in library.load(book(1, "Earth"))
    assert "1 replaced" in library.load(book("x", "Air", "500 __ $aEdited"))
    assert "1 added" in library.load(book("y", "Another work"))
    assert "2 replaced" in library.load(koha(1, "x", "Air"), koha(7, 1, "Earth"))
    assert library.fields("001") == ["y", "y", "x", "1"]
    library.check()


def test_a_deletion_with_only_a_001_deletes_the_only_record_that_has_it(library):
    library.load(koha(1, 2), koha(2, "a"), koha(3, "b"), koha(4, "b"))
    report = library.load(*(record(f"001 {n}", leader=DELETED) for n in "2b4"), exits=1)
    assert "1 deleted, 1 not there to delete, 1 not deleted" in report
    assert library.fields("001") == ["a", "b", "b"]


def test_delete_takes_a_001_or_a_key_and_never_guesses_between_them(library):
    library.load(koha(1, 2), koha(2, "a"), koha(3, "b"), koha(4, "c"), koha(5, 6), koha(6, "d"))
    assert "--id-field 999c" in library.run("delete", 2, exits=2).output
    library.run("delete", 3, "c")
    library.run("delete", 2, "--id-field", "999c")
    library.run("delete", 6, "--id-field", "001")
    assert library.fields("001") == ["2", "d"]


def test_a_heading_change_keeps_each_records_key(library):
    library.load(*(koha(key, "a", "Air", "650 _0 $aEskimos") for key in (1, 2)))
    assert "2 records changed" in library.run("heading", "rename", "Eskimos", "Inuit").output
    assert "1 unchanged" in library.load(koha(2, "a", "Air", "650 _0 $aInuit"))
    assert library.fields("650") == [" 0$aInuit"] * 2


def test_a_copy_in_another_database_counts_once_whatever_their_rules(library):
    library.load(book("a"), flags=["--database", "Plain"])
    library.load(koha(1, "a"), koha(2, "a"), flags=["--database", "Koha"])
    assert library.find("water", "Plain Koha") == "a a"


@pytest.mark.parametrize("file_format", ["marc", "marcxml"])
def test_alephs_system_number_outlasts_an_export(library, tmp_path, file_format):
    def numbered(system_number, title):
        return aleph(system_number, "001   L ocm77", f"24510 L $$a{title}")

    library.load(numbered(12, "Bees"), numbered(13, "Boats"), aleph(14, "24510 L $$aAnts"))
    exported = library.run("export", "--format", file_format).stdout_bytes
    assert "3 unchanged" in library.load(exported)
    copy = Library(tmp_path, "copy")
    copy.load(exported)
    report = copy.load(numbered(13, "Ships"), aleph(14, "DEL   L $$aY"))
    assert "1 replaced, 1 deleted" in report
    assert copy.fields("245") == ["10$aBees", "10$aShips"]
