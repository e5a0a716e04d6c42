import html

import pytest

from common.marc.marcxml import to_marcxml
from common.marc.stored import fields_of
from tests.common.marc.samples import RECORDS
from tests.support.reading import outcomes, read_bytes
from tests.support.records import BOOK, record

ONE, TWO, THREE = (to_marcxml(item).decode() for item in RECORDS)


def read_text(text):
    return outcomes(read_bytes(text.encode()))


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


def test_an_oai_header_gives_its_own_record_an_identifier_and_may_delete_it():
    def entry(identifier, status="", xml=""):
        header = f"<header{status}><identifier>{identifier}</identifier></header>"
        return f"<record>{header}<metadata>{xml}</metadata><about/></record>"

    deleted = ' status="deleted"'
    page = (
        entry("oai:a:1&amp;2", xml=ONE)
        + entry("\n oai:a:77 ", deleted)
        + entry("<![CDATA[oai:a:&amp;]]>", deleted, TWO)
        + THREE
    )
    assert [
        (item.oai_identifier, item.deleted, item.is_header_only, item.repairs)
        for item in read_bytes(f"<OAI-PMH>{page}</OAI-PMH>".encode())
    ] == [
        ("oai:a:1&2", False, False, ()),
        ("oai:a:77", True, True, ()),
        ("oai:a:&amp;", True, False, ()),
        ("", False, False, ()),
    ]


@pytest.mark.parametrize("envelope", ["{}", "<record><recordData>{}</recordData></record>"])
def test_turbomarc_is_read(envelope):
    xml = (
        f'<r><l>{BOOK}</l><c001>1</c001><d245 i1="1" i2="0"><sa>A</sa><s code="#">B</s></d245>'
        '<d code="9-9" i1=" " i2=" "><sc/></d></r>'
    )
    stored = record("001 1", "245 10 $aA$#B", "9-9 __ $c")
    assert read_text(f"<collection>{envelope.format(xml) * 2}</collection>") == [stored] * 2


def test_a_control_field_under_a_data_fields_tag_has_no_indicators():
    xml = ONE.replace("</record>", '<controlfield tag="500">1984</controlfield></record>')
    assert fields_of(read_text(xml)[0])[-1] == ("500", "  \x1fa1984")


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
        (TWO.replace(' tag="', ' name="'), "is not a tag"),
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


def test_xml_from_a_careless_exporter_is_repaired():
    (parsed,) = read_bytes(
        ONE.replace("ê", "&ecirc;\x0b&#x1D;").replace("&amp;&gt;", "&&gt;").encode()
    )
    assert (parsed.record, len(parsed.repairs)) == (RECORDS[0], 2)


def test_embedded_fields_of_marcxchange_become_unimarcs_subfield_1():
    embedded = (
        '<datafield tag="461" ind1=" " ind2="0"><embeddeddata>'
        '<controlfield tag="001">7</controlfield>'
        '<datafield tag="200" ind1="1" ind2=" "><subfield code="a">Set</subfield></datafield>'
        "</embeddeddata></datafield>"
    )
    (stored,) = read_text(ONE.replace("</record>", f"{embedded}</record>"))
    assert fields_of(stored)[-1] == ("461", " 0\x1f10017\x1f12001 \x1faSet")


def test_fields_outside_any_record_element_are_rejected():
    xml = f'<c>{ONE}<controlfield tag="001">9</controlfield>{THREE}</c>'
    assert read_text(xml) == [RECORDS[0], "MARC fields outside any record element", RECORDS[2]]
