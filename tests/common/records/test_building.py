import json
import subprocess
import unicodedata

import pymarc
import pytest
from lxml import etree

from common.marc.stored import Flavour, fields_of
from common.model.diagnostics import DiagnosticError
from common.model.oids import Syntax
from common.model.retrieval import RecordForm
from common.records.builder import build_record, check_form
from common.records.forms import SCHEMAS
from tests.common.records.samples import BOOK, CHINESE, FRENCH, NAME, RUSSIAN, built, lines, refusal
from tests.support.needs import program
from tests.support.records import record


@pytest.mark.parametrize("element_set", [None, "", "F", "f", "FI"])
@pytest.mark.parametrize("syntax", [None, Syntax.MARC21, Syntax.CANMARC])
def test_a_full_utf8_record_keeps_its_bytes(syntax, element_set):
    form = RecordForm(syntax, element_set)
    assert build_record(BOOK, Flavour.MARC21, (), form) == (syntax or Syntax.MARC21, BOOK)


@pytest.mark.parametrize("element_set", ["B", "b"])
def test_a_brief_record_keeps_what_identifies_it_in_both_scripts(element_set):
    tags = [line[:3] for line in lines(built(BOOK, Syntax.MARC21, element_set))]
    assert tags == ["001", "008", "020", "100", "245", "250", "260", "300"]
    tags = [line[:3] for line in lines(built(RUSSIAN, Syntax.MARC21, element_set))]
    assert tags == ["001", "100", "245", "880", "880"]


@pytest.mark.parametrize(
    ("form", "code", "addinfo"),
    [
        (RecordForm("1.2.840.10003.5.14"), 239, "1.2.840.10003.5.14"),
        (RecordForm(Syntax.EXPLAIN), 239, Syntax.EXPLAIN),
        (RecordForm(Syntax.MARC21, "nonesuch"), 25, "nonesuch"),
        (RecordForm(Syntax.MARC21, "dc"), 25, "dc"),
        (RecordForm(Syntax.SUTRS, "B-1"), 25, "B-1"),
        (RecordForm(Syntax.XML, "dc", "mods"), 25, "dc"),
        (RecordForm(Syntax.XML, schema="ead"), 1066, "ead"),
        (RecordForm(Syntax.MARC21, schema="mods"), 1066, "mods"),
        (RecordForm(charset="klingon"), 227, "character set klingon"),
        (RecordForm(charset="utf-16"), 227, "character set utf-16"),
    ],
)
def test_a_form_that_no_record_could_satisfy_is_refused(form, code, addinfo):
    with pytest.raises(DiagnosticError) as raised:
        check_form(form)
    assert (raised.value.diagnostic.code, raised.value.diagnostic.addinfo) == (code, addinfo)


@pytest.mark.parametrize("schema", SCHEMAS, ids=lambda schema: schema.name)
def test_a_schema_is_the_same_by_name_by_uri_and_as_an_element_set(schema):
    expected = built(BOOK, Syntax.XML, schema=schema.name)
    assert etree.fromstring(expected) is not None
    assert built(BOOK, schema=schema.uri) == expected
    assert built(BOOK, Syntax.APPLICATION_XML, schema.name.upper()) == expected


@pytest.mark.parametrize("stored", [BOOK, RUSSIAN])
def test_yaz_reads_our_marc8_back_to_the_same_text(stored, tmp_path):
    data = built(stored, Syntax.MARC21, charset="marc-8")
    assert data[9:10] == b" "
    assert int(data[:5]) == len(data)
    (tmp_path / "record").write_bytes(data)
    command = [program("yaz-marcdump"), "-f", "marc8", "-t", "utf8", "-o", "marc", "record"]
    read = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout

    def texts(framed):
        return [
            unicodedata.normalize("NFC", text) for tag, text in fields_of(framed) if tag != "066"
        ]

    assert texts(read) == texts(stored)


def test_field_066_names_exactly_the_marc8_sets_that_are_called():
    stale = record("001 1", "066 __ $c(3", "245 00 $aМир 中国")
    marc8 = pymarc.Record(built(stale, Syntax.MARC21, charset="marc-8"), to_unicode=False)
    assert [field.tag for field in marc8.fields] == ["001", "066", "245"]
    assert marc8["066"].get_subfields("c") == [b"(N", b"$1"]
    assert "066" not in pymarc.Record(built(BOOK, charset="marc-8"), to_unicode=False)


def test_another_character_set_is_not_labelled_unicode():
    data = built(RUSSIAN, Syntax.MARC21, charset="windows-1251")
    assert data[9:10] == b" "
    assert int(data[:5]) == len(data)
    assert "Война и мир".encode("cp1251") in data


def test_unimarc_says_that_it_is_utf8_and_is_otherwise_unchanged():
    syntax, data = build_record(FRENCH, Flavour.UNIMARC, (), RecordForm())
    assert syntax == Syntax.UNIMARC
    assert data == FRENCH.replace(b"frea0103    ba", b"frea50      ba")
    assert built(CHINESE, Syntax.UNIMARC, flavour=Flavour.CNMARC) == CHINESE


def test_cnmarc_in_gb18030_says_so():
    data = built(CHINESE, Syntax.UNIMARC, flavour=Flavour.CNMARC, charset="gb18030")
    read = pymarc.Record(data, file_encoding="gb18030")
    assert int(data[:5]) == len(data)
    assert read["200"]["a"] == "中国发展报告"
    assert read["100"]["a"][26:34] == "0191    "


def test_marcxchange_and_json_keep_the_flavour_and_marcxml_is_marc21():
    def as_xml(schema):
        return etree.fromstring(built(FRENCH, Syntax.XML, schema, flavour=Flavour.UNIMARC))

    assert dict(as_xml("marcxchange").attrib) == {"format": "UNIMARC", "type": "Bibliographic"}
    assert as_xml("marcxchange").xpath("string(*[@tag='210']/*[@code='c'])") == "Gallimard"
    assert as_xml("marcxml").xpath("string(*[@tag='260']/*[@code='b'])") == "Gallimard,"
    fields = json.loads(built(FRENCH, Syntax.JSON, flavour=Flavour.UNIMARC))["fields"]
    assert "200" in {tag for field in fields for tag in field}


@pytest.mark.parametrize(
    ("notes", "cause"),
    [(["x" * 10_000], "field 500 has 10,005 bytes"), (["x" * 9_000] * 12, "allows 99,999")],
)
def test_an_oversize_record_is_a_diagnostic_in_iso2709_and_whole_in_xml(notes, cause):
    large = record("001 1", "245 00 $aLarge", *(f"500 __ $a{note}" for note in notes))
    for syntax in (None, Syntax.MARC21, Syntax.UNIMARC, Syntax.OPAC):
        assert refusal(large, syntax).code == 238
    assert cause in refusal(large).addinfo
    assert etree.fromstring(built(large, Syntax.XML)).xpath("*[@tag='500']/*/text()") == notes
    assert lines(built(large, Syntax.MARC21, "B")) == ["001 1", "245 00 $aLarge"]


def test_the_limits_of_iso2709_apply_to_the_bytes_sent():
    cyrillic = record("001 1", "500 __ $a" + "ж" * 6_000)
    assert refusal(cyrillic).code == 238
    assert len(built(cyrillic, charset="koi8-r")) < 6_100
    assert refusal(record("500 __ $a" + "क" * 2_000), charset="marc-8").code == 238


def test_an_authority_record_comes_in_every_syntax_but_mods():
    assert built(NAME) == NAME
    assert b"Used for:      Clemens, Samuel\n" in built(NAME, Syntax.SUTRS)
    assert b'type="Authority"' in built(NAME, Syntax.XML, "marcxchange")
    assert b"<dc:title>Twain, Mark, 1835-1910</dc:title>" in built(NAME, Syntax.XML, "dc")
    assert refusal(NAME, Syntax.XML, "mods").code == 238
