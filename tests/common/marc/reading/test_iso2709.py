import random

import pytest

from bench.fuzz.iso2709 import check_bytes, seeds
from common.marc.stages import MAX_RECORD_BYTES, TOO_LARGE
from common.marc.stored import assemble, assemble_encoded, fields_of
from tests.support.reading import outcomes, read_bytes, recoded
from tests.support.records import AUTHORITY, BOOK, HOLDINGS, record

ONE, TWO, THREE = (
    record(f"001 {n}", "008 " + "x" * 40, "100 1_ $aRoy", "245 10 $aRêver :$bà Montréal")
    for n in (1, 2, 3)
)
UNIMARC = "00000nam0 2200000   450 "
CHINESE = record(
    "001 012001000001",
    "100 __ $a20020204d1994    em y0chiy0121    ea",
    "101 0_ $achi",
    "200 1_ $a红楼梦$9hong lou meng$f曹雪芹著$e朱镕基題 Dream",
    "801 _0 $aCN$bNLC",
    leader=UNIMARC,
)


def test_a_clean_record_is_its_own_stored_form():
    (reading,) = read_bytes(ONE)
    assert (reading.record, reading.deleted, reading.repairs) == (ONE, False, ())


@pytest.mark.parametrize(
    ("damaged", "repair"),
    [
        (b"00099" + TWO[5:], "wrong record length"),
        (b"99999" + TWO[5:], "wrong record length"),
        (b"     " + TWO[5:], "wrong record length"),
        (TWO[:12] + b"00000" + TWO[17:], "wrong base address"),
        (TWO[:27] + b"0007" + TWO[31:], "wrong directory"),
        (TWO[:43] + b"99999" + TWO[48:], "wrong directory"),
        (TWO[:20] + b"    " + TWO[24:], "malformed leader"),
        (TWO[:-1], "no record terminator"),
        (TWO[:-2] + b"\x1d", "wrong directory"),
        (b"\r\n" + TWO, "stray bytes between records"),
        (b"-- next --" + TWO, "stray bytes between records"),
        (TWO.replace(b"r :", b"r\x1d:"), "stray terminator in a field"),
        (TWO.replace(b"r :", b"r\x1e:"), "stray terminator in a field"),
        (TWO[:9] + b" " + TWO[10:], "leader named the wrong character set"),
    ],
)
def test_damage_is_repaired_and_named(damaged, repair):
    readings = read_bytes(ONE + damaged + THREE)
    assert outcomes(readings) == [ONE, TWO, THREE]
    assert repair in readings[1].repairs


def test_trailing_bytes_are_counted_against_the_last_record():
    assert [each.repairs for each in read_bytes(ONE + b"\x1a\0\0")] == [("trailing bytes",)]


def test_fields_that_lie_out_of_order_keep_their_tags():
    swapped = TWO[:48] + TWO[60:72] + TWO[48:60] + TWO[72:]
    fields = fields_of(TWO)
    assert fields_of(read_bytes(swapped)[0].record) == [*fields[:2], fields[3], fields[2]]


@pytest.mark.parametrize(
    ("given", "mended", "repair"),
    [
        (("008", "x"), ("008", "x".ljust(40)), "short 008 padded"),
        (("245", "\x1faT"), ("245", "  \x1faT"), "malformed indicators"),
        (("245", "10Title"), ("245", "10\x1faTitle"), "text outside any subfield put in $a"),
        (("245", "10\x1faT\x1f"), ("245", "10\x1faT"), "subfield mark with no code"),
    ],
)
def test_a_malformed_field_is_mended(given, mended, repair):
    (reading,) = read_bytes(assemble(BOOK, [("001", "1"), given]))
    assert (fields_of(reading.record)[1], reading.repairs) == (mended, (repair,))


def test_a_record_with_no_001_is_left_without_one():
    stored = record("003 X", "245 10 $aT")
    assert [(each.record, each.repairs) for each in read_bytes(stored)] == [(stored, ("no 001",))]


def test_oversize_fields_and_records_are_kept_whole():
    large = record("001 9", *["505 0_ $a" + "é" * 20_000] * 9, "245 10 $aT")
    assert outcomes(read_bytes(ONE + large + TWO)) == [ONE, large, TWO]


@pytest.mark.parametrize(
    ("damaged", "cause"),
    [
        (TWO[:100], "the record is cut short"),
        (TWO[:60] + TWO[72:], "the directory lists 3 fields, and 4 follow it"),
        (TWO[:100] + b"x" * 2 * MAX_RECORD_BYTES + b"\x1d", TOO_LARGE),
    ],
    ids=["cut", "directory", "large"],
)
def test_what_cannot_be_read_is_rejected_while_its_neighbours_load(damaged, cause):
    readings = read_bytes(ONE + damaged + THREE)
    assert outcomes(readings) == [ONE, cause, THREE]
    assert (readings[1].number, readings[1].position) == (2, f"byte {len(ONE)}")


def test_a_conversion_from_latin1_that_spoilt_the_lengths_is_undone():
    assert outcomes(read_bytes(TWO.decode("latin-1").encode())) == [TWO]


def test_eacc_that_lost_its_escapes_is_restored():
    bare = assemble_encoded(BOOK, [("001", b"1"), ("245", b"10\x1fa$1!04!BX!3&apos;(B")])
    assert outcomes(read_bytes(bare)) == [record("001 1", "245 10 $a中文公")]


@pytest.mark.parametrize("encoding", ["gbk", "gb2312", "gb18030"])
def test_cnmarc_in_gbk_needs_its_set_named(encoding):
    data = recoded(CHINESE, "gbk")
    assert b"\xba\xec\xc2\xa5\xc3\xce" in data
    assert "--encoding" in read_bytes(data)[0].cause
    readings = read_bytes(data + CHINESE, encoding)
    assert [(each.record, each.flavour) for each in readings] == [(CHINESE, "cnmarc")] * 2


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
def test_flavour_and_kind_are_told_from_the_fields(leader, lines, flavour, kind):
    (reading,) = read_bytes(record("001 1", *lines, leader=leader))
    assert (reading.flavour, reading.kind) == (flavour, kind)


def test_leader_05_marks_a_deletion():
    assert read_bytes(ONE[:5] + b"d" + ONE[6:])[0].deleted


def test_damaged_files_of_any_format_give_only_rejects_and_sound_records():
    chance, files = random.Random(2709), seeds()
    for _ in range(2000):
        check_bytes(chance.randbytes(14), files)
