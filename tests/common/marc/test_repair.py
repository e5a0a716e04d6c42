import pytest

from common.marc.repair import repair
from common.marc.stages import RecordError, UnrepairedRecord
from common.marc.stored import assemble, fields_of
from tests.support.reading import read_bytes
from tests.support.records import AUTHORITY, BOOK, record


@pytest.mark.parametrize(
    ("given", "repaired", "name"),
    [
        (("008", "x"), ("008", "x".ljust(40)), "short 008 padded"),
        (("245", "\x1faT"), ("245", "  \x1faT"), "malformed indicators"),
        (("245", "10Title"), ("245", "10\x1faTitle"), "text outside any subfield put in $a"),
        (
            ("020", "0806513284"),
            ("020", "  \x1fa0806513284"),
            "text outside any subfield put in $a",
        ),
        (("650", "\\0\x1faT"), ("650", " 0\x1faT"), "backslash read as a blank"),
        (("007", "t\\a"), ("007", "t a"), "backslash read as a blank"),
        (("245", "10\x1faT\x1f"), ("245", "10\x1faT"), "subfield mark with no code"),
    ],
)
def test_a_malformed_field_is_repaired(given, repaired, name):
    (parsed,) = read_bytes(assemble(BOOK, [("001", "1"), given]))
    assert (fields_of(parsed.record)[1], parsed.repairs) == (repaired, (name,))


def test_a_record_with_no_001_is_left_without_one():
    stored = record("003 X", "245 10 $aT")
    assert [(item.record, item.repairs, item.notes) for item in read_bytes(stored)] == [
        (stored, (), ("no 001",))
    ]


@pytest.mark.parametrize(("leader", "deleting"), [(BOOK, "d"), (AUTHORITY, "dsx")])
@pytest.mark.parametrize("fields", [["001 1"], ["001 1", "008 short"]], ids=["clean", "repaired"])
def test_leader_05_marks_a_deletion(leader, deleting, fields):
    data = b"".join(
        record(*fields, leader=leader[:5] + status + leader[6:]) for status in "acdnosx"
    )
    assert "".join(chr(item.record[5]) for item in read_bytes(data) if item.deleted) == deleting


@pytest.mark.parametrize("tag", ["9", "09", "", "  ", "2450", "é45"])
def test_a_data_field_with_no_usable_tag_is_dropped_and_counted(tag):
    parsed = repair(UnrepairedRecord(BOOK, [("001", "1"), (tag, "  \x1faLocal")]))
    assert (parsed.record, parsed.repairs) == (
        record("001 1"),
        ("field with no usable tag dropped",),
    )


@pytest.mark.parametrize(
    ("given", "leader", "repairs"),
    [
        (BOOK.replace(" ", "#"), BOOK, ("malformed leader",)),
        (BOOK[5:], BOOK, ("malformed leader",)),
        (f" {BOOK} ", BOOK, ("malformed leader",)),
        ("Not a leader", "00000nam a2200000   4500", ("no leader",)),
        (None, "00000nam a2200000   4500", ("no leader",)),
    ],
)
def test_a_malformed_leader_is_repaired_or_replaced(given, leader, repairs):
    parsed = repair(UnrepairedRecord(given, [("001", "1")]))
    assert (parsed.record, parsed.repairs) == (record("001 1", leader=leader), repairs)


def test_a_short_tag_is_padded_and_a_lone_surrogate_replaced():
    parsed = repair(UnrepairedRecord(BOOK, [("1", "1"), ("20", "  \x1faA\ud800")]))
    assert parsed.record == record("001 1", "020 __ $aA\ufffd")
    assert parsed.repairs == ("short tag padded", "half a surrogate pair replaced with U+FFFD")


def test_a_record_with_no_fields_cannot_be_repaired():
    with pytest.raises(RecordError, match="no fields"):
        repair(UnrepairedRecord(BOOK, []))
