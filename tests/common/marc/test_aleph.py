from common.marc.stored import fields_of
from tests.support.reading import read_bytes
from tests.support.records import BOOK


def test_aleph_sequential_is_read():
    text = (
        f"000000007 LDR   L {BOOK.replace(' ', '^')}\n"
        "000000007 007   L t^a\n"
        "000000007 24510 L $$aCosts $5$$bx^2\n"
        "000000007 5050  L $$aFirst\n"
        "000000007 5050  L $$9^^$$asecond\n"
        "000000008 001   L 8\n"
        "no field\n"
    )
    first, second = read_bytes(text.encode())
    assert fields_of(first.record) == [
        ("001", "000000007"),
        ("007", "t a"),
        ("245", "10\x1faCosts $5\x1fbx^2"),
        ("505", "0 \x1faFirst second"),
    ]
    assert (second.position, second.cause) == (
        "line 6",
        "'no field' is not a line of Aleph sequential",
    )


def test_alephs_del_field_alone_deletes_nothing():
    (parsed,) = read_bytes(f"000000007 LDR   L {BOOK}\n000000007 DEL   L $$aY\n".encode())
    assert not parsed.deleted
    assert "has Aleph's DEL, but is loaded since leader/05 is not d" in parsed.repairs
