import re

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from common.model.oids import BIB1, EXP1
from common.model.query import Attribute, Boolean, Distance, Proximity, SetName, Term
from common.query import pqf
from common.query.syntax import QueryLimits, QueryParseError
from tests.common.query import yaz
from tests.common.query.trees import sort_attributes, tree

texts = st.text(st.sampled_from('ab 1@"{}\\=é中\t\n#?'), max_size=8)
attributes = st.lists(
    st.builds(
        Attribute,
        st.integers(1, 7),
        st.integers(0, 9999) | st.sampled_from(["title", "_ALLRECORDS", "a b"]),
        st.sampled_from([BIB1, EXP1]),
    ),
    max_size=3,
    unique_by=lambda attribute: attribute.type,
).map(tuple)
distances = st.builds(
    Distance, st.integers(0, 99), st.booleans(), st.integers(1, 6), st.integers(1, 8), st.booleans()
)
queries = st.recursive(
    st.builds(Term, texts, attributes) | st.builds(SetName, st.sampled_from(["1", "default"])),
    lambda inner: (
        st.builds(Boolean, st.sampled_from(["and", "or", "not"]), inner, inner)
        | st.builds(Proximity, inner, inner, distances)
    ),
    max_leaves=6,
)


def test_an_attribute_covers_the_operands_below_it_until_one_of_its_type_replaces_it():
    title, author = (Attribute(1, 4),), (Attribute(1, 1003),)
    assert pqf.parse("@attr 1=4 @and @attr 1=1003 a b") == Boolean(
        "and", Term("a", author), Term("b", title)
    )


@pytest.mark.parametrize(
    "text",
    [
        "dylan",
        '"bob dylan"',
        "{bob dylan}",
        '""',
        '"@and"',
        "@unknown",
        r"a\ b\"c",
        r'"caf\xc3\xa9 \303\251\t"',
        "@and @or dylan zimmerman @set Result-1",
        "@attr 1=4 @attr 4=1 @not a @attr 4=2 b",
        "@attrset exp1 @attr 1=1 CategoryList",
        "@attrset 1.2.840.10003.3.5 @attr Bib-1 1=4 @attr 2=3 x",
        "@attr gils 1=2008 Copenhagen",
        "@attr 1=/book/title computer",
        "@attr 1=_ALLRECORDS @attr 2=103 {}",
        "@prox 0 3 1 2 k 2 dylan zimmerman",
        "@prox 1 3 0 5 known 1 a b",
        "@term string abc",
        "@attr 1=31 @term numeric 1999",
    ],
)
def test_it_is_read_as_yaz_reads_it(text):
    assert tree(text) == tree(yaz.pqf(text))


@settings(max_examples=150)
@given(queries)
def test_what_is_printed_reads_back_the_same(query):
    assert pqf.parse(pqf.unparse(query)) == query


@settings(max_examples=150)
@given(queries)
def test_what_is_printed_means_the_same_to_yaz(query):
    # YAZ cannot print these so that they read back.
    assume(
        not re.search(r"a b|\\[nt]", repr(query))
        and not (BIB1 in repr(query) and EXP1 in repr(query))
    )
    assert tree(yaz.pqf(pqf.unparse(query))) == sort_attributes(query)


@pytest.mark.parametrize(
    ("text", "position", "code"),
    [
        ("", 0, 108),
        ("@and a", 6, 108),
        ("a b", 2, 108),
        ('@or a "b', 6, 108),
        ("@attr 1=4", 9, 108),
        ("@or a @attrset bib-1 b", 6, 108),
        ("@attr x=4 a", 6, 108),
        ("@attr nothing 1=4 a", 6, 121),
        ("@prox 0 far 1 2 k 2 a b", 8, 108),
        ("@prox 0 1 1 2 p 2 a b", 0, 132),
    ],
)
def test_an_error_points_at_its_place(text, position, code):
    with pytest.raises(QueryParseError) as raised:
        pqf.parse(text)
    assert (raised.value.position, raised.value.diagnostic.code) == (position, code)


def test_escaped_bytes_that_are_not_utf_8_are_read_as_latin_1():
    assert pqf.parse(r'"caf\xe9 \xc3\xa9"') == Term("café é")


def test_the_pointer_is_safe_for_a_terminal():
    with pytest.raises(QueryParseError) as raised:
        pqf.parse("a\x1b[2J b")
    assert raised.value.pointer() == "a [2J b\n      ^"


def test_depth_costs_no_stack():
    text = "@or a " * 5_000 + "b"
    assert pqf.unparse(pqf.parse(text, QueryLimits(depth=5_000, terms=5_001))) == text
