import pytest

from common.model.diagnostics import DiagnosticError
from tests.support.records import AUTHORITY, record
from tests.support.searching import EXACT, KEYWORD, fixed, load_here, searcher, titled

RECORDS = [
    *titled(a="Apples", b="Bears", b2="BEARS.", c="Cats at home", e="Éléna", z="中国"),
    record(
        "001 d",
        fixed("1990"),
        "020 __ $a0806513284",
        "050 00 $aQA76.9$b.D3",
        "245 14 $aThe dogs /$cby Someone",
        "650 _0 $aDogs$zPeru.",
        "852 __ $aLibrary, Main",
    ),
]
AUTHORITIES = [
    record(
        "001 twain",
        "100 1_ $aTwain, Mark,$d1835-1910",
        "400 1_ $aClemens, Samuel",
        "500 1_ $aSnodgrass, Quintus",
        leader=AUTHORITY,
    ),
    record("001 cars", "150 __ $aAutomobiles", "450 __ $aCars", leader=AUTHORITY),
    record("001 wagons", "150 __ $aRailroad cars", "450 __ $aCars", leader=AUTHORITY),
]


@pytest.fixture(scope="module")
def catalogue(tmp_path_factory):
    with searcher(tmp_path_factory.mktemp("scanning"), *RECORDS[:3]) as catalogue:
        load_here(catalogue.data_dir, *titled(o="Badgers", o2="Bears", b="Bears"), database="Other")
        load_here(catalogue.data_dir, *RECORDS[3:])
        load_here(catalogue.data_dir, *AUTHORITIES, database="Names")
        yield catalogue


def listed(result):
    return ", ".join(f"{entry.term} {entry.count}" for entry in result.entries)


@pytest.mark.parametrize(
    ("start", "options", "terms", "position"),
    [
        ("bears", {}, "bears 2, cats at home 1, dogs 1", 1),
        ("bee", {}, "cats at home 1, dogs 1, elena 1", 1),
        ("bears", {"position": 0}, "cats at home 1, dogs 1, elena 1", 0),
        ("Dogs", {"position": 2}, "cats at home 1, dogs 1, elena 1", 2),
        ("dogs", {"position": 3}, "bears 2, cats at home 1, dogs 1", 3),
        ("dogs", {"position": 4}, "apples 1, bears 2, cats at home 1", 4),
        ("bears", {"position": 3}, "apples 1, bears 2", 2),
        ('""', {}, "apples 1, bears 2, cats at home 1", 1),
        ("f", {}, "中国 1", 1),
        ("龠", {"position": 3}, "elena 1, 中国 1", 3),
        ("cats", {"position": 2, "step": 1}, "apples 1, cats at home 1, elena 1", 2),
        ("b", {"databases": "Other"}, "badgers 1, bears 2", 1),
        ("b", {"databases": "Default Other"}, "badgers 1, bears 3, cats at home 1", 1),
        ("@attr 4=2 b", {}, "bears 2, cats 1, dogs 1", 1),
        ("@attr 4=2 bears", {"position": 3}, "apples 1, at 1, bears 2", 3),
        ("@attr 4=2 at", {"position": 0}, "bears 2, cats 1, dogs 1", 0),
    ],
)
def test_a_scan_lists_terms_around_its_start(catalogue, start, options, terms, position):
    result = catalogue.scan(f"@attr 1=4 {start}", count=3, **options)
    assert (listed(result), result.position) == (terms, position)


@pytest.mark.parametrize(
    ("use", "display"), [(4, "The dogs"), (21, "Dogs -- Peru."), (16, "QA76.9 .D3")]
)
def test_a_heading_is_displayed_as_catalogued(catalogue, use, display):
    assert catalogue.scan(f"@attr 1={use} d").entries[0].display == display


@pytest.mark.parametrize(
    "attributes",
    [
        *(f"@attr 1={use} {EXACT}" for use in (4, 21, 7, 12, 16, 31, 54, 1007, 1011, 1031, 1044)),
        *(f"@attr 1={use} {KEYWORD}" for use in (4, 1003, 1016)),
    ],
)
def test_each_term_finds_as_many_records_as_the_scan_said(catalogue, attributes):
    for databases in ("Default", "Other Default"):
        entries = catalogue.scan(f'{attributes} ""', databases).entries
        assert entries
        for entry in entries:
            assert catalogue.search(f'{attributes} "{entry.term}"', databases).count == entry.count
        backwards = catalogue.scan(f'{attributes} "{entry.term}"', databases, position=20)
        assert backwards.entries == entries


def test_a_heading_too_long_to_store_is_listed_whole(tmp_path):
    title = " ".join(f"Clause{number}" for number in range(120))
    with searcher(tmp_path, *titled(long=title)) as catalogue:
        [entry] = catalogue.scan("@attr 1=4 a").entries
    assert (entry.term, entry.display, entry.count) == (title.lower(), title, 1)


def test_a_see_reference_is_listed_with_its_established_headings(catalogue):
    names = catalogue.scan("@attr 1=1002 a", "Names").entries
    assert [(entry.display, entry.count, entry.see) for entry in names] == [
        ("Clemens, Samuel", 1, ("Twain, Mark, 1835-1910",)),
        ("Twain, Mark, 1835-1910", 1, ()),
    ]
    [cars] = catalogue.scan("@attr 1=21 cars", "Names", count=1).entries
    assert (cars.count, cars.see) == (2, ("Automobiles", "Railroad cars"))


def test_a_see_reference_matches_and_a_see_also_does_not(catalogue):
    assert catalogue.find(f'@attr 1=1002 {EXACT} "Clemens, Samuel"', "Names") == "twain"
    assert catalogue.find("@attr 1=1002 snodgrass", "Names") == ""
    assert catalogue.find("snodgrass", "Names") == "twain"
    assert catalogue.answer("@attr 1=31 1990", "Names") == 114


@pytest.mark.parametrize(
    ("term", "options", "code"),
    [
        ("@attr 1=9999 a", {}, 114),
        ("@attr 1=4 @attr 2=1 a", {}, 117),
        ("@attr 1=4 @attr 5=2 a", {}, 120),
        ("@attr 1=leader-type a", {}, 232),
        (f"@attr 1=63 {EXACT} a", {}, 232),
        ("@attr 1=4 a", {"position": 22}, 233),
        ("@attr 1=4 a", {"step": -1}, 206),
    ],
)
def test_a_scan_that_cannot_be_made_is_refused(catalogue, term, options, code):
    with pytest.raises(DiagnosticError) as raised:
        catalogue.scan(term, **options)
    assert raised.value.diagnostic.code == code
