import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from common.catalogue.fulltext.engine import END_OF_FIELD
from common.semantics.text.analyser import Analyser, join_unspaced

TEXT = st.text(st.characters(max_codepoint=0x2FFFF, exclude_categories=("Cs", "Cn", "Co")))


@pytest.mark.parametrize(
    ("text", "normal"),
    [
        ("  U.S. Dept.--(1990)  ", "u s dept 1990"),
        ("Œuvre, Ærø, Straße, Łódź, Þór", "oeuvre aero strasse lodz thor"),
        ("l'histoire, dʼabord, Qurʼān", "l histoire d abord quran"),
        ("soft\u00adhyphen\u200f", "softhyphen"),
        ("١٩٩٠ H₂O", "1990 h2o"),
        ("Unicode漢字2", "unicode 漢 字 2"),
        ("काम कम", "काम कम"),
    ],
)
def test_text_becomes_plain_words(text, normal):
    assert Analyser().normalise(text) == normal


def test_a_hyphen_is_kept_only_inside_a_word():
    words = Analyser(split_hyphens=False).words("Grass‐roots - pre- and -post Soil--Peru")
    assert words == ["grass-roots", "pre", "and", "post", "soil", "peru"]


@given(TEXT, st.booleans())
def test_a_scanned_term_normalises_to_itself(text, split_hyphens):
    analyser = Analyser(split_hyphens)
    normal = analyser.normalise(text)
    assert analyser.normalise(normal) == analyser.normalise(join_unspaced(normal)) == normal


@given(TEXT)
def test_composition_makes_no_difference(text):
    composed, decomposed = (unicodedata.normalize(form, text) for form in ("NFC", "NFD"))
    assert Analyser().words(composed) == Analyser().words(decomposed)


def test_no_word_holds_a_mask_or_the_end_of_a_field():
    marks = "".join(map(chr, range(32))) + END_OF_FIELD + "｜"
    assert Analyser().words(marks) == Analyser().words(marks[:-1]) == []
