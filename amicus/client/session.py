"""The blocking session behind a `Connection`: its index names, its result sets and its requests.

Every session's I/O runs on one event loop in a background thread, so callers block in the ordinary
way, even from inside another event loop.
"""

import asyncio
import os
import threading
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from functools import cached_property, partial
from typing import Any, TypeVar
from weakref import finalize

from amicus.client import operations, queries
from amicus.client.errors import ConnectionFailed, Diagnostic, LimitExceeded, Unsupported, error_for
from amicus.client.link import ApmCaller, ServerLink
from amicus.client.queries import ScanTerm, Sort
from amicus.client.results import MAX_BATCH, ClientResultSets, Results
from common.model.diagnostics import Condition, DiagnosticError
from common.model.oids import Syntax
from common.model.query import Query, SortKey, set_names
from common.model.retrieval import (
    IndexDescription,
    RecordForm,
    RecordOrDiagnostic,
    ServerDescription,
)
from common.protocols.apm import ApmReply, ApmRequest, RestoreSetOp
from common.query.ccl import CclIndexTable, bundled_indexes
from common.query.ccl.parser import DEFAULT_DISTANCE
from common.runtime.settings.targets import syntax_oid

T = TypeVar("T")

_loops_lock = threading.Lock()
_loops: dict[int, asyncio.AbstractEventLoop] = {}  # by process id: threads do not survive a fork


def run_blocking(coroutine: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine on the background loop, and wait for its result. Ctrl-C cancels it.

    A `DiagnosticError` is raised as the matching `amicus.Error`.
    """
    future = asyncio.run_coroutine_threadsafe(coroutine, _background_loop())
    try:
        return future.result()
    except DiagnosticError as error:
        raise error_for(error) from None
    finally:
        future.cancel()
        del future  # or its exception would keep the callers' frames in a reference cycle


def _background_loop() -> asyncio.AbstractEventLoop:
    if (pid := os.getpid()) not in _loops:
        with _loops_lock:
            if pid not in _loops:
                _loops[pid] = loop = asyncio.new_event_loop()
                threading.Thread(target=loop.run_forever, name="amicus", daemon=True).start()
    return _loops[pid]


class BlockingSession:
    """The state and operations of one connection, for `Connection`, `Results` and the shell.

    Hold `lock` from parsing a query until its result set is made. A session that is garbage
    collected closes its link.
    """

    def __init__(self, link: ServerLink) -> None:
        self.link = link
        self.lock = threading.RLock()
        self.distance = DEFAULT_DISTANCE  # for CCL's `near` and `within`
        self._sets = ClientResultSets(link.single_set)
        self._batch_size = MAX_BATCH
        self._loop = _background_loop()
        self._finalizer = finalize(self, _schedule_close, link, self._loop)
        self._finalizer.atexit = False

    def close(self) -> None:
        if self._finalizer.detach() and self._loop is _background_loop():
            run_blocking(self.link.close())

    def run(self, operation: Callable[[], Awaitable[T]]) -> T:
        """Run an operation on the link. Raises `ConnectionFailed` after a close or a fork."""
        if not self._finalizer.alive:
            raise ConnectionFailed("the connection is closed")
        if self._loop is not _background_loop():
            raise ConnectionFailed("the connection belongs to the process that made it")

        async def guarded() -> T:
            try:
                return await operation()
            except RecursionError:
                code = Condition.TOO_MANY_BOOLEAN_OPERATORS
                raise DiagnosticError(code, "nested too deeply") from None

        return run_blocking(guarded())

    def call_apm(self, request: ApmRequest) -> ApmReply:
        """Send an APM request. Raises `Unsupported` on a plain Z39.50 link."""
        return self.run(partial(self._require_apm(), request))

    def describe(self) -> ServerDescription | None:
        """The server's databases and indexes, or None if it will not say."""
        if self.link.single_set:  # an Explain search would replace the only result set
            return None
        try:
            return self.run(self.link.session.describe)
        except Diagnostic:
            return None

    @cached_property
    def standard_indexes(self) -> CclIndexTable:
        """The bundled CCL names and the profile's, which cost no request."""
        return self._index_table(())

    @cached_property
    def all_indexes(self) -> CclIndexTable:
        """Those and an AMICUS catalogue's own names, which take several requests to learn."""
        description = self.describe() if self.link.is_amicus else None
        return self._index_table(description.indexes if description else ())

    def indexes_for(self, language: str, text: str, *, scan: bool = False) -> CclIndexTable:
        """The standard names, unless the query may use one of the catalogue's own."""
        standard = self.standard_indexes
        if language == "ccl" and queries.may_name_catalogue_index(text, standard, scan=scan):
            return self.all_indexes
        return standard

    def parse(self, language: str, text: str) -> tuple[Query, tuple[SortKey, ...]]:
        """Parse a query with this session's index names and result sets."""
        table = self.indexes_for(language, text)
        names = {number: results._set_name for number, results in self._sets.live().items()}
        return queries.parse_search(language, text, table, names, self.distance)

    def search(
        self, query: Query, text: str, databases: tuple[str, ...], keys: Sequence[SortKey]
    ) -> Results:
        """Run a parsed query. `text` becomes `Results.query`."""

        async def search_into(name: str) -> int:
            return (await self.link.session.search(databases, query, name, sort=keys)).count

        operands = set_names(query)
        results = self._create_set(search_into, text, databases, operands)
        results._tree = None if operands else query
        return results

    def search_term(self, entry: ScanTerm, keys: Sequence[SortKey]) -> Results:
        """Find the records of a scanned term."""
        term = entry._query

        async def search_into(name: str) -> int:
            nonlocal term
            term, size = await operations.search_term(self.link.session, entry, name, keys)
            return size

        results = self._create_set(search_into, "", entry._databases)
        results.query = queries.format_term(term, self.standard_indexes)
        results._tree = term
        return results

    def restore(self, saved_name: str, databases: tuple[str, ...]) -> Results:
        """Make a result set from one that APM has saved."""
        call_apm = self._require_apm()

        async def restore_into(name: str) -> int:
            return (await call_apm(RestoreSetOp(saved_name, name))).hits

        return self._create_set(restore_into, saved_name, databases)

    def sort(self, results: Results, sort: Sort) -> Results:
        if not (keys := queries.parse_sort_keys(sort, self.standard_indexes)):
            raise ValueError("name at least one key to sort by")
        with self.lock:
            source = operations.SortSource(self.name_of(results), results.databases, results._tree)
            if not results:  # some servers refuse to sort an empty set
                return results
            ordered = self._create_set(
                lambda name: operations.sort(self.link, source, name, keys, self._record_form),
                results.query,
                results.databases,
            )
            ordered._tree = results._tree
            return ordered

    def present(self, results: Results, first: int, count: int) -> Sequence[RecordOrDiagnostic]:
        """Fetch 1 to `count` records, halving the batch for as long as the server refuses it."""
        with self.lock:
            name = self.name_of(results)
            fetch = partial(operations.fetch, self.link, self._record_form, name, first + 1)
            while True:
                size = min(count, self._batch_size)
                try:
                    return self.run(partial(fetch, size))
                except LimitExceeded:
                    if size == 1:
                        raise
                    self._batch_size = size // 2

    @property
    def charset(self) -> str | None:
        return self.link.profile.charset

    def name_of(self, results: Results) -> str:
        """The set's name on the server. Raises if it is another session's, or has been replaced."""
        if results._connection is not self:
            raise ValueError("those results are from another connection")
        if not self._sets.is_live(results):
            cause = "this server keeps only the latest"
            raise Diagnostic(Condition.RESULT_SET_NO_LONGER_EXISTS, cause)
        return results._set_name

    def _require_apm(self) -> ApmCaller:
        if self.link.call_apm is None:
            cause = "this needs an AMICUS server, reached as apm:HOST:PORT"
            raise Unsupported(Condition.EXTENDED_SERVICE_TYPE_NOT_SUPPORTED, cause)
        return self.link.call_apm

    def _index_table(self, catalogue_indexes: Sequence[IndexDescription]) -> CclIndexTable:
        table, profile = bundled_indexes(), self.link.profile
        if self.link.is_amicus:
            table = table.with_catalogue(catalogue_indexes)
        return table.with_profile(profile.indexes, exclusive=profile.only_these_indexes)

    @cached_property
    def _record_form(self) -> RecordForm:
        profile = self.link.profile
        # With no syntax named, AMICUS sends each record in its own flavour.
        default = None if self.link.is_amicus else Syntax.MARC21.value
        syntax = syntax_oid(profile.syntax) if profile.syntax else default
        element_set = profile.element_set or ("marcxml" if syntax == Syntax.XML else "F")
        return RecordForm(syntax, element_set)

    def _create_set(
        self,
        fill: Callable[[str], Awaitable[int]],
        query: str,
        databases: tuple[str, ...],
        operands: Sequence[str] = (),
    ) -> Results:
        """Call `fill` with a free set name, releasing old sets while the server has too many.

        `fill` returns the set's size. `operands` names the sets that it reads.
        """
        sets = self._sets
        # These references keep `make_room` from releasing an operand.
        _pinned = [results for results in sets.live().values() if results._set_name in operands]
        while True:
            name = sets.allocate_name()
            try:
                size = self.run(partial(fill, name))
                break
            except BaseException as error:
                sets.release_name(name)
                if not (_is_too_many_sets(error) and sets.make_room()):
                    raise
        results = Results(self, name, size, sets.next_number(), query, databases)
        sets.add(results, name)
        return results


def _is_too_many_sets(error: BaseException) -> bool:
    return isinstance(error, Diagnostic) and error.code == Condition.TOO_MANY_RESULT_SETS


def _schedule_close(link: ServerLink, loop: asyncio.AbstractEventLoop) -> None:
    if loop is _background_loop():
        asyncio.run_coroutine_threadsafe(link.close(), loop)
