import pytest

from common.marc.entities import resolve_entities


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
