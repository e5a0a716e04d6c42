import pytest
from lxml import etree

from common.marc.stored import Flavour
from common.model.oids import Syntax
from tests.common.records.samples import BOOK, FRENCH, built
from tests.support.records import record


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


@pytest.mark.parametrize(
    ("field", "parts"),
    [
        ("130 4_ $aThe Bible", ["The ", "Bible"]),
        ("245 02 $aThe Bible", ["The Bible"]),
        ("880 04 $6245-01$aThe Bible", ["The ", "Bible"]),
    ],
)
def test_a_non_filing_count_is_used_only_if_it_ends_at_a_words_end(field, parts):
    assert mods(record(field), Flavour.MARC21)("m:titleInfo/*") == parts
