"""Faults that other servers' users have reported, and databases that change while they serve."""

import asyncio
import re
import subprocess
import unicodedata

import pymarc
import pytest

from common.marc.stored import fields_of
from common.model.diagnostics import Condition
from common.model.retrieval import RecordForm
from common.protocols.z3950.client import RemoteSession
from common.query import pqf
from common.runtime.data_dir import DataDir
from tests.support.fleet import amicus, running_fleet
from tests.support.needs import program
from tests.support.reading import recoded
from tests.support.records import HOLDINGS, record
from tests.support.searching import EXACT, delete_here, load_here, titled
from tests.support.waiting import wait_until
from tests.support.yaz import diagnostics, hits, yaz_client, zoomsh

SETTINGS = """
[access]
anonymous_databases = ["Default", "Branch", "Default-authorities"]
[aliases.Old]
database = "Default"
charset = "marc-8"
"""
ACCENTS = "Rêver d'une œuvre à Montréal, Straße, 5 €"
UNIMARC = record(
    "001 unimarc",
    "100 __ $a20010203d1999    m  y0frey0103    ba",  # it claims ISO 5426
    "200 1_ $aMislabelled forêt",
    leader="00000nam  2200000   450 ",
)


def relabelled(data, code):
    return data[:9] + code + data[10:]


def holdings(parent):
    for copy in range(11):
        items = (f"876 __ $p{parent}-{copy}-{item}" for item in range(11))
        location = f"852 __ $aLibrary$b{parent}{copy}"
        yield record(f"001 {parent}{copy}", f"004 {parent}", location, *items, leader=HOLDINGS)


RECORDS = [
    *titled(accents=ACCENTS, nfc="Éléna", nfd=unicodedata.normalize("NFD", "Éléna")),
    *titled(canada="Canada", today="Canada today", x="Doomed 1", y="Doomed 2", z="Doomed 3"),
    record("001 co", "020 __ $a0806513284 (pbk.)", "245 00 $aCode", "852 __ $aCO"),
    record("001 uni", "245 00 $aCode", "541 __ $aCarnegie, Andrew", "852 __ $aCO_UNI"),
    relabelled(*titled(utf8="Mislabelled forêt"), b" "),
    relabelled(recoded(*titled(marc8="Mislabelled forêt"), "marc-8"), b"a"),
    UNIMARC,
    *titled(before="Bulky"),
    record("001 field", "245 00 $aBulky", f"520 __ $a{'long ' * 2_500}lastword"),
    record(
        "001 whole", "245 00 $aBulky", *[f"520 __ $a{'long ' * 1_000}"] * 25, "590 __ $aendword"
    ),
    *titled(after="Bulky", zebra="Held zebra", ant="Held ant"),
    *holdings("zebra"),
    *holdings("ant"),
    record("001 shared", "245 00 $aUnion", "590 __ $aSigned"),
    record("001 heading", "150 __ $aUnion", leader="00000nz  a2200000n  4500"),
]


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    data_dir = DataDir(tmp_path_factory.mktemp("faults"))
    data_dir.settings_file.write_text(SETTINGS)
    load_here(data_dir, *RECORDS)
    shared = record("001 shared", "245 00 $aUnion", "590 __ $aDamaged")
    load_here(data_dir, shared, *titled(own="Union"), database="Branch")
    load_here(data_dir, *titled(secret="Union"), database="Staff")
    account = ("ann", "--password-stdin", "--privilege", "unindexed")
    amicus("user", "add", *account, data=data_dir.path, input="open-sesame\n")
    with running_fleet(data_dir.path, "--piq", "2", "--mire", "1") as running:
        yield running


def counts(fleet, *queries, database="Default", **options):
    """Each search's hits, then any diagnostics."""
    output = zoomsh(fleet.target(database), *(f"search {each}" for each in queries), **options)
    return hits(output) + diagnostics(output)


def fetched(fleet, folder, *commands, database="Default"):
    """What yaz-client prints, and the bytes of the records that it gets."""
    (file := folder / "fetched").unlink(missing_ok=True)
    return yaz_client(fleet.target(database), *commands, flags=("-m", file)), file.read_bytes()


@pytest.mark.parametrize(
    ("database", "charset", "code"), [("Default", "utf-8", b"a"), ("Old", "marc-8", b" ")]
)
def test_special_letters_arrive_with_a_true_leader(fleet, tmp_path, database, charset, code):
    _, data = fetched(fleet, tmp_path, "find @attr 1=12 accents", "show 1", database=database)
    assert (int(data[:5]), data[9:10]) == (len(data), code)
    dump = [program("yaz-marcdump"), "-f", charset, "-t", "utf-8", tmp_path / "fetched"]
    text = unicodedata.normalize("NFC", subprocess.check_output(dump).decode())
    assert text.splitlines()[1:] == ["001 accents", f"245 00 $a {ACCENTS}", ""]


def test_composed_and_decomposed_text_give_the_same_hits(fleet):
    terms = ("Éléna", unicodedata.normalize("NFD", "Éléna"), "elena")
    queries = [f"@attr 1=4 {shape} {term}" for term in terms for shape in ("", EXACT)]
    assert counts(fleet, *queries) == [2] * 6


def test_element_sets_ignore_case(fleet):
    commands = (line for name in "FfBb" for line in (f"elements {name}", "show 1"))
    assert yaz_client(fleet.target(), "find today", *commands).count("Canada today") == 4


def test_an_exact_search_finds_nothing_longer(fleet):
    queries = (f"@attr 1=4 {EXACT} Canada", f"@attr 1=1044 {EXACT} CO", f"@attr 1=12 {EXACT} u")
    assert counts(fleet, *queries) == [1, 1, 0]


def test_an_isbn_is_found_in_either_length_and_with_hyphens(fleet):
    terms = ("0-8065-1328-4", "9780806513287", "978-0-8065-1328-7")
    assert counts(fleet, *(f"@attr 1=7 {term}" for term in terms)) == [1, 1, 1]


def test_a_mislabelled_record_is_read_from_its_bytes(fleet):
    assert counts(fleet, f'@attr 1=4 {EXACT} "mislabelled forêt"') == [3]


def test_a_damaged_record_is_reported_and_its_neighbours_are_found(fleet, tmp_path):
    first, damaged, last = titled(n1="Neighbour", n2="Neighbour", n3="Neighbour")
    (tmp_path / "in.mrc").write_bytes(first + damaged[:30] + b"\x1d" + last)
    done = fleet.amicus("load", tmp_path / "in.mrc", check=False)
    assert done.returncode == 1
    assert re.search(rf"record 2.*byte {len(first)}\b.*\w+", done.stderr)
    assert counts(fleet, "neighbour") == [2]


def test_an_oversize_record_is_whole_in_xml_and_never_invalid_in_marc(fleet, tmp_path):
    assert counts(fleet, "lastword", "endword") == [1, 1]
    _, xml = fetched(fleet, tmp_path, "find bulky", "format xml", "show 1+4")
    assert xml.count(b"long ") == 27_500
    output, marc = fetched(fleet, tmp_path, "find bulky", "show 1+4")
    numbers = [each["001"].data for each in pymarc.MARCReader(marc)]
    assert (numbers[0], numbers[-1]) == ("before", "after")
    assert len(numbers) + len(diagnostics(output)) == 4


def test_a_hit_deleted_before_present_leaves_a_diagnostic_in_its_place(fleet):
    async def scenario():
        async with await RemoteSession.connect(fleet.host, fleet.port, timeout=120) as session:
            await session.search(["Default"], pqf.parse("doomed"), "early")
            delete_here(DataDir(fleet.data), "y")
            load_here(DataDir(fleet.data), *titled(z="Spared", late="Doomed 4"))
            first, gone, last = await session.present("early", 1, 3, RecordForm())
            assert gone.code == Condition.RECORD_DELETED
            assert [fields_of(each.data)[0][1] for each in (first, last)] == ["x", "z"]
            query = pqf.parse("@and @set early @or doomed spared")
            assert (await session.search(["Default"], query, "later")).count == 2

    asyncio.run(scenario())


def test_every_holding_comes_with_its_own_record_each_time(fleet):
    output = yaz_client(fleet.target(), "find held", "sort 1=4 <", "format opac", *["show 1+2"] * 2)
    shown = [
        part.partition("nextResultSetPosition")[0] for part in output.split("Record type: OPAC")
    ]
    assert shown[1:3] == shown[3:]
    for parent, text in zip(("ant", "zebra"), shown[1:3], strict=True):
        items = [f"{parent}-{copy}-{item}" for copy in range(11) for item in range(11)]
        assert f"Held {parent}" in text
        assert sorted(re.findall(r"itemId: (\S+)", text)) == sorted(items)


def test_a_scanned_term_searched_as_exact_finds_as_many_as_the_scan_said(fleet):
    output = yaz_client(fleet.target("ANY"), "scansize 50", f'scan @attr 1=4 {EXACT} ""')
    entries = dict(re.findall(r"^[* ] (.+) \((\d+)\)$", output, re.MULTILINE))
    assert entries["Union"] == "2"
    queries = (f'@attr 1=4 {EXACT} "{term}"' for term in entries)
    assert counts(fleet, *queries, database="ANY") == list(map(int, entries.values()))


@pytest.mark.parametrize(
    ("database", "expected"),
    [
        ("default", [1, 1, 0]),
        ("BRANCH", [2, 0, 1]),
        ("Default+Branch", [2, 1, 1]),
        ("ANY", [2, 1, 1]),
        ("Default-authorities", [1, 0, 0]),
        ("Default+Default-authorities", [23] * 3),
        ("Staff", [235] * 3),
    ],
)
def test_databases_share_a_record_and_keep_their_local_fields(fleet, database, expected):
    assert counts(fleet, "union", "signed", "damaged", database=database) == expected


def test_an_account_has_its_own_any_and_may_search_a_limiter_alone(fleet):
    alone = "@attr 1=leader-level m"
    assert counts(fleet, f"@and union {alone}", alone, database="Branch") == [2, 3]
    ann = {"user": "ann", "password": "open-sesame"}
    assert counts(fleet, alone, database="Branch", **ann) == [2]
    assert counts(fleet, "union", database="ANY", **ann) == [3]


def test_an_operator_adds_an_index_while_the_fleet_serves(fleet, tmp_path):
    fleet.amicus("semantics", "export", tmp_path)
    rows = {"indexes": "donor,Donor,9001,name,,,\n", "marc21": "donor,541,,a,\n"}
    for name, row in rows.items():
        with (tmp_path / f"bibliographic-{name}.csv").open("a") as table:
            table.write(row)
    fleet.amicus("semantics", "import", tmp_path)
    queries = ("today", "@attr 1=9001 andrew", f'@attr 1=donor {EXACT} "Carnegie, Andrew"')
    assert counts(fleet, *queries) == [1, 114, 114]
    fleet.amicus("reindex")
    wait_until(lambda: counts(fleet, *queries) == [1, 1, 1], "the new index")
    assert "Carnegie, Andrew (1)" in yaz_client(fleet.target(), "scan @attr 1=9001 a")
