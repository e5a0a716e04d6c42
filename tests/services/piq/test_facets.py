import pytest

from services.piq import facets
from tests.support.records import record
from tests.support.searching import EXACT, fixed, searcher

RECORDS = [
    record("001 a", fixed("1990"), "245 14 $aThe river", "650 _0 $aWater", "650 _7 $aWater"),
    record("001 b", fixed("1990"), "245 00 $aThe river", "650 _0 $aWater", "650 _0 $aFish$zPeru"),
    record("001 c", fixed("1985"), "245 00 $aRiver birds", "650 _0 $a中国"),
    record("001 d", fixed("2001"), "245 00 $aDeserts", "650 _0 $aSand"),
]


@pytest.fixture(scope="module")
def catalogue(tmp_path_factory):
    with searcher(tmp_path_factory.mktemp("facets"), *RECORDS) as catalogue:
        yield catalogue


def test_a_sets_values_are_counted_once_a_record_and_listed_commonest_first(catalogue):
    assert catalogue.facets("river", "year", "subject") == {
        "year": [("1990", "1990", 2), ("1985", "1985", 1)],
        "subject": [("water", "Water", 2), ("fish peru", "Fish -- Peru", 1), ("中国", "中国", 1)],
    }
    assert catalogue.facets("river", "subject", limit=1) == {"subject": [("water", "Water", 2)]}


def test_a_headings_count_is_that_of_searching_for_it(catalogue):
    counts = {term: count for term, _, count in catalogue.facets("river", "title")["title"]}
    assert counts == {"the river": 2, "river": 1, "river birds": 1}
    for term, count in counts.items():
        assert catalogue.search(f'@attr 1=4 {EXACT} "{term}"').count == count


def test_a_facet_that_cannot_be_counted_exactly_is_left_out(catalogue, monkeypatch):
    monkeypatch.setattr(facets, "MAX_RECORDS_READ", 3)
    assert list(catalogue.facets("river", "subject", "notes", "year")) == ["subject", "year"]
    assert list(catalogue.facets("@or river deserts", "subject", "year")) == ["year"]
