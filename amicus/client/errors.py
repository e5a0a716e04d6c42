"""The exceptions of the Python API."""

from collections.abc import Mapping

from common.model import diagnostics
from common.model.diagnostics import DiagnosticError
from common.model.oids import BIB1_DIAGNOSTICS
from common.protocols.z3950 import channel
from common.query import syntax


class Error(Exception):
    """Anything that goes wrong with a connection, a query or a record."""


class ConnectionFailed(Error, ConnectionError):
    """The server is unreachable, has gone or broke the protocol. Connect again."""


class TimedOut(ConnectionFailed, TimeoutError):
    """The server did not answer in time."""


class QuerySyntaxError(Error, ValueError):
    """A query that could not be read, and was not sent. `position` counts from 0.

    `kind` and `details` identify a common mistake in CCL, so that the shell can translate it.
    """

    def __init__(self, problem: str, query: str, position: int) -> None:
        super().__init__(problem, query, position)
        self.problem = problem
        self.query = query
        self.position = position
        self.kind: syntax.ParseErrorKind | None = None
        self.details: Mapping[str, str] = {}

    def __str__(self) -> str:
        return f"{self.problem} at character {self.position + 1}"

    def pointer(self) -> str:
        """Two lines: the query around the fault, and a caret under it."""
        return syntax.QueryParseError(self.problem, self.query, self.position).pointer()


class Diagnostic(Error):
    """The server refused a request. `code` is the condition, and `addinfo` its detail."""

    def __init__(self, code: int, addinfo: str = "", diagnostic_set: str = BIB1_DIAGNOSTICS):
        super().__init__(code, addinfo, diagnostic_set)
        self.code = int(code)
        self.addinfo = addinfo
        self.diagnostic_set = diagnostic_set
        self.message = diagnostics.Diagnostic(self.code, addinfo, diagnostic_set).message

    def __str__(self) -> str:
        return str(diagnostics.Diagnostic(self.code, self.addinfo, self.diagnostic_set))


class AccessDenied(Diagnostic):
    """The credentials are wrong, or the account may not do this."""


class DatabaseUnavailable(Diagnostic):
    """The database does not exist, or cannot be searched now."""


class Unsupported(Diagnostic):
    """The server lacks this index, attribute, operator, sort key, record syntax or service."""


class LimitExceeded(Diagnostic):
    """The request is too large or too slow for the server."""


class RecordUnavailable(Diagnostic):
    """One record could not be sent or read. The others of its set may be."""


_BIB1_CODES: dict[type[Diagnostic], tuple[int, ...]] = {
    AccessDenied: (15, 101, 102, 103, 222, 223, 236, *range(1010, 1015), 1016, 1017),
    DatabaseUnavailable: (29, 109, 235),
    LimitExceeded: (5, 6, 7, 8, 9, 11, 12, 16, 17, 31, 32, 33, 111, 112, 211, 220, 1015, 1029),
    Unsupported: (
        *(3, 18, 19, 22, 23, 25, 26, 107, 110, *range(113, 125), 129, 131, 132, 201, 202, 203),
        *(205, 206, 207, 209, 210, 213, 221, 227, 229, 232, 233, 238, 239, *range(243, 247)),
        *(1024, 1025, 1066),
    ),
}
_CLASS_BY_CODE = {code: error_class for error_class, codes in _BIB1_CODES.items() for code in codes}


def error_for(error: DiagnosticError) -> Error:
    """The public exception that stands for an internal one."""
    if isinstance(error, syntax.QueryParseError):
        public = QuerySyntaxError(error.problem, error.query, error.position)
        public.kind, public.details = error.kind, error.details
        return public
    if isinstance(error, channel.ConnectionFailedError):
        timed_out = isinstance(error.__context__, TimeoutError)
        return (TimedOut if timed_out else ConnectionFailed)(str(error))
    diagnostic = error.diagnostic
    classes = _CLASS_BY_CODE if diagnostic.diagnostic_set == BIB1_DIAGNOSTICS else {}
    return classes.get(diagnostic.code, Diagnostic)(
        diagnostic.code, diagnostic.addinfo, diagnostic.diagnostic_set
    )
