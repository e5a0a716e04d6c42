from common.semantics.tables import bundled_semantics
from docs.attributes_page import attributes_page
from tests.support.needs import ROOT


def test_the_page_of_attributes_is_current():
    page = attributes_page(bundled_semantics())
    assert (ROOT / "docs/attributes.md").read_text() == page, "run `make docs`"
