import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from bench.fuzz.queries import WORDS, check
from common.query import ccl, cql, pqf
from common.query.syntax import QueryParseError

words = st.lists(st.sampled_from(WORDS), max_size=12)


@settings(max_examples=600)
@given(words.map(" ".join) | words.map("".join) | st.text(max_size=20))
@example('*"\r"*')
def test_any_text_gives_a_tree_or_an_error_that_points_into_it(text):
    check(text)


@pytest.mark.parametrize("parse", [cql.parse, ccl.parse])
def test_nesting_up_to_the_limit_costs_no_stack(parse):
    assert parse("(" * 1_000 + "a" + ")" * 1_000) == parse("a")


@pytest.mark.parametrize(
    ("parse", "text", "code"),
    [
        (pqf.parse, "@or " * 1_001, 6),
        (cql.parse, "(" * 1_001, 6),
        (ccl.parse, "(" * 1_001, 6),
        (cql.parse, "a or " * 1_000 + "a", 6),
        (cql.parse, 'title any "' + "a " * 1_001 + '"', 6),
        (ccl.parse, "tw sw " + "a or " * 500 + "a", 6),
        *((parse, "a" * 65_537, 11) for parse in (pqf.parse, cql.parse, ccl.parse)),
    ],
    ids=lambda value: str(value)[:12] if isinstance(value, str) else None,
)
def test_a_query_over_a_limit_is_refused(parse, text, code):
    with pytest.raises(QueryParseError) as raised:
        parse(text)
    assert raised.value.diagnostic.code == code
