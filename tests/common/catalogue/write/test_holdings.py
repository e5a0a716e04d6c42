"""The ways in which holdings name their records, in either order of loading."""

import pytest

from common.catalogue.write import holdings as table
from common.catalogue.write.writer import open_reader
from tests.support.admin import Library, book
from tests.support.records import HOLDINGS, record

QMM = "@attr 1=1044 qmm"


def holdings(*fields, place="QMM"):
    return record(*fields, f"852 __ $a{place}", leader=HOLDINGS)


def titles(library, query):
    return [word for word in ("air", "fire") if library.find(f"@and {query} @attr 1=4 {word}")]


def aleph(system_number, type_of_record, *lines):
    lines = (f"LDR   L 00000n{type_of_record}m^a2200000^a^4500", *lines)
    return "".join(f"{system_number:09} {line}\n" for line in lines).encode()


SIERRA = [book("x", "Air", "907 __ $a.b10000012"), book("x2", "Fire", "907 __ $a.b10000024")]
KOHA = [book(2, "Air", "999 __ $c1"), book("x", "Fire", "999 __ $c2")]
ALEPH = [aleph(n, "a", f"001   L x{n}", f"24510 L $$a{t}") for n, t in ((12, "Air"), (13, "Fire"))]
LKR = [aleph(13, "x", "LKR   L $$aHOL$$lABC01$$b12", "8520  L $$aQMM")]
CASES = {
    "agency": (
        [book(1, "Air", "003 AAA"), book(1, "Fire", "003 BBB")],
        [holdings("001 h", "003 AAA", "004 1"), holdings("001 h", "003 BBB", "004 1", place="B")],
    ),
    "a library's own 003": ([book(1, "Air", "003 OCoLC")], [holdings("001 h", "003 QMM", "004 1")]),
    "Sierra's key": (SIERRA, [holdings("001 c1", "004 .b10000012")]),
    "no check digit": (SIERRA, [holdings("001 c1", "004 b1000001")]),
    "a 001 before a key": (KOHA, [holdings("001 h", "004 2")]),
    "LKR": (ALEPH, LKR),
}


@pytest.mark.parametrize("order", ["records first", "holdings first", "together"])
@pytest.mark.parametrize("case", CASES)
def test_holdings_attach_to_their_own_record(library, case, order):
    records, held = CASES[case]
    loads = {"records first": [records, held], "holdings first": [held, records]}
    reports = [library.load(*each) for each in loads.get(order, [records + held])]
    assert "no record" not in reports[-1]
    assert titles(library, QMM) == ["air"]


@pytest.mark.parametrize("case", ["Sierra's key", "LKR"])
def test_a_systems_link_attaches_in_a_database_that_goes_by_001(either_library, case):
    for records in CASES[case]:
        either_library.load(*records, flags=["--id-field", "001"])
    assert titles(either_library, QMM) == ["air"]


def test_holdings_leave_a_stand_in_for_their_own_record_and_do_not_go_back(library):
    (air, fire), (held, _) = CASES["agency"]
    library.load(fire, held)
    library.load(air)
    assert titles(library, QMM) == ["air"]
    library.run("delete", 1, "--agency", "AAA")
    assert titles(library, QMM) == []
    library.load(air)
    assert titles(library, QMM) == ["air"]
    library.check()


def test_holdings_follow_a_001_from_one_key_to_another(library):
    library.load(*KOHA, holdings("001 h", "004 x"))
    library.load(book("x", "Air", "999 __ $c1"), book("y", "Fire", "999 __ $c2"))
    assert titles(library, QMM) == ["air"]


def test_a_bound_with_shows_on_each_record_and_is_exported_once(either_library, tmp_path):
    library, volume = either_library, holdings("001 h", "004 1", "004 2", "004 3")
    assert "no record" not in library.load(book(1), volume)
    library.load(book(2))
    assert library.find(QMM) == "1 2"
    assert library.records() == [book(1), volume, book(2)]
    copy = Library(tmp_path, "copy")
    copy.load(*library.records())
    assert copy.find(QMM) == "1 2"
    library.load(holdings("001 h", "004 2"))
    assert library.find(QMM) == "2"
    library.check()


@pytest.mark.parametrize(
    ("air", "fire"),
    [CASES["agency"][0], [book(1, "Air", "999 __ $c1"), book(1, "Fire", "999 __ $c2")]],
)
def test_unnumbered_holdings_stay_with_the_record_before_them_when_001s_repeat(library, air, fire):
    records = [air, holdings(), fire, holdings(place="OONL")]
    library.load(*records)
    assert "holdings: 2 unchanged" in library.load(*records)
    assert library.records() == records


def test_sqlite_finds_holdings_and_links_by_more_than_their_database(library):
    library.load(book(1))
    with open_reader(library.data_dir) as catalogue:
        connection = catalogue.connection
        for statement in (table._FIND, table._GET, table._LINKS_TO):
            sql = statement.compile(connection.engine.dialect).sql
            plan = connection.driver.execute(f"EXPLAIN QUERY PLAN {sql}", [1] * sql.count("?"))
            steps = [step for *_, step in plan if "holdings" in step]
            assert len(steps) == 2 and all("(database=? AND " in step for step in steps)


def test_loading_again_parts_the_holdings_that_an_earlier_release_shared(library, monkeypatch):
    books, attached = CASES["agency"]
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(table.HoldingsLink, "choose", lambda _, items: list(items))
        library.load(*books, *attached)
    assert titles(library, QMM) == ["air", "fire"]
    library.load(*books, *attached, flags=["--replace-all"])
    assert titles(library, QMM) == ["air"]
    library.check()
