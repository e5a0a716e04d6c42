import pytest

from common.marc.entities import resolve_entities
from tests.support.admin import Library
from tests.support.records import record


@pytest.mark.parametrize(
    ("text", "resolved"),
    [
        ("Caf&eacute; &#233;t&#xE9;", "Café été"),
        ("&Ccaron;apek &amp; Co", "Čapek & Co"),
        ("Caf&amp;eacute; &amp;amp; th&amp;#233;", "Café & thé"),
        ("l&#146;eau &lt;1&gt;", "l’eau <1>"),
        ("AT&amp;T; a&#30;b", "AT&T; ab"),
    ],
)
def test_entities_become_their_characters(text, resolved):
    assert resolve_entities(text) == resolved


@pytest.mark.parametrize(
    "text", ["AT&T; R&D; Arts&Sc;", "x&copy=1 &eacute", "http://a.example/?a&amp;b&copy;c", "&#;"]
)
def test_other_ampersands_stay(text):
    assert resolve_entities(text) == text


def test_a_record_is_found_by_its_entities_letters_and_is_stored_as_it_came(tmp_path):
    library = Library(tmp_path)
    stored = record("001 1", "245 12 $aL&apos;&#233;t&eacute; du caf&eacute; &amp; AT&T")
    library.load(stored)
    queries = [
        "@attr 1=4 café",
        '@attr 1=4 @attr 3=1 @attr 4=1 @attr 6=3 "été du café & AT&T"',
        '@attr 1=4 "du caf&eacute;"',
        "@attr 1=4 eacute",
    ]
    assert [library.find(query) for query in queries] == ["1", "1", "1", ""]
    assert library.records() == [stored]
