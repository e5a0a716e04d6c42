"""Relations, Scan and Sort agree on the order of call numbers."""

import pytest

from common.model.query import SortKey
from tests.support.records import record
from tests.support.searching import searcher

SHELF = [
    *("P98 .A1", "Q5 .B2", "Q180 .A1", "QA9 .B25", "QA9 .B3", "QA9.5 .A1"),
    *(f"QA76 .C{cutter}" for cutter in range(11, 41)),  # more than one page of headings
    *("QA76.73 .P9", "QA76.9 .D3", "QA100 .A1", "QB1 .A1", "QB20 .A1"),
]
UDC = ["5", "53", "531.1", "54", "6"]


@pytest.fixture(scope="module")
def catalogue(tmp_path_factory):
    records = [
        *(record(f"001 {at}", f"050 __ $a{number}") for at, number in enumerate(SHELF)),
        *(record(f"001 u{number}", f"080 __ $a{number}") for number in UDC),
    ]
    with searcher(tmp_path_factory.mktemp("shelves"), *reversed(records)) as catalogue:
        yield catalogue


def shelved(hits):
    return [SHELF[at] for at in sorted(map(int, hits.split()))]


@pytest.mark.parametrize("at", [0, 2, 3, 5, 6, 35, 36, 38, 40])
def test_scan_and_relations_divide_the_shelf_at_the_same_place(catalogue, at):
    def scanned(**options):
        return [entry.display for entry in catalogue.scan(term, count=50, **options).entries]

    term = f'@attr 1=16 "{SHELF[at]}"'
    assert scanned() == shelved(catalogue.find(f"@attr 2=4 {term}")) == SHELF[at:]
    assert scanned(position=0) == shelved(catalogue.find(f"@attr 2=5 {term}")) == SHELF[at + 1 :]
    assert scanned(position=51) == shelved(catalogue.find(f"@attr 2=1 {term}")) == SHELF[:at]


@pytest.mark.parametrize(
    ("query", "first", "last"),
    [
        ("QA9-QA100", "QA9 .B25", "QA100 .A1"),
        ('@attr 6=3 "QA9 QA100"', "QA9 .B25", "QA76.9 .D3"),
        ('"Q100 QA10"', "Q180 .A1", "QA9.5 .A1"),
        ('"QA QB"', "QA9 .B25", "QB20 .A1"),
    ],
)
def test_a_range_is_a_stretch_of_shelf(catalogue, query, first, last):
    hits = catalogue.find(f"@attr 1=16 @attr 2=104 {query}")
    assert shelved(hits) == SHELF[SHELF.index(first) : SHELF.index(last) + 1]


def test_sort_takes_whole_numbers_only_after_letters(catalogue):
    by_class = catalogue.find('@attr 1=16 @attr 2=103 ""', sort=[SortKey(16)])
    assert [SHELF[int(at)] for at in by_class.split()] == SHELF
    by_udc = catalogue.find('@attr 1=14 @attr 2=103 ""', sort=[SortKey(14)])
    assert by_udc.replace("u", "").split() == UDC
