"""What went wrong, in words for a reader."""

import re
from gettext import NullTranslations

from common.model.diagnostics import Condition, Diagnostic
from common.query.syntax import QueryParseError
from common.runtime.translation import N_


class PageError(Exception):
    """A page that cannot be shown. The messages are translated later."""

    def __init__(self, status: int, title: str, advice: str, detail: str = "") -> None:
        self.status, self.title, self.advice, self.detail = status, title, advice, detail


class SignInRequiredError(Exception):
    """The page is for those who have signed in."""


def not_found() -> PageError:
    advice = N_("There is nothing at this address. Check it, or search the catalogue.")
    return PageError(404, N_("Page not found"), advice)


def bad_address() -> PageError:
    advice = N_("Part of it may have been lost or changed when it was copied.")
    return PageError(400, N_("This address is not valid"), advice)


def server_error(detail: str = "") -> PageError:
    advice = N_("The fault is ours. Please try again in a moment.")
    return PageError(500, N_("Something went wrong"), advice, detail)


_UNAVAILABLE = (
    Condition.TEMPORARY_SYSTEM_ERROR,
    Condition.DATABASE_IS_LOCKED,
    Condition.DATABASE_UNAVAILABLE,
    Condition.AUTHENTICATION_SYSTEM_ERROR,
    Condition.TOO_MANY_SESSIONS_FOR_USER,
    Condition.TOO_MANY_RESULT_SETS,
    Condition.SYSTEM_OUT_OF_RESOURCES,
    Condition.SYSTEM_TEMPORARILY_UNAVAILABLE,
)
_TOO_BROAD = (
    Condition.RESOURCES_EXHAUSTED,
    Condition.TOO_MANY_TRUNCATED_WORDS,
    Condition.TRUNCATED_WORDS_TOO_SHORT,
)
_HIDDEN = (Condition.DATABASE_DOES_NOT_EXIST, Condition.ACCESS_TO_DATABASE_DENIED)


def page_error_for(diagnostic: Diagnostic) -> PageError:
    code, detail = diagnostic.code, str(diagnostic)
    if code in _HIDDEN:
        advice = N_("Either it does not exist, or it is open only to certain accounts.")
        return PageError(404, N_("Database not found"), advice)
    if code in _UNAVAILABLE:
        advice = N_("Please try again in a moment.")
        return PageError(503, N_("The catalogue is busy"), advice, detail)
    if code == Condition.PERMANENT_SYSTEM_ERROR:
        return server_error(detail)
    if code in _TOO_BROAD:
        advice = N_("Try longer or more specific words.")
        return PageError(400, N_("This search is too broad"), advice, detail)
    advice = N_("The catalogue cannot answer it as it stands. The reason is below.")
    return PageError(400, N_("This request was refused"), advice, detail)


# The parser's words, and ours for them.
_SYNTAX = {
    "unclosed parenthesis": N_("This parenthesis is never closed."),
    "unopened parenthesis": N_("This parenthesis was never opened."),
    "unclosed quotation": N_("This quotation is never closed."),
    "expected a term": N_("A search term is expected here."),
    "expected an operator": N_("An operator, such as and, or, not, is expected here."),
    "the term is empty": N_("This term is empty."),
    r"unknown index .(?P<name>.*). \(is it (?P<close>.*)\?\)": N_(
        "There is no index named %(name)s. Did you mean %(close)s?"
    ),
    "unknown index .(?P<name>.*).": N_("There is no index named %(name)s."),
    "there is no result set .*": N_(
        "Earlier results cannot be named here. To search for this word, put it in quotes."
    ),
    "no such list": N_("Authors, titles and subjects can be scanned: AU, TI or SU."),
    "the query (is|has) .*": N_("This search is too long. Please shorten it."),
}


def explain_syntax_error(error: QueryParseError, messages: NullTranslations) -> str:
    for pattern, message in _SYNTAX.items():
        if found := re.fullmatch(pattern, error.problem):
            return messages.gettext(message) % found.groupdict()
    return error.problem
