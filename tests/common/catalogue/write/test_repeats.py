"""Telling a new version from a different work, when one load has an identity twice."""

import pytest

from common.catalogue.write.repeats import is_different_work
from common.marc.stored import Flavour
from tests.support.admin import book
from tests.support.records import HOLDINGS, record

EARLY, LATE = "005 20200101000000.0", "005 20240101000000.0"
SURVEY = "Economic surveys of the member countries of the organisation."


@pytest.mark.parametrize(
    ("earlier", "later", "is_different"),
    [
        (["Bees of the north"], ["Steam engines"], True),
        (["Bees of the north"], ["BEES OF THE NORTH :$ba guide"], False),
        (["Bees of the nroth"], ["Bees of the north"], False),
        (["Annual report 2019"], ["Annual report 2020"], True),
        ([f"{SURVEY}$pFrance"], [f"{SURVEY}$pItaly"], True),
        (["Poems", "100 1_ $aKeats, John"], ["Poems", "100 1_ $aBlake, William"], True),
        (["Poems"], ["Poems", "100 1_ $aBlake, William"], False),
        (["On order", EARLY], ["Bees", LATE], False),
        (["Engines", EARLY, "008 990101"], ["Bees", LATE, "008 200101"], True),
        (["Report :$bon bees"], ["Report :$bon engines"], True),
        (["Bees :$ba giude"], ["Bees :$ba guide"], False),
        (["Physics", "020 __ $a0306406152"], ["Physics", "020 __ $a9780140449136"], True),
        (
            ["Air :$ba novel", "020 __ $a0306406152"],
            ["Air :$bpoems", "020 __ $a9780306406157"],
            False,
        ),
        (["Bees", "999 __ $c1"], ["Bees", "999 __ $c2"], True),
    ],
)
def test_a_later_record_is_a_version_only_where_something_shows_it(earlier, later, is_different):
    records = book(1, *earlier), book(1, *later)
    assert is_different_work(*records, Flavour.MARC21, "bibliographic") == is_different


def test_a_dropped_work_is_named_and_saved_on_every_run(library, any_batching):
    bees, engines = book(100, "Bees"), book(100, "Engines")
    for _ in range(2):
        report = library.load(bees, book(2), engines, exits=1)
        assert '"Bees", is dropped' in report and "1 dropped" in report
        assert sorted(library.records()) == [book(2), engines]
    assert [path.read_bytes() for path in library.data_dir.rejects.glob("*.dat")] == [bees] * 2


def test_holdings_of_different_records_with_one_number_are_named(library):
    holdings = [record("001 h", f"004 {n}", "852 __ $aQMM", leader=HOLDINGS) for n in (1, 2)]
    assert "holdings of 1, is dropped" in library.load(book(1), book(2), *holdings, exits=1)
