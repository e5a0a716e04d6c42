import pytest

from common.model.diagnostics import Condition, Diagnostic
from common.query.ccl import bundled_indexes
from common.query.syntax import QueryParseError
from common.runtime.translation import translations
from services.web.pages.criteria import command_criteria
from services.web.pages.errors import explain_parse_error, page_error_for
from services.web.pages.rendering import PACKAGE

ENGLISH = translations(PACKAGE, "en")


@pytest.mark.parametrize(
    ("condition", "status", "title"),
    [
        (Condition.ACCESS_TO_DATABASE_DENIED, 404, "Database not found"),
        (Condition.TOO_MANY_SESSIONS_FOR_USER, 503, "The catalogue is busy"),
        (Condition.PERMANENT_SYSTEM_ERROR, 500, "Something went wrong"),
        (Condition.TOO_MANY_TRUNCATED_WORDS, 400, "This search is too broad"),
        (Condition.UNSUPPORTED_USE_ATTRIBUTE, 400, "This request was refused"),
    ],
)
def test_a_diagnostic_has_a_status_and_a_title_for_readers(condition, status, title):
    error = page_error_for(Diagnostic(int(condition)))
    assert (error.status, error.title) == (status, title)


@pytest.mark.parametrize(
    ("ccl", "advice"),
    [
        pytest.param("a" * 8_001, "This search is too long.", id="characters"),
        pytest.param("(" * 51 + "a" + ")" * 51, "This search is too long.", id="depth"),
        pytest.param(" or ".join(["a"] * 301), "This search is too long.", id="terms"),
        ('""', "This term is empty."),
        ("s1", "Earlier results cannot be named here."),
    ],
)
def test_a_common_mistake_in_a_command_gets_advice(ccl, advice):
    with pytest.raises(QueryParseError) as raised:
        command_criteria(ccl).to_query(bundled_indexes())
    assert explain_parse_error(raised.value, ENGLISH).startswith(advice)


def test_any_other_mistake_is_shown_in_the_parsers_words():
    assert explain_parse_error(QueryParseError("100% wrong", "a", 0), ENGLISH) == "100% wrong"
