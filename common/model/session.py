"""The seam between a protocol and whatever answers it.

The Z39.50 and SRU servers are written against `Backend`. The fleet is one backend, and a remote
Z39.50 server is another, so EIT, APM, the web service and the proxy share all their protocol code.
Every call that fails raises `DiagnosticError`. Cancelling a call's task stops its work.
"""

from collections.abc import Sequence
from typing import Protocol

from msgspec import Struct

from common.model.query import Query, SortKey, Term
from common.model.retrieval import (
    Piggyback,
    RecordForm,
    RecordOrDiagnostic,
    ScanResult,
    SearchResult,
    ServerDescription,
    UpdateAction,
    UpdateResult,
)


class ClientIdentity(Struct, frozen=True):
    """Who is asking. With no user, it is the anonymous account."""

    address: str
    user: str | None = None
    password: str | None = None
    software: str = ""  # Init's implementation name, or HTTP's User-Agent

    def __repr__(self) -> str:
        return f"Client({self.address!r}, {self.user!r})"


class Session(Protocol):
    """One client's conversation. It owns its named result sets until it is closed.

    One that keeps accounts may also have `records_per_present` and `withhold`, as the fleet's has.
    """

    async def search(
        self,
        databases: Sequence[str],
        query: Query,
        name: str,
        *,
        replace: bool = True,
        sort: Sequence[SortKey] = (),
        piggyback: Piggyback | None = None,
    ) -> SearchResult: ...

    async def present(
        self, name: str, start: int, count: int, form: RecordForm
    ) -> Sequence[RecordOrDiagnostic]:
        """Records from position `start`, the first being 1.

        Fewer than `count` come only at the set's end, or when a limit on bytes is reached.
        """

    async def scan(
        self, databases: Sequence[str], start: Term, count: int, position: int = 1, step: int = 0
    ) -> ScanResult:
        """Up to `count` terms, with `start` at `position`; 0 puts it just before the first."""

    async def sort(self, names: Sequence[str], into: str, keys: Sequence[SortKey]) -> int:
        """Merge and order sets, and return how many records the new one has."""

    async def delete(self, names: Sequence[str] | None) -> Sequence[bool]:
        """Forget these sets, or all of them; say for each name whether it existed."""

    async def update(
        self, database: str, action: UpdateAction, record: bytes, control_number: str | None = None
    ) -> UpdateResult:
        """Change one record, given in any format that the loader reads."""

    async def describe(self) -> ServerDescription: ...

    def close(self) -> None: ...


class Backend(Protocol):
    async def open(self, client: ClientIdentity) -> Session: ...

    def charset_of(self, database: str) -> str | None:
        """The character set that a database alias fixes for its terms and records."""
