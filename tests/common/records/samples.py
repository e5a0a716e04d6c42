"""Records that several of these tests use, and short ways to build and to read them."""

import pytest

from common.marc.stored import Flavour, fields_of
from common.model.diagnostics import DiagnosticError
from common.model.retrieval import RecordForm
from common.records.builder import build_record
from tests.support.records import AUTHORITY, HOLDINGS, record

UNIMARC_LEADER = "00000nam0 2200000   450 "

BOOK = record(
    "001 b1",
    "008 990102s1998    quc           000 0 fre d",
    "020 __ $a0806513284 (pbk.)",
    "100 1_ $aCôté, Éléna,$d1950-$4aut",
    "245 12 $aL'œuvre de Montréal$h[texte] :$brêver & écrire /$cÉléna Côté.",
    "250 __ $a2e éd.",
    "260 __ $aMontréal :$bBoréal,$c1998.",
    "300 __ $a320 p. ;$c24 cm.",
    "500 __ $aPrix : 20 €.",
    "541 0_ $aGift of a private donor.",
    "650 _6 $aRêves$zQuébec (Province)$y20e siècle.",
    "700 1_ $aStraße, Jürgen,$4trl",
    "856 40 $uhttps://example.org/a?b=1&c=2/",
)
RUSSIAN = record(
    "001 r1",
    "100 1_ $6880-01$aTolstoĭ, Lev.",
    "245 10 $6880-02$aVoĭna i mir.",
    "500 __ $6880-03$aRoman.",
    "700 1_ $aCao, Ying.",
    "880 1_ $6100-01/(N$aТолстой, Лев.",
    "880 10 $6245-02/(N$aВойна и мир.",
    "880 __ $6500-03$a战争与和平",
)
NAME = record(
    "001 n1",
    "008 800101n| azannaabn          |a aaa      ",
    "100 1_ $aTwain, Mark,$d1835-1910",
    "400 1_ $wnna$aClemens, Samuel",
    "500 1_ $aSnodgrass, Quintus",
    "670 __ $aHis Tom Sawyer, 1876.",
    leader=AUTHORITY,
)
FRENCH = record(
    "001 u1",
    "010 __ $a2-07-036002-4$bbr.",
    "100 __ $a19980402d1972    m  y1frea0103    ba",
    "101 0_ $afre",
    "102 __ $aFR",
    "200 1_ $a\x98L'\x9cétranger$eroman$fAlbert Camus$gpréface de Jean Roy",
    "210 __ $aParis$cGallimard$d1972",
    "215 __ $a185 p.$d18 cm",
    "461 _0 $1001x7$12001 $aFolio$v2",
    "606 __ $aAbsurde$yAlgérie$z1940$2rameau",
    "700 _1 $aCamus$bAlbert$f1913-1960$4070",
    "702 _1 $aRoy$bJean$4080",
    "995 __ $bBU$cLettres$f0001$k843 CAM",
    leader=UNIMARC_LEADER,
)
CHINESE = record(
    "001 c1",
    "100 __ $a20020204d1994    em y0chiy50      ea",
    "200 1_ $a中国发展报告$f国家统计局编",
    "701 _0 $a叶震$4主编",
    leader=UNIMARC_LEADER,
)
SERIAL_RUN = record(
    "001 h1",
    "004 b1",
    "008 0506224u    8   1001uu   0901128",
    "852 0_ $aQMM$bRedpath$cPériodiques$hAP2$i.O3$t1$xStaff only$zAsk at the desk",
    "853 20 $81$av.$bno.$i(year)$j(month)",
    "863 40 $81.1$a1-5$b1-12$i1990-1994$j01-12",
    "867 _0 $80$a1992",
    "876 __ $a7$p3900001$3v.1$jLost",
    leader=HOLDINGS,
)


def built(stored, *form, flavour=Flavour.MARC21, holdings=(), **more):
    return build_record(stored, flavour, holdings, RecordForm(*form, **more))[1]


def refusal(stored, *form, **more):
    with pytest.raises(DiagnosticError) as raised:
        built(stored, *form, **more)
    return raised.value.diagnostic


def lines(stored):
    """The fields, in the notation that `record` reads."""
    return [
        f"{tag} {text}"
        if tag < "010"
        else f"{tag} {text[:2].replace(' ', '_')} {text[2:]}".replace("\x1f", "$")
        for tag, text in fields_of(stored)
    ]
