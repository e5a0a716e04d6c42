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
RECORDS_AT_ONCE = 50
RETRY_SECONDS = 0.5
_TOO_MANY = (Condition.TOO_MANY_RECORDS_RETRIEVED, Condition.RESOURCES_EXHAUSTED)
_PASSING = (
    Condition.TEMPORARY_SYSTEM_ERROR,
    Condition.SYSTEM_OUT_OF_RESOURCES,
    Condition.SYSTEM_TEMPORARILY_UNAVAILABLE,
)


class UntestableError(UserError):
    """The cause may quote the server, so it is made safe to print."""

    def __init__(self, cause: str) -> None:
        super().__init__(printable(cause))


class FetchedHits(NamedTuple):
    total: int
    records: Sequence[RetrievedRecord]


@dataclass
class TargetUnderTest:
    """A request that is turned down raises `DiagnosticError`; a server that is gone, `UntestableError`."""

    address: ServerAddress
    proposal: Proposal
    rate: float = 0  # requests a second; 0 is no limit
    timeout: float = 30
    on_request: Callable[[int], None] = lambda _count: None

    def __post_init__(self) -> None:
        self.requests = 0
        self.form = MARC21  # of the records that `find` fetches
        self._at_once = RECORDS_AT_ONCE
        self._next_turn = 0.0
        self._answerable: Query | None = None  # a search that the server has answered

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
        return await self._surely(lambda: self._search(query, name))

    async def find(
        self, query: Query, most: int, form: RecordForm | None = None, all_or_none: bool = False
    ) -> FetchedHits:
        """With the first `most` records."""

        async def attempt() -> FetchedHits:
            count = await self._search(query, "default")
            wanted = 0 if all_or_none and count > most else min(count, most)
            return FetchedHits(count, await self.fetch("default", wanted, form))

        return await self._surely(attempt)

    async def scan(self, start: Term, count: int) -> ScanResult:
        async def attempt() -> ScanResult:
            await self._turn()
            return await self.session.scan(self.address.databases, start, count)

        return await self._surely(attempt)

    async def fetch(
        self, name: str, count: int, form: RecordForm | None = None
    ) -> list[RetrievedRecord]:
        records: list[RetrievedRecord] = []
        while len(records) < count:
            wanted = min(self._at_once, count - len(records))
            await self._turn()
            try:
                batch = await self.session.present(
                    name, len(records) + 1, wanted, form or self.form
                )
            except DiagnosticError as refusal:
                if wanted == 1 or refusal.diagnostic.code not in _TOO_MANY:
                    raise
                self._at_once = wanted // 2
                continue
            if not batch:
                raise DiagnosticError(Condition.SYSTEM_ERROR_IN_PRESENTING_RECORDS, "none was sent")
            for record in batch:
                if isinstance(record, Diagnostic):
                    raise DiagnosticError.from_diagnostic(record)
                records.append(record)
        return records

    async def _search(self, query: Query, name: str) -> int:
        await self._turn()
        found = await self.session.search(self.address.databases, query, name)
        self._answerable = self._answerable or query
        return found.count

    async def _surely(self, attempt: Callable[[], Awaitable[T]]) -> T:
        """A mishap is held against a request only if it recurs, while another is still answered."""
        for pause in (0, RETRY_SECONDS):
            await asyncio.sleep(pause)
            await self._stay_connected()
            try:
                return await attempt()
            except DiagnosticError as refusal:
                if (
                    not isinstance(refusal, ConnectionFailedError)
                    and refusal.diagnostic.code not in _PASSING
                ):
                    raise
                mishap = refusal
        if not await self._still_answers():
            raise UntestableError(f"{self} is not answering: {mishap.diagnostic}")
        raise mishap

    async def _still_answers(self) -> bool:
        await self._stay_connected()
        with suppress(DiagnosticError):
            if self._answerable:
                await self._search(self._answerable, "default")
                return True
        return False

    async def _stay_connected(self) -> None:
        if self.session.broken:
            self.session.close()
            await self._connect()

    async def _connect(self) -> None:
        host, port, tls = self.address.host, self.address.port, self.address.tls
        await self._turn()
        try:
            self.session = await RemoteSession.connect(
                host, port, self.proposal, tls=tls, timeout=self.timeout
            )
        except ConnectionFailedError as failure:
            raise UntestableError(str(failure)) from None
        except DiagnosticError as refusal:
            raise UntestableError(f"{self} refused the login: {refusal}") from None

    async def _turn(self) -> None:
        await asyncio.sleep(max(0, self._next_turn - time.monotonic()))
        self._next_turn = time.monotonic() + (1 / self.rate if self.rate else 0)
        self.requests += 1
        self.on_request(1)
