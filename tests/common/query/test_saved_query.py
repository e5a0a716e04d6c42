import pytest

from common.query import ccl
from common.query.saved_query import from_saved_query, to_saved_query


@pytest.mark.parametrize("text", ["water", "find TW water", "cql tutorial", "pqf", "f find me"])
def test_saved_ccl_is_read_back_as_the_same_search(text):
    language, again = from_saved_query(to_saved_query("ccl", text))
    assert (language, ccl.parse(again)) == ("ccl", ccl.parse(text))


@pytest.mark.parametrize("language", ["cql", "pqf"])
def test_other_languages_keep_their_name(language):
    assert from_saved_query(to_saved_query(language, "find water")) == (language, "find water")
