import pytest

from tests.support.reading import read_bytes, recoded
from tests.support.records import AUTHORITY, BOOK, HOLDINGS, record

UNIMARC = "00000nam0 2200000   450 "

CHINESE = record(
    "001 012001000001",
    "100 __ $a20020204d1994    em y0chiy0121    ea",
    "101 0_ $achi",
    "200 1_ $a红楼梦$9hong lou meng$f曹雪芹著$e朱镕基題 Dream",
    "801 _0 $aCN$bNLC",
    leader=UNIMARC,
)


@pytest.mark.parametrize("encoding", ["gbk", "gb2312", "gb18030"])
def test_cnmarc_in_gbk_needs_its_set_named(encoding):
    data = recoded(CHINESE, "gbk")
    assert b"\xba\xec\xc2\xa5\xc3\xce" in data
    assert "--encoding" in read_bytes(data)[0].cause
    results = read_bytes(data + CHINESE, encoding)
    assert [(item.record, item.flavour) for item in results] == [(CHINESE, "cnmarc")] * 2


@pytest.mark.parametrize(
    ("leader", "lines", "flavour", "kind"),
    [
        (BOOK, ["245 10 $aT"], "marc21", "bibliographic"),
        (UNIMARC, ["100 1_ $aRoy", "245 10 $aT"], "marc21", "bibliographic"),
        (BOOK, ["200 1_ $aT", "101 0_ $afre"], "unimarc", "bibliographic"),
        (AUTHORITY, ["100 1_ $aRoy"], "marc21", "authority"),
        (HOLDINGS, ["004 1", "852 __ $aX"], "marc21", "holdings"),
        (
            "00000nx  a2200000   45  ",
            ["100 __ $a19900101afrey50      ba0", "200 _1 $aRoy"],
            "unimarc",
            "authority",
        ),
        (
            "00000nx  a2200000   450 ",
            ["100 __ $a19900101achiy50      ea0", "200 _0 $a鲁迅"],
            "cnmarc",
            "authority",
        ),
        (
            "00000nx   2200000   450 ",
            ["004 1", "100 __ $a19900101frey50      ba0", "252 __ $aX"],
            "unimarc",
            "holdings",
        ),
    ],
)
def test_flavour_and_kind_are_detected_from_the_fields(leader, lines, flavour, kind):
    (parsed,) = read_bytes(record("001 1", *lines, leader=leader))
    assert (parsed.flavour, parsed.kind) == (flavour, kind)
