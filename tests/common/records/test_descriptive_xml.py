import pytest
from lxml import etree

from common.marc.stored import Flavour
from common.model.oids import Syntax
from tests.common.records.samples import BOOK, FRENCH, built

DUBLIN_CORE = [
    ("title", "L'œuvre de Montréal : rêver & écrire"),
    ("creator", "Côté, Éléna, 1950-"),
    ("subject", "Rêves -- Québec (Province) -- 20e siècle"),
    ("description", "2e éd."),
    ("description", "Prix : 20 €."),
    ("publisher", "Boréal"),
    ("contributor", "Straße, Jürgen"),
    ("date", "1998"),
    ("type", "Text"),
    ("format", "320 p. ; 24 cm."),
    ("identifier", "URN:ISBN:0806513284"),
    ("identifier", "https://example.org/a?b=1&c=2/"),
    ("language", "fre"),
]


def test_dublin_core_is_wrapped_as_sru_says():
    root = etree.fromstring(built(BOOK, Syntax.XML, schema="dc"))
    assert root.tag == "{info:srw/schema/1/dc-schema}dc"
    assert [(child.tag, child.text) for child in root] == [
        (f"{{http://purl.org/dc/elements/1.1/}}{name}", text) for name, text in DUBLIN_CORE
    ]


@pytest.mark.parametrize(
    "name", ["bath-dc", "http://www.collectionscanada.gc.ca/bath/tp-dc-dtd.htm"]
)
def test_baths_dublin_core_has_the_same_elements_and_no_namespace(name):
    root = etree.fromstring(built(BOOK, Syntax.XML, name))
    assert [(each.tag, each.text) for each in root.xpath("/record-list/dc-record/*")] == DUBLIN_CORE


def mods(stored, flavour):
    root = etree.fromstring(built(stored, Syntax.XML, "mods", flavour=flavour))
    return lambda path: root.xpath(f"{path}/text()", namespaces={"m": "http://www.loc.gov/mods/v3"})


def test_mods_takes_titles_names_and_subjects_apart():
    texts = mods(BOOK, Flavour.MARC21)
    assert texts("m:titleInfo/*") == ["L'", "œuvre de Montréal", "rêver & écrire"]
    assert texts("m:name[@usage='primary']/m:namePart") == ["Côté, Éléna", "1950-"]
    assert texts("m:name/m:role/m:roleTerm[@type='code']") == ["aut", "trl"]
    assert texts("m:subject[@authority='rvm']/m:geographic") == ["Québec (Province)"]
    assert texts("m:note") == ["Éléna Côté.", "Prix : 20 €."]
    assert texts("m:location/m:url") == ["https://example.org/a?b=1&c=2/"]
    assert texts("m:typeOfResource") == ["text"]
    assert texts("m:recordInfo/m:recordIdentifier") == ["b1"]


def test_mods_of_unimarc_goes_through_the_crosswalk():
    texts = mods(FRENCH, Flavour.UNIMARC)
    assert texts("m:titleInfo/*") == ["L'", "étranger", "roman"]
    assert texts("m:originInfo/m:publisher") == ["Gallimard"]
    assert texts("m:relatedItem[@type='host']/m:titleInfo/m:title") == ["Folio"]
