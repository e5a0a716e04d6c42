from common.marc.stored import Flavour, from_pymarc, leader_of, to_pymarc
from common.model.oids import Syntax
from common.records.crosswalk import as_marc21, as_unimarc
from tests.common.records.samples import (
    BOOK,
    CHINESE,
    FRENCH,
    NAME,
    RUSSIAN,
    SERIAL_RUN,
    UNIMARC_LEADER,
    lines,
    refusal,
)
from tests.support.records import record


def to_marc21(stored, flavour=Flavour.UNIMARC):
    return from_pymarc(as_marc21(to_pymarc(stored), flavour))


def to_unimarc(stored):
    return from_pymarc(as_unimarc(to_pymarc(stored), Flavour.MARC21))


def test_unimarc_becomes_punctuated_marc21():
    converted = to_marc21(FRENCH)
    assert leader_of(converted)[5:12] + leader_of(converted)[17:] == "nam a22ui 4500"
    assert lines(converted) == [
        "001 u1",
        "008 980402s1972    fr |||||||||||||||||fre d",
        "020 __ $a2-07-036002-4$qbr.",
        "041 0_ $afre",
        "044 __ $cFR",
        "100 1_ $aCamus, Albert,$d1913-1960$4aut",
        "245 12 $aL'étranger :$broman /$cAlbert Camus ; préface de Jean Roy",
        "260 __ $aParis :$bGallimard,$c1972",
        "300 __ $a185 p. ;$c18 cm",
        "650 _7 $aAbsurde$zAlgérie$y1940$2rameau",
        "700 1_ $aRoy, Jean$4aui",
        "773 0_ $tFolio$g2",
        "852 __ $aBU$bLettres$p0001$h843 CAM",
    ]


def test_marc21_becomes_unpunctuated_unimarc_without_its_private_notes():
    assert lines(to_unimarc(BOOK)) == [
        "001 b1",
        "010 __ $a0806513284 (pbk.)",
        "100 __ $a19990102d1998    |||||und|50        ",
        "101 0_ $afre",
        "102 __ $aCA",
        "200 1_ $aL'œuvre de Montréal$b[texte]$erêver & écrire$fÉléna Côté",
        "205 __ $a2e éd.",
        "210 __ $aMontréal$cBoréal$d1998",
        "215 __ $a320 p.$d24 cm.",
        "300 __ $aPrix : 20 €.",
        "606 __ $aRêves$yQuébec (Province)$z20e siècle$2rvm",
        "700 _1 $aCôté$bÉléna$f1950-$4070",
        "702 _1 $aStraße$bJürgen$4730",
        "856 4_ $uhttps://example.org/a?b=1&c=2/",
    ]


def test_other_scripts_stay_linked_there_and_back():
    unimarc = to_unimarc(RUSSIAN)
    assert "200 1_ $6a02$aВойна и мир." in lines(unimarc)
    back = lines(to_marc21(unimarc))
    assert "245 10 $6880-01$aVoĭna i mir." in back
    assert "880 10 $6245-01$aВойна и мир." in back


def test_a_role_in_words_is_not_passed_off_as_a_code():
    assert "700 0_ $a叶震$e主编" in lines(to_marc21(CHINESE, Flavour.CNMARC))


def test_marc21_gets_one_title_and_one_main_entry():
    several = record(
        "200 1_ $aOne$fAnn$cTwo$fBob",
        "700 _1 $aAnn",
        "710 02 $aCouncil",
        leader=UNIMARC_LEADER,
    )
    assert lines(to_marc21(several))[1:] == [
        "100 1_ $aAnn",
        "245 10 $aOne /$cAnn. Two / Bob",
        "710 2_ $aCouncil",
    ]


def test_an_authority_record_keeps_its_references_there_and_back():
    unimarc = to_unimarc(NAME)
    assert leader_of(unimarc)[6:10] == "x  a"
    assert "200 _1 $aTwain$bMark$f1835-1910" in lines(unimarc)
    back = to_marc21(unimarc)
    assert leader_of(back)[6] == "z"
    assert lines(back)[2:5] == [
        "100 1_ $aTwain, Mark,$d1835-1910",
        "400 1_ $aClemens, Samuel",
        "500 1_ $aSnodgrass, Quintus",
    ]


def test_a_record_with_no_crosswalk_is_refused_with_the_syntax_to_ask_for():
    diagnostic = refusal(SERIAL_RUN, Syntax.UNIMARC)
    assert (diagnostic.code, diagnostic.addinfo) == (238, Syntax.MARC21)


def test_converting_leaves_the_source_record_as_it_was():
    unimarc, marc21 = to_pymarc(FRENCH), to_pymarc(RUSSIAN)
    as_marc21(unimarc, Flavour.UNIMARC)
    as_unimarc(marc21, Flavour.MARC21)
    assert (from_pymarc(unimarc), from_pymarc(marc21)) == (FRENCH, RUSSIAN)


def test_a_field_that_marc21_does_not_repeat_is_converted_once():
    countries = record("102 __ $aFR", "102 __ $aBE", "200 1_ $aTitle", leader=UNIMARC_LEADER)
    assert [line for line in lines(to_marc21(countries)) if line[:3] == "044"] == ["044 __ $cFR"]
