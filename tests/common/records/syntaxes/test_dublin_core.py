import pytest
from lxml import etree

from common.model.oids import Syntax
from tests.common.records.samples import BOOK, built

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
