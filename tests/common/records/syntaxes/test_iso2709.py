import subprocess
import unicodedata

import pymarc
import pytest
from lxml import etree

from common.marc.stored import Flavour, fields_of
from common.model.oids import Syntax
from common.model.retrieval import RecordForm
from common.records.builder import build_record
from tests.common.records.samples import (
    BOOK,
    CHINESE,
    FRENCH,
    RUSSIAN,
    UNIMARC_LEADER,
    built,
    lines,
    refusal,
)
from tests.support.needs import program
from tests.support.records import record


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


def test_opac_lists_every_item_of_a_record_that_its_items_make_too_long():
    barcodes = [f"3{number:013}" for number in range(2_000)]
    items = (f"949 __ $aQA1 .J6 v.{n}$wLC$c1$i{it}$lSTACKS$mMAIN" for n, it in enumerate(barcodes))
    serial = record("001 1", "245 00 $aA long run", *items)
    assert refusal(serial, Syntax.MARC21).code == 238
    opac = built(serial, Syntax.OPAC)
    assert b"A long run" in opac
    assert {opac.count(barcode.encode()) for barcode in barcodes} == {1}


def test_the_limits_of_iso2709_apply_to_the_bytes_sent():
    cyrillic = record("001 1", "500 __ $a" + "ж" * 6_000)
    assert refusal(cyrillic).code == 238
    assert len(built(cyrillic, charset="koi8-r")) < 6_100
    assert refusal(record("500 __ $a" + "क" * 2_000), charset="marc-8").code == 238


def test_the_directory_is_made_again_when_the_charset_codes_replace_wider_characters():
    damaged = record(
        "100 __ $a19980402d1972    m  y1freaéééé    ba", "200 1_ $aTitle", leader=UNIMARC_LEADER
    )
    data = built(damaged, flavour=Flavour.UNIMARC)
    read = pymarc.Record(data, force_utf8=True)
    assert int(data[:5]) == len(data)
    assert (read["100"]["a"][26:], read["200"]["a"]) == ("50      ba", "Title")
