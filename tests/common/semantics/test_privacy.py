"""What the bundled privacy table hides and leaves, and how an operator's table is read."""

import csv
import io
import re
from collections import Counter

import pytest

from common.marc.stored import Flavour, fields_of
from common.model.errors import UserError
from common.semantics.privacy import PRIVACY_TABLE, PublicView, parse_privacy
from common.semantics.tables import bundled_tables
from tests.support.needs import shared
from tests.support.records import AUTHORITY, BOOK, HOLDINGS, record

TABLE = bundled_tables()[PRIVACY_TABLE]
HEADER = "label,flavours,records,tags,when,hide\n"
DEFAULT = parse_privacy(TABLE)
TITLE = ("001 1", "245 00 $aHarbours")


def view(*lines, rules=DEFAULT, flavour=Flavour.MARC21, leader=BOOK, holdings=()):
    return rules.public_view(record(*TITLE, *lines, leader=leader), flavour, holdings)


def holding(*lines):
    return record("001 h", "004 1", *lines, leader=HOLDINGS)


@pytest.mark.parametrize("leader", [BOOK, AUTHORITY])
@pytest.mark.parametrize(
    "line",
    [
        "999 ff $i0a1b$t1",
        "999 ff $t1",
        "942 __ $cBK$n1",
        "942 __ $n 1 ",
        "942 __ $nYes",
        "STA __ $aSuppressed",
    ],
)
def test_a_suppressed_record_is_hidden_whole(line, leader):
    found = view(line, "541 0_ $aA donor", leader=leader, holdings=[holding("852 __ $bMain")])
    assert found == PublicView(None, [], ("suppressed records",))


@pytest.mark.parametrize(
    ("line", "public", "labels"),
    [
        ("541 0_ $aA donor$b1 Quay Street", None, ["private notes"]),
        ("542 0_ $aAn heir", None, ["private notes"]),
        ("561 0_ $aAn owner", None, ["private notes"]),
        ("583 0_ $aappraised", None, ["private notes"]),
        ("361 0_ $aAn owner", None, ["private notes"]),
        ("583 1_ $arebound$xbadly$zin 1990", "583 1_ $arebound$zin 1990", ["non-public notes"]),
        ("526 0_ $aReaders$xone$xtwo", "526 0_ $aReaders", ["non-public notes"]),
        ("856 40 $xpassword$uhttp://a", "856 40 $uhttp://a", ["non-public notes"]),
        ("852 0_ $bMain$xreference", "852 0_ $bMain", ["non-public notes"]),
        ("866 _0 $80$xlost in a flood", None, ["non-public notes"]),
        ("876 __ $p1$c9.99$xdamp", "876 __ $p1", ["non-public notes", "prices"]),
        ("952 ff $dStacks$eQA1$m39$t1", None, ["suppressed items"]),
        ("856 40 $uhttp://a$t1", None, ["suppressed links"]),
        ("952 __ $aCPL$g9.99$p1$v12$zGift", "952 __ $aCPL$p1$zGift", ["prices"]),
        ("952 __ $aCPL$p1$xPaid for by 17", "952 __ $aCPL$p1", ["non-public notes"]),
        ("852 4_ $bBR1$p1$xhidden", None, ["suppressed items", "non-public notes"]),
        ("852 4_ $bBR1$y20.00$xnoncirculating", "852 4_ $bBR1$xnoncirculating", ["prices"]),
        ("999 __ $aQA1$i1$lSTACKS$p9.99", "999 __ $aQA1$i1$lSTACKS", ["prices"]),
        ("949 __ $aQA1$i1$kSHADOW$lSTACKS", None, ["suppressed items"]),
        (
            "949 __ $i1$lSTACKS$o.STAFF. a$o.PUBLIC. b$o.CIRCNOTE. c",
            "949 __ $i1$lSTACKS$o.PUBLIC. b",
            ["non-public notes"],
        ),
        (
            "945 __ $b.P7 2003$k.p1234567$lmstk$mCall$nSigned$o-$p20.00$y.i10000010",
            "945 __ $b.P7 2003$lmstk$o-$y.i10000010",
            ["non-public notes", "prices", "borrowers"],
        ),
    ],
)
def test_what_is_for_staff_is_taken_from_a_field(line, public, labels):
    assert view(line) == PublicView(record(*TITLE, *filter(None, [public])), [], tuple(labels))


@pytest.mark.parametrize(
    "line",
    [
        "999 ff $i0a1b$t0",
        "999 ff $t10",
        "999 __ $aQA1$i1$lSTACKS$t1",  # Symphony's item type
        "942 __ $n0",
        "942 __ $01$cBK",
        "STA __ $aPROVISIONAL",
        "541 1_ $aA donor$h9.99",
        "561 __ $aAn owner",
        "650 _0 $aHarbours$xHistory",
        "853 20 $81$av.$x01",  # the calendar change
        "952 __ $aCPL$p1$t1",  # Koha's copy number
        "952 ff $aUniv$dStacks$gsuffix$pCan circulate$t0",
        "952 __ $crug60:58481$xholding ok",
        "852 4_ $aUkOxU$71$p1$yDUE BACK: 13/06/07",
        "949 _0 $ah$bHUM$hPR4034$i.P7$mBOOK$p39080028445614",  # Aleph's barcode
        "949 __ $aQA1$i1$lSTACKS$o.PUBLIC. Signed",
        "945 __ $lmstk$m01-05-27$on$y.i10000010",  # a due date
        "952 __ $b39$hQA1$vv.2$y1999",  # from FOLIO's Z39.50 server
        "667 __ $aNot an authority",
    ],
)
def test_a_field_that_only_resembles_a_private_one_is_public(line):
    assert view(line) is None


def test_each_flavour_and_type_of_record_has_its_own_rules():
    unimarc = {"flavour": Flavour.UNIMARC}
    assert view("541 0_ $aA translated title", "995 __ $bCPL$f1$pp$uSigned", **unimarc) is None
    found = view("318 __ $aBound$pBadly", "852 __ $aBnF$xDamp$yAsk", "995 __ $f1$p9,99", **unimarc)
    assert found.record == record(*TITLE, "318 __ $aBound", "852 __ $aBnF$yAsk", "995 __ $f1")
    found = view("667 __ $aAsk her first", "680 __ $iA note", leader=AUTHORITY)
    assert found.record == record(*TITLE, "680 __ $iA note", leader=AUTHORITY)


def test_an_880_goes_with_its_field_and_obeys_that_fields_rules():
    public = ("561 1_ $6880-02$aOwner", "880 1_ $6561-02/(N$aВладелец")
    found = view(
        "541 0_ $6880-01$aDonor",
        "880 __ $6541-01/(N$aДаритель",
        "880 0_ $6583-00/(N$aОценено",
        *public,
        "852 __ $6880-03$bMain",
        "880 __ $6852-03$bГлавный$xСыро",
    )
    assert found.record == record(
        *TITLE, *public, "852 __ $6880-03$bMain", "880 __ $6852-03$bГлавный"
    )
    assert view(*public) is None


def test_a_local_fields_subfield_6_pairs_nothing():
    rules = parse_privacy(HEADER + "lost,,,952,$1=1,field")
    kept = ("880 00 $6245-00$aГавани", "952 __ $10$6QA1-01")
    assert view(*kept, "952 __ $11$6QA1-01", rules=rules).record == record(*TITLE, *kept)


def test_statements_and_items_go_with_a_hidden_location():
    rules = parse_privacy(HEADER + "closed,,,852,$c=vault,field")
    vault, stacks = "852 __ $cvault$81", "852 __ $cstacks$82"
    found = view(
        vault, stacks, "866 __ $81$av.1", "876 __ $01$p1", "ITM __ $81$b1", "876 __ $02$p2",
        rules=rules,
    )  # fmt: skip
    assert found.record == record(*TITLE, stacks, "876 __ $02$p2")
    found = view("852 __ $cvault", "866 __ $av.1", "852 __ $cstacks", "866 __ $av.2", rules=rules)
    assert found.record == record(*TITLE, "852 __ $cstacks", "866 __ $av.2")
    closed = holding("852 __ $cvault", "856 __ $uhttp://a")
    assert view(holdings=[closed], rules=rules).holdings == []


def test_holdings_records_are_hidden_or_redacted_one_by_one():
    plain, suppressed = holding("852 __ $bMain"), holding("852 __ $bVault", "999 ff $t1")
    noted = holding("852 __ $bLaw$xDamp", "561 0_ $aAn owner")
    assert view(holdings=[plain]) is None
    assert view(holdings=[suppressed, plain, noted]) == PublicView(
        record(*TITLE),
        [plain, holding("852 __ $bLaw")],
        ("suppressed holdings", "non-public notes", "private notes"),
    )


def test_a_table_with_no_rows_hides_nothing():
    lines = ("942 __ $n1", "880 0_ $6541-00$aДаритель")
    assert view(*lines, rules=parse_privacy(HEADER), holdings=[holding("999 ff $t1")]) is None


@pytest.mark.parametrize(
    ("when", "fits", "misses"),
    [
        ("ind2=_|1", "1_ $ax", "_2 $ax"),
        ("ind1 != 0 AND $ab", "1_ $bx", "1_ $cx"),
        ("$a=on order|in ?ransit", "__ $bx$aIn Transit", "__ $ain transit today"),
        ("$a!=x", "__ $bx", "__ $ay$ax"),
        ("$*=(#.*)", "__ $ax$z(1.y)", "__ $a(x.y)$z(1xy)"),
        ("$a=x*y", "__ $axzy", "__ $ax$by"),
    ],
)
def test_a_row_applies_when_all_its_tests_hold(when, fits, misses):
    rules = parse_privacy(f"{HEADER}local,,,59X 37,{when},field")
    assert view(f"591 {fits}", f"037 {fits}", rules=rules).record == record(*TITLE)
    assert view(f"591 {misses}", f"500 {fits}", rules=rules) is None


def test_the_examples_work_once_they_are_switched_on():
    rules = parse_privacy(re.sub(r"(?m)^#(?=\w)", "", TABLE))
    assert view("998 __ $amn$en", rules=rules).record is None
    assert view("945 __ $lmstk$on$y.i10000010", rules=rules).record == record(*TITLE)
    assert view("ITM __ $b1$r9.99$xDamp", rules=rules).record == record(*TITLE, "ITM __ $b1")


def test_the_table_means_the_same_after_a_spreadsheet_has_saved_it():
    saved = io.StringIO()
    rows = [row + [""] * (6 - len(row)) for row in csv.reader(TABLE.splitlines())]
    csv.writer(saved, delimiter=";", quoting=csv.QUOTE_ALL).writerows(rows)
    lines = ("541 0_ $aA donor", "952 __ $aCPL$g9.99$p1", "852 4_ $bBR1$y20.00$xreference")
    assert view(*lines, rules=parse_privacy(saved.getvalue())) == view(*lines)


@pytest.mark.parametrize(
    ("row", "complaint"),
    [
        (",,,541,,field", "label is empty"),
        ("x,marc,,541,,field", "'marc' is not a flavour"),
        ("x,,item,541,,field", "'item' is not a type of record"),
        ("x,,,,,field", "no tag"),
        ("x,,,LDR,,record", "the leader"),
        ("x,,,541,ind1,field", "'ind1' is not a test"),
        ("x,,,541,ind1=00,field", "an indicator is"),
        ("x,,,541,$a=1 $b=2,field", "is not a test"),
        ("x,,,541,$a=1 $b,field", 'need an "and"'),
        ("x,,,541,$a=1|,field", "empty value"),
        ("x,,,541,,", "hide must be"),
        ("x,,,541,,$9.00", "hide must be"),
    ],
)
def test_a_mistake_is_named_with_its_line(row, complaint):
    with pytest.raises(UserError, match=f"privacy.csv, line 2: .*{re.escape(complaint)}"):
        parse_privacy(HEADER + row)


def test_a_real_symphony_export_loses_its_staff_notes_and_no_item():
    data = shared("corpus/formats/holdings/psu-sirsi-bibs-and-mfhd.mrc").read_bytes()
    counts = Counter()
    for whole in (each + b"\x1d" for each in data.split(b"\x1d")[:-1]):
        whole = whole.decode(errors="replace").encode()
        found = DEFAULT.public_view(whole, Flavour.MARC21, [])
        for name, stored in ("whole", whole), ("public", found.record if found else whole):
            counts[name, "items"] += sum(tag == "949" for tag, _ in fields_of(stored))
            counts[name, "notes"] += stored.count(b".STAFF.") + stored.count(b".CIRCNOTE.")
    assert counts["public", "items"] == counts["whole", "items"] > 10_000
    assert counts["public", "notes"] == 0 < counts["whole", "notes"]
