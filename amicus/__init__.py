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

_MODULES = {
    "AccessDenied": "amicus.client.errors",
    "Connection": "amicus.client.connection",
    "ConnectionFailed": "amicus.client.errors",
    "DatabaseUnavailable": "amicus.client.errors",
    "Diagnostic": "amicus.client.errors",
    "Error": "amicus.client.errors",
    "LimitExceeded": "amicus.client.errors",
    "QuerySyntaxError": "amicus.client.errors",
    "RecordUnavailable": "amicus.client.errors",
    "Results": "amicus.client.results",
    "ScanTerm": "amicus.client.queries",
    "TimedOut": "amicus.client.errors",
    "Unsupported": "amicus.client.errors",
    "connect": "amicus.client.connection",
    "quote": "common.query.ccl",
}

if not TYPE_CHECKING:  # or else a type checker would accept any name

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'amicus' has no attribute {name!r}")
        from pkgutil import resolve_name

        return resolve_name(f"{_MODULES[name]}:{name}")

    def __dir__() -> list[str]:
        return __all__
