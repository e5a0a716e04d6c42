"""One connection to a server, and the result sets that are on it.

Sets have names of the proxy's own there, so nothing that a client says can reach another's set.
"""

import time
from collections.abc import Collection, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field

from common.model.diagnostics import Condition, DiagnosticError
from common.model.query import Term, rename_sets
from common.model.retrieval import (
    Piggyback,
    RecordForm,
    RecordOrDiagnostic,
    ScanResult,
    SearchResult,
)
from common.protocols.z3950.client import RemoteSession
from common.protocols.z3950.vocabulary import Option
from common.runtime.settings.proxy import ProxyTarget
from services.proxy.log import LogFields, ProxyLog
from services.proxy.results import ProxyResult, SearchRecipe, SortRecipe, hashes

_GONE = (Condition.RESULT_SET_DOES_NOT_EXIST, Condition.RESULT_SET_NO_LONGER_EXISTS)
_ONLY_SET = "default"


@dataclass(frozen=True)
class UpstreamCredentials:
    user: str | None = None
    password: str | None = field(default=None, repr=False)
    group: str | None = None


class SetLostError(DiagnosticError):
    """A result cannot be had again as it was."""

    def __init__(self, cause: str) -> None:
        super().__init__(Condition.RESULT_SET_NO_LONGER_EXISTS, f"{cause}; search again")


class UpstreamConnection:
    def __init__(self, remote: RemoteSession, settings: ProxyTarget, journal: ProxyLog) -> None:
        self.remote = remote
        self.sets: dict[ProxyResult, str] = {}  # the most recently used last
        self._settings = settings
        self._journal = journal
        self._opened = time.monotonic()
        self._names: list[str] = []
        self._room = settings.connection_sets
        self._has_names = Option.NAMED_RESULT_SETS in remote.accepted.options

    def why_retire(self) -> str | None:
        exchange, settings = self.remote.exchange, self._settings
        if exchange.broken:
            return "lost"
        if exchange.busy:  # the next client would wait for an answer that nobody wants
            return "abandoned"
        if exchange.has_unread:
            return "unasked"  # the next client would take these bytes for its answer
        if time.monotonic() - self._opened >= settings.connection_seconds:
            return "age"
        if exchange.requests > settings.connection_requests:  # the first was Init
            return "requests"
        is_new = exchange.requests == 1
        if (
            not is_new
            and exchange.bytes_sent + exchange.bytes_received >= settings.connection_bytes
        ):
            return "bytes"
        return None

    async def make(self, result: ProxyResult, piggyback: Piggyback | None = None) -> SearchResult:
        try:
            return await self._make(result, result.ancestors, piggyback)
        except DiagnosticError as refusal:
            code = refusal.diagnostic.code
            if code == Condition.TOO_MANY_RESULT_SETS and len(self._names) > 1:
                self._names = list(self.sets.values()) or self._names[:1]
                self._room = len(self._names)
            elif code in _GONE and result.sources and not isinstance(refusal, SetLostError):
                self._forget(result.ancestors)
            else:
                raise
        return await self._make(result, result.ancestors, piggyback)

    async def present(
        self, result: ProxyResult, start: int, count: int, form: RecordForm
    ) -> Sequence[RecordOrDiagnostic]:
        if result in self.sets:
            try:
                return await self._present(self._touch(result), start, count, form)
            except DiagnosticError as refusal:
                if refusal.diagnostic.code not in _GONE:
                    raise
                self._forget([result])  # a server may drop a set whenever it likes
        await self.make(result)
        return await self._present(self.sets[result], start, count, form)

    async def scan(
        self, databases: Sequence[str], start: Term, count: int, position: int, step: int
    ) -> ScanResult:
        with self._logged("scan", databases=databases, query=start, count=count):
            return await self.remote.scan(databases, start, count, position, step)

    async def delete(self, results: Collection[ProxyResult]) -> None:
        names = [self.sets[result] for result in results if result in self.sets]
        self._forget(results)
        if names and Option.DELETE in self.remote.accepted.options:
            with self._logged("delete", sets=names):
                await self.remote.delete(names)

    async def _make(
        self,
        result: ProxyResult,
        needed: Collection[ProxyResult],
        piggyback: Piggyback | None = None,
    ) -> SearchResult:
        if not self._has_names and len(set(result.sources)) > 1:
            raise DiagnosticError(
                Condition.RESULT_SET_NAMING_NOT_SUPPORTED, "the server keeps one set"
            )
        # Sorting uses its source up, so a set is made before any that it is built on.
        for source in sorted(result.sources, key=lambda each: -len(each.ancestors)):
            if source not in self.sets:
                await self._make(source, needed)
        inputs = [self._touch(source) for source in result.sources]
        if isinstance(result.recipe, SearchRecipe):
            name = self._vacancy(needed)
            found = await self._search(result.recipe, inputs, name, piggyback)
        else:
            # In place if possible, since many servers can sort in no other way.
            name = self.sets.pop(result.sources[0]) if len(inputs) == 1 else self._vacancy(needed)
            found = await self._sort(result.recipe, inputs, name)
        if result.is_made and not await self._is_same(result, name, found.count):
            raise SetLostError("the server's records have changed")
        result.is_made, result.size, self.sets[result] = True, found.count, name
        return found

    async def _is_same(self, result: ProxyResult, name: str, size: int) -> bool:
        if size != result.size:
            return False
        for start, form, seen in result.evidence():
            records = await self._present(name, start, len(seen), form)
            if hashes(records) != seen:
                return False
        return True

    def _vacancy(self, needed: Collection[ProxyResult]) -> str:
        """A name to make a set under: a free one, a new one, or the one that is least missed."""
        if not self._has_names:
            self.sets.clear()
            return _ONLY_SET
        taken = set(self.sets.values())
        if free := next((name for name in self._names if name not in taken), None):
            return free
        spare = [result for result in self.sets if result not in needed]
        if spare and len(self._names) >= self._room:
            victim = min(spare, key=lambda result: result.claims > 0)
            name = self.sets[victim]
            # Some servers evaluate lazily, and a set of theirs does not outlive its operands.
            self._forget([each for each in spare if each is victim or victim in each.ancestors])
            return name
        self._names.append(f"p{max((int(name[1:]) for name in self._names), default=0) + 1}")
        return self._names[-1]

    def _touch(self, result: ProxyResult) -> str:
        name = self.sets[result] = self.sets.pop(result)
        return name

    def _forget(self, results: Collection[ProxyResult]) -> None:
        for result in results:
            self.sets.pop(result, None)

    async def _search(
        self, recipe: SearchRecipe, inputs: list[str], name: str, piggyback: Piggyback | None
    ) -> SearchResult:
        query = rename_sets(recipe.query, dict(zip(recipe.operands, inputs, strict=True)))
        with self._logged("search", databases=recipe.databases, query=query, set=name):
            return await self.remote.search(
                recipe.databases, query, name, sort=recipe.sort, piggyback=piggyback
            )

    async def _sort(self, recipe: SortRecipe, inputs: list[str], name: str) -> SearchResult:
        with self._logged("sort", sets=inputs, set=name):
            return SearchResult(await self.remote.sort(inputs, name, recipe.keys))

    async def _present(
        self, name: str, start: int, count: int, form: RecordForm
    ) -> Sequence[RecordOrDiagnostic]:
        with self._logged("present", set=name, start=start, count=count, syntax=form.syntax):
            return await self.remote.present(name, start, count, form)

    def _logged(self, operation: str, **fields: object) -> AbstractContextManager[LogFields]:
        entry = {"server": self.remote.exchange.address, "operation": operation, **fields}
        return self._journal.timing("proxy_sent", entry, detail=True)
