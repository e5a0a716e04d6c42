"""A Z39.50 and SRU catalogue server, and a client for any Z39.50 server.

with amicus.connect("host:2100/Default") as catalogue:
    for record in catalogue.search("TW water and DA >1993"):
        print(record.title)
"""

TYPE_CHECKING = False  # every command imports this module, so it imports nothing until it must
if TYPE_CHECKING:
    from amicus.client.connection import Connection, connect
    from amicus.client.errors import (
        AccessDenied,
        ConnectionFailed,
        DatabaseUnavailable,
        Diagnostic,
        Error,
        LimitExceeded,
        QuerySyntaxError,
        RecordUnavailable,
        TimedOut,
        Unsupported,
    )
    from amicus.client.queries import ScanTerm
    from amicus.client.results import Results
    from common.query.ccl import quote

__all__ = [
    "AccessDenied",
    "Connection",
    "ConnectionFailed",
    "DatabaseUnavailable",
    "Diagnostic",
    "Error",
    "LimitExceeded",
    "QuerySyntaxError",
    "RecordUnavailable",
    "Results",
    "ScanTerm",
    "TimedOut",
    "Unsupported",
    "connect",
    "quote",
]

if not TYPE_CHECKING:  # or else a type checker would accept any name

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'amicus' has no attribute {name!r}")
        from amicus.client import connection, errors, queries, results

        homes = errors, queries, results, connection
        return next(getattr(home, name) for home in homes if hasattr(home, name))

    def __dir__() -> list[str]:
        return __all__
