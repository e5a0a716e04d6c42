import pytest

from common.marc.stored import fields_of
from tests.support.reading import outcomes, read_bytes
from tests.support.records import BOOK, record

STORED = record("001 7", "007 t a", "100 1_ $aRoy", "245 10 $aRêver :$bà deux", "650 _0 $aRêves")
STYLES = {
    "YAZ": "{}|001 7|007 t a|100 1  $a Roy|245 10 $a Rêver : $b à deux|650  0 $a Rêves",
    "marc4j": "LEADER {}|001 7|007 t a|100 1 $aRoy|245 10$aRêver :$bà deux|650  0$aRêves",
    "MARC::Record": "LDR {}|001     7|007     t a|100 1  _aRoy|245 10 _aRêver :|       _bà deux"
    "|650  0 _aRêves",
    "marc-record-js": "LDR    {}|001    7|007    t a|100 1  ‡aRoy|245 10 ‡aRêver :‡bà deux"
    "|650  0 ‡aRêves",
    "LC": "000 {}|001 7|007 t#a|100 1_ ¦a Roy|245 10 ¦a Rêver : ¦b à deux|650 _0 ¦a Rêves",
    "tabs": "000\t{}|001\t7|007\tt a|100\t1\t\t$a Roy|245\t10\t$a Rêver : $b à deux"
    "|650\t\t0\t$a Rêves",
    "OCLC": "LDR {}|001 7|007 t a|1001 Roy|24510Rêver : ǂb à deux|650 0Rêves",
    "Sierra": "LEADER {}|001    7|007    t a|100 1  Roy|245 10 Rêver :¦bà |       deux"
    "|650  0 Rêves",
}


def written(style):
    return STYLES[style].format(BOOK).replace("|", "\n").replace("¦", "|") + "\n"


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("between", ["", "\n"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_each_style_gives_the_same_record(style, between, line_end):
    text = between.join([written(style)] * 2).replace("\n", line_end)
    assert [(item.record, item.repairs) for item in read_bytes(text.encode())] == [(STORED, ())] * 2


@pytest.mark.parametrize(
    ("line", "text"),
    [
        ("245 10 $a The $5 million man $c by A_b | c", "10|aThe $5 million man|cby A_b / c"),
        ("520    $a It cost $2 a day, or US$ 3.", "  |aIt cost $2 a day, or US$ 3."),
        ("020    $a 123 $c $5.00", "  |a123|c$5.00"),
        ("066    $c $1", "  |c$1"),
        ("500 1  $a Roy $0 (X)1.2 $4 aut $9 v:a b", "1 |aRoy|0(X)1.2|4aut|9v:a b"),
        ("500    $a Signed. $5 DLC", "  |aSigned.|5DLC"),
        ("650  7 $a Bees $2 fast $0 (X)1", " 7|aBees|2fast|0(X)1"),
        ("010    $a    85153773  $z  $z 1", "  |a   85153773 |z|z1"),
    ],
)
def test_text_that_looks_like_a_delimiter_stays_text(line, text):
    (parsed,) = read_bytes(f"{written('YAZ')}{line}\n".encode())
    assert fields_of(parsed.record)[-1][1] == text.replace("|", "\x1f").replace("/", "|")


def test_a_price_stays_text_where_no_blanks_surround_the_codes():
    (parsed,) = read_bytes(f"{written('marc4j')}020   $a123$c$24.95\n".encode())
    assert fields_of(parsed.record)[-1][1] == "  \x1fa123\x1fc$24.95"


def test_what_programs_print_around_records_is_passed_over():
    comments = "<!-- Record 1 offset 0 (0x0) -->\n(Bad indicator data. Skipping 1 bytes)\n"
    totals = " Recs  Errs Filename\n----- ----- --------\n    2     0 a.mrc\n"
    text = f"{comments}{written('YAZ')}\n" * 2 + totals
    assert outcomes(read_bytes(text.encode())) == [STORED] * 2


def test_other_text_is_rejected_while_the_records_around_it_load():
    text = f"Export\n{written('YAZ')}\nPage 2\n{written('YAZ')}"
    assert outcomes(read_bytes(text.encode())) == [
        "'Export' is not a field",
        STORED,
        "'Page 2' is not a field",
        STORED,
    ]


def test_records_need_no_leader():
    found = read_bytes(b"001 1\n245 10 $a A\n\n001 2\n245 10 $a B\n")
    assert [(fields_of(item.record), item.repairs) for item in found] == [
        ([("001", "1"), ("245", "10\x1faA")], ("no leader",)),
        ([("001", "2"), ("245", "10\x1faB")], ("no leader",)),
    ]


def test_a_control_field_with_a_leaders_digits_is_no_leader():
    (parsed,) = read_bytes(f"{written('MARC::Record')}005     20220301123045.0\n".encode())
    assert fields_of(parsed.record)[-1] == ("005", "20220301123045.0")


def test_a_leader_may_have_blanks_for_its_length():
    text = written("MARC::Record").replace("LDR 00000", "LDR      ")
    assert outcomes(read_bytes(text.encode())) == [STORED]
