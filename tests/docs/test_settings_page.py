from docs.settings_page import settings_page
from tests.support.needs import ROOT


def test_the_page_of_settings_is_current():
    assert (ROOT / "docs/settings.md").read_text() == settings_page(), "run `make docs`"
