import pytest

from common.marc.holdings import read_holdings
from common.marc.holdings_table import bundled_holdings_table
from common.marc.stored import Flavour, fields_of
from tests.support.records import record

SYMPHONY = "949 __ $aQA1$wLC$i7$mMAIN"
SIERRA = "945 __ $i7$lmstk $y.i1"


def read(*fields, flavour=Flavour.MARC21):
    return read_holdings(fields_of(record(*fields)), flavour, bundled_holdings_table())


def only_item(*fields, flavour=Flavour.MARC21):
    [holding] = read(*fields, flavour=flavour)
    [item] = holding.items
    return item


def barcodes_by_location(*fields):
    return {held.location: [item.barcode for item in held.items] for held in read(*fields)}


@pytest.mark.parametrize(
    ("field", "places", "call_number", "barcode"),
    [
        (
            "852 4_ $aSYS$bOWN$bCIRC$cStacks$kREF$jQA1$mv.2$gbook$p7$sAvailable$y$9",
            "SYS CIRC Stacks",
            "REF QA1 v.2",
            "7",
        ),
        ("852 4_ $bOWN$bCIRC$cStacks$jQA1$p7$sAvailable", "OWN CIRC Stacks", "QA1", "7"),
        ("852 4_ $aStacks$bOWN$cQA1$dCIRC$g7$kREF$nAvailable", "OWN CIRC Stacks", "REF QA1", "7"),
        ("852 0_ $aDLC$bMain$gatlas case$hQA1$nxxu$p7", "DLC Main", "QA1", "7"),
        (
            "952 ff $aUni$bCity$cMain$dStacks$eQA1$fBig$gc.2$m7$pCan circulate",
            "Uni Main Stacks",
            "Big QA1 c.2",
            "7",
        ),
        ("952 __ $00$aHOME$bHERE$cGEN$oQA1$p7$yBK", "HOME HERE GEN", "QA1", "7"),
        ("952 __ $b7$kBig$hQA1$y1999", "", "Big QA1", "7"),
        ("945 __ $aQA1$b.B2$i7$lmstk $s-$y.i1", "mstk", "QA1 .B2", "7"),
        ("949 _1 $aQA1$i7$lhg$s-$t2", "hg", "QA1", "7"),
        ("949 __ $aQA1$wLC$i7$lSTACKS$mMAIN$rY$sY", "MAIN STACKS", "QA1", "7"),
        ("926 __ $aMAIN$bSTACKS$cQA1$dBOOK$f1", "MAIN STACKS", "QA1", ""),
        ("Z30 _1 $1HUM$AHayden$2STACK$3QA1$57$f01", "HUM STACK", "QA1", "7"),
        (
            "AVA __ $a01INST$bMAIN$cStacks$dQA1$eavailable$qMain Library",
            "01INST MAIN Stacks",
            "QA1",
            "",
        ),
    ],
)
def test_each_vendors_field_gives_its_place_call_number_and_barcode(
    field, places, call_number, barcode
):
    [holding] = read(field)
    assert (holding.places, holding.call_number) == (places.split(), call_number)
    assert [(item.barcode, item.available) for item in holding.items] == [(barcode, True)]


@pytest.mark.parametrize(
    ("field", "status"),
    [
        ("952 __ $aA$p7$01$10", "Withdrawn"),
        ("952 __ $aA$p7$12$41", "Lost, Damaged"),
        ("952 __ $aA$p7$51", "Restricted"),
        ("952 __ $aA$p7$7-1", "On order"),
        ("952 __ $aA$p7$72", "Not for loan"),
        ("952 __ $aA$p7$00$q2026-01-31", "Checked out"),
        ("952 __ $aA$p7$cPROC", "In process"),
        ("952 __ $aA$p7$kIn Transit", "In Transit"),
        ("852 4_ $bA$jQA1$p7$sOn holds shelf", "On holds shelf"),
        ("852 4_ $bA$cBindery$jQA1$p7$sBindery", "Bindery"),
        ("852 4_ $bA$jQA1$p7$sAvailable$xnoncirculating", "Not for loan"),
        ("852 4_ $aStacks$bA$cQA1$g7$nDiscard/Weed", "Discard/Weed"),
        ("852 __ $bA$cLOST$p7", "LOST"),
        ("852 __ $aUkOxU$bA$71$p7$yDUE BACK: 13/06/07", "DUE BACK: 13/06/07"),
        ("852 __ $b7$dStacks$r0", "Not available"),
        (f"{SIERRA}$sm", "Missing"),
        (f"{SIERRA}$s!", "On hold shelf"),
        (f"{SIERRA}$s1", "1"),
        (f"{SIERRA}$s-$h01-31-26", "Checked out"),
        (f"{SIERRA}$s-$m01-31-2026 04:00", "Checked out"),
        ("949 _1 $aQA1$i7$lhg$st", "In transit"),
        (f"{SYMPHONY}$lSTACKS$kILL", "ILL"),
        (f"{SYMPHONY}$lSTACKS$kSOMEWHERE", "SOMEWHERE"),
        (f"{SYMPHONY}$lLOST$kLOST", "LOST"),
        (f"{SYMPHONY}$lSTACKS$rN", "Not for loan"),
        ("926 __ $aMAIN$bCHECKEDOUT$cQA1$e15/5/2007", "CHECKEDOUT"),
        ("AVA __ $aA$bB$eunavailable", "unavailable"),
        ("AVA __ $aA$bB$echeck_holdings", "Check holdings"),
        ("Z30 _1 $1HUM$57$pOR", "OR"),
        ("876 __ $022$p7$j0", "Not available"),
        ("876 __ $p7$jNot available", "Not available"),
        ("876 __ $p7$jAvailable soon", "Available soon"),
        ("876 __ $p7$jAusgeliehen", "Ausgeliehen"),
    ],
)
def test_an_item_is_not_available_with_a_status_that_does_not_say_so(field, status):
    item = only_item(field)
    assert (item.available, item.status) == (False, status)


@pytest.mark.parametrize(
    "location",
    [
        "ON-ORDER",
        "CANC_ORDER",
        "INPROCESS",
        "IN-PROCESS",
        "LOST-ASSUM",
        "MISSINGUTL",
        "WITHDRAWN",
        "DISCARD",
        "DAMAGED",
        "INTRANSIT",
        "ILL",
        "ILL-OUT",
        "BINDERY",
        "checkedout",
    ],
)
def test_symphony_gives_a_status_as_any_of_its_locations(location):
    for field in (f"{SYMPHONY}$l{location}", f"926 __ $aMAIN$b{location}$cQA1"):
        assert not only_item(field).available


@pytest.mark.parametrize(
    "field",
    [
        "952 __ $aA$p7$00$10$40$50$70$q0000-00-00",
        "852 4_ $bA$jQA1$p7$sReshelving$xunholdable",
        f"{SIERRA}$s-  $h  -  -  $m2 discs",
        f"{SYMPHONY}$lSTACKS$kSTACKS",
        *(f"{SYMPHONY}$l{shelf}" for shelf in ("HILL", "ILLUSTRATE", "RECORDER", "CLOSTER")),
        "926 __ $aMAIN$bON_SHELF$cQA1",
        "876 __ $022$p7$j1",
        "876 __ $p7$jON-SHELF.",
        "876 __ $p7",
    ],
)
def test_an_item_is_available_if_its_status_says_so_or_it_has_none(field):
    assert only_item(field).available


@pytest.mark.parametrize(
    ("subfields", "status"),
    [
        ("$00$10$20$30$o0", ""),
        ("$oL1", ""),
        ("$01", "Withdrawn"),
        ("$11", "Damaged"),
        ("$21", "Lost"),
        ("$31", "Restricted"),
        ("$o1", "Not for loan"),
        ("$o-1", "On order"),
        ("$n2026-01-31", "Checked out"),
    ],
)
def test_koha_has_other_codes_in_unimarc(subfields, status):
    item = only_item(f"995 __ $bA$cA$f7$k843{subfields}", flavour=Flavour.UNIMARC)
    assert (item.barcode, item.status, item.available) == ("7", status, not status)


def test_an_item_goes_to_the_location_that_it_names_wherever_that_is():
    fields = "876 __ $0222$p1", "852 __ $bA$81$8221", "852 __ $bB$82$8222", "876 __ $82$8221$p2"
    assert barcodes_by_location(*fields) == {"A": ["2"], "B": ["1"]}


def test_an_item_follows_its_location_if_it_names_none_or_several():
    fields = "852 __ $bA$81", "876 __ $81$p1", "852 __ $bB$81", "876 __ $81.1$p2", "876 __ $p3"
    assert barcodes_by_location(*fields) == {"A": ["1"], "B": ["2", "3"]}


def test_an_item_of_a_holding_that_was_not_exported_is_not_put_in_another():
    assert barcodes_by_location("852 __ $bA$8221", "876 __ $0999$p1") == {"": ["1"], "A": []}


def test_an_876_adds_its_status_to_the_852_with_its_barcode():
    item = only_item("852 __ $bA$p7", "876 __ $p7$jLost$3v.1")
    assert (item.volume, item.status, item.available) == ("v.1", "Lost", False)


def test_the_items_of_a_location_that_is_a_status_have_that_status():
    holdings = read(
        "852 __ $cWITHDRAWN", "876 __ $p1", "852 __ $cStacks", "876 __ $jLost", "876 __ $p2"
    )
    assert [[(item.barcode, item.status) for item in held.items] for held in holdings] == [
        [("1", "WITHDRAWN")],
        [("", "Lost"), ("2", "")],
    ]
