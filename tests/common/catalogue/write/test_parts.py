"""Split records: merged by a load, and split again by an export in ISO 2709."""

import re

import pytest

from common.marc.stored import is_valid_iso2709
from tests.support.admin import book
from tests.support.needs import shared
from tests.support.records import HOLDINGS, record


def item(barcode, place="MAIN"):
    return f"999 __ $aPER$c1$i{barcode}$m{place}"


def serial(*fields):
    return book("a7", "Harbour journal", *fields)


def test_parts_are_merged_and_loading_them_again_changes_nothing(library, any_batching):
    parts = [serial(item(1)), serial(item(2)), record("001 a7", item(3))]
    assert "3 added, 2 merged" in library.load(book(1), *parts, book(2))
    whole = [book(1), serial(item(1), item(2), item(3)), book(2)]
    assert library.records() == whole
    assert "3 unchanged, 2 merged" in library.load(book(1), *parts, book(2))
    assert library.records() == whole


def test_a_continuation_is_merged_wherever_it_stands(library, any_batching):
    library.load(serial(item(1)), book(2), book(3), record("001 a7", item(2)))
    assert serial(item(1), item(2)) in library.records()


def test_a_part_is_merged_wherever_it_stands_in_its_file(library, any_batching):
    records = serial(item(1)), book(2), serial(item(2)), book(3), serial(item(3))
    assert "3 added, 2 merged" in library.load(*records)
    assert "2 merged" in library.load(*records)
    assert serial(item(1), item(2), item(3)) in library.records()


@pytest.mark.parametrize("between", [[], [book(2)]])
def test_a_continuation_may_come_before_its_record(library, any_batching, between):
    assert "1 merged" in library.load(record("001 a7", item(2)), *between, serial(item(1)))
    assert serial(item(1), item(2)) in library.records()
    library.load(serial(), flags=["--database", "Other"])
    assert library.find("harbour", "Default Other") == "a7"


def test_a_part_may_repeat_only_some_of_the_description(library):
    library.load(serial("650 _0 $aHarbors", item(1)), serial(item(2)))
    assert library.records() == [serial("650 _0 $aHarbors", item(1), item(2))]


@pytest.mark.parametrize("own", ["999 ff $i0a1b$t1", "942 __ $hQL1$iB4$n1"])
def test_a_field_of_the_whole_record_is_not_taken_for_an_item(library, own):
    items = [f"952 ff $m{barcode:0200}" for barcode in range(600)]
    library.load(serial(own, items[0]), serial(own, items[1]))
    assert library.records() == [serial(own, *items[:2])]
    library.load(serial(own, *items[:300]), serial(own, *items[300:]))
    assert len(library.fields(own[:3])) == len(library.records()) == 2


@pytest.mark.parametrize(
    "later",
    [
        serial(item(1, "LOST")),
        serial(item(2), item(3)),
        serial("005 20240101000000.0", item(3)),
        serial("500 __ $aEdited", item(3)),
        serial(),
    ],
)
def test_a_later_version_is_not_a_part(library, later):
    assert "1 repeated" in library.load(serial(item(1), item(2)), later)
    assert library.records() == [later]


def test_a_barcode_used_twice_does_not_make_a_large_part_a_version(library):
    parts = serial(*map(item, range(20))), serial(item(0, "ANNEX"), *map(item, range(20, 40)))
    library.load(*parts)
    assert len(library.fields("999")) == 41


def test_a_copy_in_a_later_file_is_not_a_part(library, any_batching):
    library.run("load", library.file(serial(item(1))), library.file(serial(item(2))))
    assert library.records() == [serial(item(2))]


def test_holdings_are_merged_too_and_those_between_parts_are_kept(library, any_batching):
    def holdings(number, *fields):
        return record(f"001 {number}", "004 a7", *fields, leader=HOLDINGS)

    place, first, second = "852 __ $aQMM", "876 __ $p1", "876 __ $p2"
    one, two = holdings("a7", "852 __ $aONE"), holdings("a7", "852 __ $aTWO")
    split = holdings("h", place, first), holdings("h", place, second)
    library.load(serial(item(1)), one, serial(item(2)), two, *split)
    whole = [serial(item(1), item(2)), one, two, holdings("h", place, first, second)]
    assert library.records() == whole


def test_an_export_splits_what_iso_2709_cannot_hold(library):
    items = [item(f"{barcode:0100}") for barcode in range(2_000)]
    library.load(*(serial(*items[start : start + 500]) for start in range(0, 2_000, 500)))
    parts = library.records()
    assert len(parts) == 3 and all(map(is_valid_iso2709, parts))
    assert len(library.fields("999")) == 2_000
    assert "1 unchanged, 2 merged" in library.load(*parts)


def test_every_barcode_of_a_real_symphony_export_comes_out(library):
    path = shared("corpus/formats/holdings/psu-sirsi-bibs-and-mfhd.mrc")
    library.run("load", path, "--fulltext", "tantivy")
    assert len(set(re.findall(r"\$i([^$\n]*)", "\n".join(library.fields("949"))))) == 10_836
