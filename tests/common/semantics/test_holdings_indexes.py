import re
from contextlib import closing

import pytest

from common.marc.stored import Flavour
from common.model.retrieval import RecordType
from common.records.holdings import holdings_of
from common.runtime.data_dir import DataDir
from common.semantics.extraction import ExtractorRegistry
from common.semantics.parser import parse_semantics
from common.semantics.tables import bundled_tables
from common.semantics.text.analyser import Analyser
from tests.support.fleet import amicus
from tests.support.needs import shared
from tests.support.records import HOLDINGS, record
from tests.support.searching import Searcher, searcher

TABLES = bundled_tables()
RECORDS = [
    record("001 evergreen", "852 4_ $aAdult Fiction$bBR1$cFIC AUS$dBR2$g101$nChecked out"),
    record("001 sierra", "945 __ $aPR4034$b.P7$i102$lmstk $sm$y.i1"),
    record("001 symphony", "926 __ $aWEST$bSTACKS$cHB179 .T84$dBOOK$f1"),
    record("001 alma", "AVA __ $a01INST$bLAW$cRare$dKF1 .A2$eavailable$qLaw Library"),
    record("001 folio", "952 ff $aUni$cMain$dAnnex$eQA76$fBig$gc.2$m103$pCan circulate"),
    record("001 linked", "852 __ $bOld$p104", "876 __ $p104$jLost"),
    record("001 script", "852 __ $6880-01$bEast$hSh5", "880 __ $6852-01$hШ5"),
    record("001 serial"),
    record("001 h1", "004 serial", "852 __ $bDepot$hAP2", "876 __ $p105", leader=HOLDINGS),
]


@pytest.fixture(scope="module")
def catalogue(tmp_path_factory):
    with searcher(tmp_path_factory.mktemp("holdings"), *RECORDS) as opened:
        yield opened


@pytest.mark.parametrize(
    ("index", "term", "found"),
    [
        ("barcode", "101", "evergreen"),
        ("barcode", "102", "sierra"),
        ("barcode", "103", "folio"),
        ("barcode", "105", "serial"),
        ("barcode", "Can circulate", ""),
        (53, "FIC AUS", "evergreen"),
        (53, "PR4034.P7", "sierra"),
        (53, "HB179", "symphony"),
        (20, "KF1", "alma"),
        (53, "QA76", "folio"),
        (53, "Big QA76 c.2", "folio"),
        (53, "Ш5", "script"),
        (1044, "BR2", "evergreen"),
        (1044, "WEST", "symphony"),
        (1044, "Adult Fiction", ""),
        (1044, "Depot", ""),
        ("item-location", "Adult Fiction", "evergreen"),
        ("item-location", "law library", "alma"),
        ("item-location", "Depot", "serial"),
        ("item-status", "Missing", "sierra"),
        ("item-status", "available", "alma folio serial symphony"),
        ("item-status", "not available", "evergreen linked sierra"),
    ],
)
def test_what_is_shown_of_a_holding_is_found(catalogue, index, term, found):
    assert sorted(catalogue.find(f'@attr 1={index} "{term}"').split()) == found.split()


def indexed_barcodes(tables):
    extractor, fields = ExtractorRegistry(parse_semantics(tables), Analyser()).read(
        RecordType.BIBLIOGRAPHIC, Flavour.MARC21, record("945 __ $i1$la", "990 __ $p2")
    )
    return [passage.text.display for passage in extractor.passages(fields, ["barcode"])]


def test_an_index_version_from_before_the_table_is_analysed_by_its_own_rows_alone():
    name = "bibliographic-marc21.csv"
    tables = TABLES | {name: TABLES[name] + "barcode,990,,p,each\n"}
    assert indexed_barcodes(tables) == ["2", "1"]
    del tables["holdings.csv"], tables["item-statuses.csv"]
    assert indexed_barcodes(tables) == ["2"]


def test_an_operators_indexes_need_not_include_those_of_items():
    name = "bibliographic-indexes.csv"
    rows = [row for row in TABLES[name].splitlines() if not row.startswith("item-")]
    assert indexed_barcodes(TABLES | {name: "\n".join(rows)}) == ["1"]


def test_every_barcode_of_a_real_symphony_export_is_shown_and_indexed(tmp_path):
    export = shared("corpus/formats/holdings/psu-sirsi-bibs-and-mfhd.mrc")
    fields = export.read_bytes().split(b"\x1e")
    items = [field for field in fields if b"\x1fw" in field and b"\x1fm" in field]
    barcodes = {
        code.decode().strip() for item in items for code in re.findall(b"\x1fi([^\x1f]+)", item)
    }
    assert len(barcodes) == 10_836
    amicus("load", export, data=tmp_path, check=False)
    with closing(Searcher(DataDir(tmp_path))) as catalogue:
        records = catalogue.items(catalogue.search("@attr 1=barcode @attr 2=103 x"))
        scanned = catalogue.scan("@attr 1=barcode !", count=20_000)
    holdings = [
        held for one in records for held in holdings_of(one.record, one.flavour, one.holdings)
    ]
    assert {item.barcode for held in holdings for item in held.items} - {""} == barcodes
    assert len(scanned.entries) == len(barcodes)
