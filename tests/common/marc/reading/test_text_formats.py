import html
import io
import json
import unicodedata

import pytest

from common.marc import containers, formats
from common.marc.formats import OUTPUT_FORMATS, write_records
from common.marc.marcjson import to_json
from common.marc.marcxml import to_marcxml
from common.marc.stages import MAX_RECORD_BYTES, TOO_LARGE
from common.marc.stored import fields_of
from tests.support.reading import outcomes, read_bytes
from tests.support.records import BOOK, record

RECORDS = [
    record(f"001 {n}", "008 " + "x " * 20, '245 10 $aRêver <&> "à" :$b{acute} \\ 中文 😀 &#x41;')
    for n in (1, 2, 3)
]
ONE, TWO, THREE = (to_marcxml(each).decode() for each in RECORDS)
JSON = [to_json(each).decode() for each in RECORDS]
TEXT_FORMATS = ["marcxml", "json", "mrk"]


def exported(format, records=RECORDS):
    out = io.BytesIO()
    write_records(records, format, out, pytest.fail)
    return out.getvalue()


def read_text(text):
    return outcomes(read_bytes(text.encode()))


@pytest.mark.parametrize("format", OUTPUT_FORMATS)
def test_an_export_reads_back_as_the_same_bytes(format):
    odd = record("001  4 ", "245 10 $a a\r\nb\t$b", "500 __", "CAT __ $aX").replace(b"\t", b"$")
    assert outcomes(read_bytes(exported(format, [*RECORDS, odd]))) == [*RECORDS, odd]


@pytest.mark.parametrize("format", TEXT_FORMATS)
@pytest.mark.parametrize("charset", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_text_is_read_however_it_was_saved(format, charset, line_end):
    saved = exported(format).decode().replace("\n", line_end).encode(charset)
    assert outcomes(read_bytes(saved)) == RECORDS


@pytest.mark.parametrize("format", OUTPUT_FORMATS)
@pytest.mark.parametrize("size", [1, 7, 100])
def test_it_makes_no_difference_where_chunks_end(monkeypatch, format, size):
    monkeypatch.setattr(containers, "CHUNK_BYTES", size)
    monkeypatch.setattr(formats, "_HEAD_BYTES", 50)
    assert outcomes(read_bytes(exported(format).replace(b"\n", b"\r\n"))) == RECORDS


@pytest.mark.parametrize("format", TEXT_FORMATS)
def test_a_record_over_the_limit_is_refused_while_its_neighbours_load(format):
    large = record("001 9", "500 __ $a" + "x" * (MAX_RECORD_BYTES + (2 << 20)))
    found = outcomes(read_bytes(exported(format, [RECORDS[0], large, RECORDS[2]])))
    assert found == [RECORDS[0], TOO_LARGE, RECORDS[2]]


@pytest.mark.parametrize("format", ["marcxml", "json"])
@pytest.mark.parametrize("lacking", [0, 30])
def test_a_file_that_is_cut_short_says_so_once(format, lacking):
    data = exported(format)[: -len(OUTPUT_FORMATS[format].tail) - lacking]
    *records, cause = outcomes(read_bytes(data))
    assert records == RECORDS[: 2 if lacking else 3]
    assert "cut short" in cause


@pytest.mark.parametrize(
    "envelope",
    [
        lambda xml: xml,
        lambda xml: xml.replace("<", "<m:").replace("<m:/", "</m:"),
        lambda xml: f"<!-- {ONE} -->{xml}",
        lambda xml: f"<z:record><z:recordData>{xml}</z:recordData></z:record>",
        lambda xml: f"<record><recordData>{html.escape(xml)}</recordData></record>",
        lambda xml: f"<record><recordData><![CDATA[{xml}]]></recordData></record>",
        lambda xml: f"<record><header/><metadata>{xml}</metadata></record>",
    ],
)
def test_xml_records_are_found_in_any_envelope(envelope):
    assert read_text(f"<all>{''.join(map(envelope, (ONE, TWO, THREE)))}</all>") == RECORDS


def test_a_deleted_oai_header_is_a_deletion():
    header = '<header status="deleted"><identifier>oai:example.org:77</identifier></header>'
    xml = "<OAI-PMH><record>{0}</record><record>{0}<metadata>{1}</metadata></record></OAI-PMH>"
    found = [
        (fields_of(each.record)[0], each.deleted)
        for each in read_bytes(xml.format(header, TWO).encode())
    ]
    assert found == [(("001", "77"), True), (("001", "2"), True)]


def test_xml_is_read_in_the_set_that_it_declares():
    stored = record("001 1", "245 10 $aВойна")
    xml = f'<?xml version="1.0" encoding="koi8-r"?>{to_marcxml(stored).decode()}'
    assert outcomes(read_bytes(xml.encode("koi8-r"))) == [stored]


@pytest.mark.parametrize(
    ("damaged", "cause"),
    [
        (TWO.replace("</subfield>", "", 1), "malformed XML on line 3: mismatched tag"),
        (TWO.replace("</record>", ""), "never closed"),
        (TWO.replace("Rêver", "<i>" * 100_000), "nested more than 16"),
        (TWO.replace('"245"', '"24500"'), "is not a tag"),
        ("<record><recordData><message>Gone</message></recordData></record>", "'Gone'"),
    ],
    ids=range(5),
)
def test_a_damaged_xml_record_spoils_no_other(damaged, cause):
    first, reject, last = read_bytes(f"<c>\n{ONE}\n{damaged}\n{THREE}</c>".encode())
    assert [first.record, last.record] == RECORDS[::2]
    assert cause in reject.cause
    assert reject.position == "line 3"


def test_entities_are_neither_fetched_nor_expanded(tmp_path):
    (tmp_path / "own.txt").write_text("fetched")
    doubling = "".join(f'<!ENTITY e{n + 1} "&e{n};&e{n};">' for n in range(40))
    dtd = f'<!DOCTYPE c [<!ENTITY e0 "x">{doubling}<!ENTITY own SYSTEM "{tmp_path}/own.txt">]>'
    xml = f"{dtd}<c>{ONE.replace('Rêver', '&e40;')}{TWO.replace('Rêver', '&own;')}{THREE}</c>"
    first, second, third = read_text(xml)
    assert "never expanded" in first and "never expanded" in second
    assert third == RECORDS[2]


def test_xml_from_a_careless_exporter_is_mended():
    (reading,) = read_bytes(
        ONE.replace("ê", "&ecirc;\x0b&#x1D;").replace("&amp;&gt;", "&&gt;").encode()
    )
    assert (reading.record, len(reading.repairs)) == (RECORDS[0], 2)


@pytest.mark.parametrize(
    "layout",
    [
        lambda records: "\n".join(map(json.dumps, records)),
        lambda records: "".join(json.dumps(each, indent=2) for each in records),
        lambda records: json.dumps(records, sort_keys=True, indent=0),
        lambda records: json.dumps([{"_id": {"n": 1}, **each, "more": []} for each in records]),
        lambda records: json.dumps({"total": 3, "records": records, "next": None}),
    ],
)
def test_json_records_are_found_in_any_layout(layout):
    assert read_text(layout([json.loads(each) for each in JSON])) == RECORDS


@pytest.mark.parametrize(
    ("damaged", "cause"),
    [
        (JSON[1][:90], "cut short or malformed"),
        (JSON[1].replace('"2"', "[" * 100_000), "nested more than 16"),
        (JSON[1].replace('"2"', "two"), "malformed JSON on line 2"),
        (JSON[1].replace('"2"', "[]"), "other than text"),
        ('{"title": "T"}', "not a record"),
    ],
    ids=range(5),
)
def test_a_damaged_json_record_spoils_no_other(damaged, cause):
    first, reject, last = read_bytes(f"{JSON[0]}\n{damaged}\n{JSON[2]}\n".encode())
    assert [first.record, last.record] == RECORDS[::2]
    assert cause in reject.cause
    assert reject.position == "line 2"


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
    (reading,) = read_bytes(f"=LDR  {BOOK}\n=001  1\n=245  1\\$a".encode() + written)
    assert unicodedata.normalize("NFC", fields_of(reading.record)[1][1]) == f"1 \x1fa{text}"


def test_a_mnemonic_record_without_a_leader_does_not_run_on_from_the_one_before():
    text = f"=LDR  {BOOK}\n=001  1\n=245  10$aA\n\n=001  2\n=245  10$aB\n"
    assert [each.repairs for each in read_bytes(text.encode())] == [(), ("no leader",)]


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
