import subprocess
import unicodedata

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from common.marc.charsets import marc8
from common.marc.charsets.codecs import canonical_name, decode_text, encode_text
from common.marc.charsets.marc8 import IDEOGRAPHS, MARKS, SINGLE_BYTE
from common.marc.stored import fields_of
from common.model.errors import UserError
from tests.support.needs import program
from tests.support.reading import recoded
from tests.support.records import record

SAMPLES = [
    "Rêver d'une œuvre à Montréal, ß €5",
    "Tiếng Việt: người Łódź",
    "Ёжик в тумане, 1975 (Україна) é",
    "Ἑλληνικά καὶ λόγος",
    "עִבְרִית, العربية پچگ",
    "中文 圖書館 é 한국 カタカナ",
    "H₂O x² t͡sar",
]


def composed(text):
    return unicodedata.normalize("NFC", text)


def by_yaz(tmp_path, data, source, target):
    (tmp_path / "in.mrc").write_bytes(data)
    command = [program("yaz-marcdump"), "-f", source, "-t", target, "-o", "marc", "in.mrc"]
    return subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout


@pytest.mark.parametrize(
    ("text", "charset", "data"),
    [
        ("Montréal", "marc-8", b"Montr\xe2eal"),
        ("ờ", "marc-8", b"\xe1\xbc"),
        ("ß€", "marc-8", b"\xc7\xc8"),
        ("Мир", "marc-8", b"\x1b(NmIR\x1b(B"),
        ("中\x1fb文", "marc-8", b"\x1b$1!04\x1b(B\x1fb\x1b$1!BX\x1b(B"),
        ("H₂O", "marc-8", b"H\x1bb2\x1bsO"),
        ("t͡s", "marc-8", b"\xebt\xecs"),
        ("क😀", "marc-8", b"&#x0915;&#x1F600;"),
        ("&#x41;", "marc-8", b"&#x0026;#x41;"),
        ("été œuf", "iso5426", b"\xc2et\xc2e \xfauf"),
        ("中文", "GBK", b"\xd6\xd0\xce\xc4"),
    ],
)
def test_text_has_the_bytes_that_the_standard_gives(text, charset, data):
    assert encode_text(text, charset) == data
    assert composed(decode_text(data, charset)) == text


@pytest.mark.parametrize("charset", ["marc-8", "iso5426"])
@settings(max_examples=300, derandomize=True, deadline=None)
@given(
    st.text(
        st.sampled_from("".join(SAMPLES) + "&#x41;\u0301\u0323\x1f\x1b\n")
        | st.characters(codec="utf-8")
    )
)
def test_any_text_comes_back_as_it_went(charset, text):
    text = text.translate(dict.fromkeys(range(0xFE20, 0xFE24))).replace("\x1f", "\x1fa")
    assert composed(decode_text(encode_text(text, charset), charset)) == composed(text)


def test_yaz_reads_every_character_of_marc8_as_we_write_it(tmp_path):
    singles = {each for table in SINGLE_BYTE.values() for each in table.values()} - MARKS
    marked = {"a" + mark for mark in MARKS if mark < "\ufe20"}
    characters = sorted((singles | marked | set(IDEOGRAPHS.values())) - {"$"})
    texts = SAMPLES + ["".join(characters[at : at + 20]) for at in range(0, len(characters), 20)]
    records = [record("001 1", f"245 10 $a{text}$bend") for text in texts]
    written = by_yaz(tmp_path, b"".join(recoded(r, "marc-8") for r in records), "marc8", "utf8")
    found = [fields_of(each)[1][1] for each in written.split(b"\x1d")[:-1]]
    assert [composed(each) for each in found] == [composed(fields_of(r)[1][1]) for r in records]


@pytest.mark.parametrize("text", [*SAMPLES[:3], *SAMPLES[4:], "हिन्दी é"])
def test_we_read_marc8_as_yaz_writes_it(tmp_path, text):
    stored = record(
        "001 1", f"245 10 $a{unicodedata.normalize('NFD', text) if 'ế' in text else text}"
    )
    written = by_yaz(tmp_path, stored, "utf8", "marc8lossless")
    assert composed(marc8.decode(written.split(b"\x1e")[2])) == composed(f"10\x1fa{text}")


@pytest.mark.parametrize(
    ("data", "text"),
    [
        (b"\x1b)N\xed\xc9\xd2", "Мир"),
        (b"\x1b$)1\xa1\xb0\xb4 a", "中 a"),
        (b"\x1b(NmIR\x1fbmIR\x1emIR", "Мир\x1fbМир\x1emIR"),
        (b"\x1b$1!04\x1fhvideorecording /", "中\x1fhvideorecording /"),
        (b"\x1b$1!04, \x1b$1!BX", "中, 文"),
        (b"\x1b(3G{u0654}", "\u0623"),
        (b'\x1bgNfbj"\x1bs', "Λεβή"),
        (b"&#x1E;", "&#x1E;"),
    ],
)
def test_marc8_is_read_as_systems_really_write_it(data, text):
    assert composed(marc8.decode(data)) == text


def test_bytes_that_a_set_lacks_are_an_error():
    with pytest.raises(UnicodeDecodeError):
        decode_text(b"M\xfcller", "marc-8")


def test_a_code_page_composes_what_it_can_and_refers_to_the_rest():
    assert encode_text("e\u0301中", "windows-1252") == b"\xe9&#x4E2D;"


def test_each_set_has_one_name():
    names = ["MARC8", "ISO-5426", "UTF8", "Windows-1251"]
    assert [canonical_name(name) for name in names] == ["marc-8", "iso5426", "utf-8", "cp1251"]


@pytest.mark.parametrize("name", ["klingon", "base64", "unicode_escape", "", "a\0"])
def test_an_unknown_set_is_refused(name):
    with pytest.raises(UserError, match="unknown character set"):
        canonical_name(name)
