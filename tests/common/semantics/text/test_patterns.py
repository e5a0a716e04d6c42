"""A pattern's range must never leave out a text that its test would take."""

import re
from fnmatch import fnmatchcase

import pytest
from hypothesis import given
from hypothesis import strategies as st

from common.semantics.text import patterns

WORDS = st.lists(st.text("ab", max_size=4), min_size=10)
PIECES = st.sampled_from(["a", "b", "a*", "b?", "a+", "b{0,2}", ".", "|", "(a|b)", "[ab]", "B"])


@given(st.lists(PIECES, max_size=4).map("".join), WORDS)
def test_a_regular_expression_matches_as_pythons_does(source, words):
    pattern = patterns.from_regex(source)
    for word in words:
        assert pattern.matches(word) == bool(re.fullmatch(source, word, re.IGNORECASE))


@given(st.text("ab#?", max_size=4), WORDS)
def test_masks_match_as_a_shells_do(text, words):
    pattern = patterns.from_masks(patterns.normalise_with_masks(text, "z39.58", str))
    for word in words:
        assert pattern.matches(word) == fnmatchcase(word, text.replace("?", "*").replace("#", "?"))


def test_an_escaped_mask_is_text():
    assert patterns.from_masks(
        patterns.normalise_with_masks(r"c\#", "z39.58", str)
    ) == patterns.literal("c#")


@pytest.mark.parametrize(
    "family",
    [
        "run runs running",
        "library libraries",
        "national nationaux nationales",
        "cheval chevaux",
        "publier publiee publiees",
        "happy happiness",
    ],
)
def test_each_word_of_a_family_finds_the_others_by_its_stem(family):
    for word in family.split():
        assert all(map(patterns.same_stem(word).matches, family.split())), word
        assert not patterns.same_stem(word).matches(word[:2] + "zzle")


def test_names_match_by_sound_whatever_their_first_letter():
    assert patterns.same_sound("catherine").matches("kathryn")
    assert not patterns.same_sound("catherine").matches("caroline")
    assert patterns.same_sound("1900") == patterns.literal("1900")
