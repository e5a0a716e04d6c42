import pytest

from common.marc.iso2709 import describe_overflow
from common.marc.stages import MAX_RECORD_BYTES, TOO_LARGE
from common.marc.stored import assemble_encoded, fields_of
from tests.support.reading import outcomes, read_bytes
from tests.support.records import BOOK, record

ONE, TWO, THREE = (
    record(f"001 {n}", "008 " + "x" * 40, "100 1_ $aRoy", "245 10 $aRêver :$bà Montréal")
    for n in (1, 2, 3)
)


def test_a_clean_record_is_its_own_stored_form():
    (parsed,) = read_bytes(ONE)
    assert (parsed.record, parsed.deleted, parsed.repairs) == (ONE, False, ())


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
        (TWO.replace(b"r :", b"r\x1d:"), "stray terminator in a field"),
        (TWO.replace(b"r :", b"r\x1e:"), "stray terminator in a field"),
        (TWO[:9] + b" " + TWO[10:], "leader named the wrong character set"),
    ],
)
def test_damage_is_repaired_and_named(damaged, repair):
    results = read_bytes(ONE + damaged + THREE)
    assert outcomes(results) == [ONE, TWO, THREE]
    assert repair in results[1].repairs


@pytest.mark.parametrize("stray", [b"\r\n", b"-- next --", b"12"])
def test_bytes_between_and_after_records_are_noted_and_are_no_repair(stray):
    results = read_bytes(ONE + stray + TWO + THREE + b"\x1a\0\0")
    assert outcomes(results) == [ONE, TWO, THREE]
    assert [(item.repairs, item.notes) for item in results] == [
        ((), ()),
        ((), ("stray bytes between records",)),
        ((), ("trailing bytes",)),
    ]


def test_fields_that_lie_out_of_order_keep_their_tags():
    swapped = TWO[:48] + TWO[60:72] + TWO[48:60] + TWO[72:]
    fields = fields_of(TWO)
    assert fields_of(read_bytes(swapped)[0].record) == [*fields[:2], fields[3], fields[2]]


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
    results = read_bytes(ONE + damaged + THREE)
    assert outcomes(results) == [ONE, cause, THREE]
    assert (results[1].number, results[1].position) == (2, f"byte {len(ONE)}")


def test_a_conversion_from_latin1_that_spoilt_the_lengths_is_undone():
    assert outcomes(read_bytes(TWO.decode("latin-1").encode())) == [TWO]


def test_eacc_that_lost_its_escapes_is_restored():
    bare = assemble_encoded(BOOK, [("001", b"1"), ("245", b"10\x1fa$1!04!BX!3&apos;(B")])
    assert outcomes(read_bytes(bare)) == [record("001 1", "245 10 $a中文公")]


def test_a_missing_field_terminator_is_repaired_from_the_lengths():
    (parsed,) = read_bytes(TWO.replace(b"Roy\x1e", b"Roy."))
    assert fields_of(parsed.record)[2] == ("100", "1 \x1faRoy.")
    assert parsed.repairs == ("field terminator missing",)


def test_a_record_too_long_only_as_a_whole_is_described_as_such():
    large = record("001 1", *["505 0_ $a" + "x" * 9_000] * 12)
    assert describe_overflow(large) == "the record has 108,244 bytes, and ISO 2709 allows 99,999"
