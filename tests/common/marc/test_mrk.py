import unicodedata

import pytest

from common.marc.stored import fields_of
from tests.support.reading import outcomes, read_bytes
from tests.support.records import BOOK, record


@pytest.mark.parametrize(
    ("written", "text"),
    [
        (b"{acute}et{eacute} {dollar}5 {lcub}x{rcub} {unknown}", "été $5 {x} {unknown}"),
        (b"Vi{dotb}{circ}et {grave}{ohorn} {E2}e {U+4E2D}", "Việt ờ é 中"),
        ("e\u0301t{acute}e".encode(), "été"),
        (b"{esc}(NmIR{esc}(B {esc}{dollar}1!04{esc}(B", "Мир 中"),
        (b"Montr\xe2eal \x1b$1!04\x1b(B", "Montréal 中"),
        (b"a long\nline", "a long line"),
    ],
)
def test_mnemonics_become_their_characters(written, text):
    (parsed,) = read_bytes(f"=LDR  {BOOK}\n=001  1\n=245  1\\$a".encode() + written)
    assert unicodedata.normalize("NFC", fields_of(parsed.record)[1][1]) == f"1 \x1fa{text}"


def test_a_mnemonic_record_without_a_leader_does_not_run_on_from_the_one_before():
    text = f"=LDR  {BOOK}\n=001  1\n=245  10$aA\n\n=001  2\n=245  10$aB\n"
    assert [item.repairs for item in read_bytes(text.encode())] == [(), ("no leader",)]


def test_a_line_that_is_not_a_field_rejects_its_record():
    (reject,) = read_bytes(f"=LDR  {BOOK}\n=001  1\n=24\n".encode())
    assert reject.cause == "'=24' is not a field"


@pytest.mark.parametrize("place", [1, 2, 3])
@pytest.mark.parametrize("between", ["", "\n"])
def test_the_leader_need_not_be_a_records_first_line(place, between):
    lines = ["=001  {0}\n", "=003  X\n", "=245  10$aT\n"]
    lines.insert(place, f"=LDR  {BOOK}\n")
    text = between.join("".join(lines).format(number) for number in (3, 4))
    expected = [record(f"001 {number}", "003 X", "245 10 $aT") for number in (3, 4)]
    assert outcomes(read_bytes(text.encode())) == expected


@pytest.mark.parametrize(
    "line", ["~=650  \\0$aL~", "=650  ~\\0$aL~", "=650  \\~0~$aL~", "=650  \\0$~aL~"]
)
@pytest.mark.parametrize("mark", ["\u200e", "\u200f", "\u202b"])
def test_a_direction_mark_is_kept_only_in_a_subfields_text(line, mark):
    text = f"=LDR  {BOOK}\n=001  1\n{line}\n".replace("~", mark)
    assert outcomes(read_bytes(text.encode())) == [record("001 1", f"650 _0 $aL{mark}")]
