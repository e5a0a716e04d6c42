"""The pages' errors, and diagnostics and parse errors put into words for a reader."""

from gettext import NullTranslations

from common.model.diagnostics import Condition, Diagnostic
from common.query.syntax import ParseErrorKind, QueryParseError
from common.runtime.translation import N_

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
# A reader must not be able to tell these two apart.
_HIDDEN = (Condition.DATABASE_DOES_NOT_EXIST, Condition.ACCESS_TO_DATABASE_DENIED)
_PARSE_ERROR_MESSAGES = {
    ParseErrorKind.UNCLOSED_PARENTHESIS: N_("This parenthesis is never closed."),
    ParseErrorKind.UNOPENED_PARENTHESIS: N_("This parenthesis was never opened."),
    ParseErrorKind.UNCLOSED_QUOTATION: N_("This quotation is never closed."),
    ParseErrorKind.EXPECTED_TERM: N_("A search term is expected here."),
    ParseErrorKind.EXPECTED_OPERATOR: N_("An operator, such as and, or, not, is expected here."),
    ParseErrorKind.EMPTY_TERM: N_("This term is empty."),
    ParseErrorKind.UNKNOWN_INDEX: N_("There is no index named %(name)s."),
    ParseErrorKind.UNKNOWN_SET: N_(
        "Earlier results cannot be named here. To search for this word, put it in quotes."
    ),
    ParseErrorKind.TOO_LARGE: N_("This search is too long. Please shorten it."),
}


class PageError(Exception):
    """A page that cannot be shown. Its title and advice are translated when it is rendered."""

    def __init__(self, status: int, title: str, advice: str, detail: str = "") -> None:
        self.status, self.title, self.advice, self.detail = status, title, advice, detail


class SignInRequiredError(Exception):
    """The page is for those who have signed in."""


class UnbrowsableIndexError(QueryParseError):
    """A CCL `scan` of an index that has no browse list."""

    def __init__(self, command: str) -> None:
        super().__init__("no such list", command, command.find(" ") + 1)


def not_found() -> PageError:
    advice = N_("There is nothing at this address. Check it, or search the catalogue.")
    return PageError(404, N_("Page not found"), advice)


def bad_address() -> PageError:
    advice = N_("Part of it may have been lost or changed when it was copied.")
    return PageError(400, N_("This address is not valid"), advice)


def server_error(detail: str = "") -> PageError:
    advice = N_("The fault is ours. Please try again in a moment.")
    return PageError(500, N_("Something went wrong"), advice, detail)


def page_error_for(diagnostic: Diagnostic) -> PageError:
    """The HTTP status and the advice for a diagnostic from the fleet."""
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


def explain_parse_error(error: QueryParseError, messages: NullTranslations) -> str:
    """Translated advice for the common mistakes, and the parser's own English for the rest."""
    if isinstance(error, UnbrowsableIndexError):
        message = N_("Authors, titles and subjects can be scanned: AU, TI or SU.")
    elif error.kind is ParseErrorKind.UNKNOWN_INDEX and "close" in error.details:
        message = N_("There is no index named %(name)s. Did you mean %(close)s?")
    elif error.kind in _PARSE_ERROR_MESSAGES:
        message = _PARSE_ERROR_MESSAGES[error.kind]
    else:
        return error.problem
    return messages.gettext(message) % error.details
