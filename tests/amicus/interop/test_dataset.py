import pytest

from amicus.interop.dataset import selection
from amicus.interop.dataset.benchmark import Benchmark, build_benchmark, name_of
from amicus.interop.dataset.comparison import compare
from amicus.interop.dataset.searches import DatasetSearch, SearchWord, find_occurrences
from amicus.interop.words import tokens, word_variants
from common.marc.stored import fields_of
from common.model.errors import UserError
from tests.support.records import AUTHORITY, record

SHELF = {
    "main": ["100 1_ $aLa Souchère, Éléna de.", "245 10 $aRoot crops"],
    "credit": ["245 00 $aRoots and terror /$cby Elena Gelfand."],
    "about": ["245 00 $aRoot-rot and terror", "600 10 $aElena,$cQueen."],
    "script": ["245 00 $aTerror", "880 1_ $6700-01$aElena."],
    "work": ["245 00 $aSongs", "700 12 $aSmith.$tElena.$nRoot."],
    "other": ["245 00 $aNothing"],
}


def fields(name):
    return fields_of(record(f"001 {name}", *SHELF[name]))


def compared(index, terms, found, operator=None):
    words = tuple(SearchWord(item.rstrip("*"), item.endswith("*")) for item in terms.split())
    search = DatasetSearch(index, words, operator)
    benchmark = Benchmark(
        [search], set(SHELF), {item: find_occurrences(fields(item), words) for item in SHELF}
    )
    return compare(
        benchmark, search, [fields(item) if isinstance(item, str) else item for item in found]
    )


def explained(comparison):
    return [(item.side, item.where, item.policy, item.records) for item in comparison.differences]


def test_plain_words_lose_case_accents_and_outer_punctuation():
    assert tokens("[Éléna], root-rot--Maine. ʻAbd") == ["elena", "root-rot", "maine", "ʻabd"]


def test_every_likely_variant_of_an_awkward_word_is_allowed_for():
    assert word_variants("l'Qurʼān Søren") >= {b"l", b"quran", b"qur", b"lquran", b"soren"}


def test_the_candidates_are_those_of_the_aggregate_with_the_word_in_the_right_field():
    comparison = compared("author", "elena", ["main", "credit", "script"])
    assert (comparison.aggregate, comparison.candidates, comparison.verdict) == (5, 3, "same")


def test_missing_and_extra_records_are_explained_by_subfield():
    comparison = compared("author", "elena", ["main", "about", "other"])
    assert (comparison.matched, comparison.missing, comparison.extra) == (1, 2, 2)
    assert comparison.verdict == "differs"
    assert explained(comparison) == [
        ("missing", "245 $c", False, ["credit"]),
        ("missing", "880-700 $a", False, ["script"]),
        ("extra", "600 $a", False, ["about"]),
        ("extra", "no field accounts for it", False, ["other"]),
    ]


def test_splitting_a_hyphenated_word_is_policy():
    comparison = compared("title", "root", ["main", "work", "about"])
    assert comparison.verdict == "policy"
    assert explained(comparison) == [("extra", "245 $a, not as a plain word", True, ["about"])]


def test_truncation_must_find_longer_words():
    comparison = compared("title", "root*", ["main", "about"])
    assert explained(comparison) == [
        ("missing", "245 $a", False, ["credit"]),
        ("missing", "700 $t$n", False, ["work"]),
    ]


def test_under_not_policy_takes_records_away():
    comparison = compared("title", "terror root", ["credit", "script"], "not")
    where = "root in 245 $a, not as a plain word"
    assert explained(comparison) == [("missing", where, True, ["about"])]


def test_under_not_a_field_that_is_not_indexed_lets_records_in():
    comparison = compared("author", "elena gelfand", ["main", "script", "credit"], "not")
    assert explained(comparison) == [("extra", "gelfand in 245 $c", False, ["credit"])]


def test_under_and_a_field_that_works_elsewhere_is_not_blamed():
    comparison = compared("any", "elena terror", ["about", "script"], "and")
    assert explained(comparison) == [("missing", "elena in 245 $c", False, ["credit"])]


def test_records_from_outside_the_file_must_still_have_the_word():
    right, wrong = (fields_of(record("001 x", f"245 00 $a{item}")) for item in ("Songs", "Hymns"))
    comparison = compared("title", "songs", ["work", right])
    assert (comparison.verdict, comparison.outside) == ("same", 1)
    assert compared("title", "songs", ["work", wrong]).verdict == "differs"


def test_a_record_is_known_by_a_moved_number_or_by_its_description():
    moved = fields_of(record("001 77", "035 __ $a(XX)work", "245 00 $aSongs"))
    assert compared("title", "songs", [moved]).matched == 1
    name = name_of(fields_of(record("245 00 $aSongs")))
    assert Benchmark([], {name}).recognise(fields_of(record("001 7", "245 00 $aSongs"))) == name


def test_terms_are_rare_and_depend_only_on_the_seed(dataset, monkeypatch):
    monkeypatch.setattr(selection, "MAX_RECORDS_PER_TERM", 20)
    monkeypatch.setattr(selection, "SAMPLE_SIZE", 100)
    benchmark = build_benchmark([str(dataset)])
    assert len(set(benchmark.searches)) == 63
    for word in {word for search in benchmark.searches for word in search.words}:
        assert 1 <= len(benchmark.aggregate(DatasetSearch("any", (word,)))) <= 20
    assert build_benchmark([str(dataset)]).searches == benchmark.searches
    assert build_benchmark([str(dataset)], seed=2).searches != benchmark.searches


def test_a_later_record_replaces_an_earlier_one(tmp_path):
    titles = {"Water": 1, "Water mills": 2, "Fire": 1}
    records = [record(f"001 {number}", f"245 00 $a{title}") for title, number in titles.items()]
    (tmp_path / "d.mrc").write_bytes(b"".join(records))
    benchmark = build_benchmark([str(tmp_path / "d.mrc")])
    assert benchmark.aggregate(DatasetSearch("title", (SearchWord("water"),))) == {"2"}


def test_a_file_that_gives_no_terms_is_refused(tmp_path):
    (tmp_path / "d.mrc").write_bytes(record("001 1", "100 1_ $aSmith", leader=AUTHORITY))
    with pytest.raises(UserError, match="MARC 21 bibliographic"):
        build_benchmark([str(tmp_path / "d.mrc")])
