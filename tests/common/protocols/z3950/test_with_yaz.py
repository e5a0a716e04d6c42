"""YAZ's clients against the target. The drivers fail on any response that YAZ cannot decode."""

import re

import pytest

from common.model.query import Attribute, Boolean, Distance, Proximity, SetName, SortKey, Term
from tests.support.yaz import diagnostics, hits, yaz_client, zoomsh

ADA = ["auth ada s3cret/é"]


@pytest.fixture
def target(served):
    return f"{served.address}/Default"


@pytest.mark.parametrize("version", [2, 3])
def test_yaz_client_finds_and_shows(target, version):
    output = yaz_client(
        target,
        "refid r1",
        "find @and water alaska",
        "show 1+10",
        "find @attr 1=99 x",
        before=[f"zversion {version}"],
    )
    assert f"Connection accepted by v{version} target" in output
    assert "Reference Id: r1" in output
    assert "245 10 $a Alaska water" in output
    assert f"[114] Unsupported Use attribute -- v{version} addinfo '99'" in output


def test_a_query_arrives_as_yaz_wrote_it(target, backend):
    long = "word " * 60  # past 127 bytes, YAZ uses indefinite lengths
    yaz_client(
        target,
        "find water",
        f'find @not @set 1 @prox 0 3 1 2 k 2 @attr 1=title @attr gils 7=1 "{long}" @term numeric 7',
    )
    attributes = {Attribute(1, "title"), Attribute(7, 1, "1.2.840.10003.3.5")}
    match backend.calls[1][2]:
        case Boolean("not", SetName("1"), Proximity(Term(text, given), Term("7"), distance)):
            assert (text, set(given), distance) == (long, attributes, Distance(3, True, 2, 2))
        case other:
            pytest.fail(str(other))


def test_yaz_client_shows_why_an_init_was_refused(target):
    output = yaz_client(target, before=["auth ada/wrong"])
    assert "Connection rejected" in output
    assert "code=1011" in output


def test_zoom_reports_a_refused_init(target):
    assert 1011 in diagnostics(zoomsh(target, user="ada", password="wrong"))


@pytest.mark.parametrize(
    ("syntax", "expected"),
    [
        ("usmarc", "245 10 $a Alaska water"),
        ("sutrs", "Alaska water"),
        ("opac", "Record type: OPAC"),
        ("grs-1", "(2,1) Alaska water"),
        ("xml", "<subfield"),
        ("json", '"fields"'),
    ],
)
def test_yaz_client_reads_each_syntax(target, syntax, expected):
    assert expected in yaz_client(target, f"format {syntax}", "find alaska", "show 1")


def test_yaz_client_can_search_after_negotiating_marc8(target):
    output = yaz_client(
        target, "elements F", "find rêver", "show 1", before=["charset MARC-8"], encoding="latin-1"
    )
    assert "Accepted character set : MARC-8" in output
    assert "R\xe3ever" in output


def test_zoom_piggybacks_and_asks_for_a_schema(target, backend):
    output = zoomsh(target, "search atlas", "show 0 2", count=2, preferredRecordSyntax="usmarc")
    assert "Large atlas" in output
    assert "Small atlas" in output
    assert [call[0] for call in backend.calls] == ["search"]
    zoomsh(target, "search alaska", "show 0 1", preferredRecordSyntax="xml", schema="Holdings")
    assert backend.calls[-1][-1].schema == "1.2.840.10003.13.7"


def test_zoom_gets_every_record_through_small_messages(target):
    output = zoomsh(target, "search report", "show 0 25", preferredMessageSize=400)
    assert re.findall(r"Water report (\d+)", output) == [f"{n:02}" for n in range(1, 26)]


def test_yaz_client_shows_a_surrogate_in_its_place(target):
    output = yaz_client(target, "find atlas", "show 1+2", flags=["-k", "4"])
    assert diagnostics(output) == [17]
    assert "Small atlas" in output


def test_both_clients_scan(target, backend):
    output = yaz_client(target, "scansize 3", "scanpos 2", "scanstep 1", "scan @attr 1=1003 michel")
    assert "3 entries, position=2\n  Gabrielle (25)\n* Michel (1)\n  Pierre (1)" in output
    assert "Muir 2" in zoomsh(target, "scan @attr 1=1003 michel")
    assert diagnostics(yaz_client(target, "scan @attr 1=99 a")) == [114]


def test_yaz_client_sorts_and_deletes(target, backend):
    output = yaz_client(
        target, "find atlas", "sort+ 1=4 >i author <s=zz", "show 1+2", "delete 2 nine", "show 1"
    )
    keys = (SortKey(4, descending=True), SortKey("author", case_sensitive=True, missing_value="zz"))
    assert backend.calls[1] == ("sort", ("1",), "2", keys)
    assert output.index("Small atlas") < output.index("Large atlas")
    assert "status=9\n2 status=0\nnine status=1" in output
    assert diagnostics(output) == [30]


@pytest.mark.parametrize("command", ["update", "update0"])
def test_yaz_client_updates(target, backend, command):
    changes = ['insert 77 "One"', 'replace 77 "Two"', 'delete 77 "Two"', 'delete 77 "Two"']
    output = yaz_client(target, *(f"{command} {change}" for change in changes), before=ADA)
    assert re.findall(r"Status: (\w+)", output) == ["done", "done", "done", "failure"]
    assert diagnostics(output) == [224]
    assert backend.calls[1] == ("update", "Default", "replace", b"Two", "77")


def test_zoom_updates(target, backend):
    output = zoomsh(
        target,
        *("set action recordDelete", "set recordIdNumber 27", "ext update", "search alaska"),
        *("set action specialUpdate", "set record Alaska again", "ext update", "search alaska"),
        user="ada",
        password="s3cret/é",
    )
    assert hits(output) == [0, 1]
    assert backend.calls[0] == ("update", "Default", "delete", b"", "27")
    assert backend.calls[2][2] == "upsert"
    assert diagnostics(zoomsh(target, "set record x", "ext update")) == [222]


def test_yaz_client_cancels_a_search_and_closes(target):
    output = yaz_client(target, "cancel_find slow", "find water", "close")
    assert (diagnostics(output), hits(output)) == ([105], [0, 26])
    # After a cancel yaz-client reads one response behind, and may quit before our Close comes.
    assert "Reason: finished" in yaz_client(target, "find water", "close")


def test_yaz_client_reads_every_explain_record(served):
    output = yaz_client(
        f"{served.address}/IR-Explain-1",
        "format explain",
        "find @attr exp1 1=1 @attr 2=103 any",
        "show 1+20",
    )
    assert output.count("Record type: Explain") == hits(output)[0]
    for expected in (
        "name 'Test library'",
        "actualNumber 30",
        "numeric 1003",
        "scanable FALSE",
        "sortDetails",
    ):
        assert expected in output
