"""A PIQ piggybacks records only when they are just what a MIRE would have built."""

import sqlite3
from contextlib import closing

import pytest

from common.bus.jobs import PiggybackReply
from common.model.oids import Syntax
from common.model.query import SortKey
from common.model.retrieval import Piggyback, RecordForm
from services.piq.piggyback import MAX_PIGGYBACKED
from tests.support.records import HOLDINGS, record
from tests.support.searching import load_here, searcher, titled

MARC = RecordForm(Syntax.MARC21, "F")
UNIMARC = "00000nam0 2200000   450 "


@pytest.fixture(scope="module")
def catalogue(tmp_path_factory):
    plain = titled(**{f"n{n}": f"Plain {n * 7 % 30:02}" for n in range(30)})
    others = [
        record("001 held", "245 00 $aHeld book"),
        record("001 h1", "004 held", "852 __ $bMain", leader=HOLDINGS),
        record("001 large", "245 00 $aLarge book", "500 __ $a" + "x " * 6_000),
        record(
            "001 fr",
            "100 __ $a20000101d2000    u  y0frey50      ba",
            "200 1_ $aLivre",
            leader=UNIMARC,
        ),
    ]
    with searcher(tmp_path_factory.mktemp("piggyback"), *plain, *others) as catalogue:
        load_here(catalogue.data_dir, *plain[:3], database="Copies")
        yield catalogue


@pytest.mark.parametrize("databases", ["Default", "Copies Default"])
@pytest.mark.parametrize("sort", [(), [SortKey(4, descending=True)]])
@pytest.mark.parametrize("form", [MARC, RecordForm()])
def test_piggybacked_records_are_those_that_a_mire_builds(catalogue, databases, sort, form):
    answer = catalogue.search("plain", databases, sort=sort, piggyback=Piggyback.first(10, form))
    assert answer.result == catalogue.search("plain", databases, sort=sort)
    piggybacked = answer.records
    assert len(piggybacked.records) == 10
    assert piggybacked == catalogue.build(answer.result, 10, form)


@pytest.mark.parametrize(
    ("query", "count", "form"),
    [
        ("plain", 0, MARC),
        ("plain", MAX_PIGGYBACKED + 1, MARC),
        ("plain", 1, RecordForm(Syntax.MARC21, "B")),
        ("plain", 1, RecordForm(Syntax.MARC21, charset="marc-8")),
        ("plain", 1, RecordForm(Syntax.MARC21, "no such element set")),
        ("plain", 1, RecordForm(Syntax.XML)),
        ("held", 1, MARC),
        ("large", 1, MARC),
        ("livre", 1, MARC),
        ("livre", 1, RecordForm()),
        ('@or "plain 00" held', 2, MARC),
    ],
)
def test_anything_to_build_is_left_to_a_mire(catalogue, query, count, form):
    answer = catalogue.search(query, piggyback=Piggyback.first(count, form))
    assert not isinstance(answer, PiggybackReply)
    assert answer.count >= count


def test_a_damaged_record_does_not_fail_the_search(tmp_path):
    with searcher(tmp_path, *titled(a="Water")) as catalogue:
        with closing(sqlite3.connect(tmp_path / "store/catalogue.db")) as store, store:
            store.execute("UPDATE items SET record = x'00'")
        assert catalogue.search("water", piggyback=Piggyback.first(1, MARC)).count == 1
