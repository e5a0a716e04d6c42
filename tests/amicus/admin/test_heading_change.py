from contextlib import closing

import pytest

from common.catalogue.reader import CatalogueReader
from common.marc.stored import assemble, fields_of, leader_of
from tests.support.admin import book
from tests.support.records import AUTHORITY, record
from tests.support.searching import Searcher

EXACT = "@attr 3=1 @attr 4=1 @attr 6=3"


def test_a_heading_changes_in_every_record_and_keeps_its_subdivisions(library):
    library.load(
        book(1, "Eskimos", "650 _0 $aEskimos."),
        book(2, "Art", "650 _0 $aEskimos$zAlaska$xArt."),
        book(3, "Dogs", "650 _0 $aEskimos dogs."),
    )
    assert "2 records changed" in library.run("heading", "rename", "eskimos", "Inuit").output
    assert library.fields("650") == [" 0$aEskimos dogs.", " 0$aInuit.", " 0$aInuit$zAlaska$xArt."]
    assert library.find(f'@attr 1=21 {EXACT} "inuit alaska art"') == "2"
    assert library.find(f"@attr 1=4 {EXACT} eskimos") == "1"
    library.check()


@pytest.mark.parametrize("new", ["Twain, Mark, 1835-1910", "$aTwain, Mark,$d1835-1910"])
def test_a_name_changes_as_author_as_subject_and_in_its_authority_record(library, new):
    old = "$aClemens, Samuel,$d1835-1910"
    library.load(
        book(1, "Tom", f"100 1_ {old},$eauthor."),
        book(2, "Life", f"600 10 {old}.$tLetters$xCriticism."),
        record("001 a", f"100 1_ {old}", "400 1_ $aSnodgrass, Q.", leader=AUTHORITY),
    )
    library.run("heading", "rename", "Clemens, Samuel, 1835-1910", new)
    assert library.fields("100") == ["1 $aTwain, Mark,$d1835-1910,$eauthor."]
    assert library.fields("600") == ["10$aTwain, Mark,$d1835-1910.$tLetters$xCriticism."]
    assert library.fields("100", "Default-authorities") == ["1 $aTwain, Mark,$d1835-1910"]


def test_a_name_without_dates_is_not_taken_for_one_with_them(library):
    library.load(book(1, "A", "100 1_ $aSmith, John"), book(2, "B", "100 1_ $aSmith, John,$d1900-"))
    library.run("heading", "rename", "Smith, John", "Smyth, John")
    assert library.find("@attr 1=1003 smith") == "2"


def test_a_record_with_no_001_is_changed_and_not_doubled(library):
    library.load(record("245 00 $aArt", "650 _0 $aEskimos"))
    library.run("heading", "rename", "Eskimos", "Inuit")
    assert library.fields("650") == [" 0$aInuit"]


def test_a_heading_of_several_subfields_must_be_given_with_its_codes(library):
    before = [book(1, "A", "110 1_ $aCanada.$bDept. of Mines.")]
    library.load(*before)
    old = "Canada. Dept. of Mines"
    refused = library.run("heading", "rename", old, "Canada. Mines Branch", exits=2)
    assert "$aCanada.$bDept. of Mines." in refused.output
    assert library.records() == before
    library.run("heading", "rename", old, "$aCanada.$bMines Branch")
    assert library.fields("110") == ["1 $aCanada.$bMines Branch."]


def test_a_dry_run_or_an_unknown_heading_changes_nothing(library):
    before = [book(1, "A", "650 _0 $aEskimos")]
    library.load(*before)
    assert "1 records would" in library.run("heading", "rename", "Eskimos", "X", "--dry-run").output
    assert "no record has" in library.run("heading", "rename", "Nobody", "X", exits=2).output
    assert library.records() == before


@pytest.mark.parametrize(
    ("new", "unimarc"),
    [
        ("Austin, Janet M., 1775-1818", " 1$aAustin$bJanet M.$f1775-1818$4070"),
        ("Austin, Janet (1775-....)", " 1$aAustin$bJanet$f1775-....$4070"),
        ("Austin, Janet", " 1$aAustin$bJanet$4070"),
    ],
)
def test_one_name_is_renamed_in_each_flavours_own_subfields(library, new, unimarc):
    french = record(
        "001 2",
        "100 __ $a20020204d1994    m  y0frey50      ba",
        "101 0_ $afre",
        "200 1_ $aOrgueil",
        "700 _1 $aAusten$bJane$f1775-1817$4070",
    )
    library.load(book(1, "Pride", "100 1_ $aAusten, Jane,$d1775-1817."), french)
    old = "Austen, Jane, 1775-1817"
    assert "codes differ" in library.run("heading", "rename", old, "$aX,$d1900", exits=2).output
    assert "2 records changed" in library.run("heading", "rename", old, new).output
    assert library.fields("700") == [unimarc]


def test_a_corrected_accent_shows_in_the_list_of_headings(library):
    library.load(book(1, "A", "100 1_ $aHebert, Anne"))
    library.run("heading", "rename", "Hebert, Anne", "Hébert, Anne")
    with closing(Searcher(library.data_dir)) as searcher:
        [entry] = searcher.scan("@attr 1=1003 h").entries
    assert entry.display == "Hébert, Anne"


def test_every_other_field_and_the_leader_are_kept_byte_for_byte(library):
    def with_subject(subject):
        fields = [
            ("001", "1"),
            ("FMT", "BK"),
            ("650", f" 7\x1f6880-01\x1fa{subject}\x1fx Art \x1f2local"),
            ("245", "00\x1faE\u0301le\u0301na  \x1fb"),
            ("500", "  \x1fa" + "long " * 2_500),
        ]
        return assemble("00000nam a2200000Ia 45e0", fields)

    def stored():
        with closing(CatalogueReader(library.data_dir)) as catalogue:
            [item] = catalogue.iter_items(catalogue.members()["Default"])
        return item.record

    library.load(with_subject("Eskimos"))
    before = stored()
    library.run("heading", "rename", "Eskimos", "Inuit")
    assert stored() == assemble(leader_of(before), fields_of(with_subject("Inuit")))


def test_new_subdivisions_take_the_old_codes_and_then_x(library):
    library.load(book(1, "A", "650 _0 $aEskimos$zAlaska$vMaps."))
    library.run("heading", "rename", "Eskimos -- Alaska", "Inuit -- Yukon -- History")
    assert library.fields("650") == [" 0$aInuit$zYukon$xHistory$vMaps."]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["Eskimos", "..."], "needs a word"),
        (["Eskimos", "In\tuit"], "no control characters"),
        (["Eskimos", "Inuit", "--index", "nowhere"], "has no index nowhere"),
        (["Eskimos", "Inuit", "--index", "language"], "no headings to rename"),
    ],
)
def test_an_unusable_heading_or_index_is_refused(library, arguments, cause):
    before = [book(1, "A", "650 _0 $aEskimos")]
    library.load(*before)
    assert cause in library.run("heading", "rename", *arguments, exits=2).output
    assert library.records() == before
