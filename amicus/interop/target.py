"""The server under test: one connection, one paced request at a time."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeVar

from amicus.terminal import printable
from common.model.diagnostics import Condition, Diagnostic, DiagnosticError
from common.model.errors import UserError
from common.model.oids import Syntax
from common.model.query import Query, Term
from common.model.retrieval import RecordForm, RetrievedRecord, ScanResult
from common.protocols.z3950.channel import ConnectionFailedError
from common.protocols.z3950.client import RemoteSession
from common.protocols.z3950.origin.requests import Proposal
from common.runtime.addresses import ServerAddress

T = TypeVar("T")

MARC21 = RecordForm(Syntax.MARC21, "F")
MAX_BATCH_RECORDS = 50
RETRY_SECONDS = 0.5
_TOO_MANY = (Condition.TOO_MANY_RECORDS_RETRIEVED, Condition.RESOURCES_EXHAUSTED)
_TEMPORARY = (
    Condition.TEMPORARY_SYSTEM_ERROR,
    Condition.SYSTEM_OUT_OF_RESOURCES,
    Condition.SYSTEM_TEMPORARILY_UNAVAILABLE,
)


class UntestableError(UserError):
    """The server cannot be tested. The cause may quote it, so it is made safe to print."""

    def __init__(self, cause: str) -> None:
        super().__init__(printable(cause))


class FetchedHits(NamedTuple):
    """A search's count of hits, and the first of its records."""

    total: int
    records: Sequence[RetrievedRecord]


@dataclass
class TargetUnderTest:
    """A connection to the server, with a rate limit and retries.

    A refused request raises `DiagnosticError`, and a server that is gone `UntestableError`.
    """

    address: ServerAddress
    proposal: Proposal
    rate: float = 0  # requests a second; 0 is no limit
    timeout: float = 30
    on_request: Callable[[int], None] = lambda _count: None

    def __post_init__(self) -> None:
        self.requests = 0
        self.form = MARC21  # of the records that `find` fetches
        self._batch_size = MAX_BATCH_RECORDS
        self._next_request_time = 0.0
        self._answered_query: Query | None = None  # a search that the server has answered

    def __str__(self) -> str:
        return f"{self.address.server}/{'+'.join(self.address.databases)}"

    async def __aenter__(self) -> Self:
        await self._connect()
        return self

    async def __aexit__(self, *_exception: object) -> None:
        self.session.close()

    async def check_login(self) -> None:
        """Log in and out again."""
        async with self:
            pass

    async def count(self, query: Query, name: str = "default") -> int:
        return await self._with_retry(lambda: self._search(query, name))

    async def find(
        self, query: Query, limit: int, form: RecordForm | None = None, all_or_none: bool = False
    ) -> FetchedHits:
        """Search, and fetch up to `limit` records; with `all_or_none`, none if there are more."""

        async def attempt() -> FetchedHits:
            count = await self._search(query, "default")
            to_fetch = 0 if all_or_none and count > limit else min(count, limit)
            return FetchedHits(count, await self.fetch("default", to_fetch, form))

        return await self._with_retry(attempt)

    async def scan(self, start: Term, count: int) -> ScanResult:
        async def attempt() -> ScanResult:
            await self._wait_for_rate_limit()
            return await self.session.scan(self.address.databases, start, count)

        return await self._with_retry(attempt)

    async def fetch(
        self, name: str, count: int, form: RecordForm | None = None
    ) -> list[RetrievedRecord]:
        """A set's first records, in batches that halve while the server finds them too large."""
        records: list[RetrievedRecord] = []
        while len(records) < count:
            size = min(self._batch_size, count - len(records))
            await self._wait_for_rate_limit()
            try:
                batch = await self.session.present(name, len(records) + 1, size, form or self.form)
            except DiagnosticError as refusal:
                if size == 1 or refusal.diagnostic.code not in _TOO_MANY:
                    raise
                self._batch_size = size // 2
                continue
            if not batch:
                raise DiagnosticError(Condition.SYSTEM_ERROR_IN_PRESENTING_RECORDS, "none was sent")
            for record in batch:
                if isinstance(record, Diagnostic):
                    raise DiagnosticError.from_diagnostic(record)
                records.append(record)
        return records

    async def _search(self, query: Query, name: str) -> int:
        await self._wait_for_rate_limit()
        found = await self.session.search(self.address.databases, query, name)
        self._answered_query = self._answered_query or query
        return found.count

    async def _with_retry(self, attempt: Callable[[], Awaitable[T]]) -> T:
        """Retry once after a lost connection or a temporary diagnostic.

        A second failure is blamed on the request only if the server still answers another.
        """
        for pause in (0, RETRY_SECONDS):
            await asyncio.sleep(pause)
            await self._reconnect_if_broken()
            try:
                return await attempt()
            except DiagnosticError as refusal:
                if (
                    not isinstance(refusal, ConnectionFailedError)
                    and refusal.diagnostic.code not in _TEMPORARY
                ):
                    raise
                failure = refusal
        if not await self._still_answers():
            raise UntestableError(f"{self} is not answering: {failure.diagnostic}")
        raise failure

    async def _still_answers(self) -> bool:
        await self._reconnect_if_broken()
        with suppress(DiagnosticError):
            if self._answered_query:
                await self._search(self._answered_query, "default")
                return True
        return False

    async def _reconnect_if_broken(self) -> None:
        if self.session.broken:
            self.session.close()
            await self._connect()

    async def _connect(self) -> None:
        host, port, tls = self.address.host, self.address.port, self.address.tls
        await self._wait_for_rate_limit()
        try:
            self.session = await RemoteSession.connect(
                host, port, self.proposal, tls=tls, timeout=self.timeout
            )
        except ConnectionFailedError as failure:
            raise UntestableError(str(failure)) from None
        except DiagnosticError as refusal:
            raise UntestableError(f"{self} refused the login: {refusal}") from None

    async def _wait_for_rate_limit(self) -> None:
        await asyncio.sleep(max(0, self._next_request_time - time.monotonic()))
        self._next_request_time = time.monotonic() + (1 / self.rate if self.rate else 0)
        self.requests += 1
        self.on_request(1)
