import pytest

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


def sequential(*lines):
    """Each line is a short system number, and a tag with its indicators and text."""
    return "".join(f"{line[0]:0>9} {line[2:7]:5} L {line[8:]}\n" for line in lines).encode()


LEADER = f"LDR   {BOOK}"
BEES = ("4 FMT   BK", f"4 {LEADER}", "4 24510 $$aBees")


def tags_of(data):
    return [[tag for tag, _ in fields_of(parsed.record)] for parsed in read_bytes(data)]


@pytest.mark.parametrize(
    ("lines", "is_deleted"),
    [
        ((*BEES, "4 DEL   $$aY"), True),
        ((*BEES, "4 STA   $$aDELETED"), True),
        ((*BEES, "4 STA   $$aSUPPRESSED"), False),
        ((*BEES, "4 DEL   $$aN"), False),
        (("4 DEL   $$aY",), True),
        ((f"4 {LEADER.replace('nam', 'dam')}",), True),
    ],
)
def test_alephs_own_marks_of_deletion_delete(lines, is_deleted):
    (parsed,) = read_bytes(sequential(*lines))
    assert (parsed.deleted, parsed.system_number) == (is_deleted, "000000004")
    assert read_bytes(parsed.record)[0].deleted == is_deleted


@pytest.mark.parametrize("stray", ["4 FMT   BK", f"4 {LEADER}"])
@pytest.mark.parametrize("rest", [(), ("4 650 0 $$aHoney",)])
def test_a_stray_fmt_or_leader_does_not_divide_its_record(stray, rest):
    data = sequential(*BEES, stray, *rest, f"5 {LEADER}", "5 24510 $$aEngines")
    assert tags_of(data) == [["001", "FMT", "245", *["650"] * len(rest)], ["001", "245"]]
    assert read_bytes(data)[0].repairs == ("stray FMT or LDR dropped",)


@pytest.mark.parametrize("stray", ["4 FMT   BK", f"4 {LEADER}", "4 650 0 $$aHoney"])
def test_a_stray_line_elsewhere_is_rejected_instead_of_replacing_its_record(stray):
    *_, reject = read_bytes(sequential(*BEES, f"5 {LEADER}", "5 24510 $$aEngines", stray))
    assert (reject.position, reject.cause[:11]) == ("line 6", "stray lines")


def test_records_that_are_all_numbered_zero_stay_apart_and_have_no_system_number():
    data = sequential(*(f"0{line[1:]}" for line in BEES * 2))
    assert tags_of(data) == [["FMT", "245"]] * 2
    assert [parsed.system_number for parsed in read_bytes(data)] == ["", ""]


@pytest.mark.parametrize(("format", "kind"), [("HO", "holdings"), ("AU", "authority")])
def test_fmt_tells_the_kind_where_the_leader_does_not(format, kind):
    (parsed,) = read_bytes(sequential(f"4 FMT   {format}", f"4 {LEADER}", "4 8520  $$bMAIN"))
    assert (parsed.kind, parsed.repairs) == (kind, ("type of record taken from Aleph's FMT",))


OAI_MARC = (
    f'<oai_marc><fixfield id="FMT">BK</fixfield><fixfield id="LDR">{BOOK.replace(" ", "^")}'
    '</fixfield><fixfield id="007">t^a</fixfield><varfield id="245" i1="1" i2="0">'
    '<subfield label="a">x^2 &amp; y</subfield></varfield></oai_marc>'
)


def test_the_x_servers_xml_gives_the_same_record_as_aleph_sequential():
    xml = (
        '<?xml version = "1.0" encoding = "UTF-8"?><present><record><record_header><set_entry>1'
        "</set_entry></record_header><doc_number>000000004</doc_number>"
        f"<metadata>{OAI_MARC}</metadata></record><session-id>S</session-id></present>"
    )
    lines = sequential(*BEES[:2], "4 007   t^a", "4 24510 $$ax^2 & y")
    assert read_bytes(xml.encode()) == read_bytes(lines)


def test_oai_marc_needs_no_envelope():
    assert tags_of(OAI_MARC.encode() * 2) == [["FMT", "007", "245"]] * 2
