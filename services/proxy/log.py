"""What the proxy logs, and keeping passwords out of it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from common.model.diagnostics import DiagnosticError
from common.model.query import TreeNode
from common.query.pqf import unparse
from common.runtime.logs import log_event

LogFields = dict[str, object]


class ProxyLog:
    def __init__(self, level: str) -> None:
        self.level = level

    def note(self, name: str, **fields: object) -> None:
        if self.level != "off":
            log_event(name, "info", **fields)

    @contextmanager
    def timing(self, name: str, entry: LogFields, detail: bool = False) -> Iterator[LogFields]:
        """Log the entry when the block ends, with the outcome. A query in it is a detail."""
        began = time.monotonic()
        try:
            yield entry
        except DiagnosticError as refusal:
            entry["diagnostic"] = refusal.diagnostic.code  # a server's words may hold a password
            raise
        except BaseException as error:
            entry["unfinished"] = type(error).__name__
            raise
        finally:
            query = entry.pop("query", None)
            if self.level == "detailed" and isinstance(query, TreeNode):
                entry["query"] = unparse(query)  # type: ignore[arg-type]
            if self.level == "detailed" or not detail:
                self.note(name, **entry, ms=round((time.monotonic() - began) * 1000, 2))


def redact(password: str | None, text: str) -> str:
    return text.replace(password, "...") if password else text
