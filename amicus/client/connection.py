"""`connect` and `Connection`, the entry points of the Python API."""

import asyncio
import ssl
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache, cached_property, partial
from threading import RLock
from typing import Self, TypeVar
from weakref import finalize

from amicus.client import event_loop, operations, queries
from amicus.client.errors import (
    ConnectionFailed,
    Diagnostic,
    LimitExceeded,
    QuerySyntaxError,
    Unsupported,
)
from amicus.client.link import ServerLink, open_remote
from amicus.client.queries import ScanTerm, Sort
from amicus.client.results import BATCH, ClientResultSets, Results
from common.bus.accounts import MAX_LOGGED_SEARCHES, MAX_SAVED_QUERY_CHARACTERS
from common.model.diagnostics import Condition, DiagnosticError
from common.model.oids import Syntax
from common.model.query import Query, SortKey, set_names
from common.model.retrieval import (
    IndexDescription,
    RecordForm,
    RecordOrDiagnostic,
    ServerDescription,
)
from common.protocols import apm
from common.protocols.apm import (
    ApmReply,
    ApmRequest,
    LoggedSearch,
    RestoreSetOp,
    SavedQuery,
    SavedSet,
)
from common.query.ccl import CclIndexTable, bundled_indexes
from common.query.ccl.parser import DEFAULT_DISTANCE
from common.query.saved_query import to_saved_query
from common.runtime.addresses import parse_address
from common.runtime.settings.targets import TargetProfile, syntax_oid


class SavedWork(ABC):
    """Names ignore case. A `delete_` method says whether there was anything to delete."""

    _line: ServerLink
    _own_log: tuple[LoggedSearch, ...] = ()  # when the server keeps none for this connection

    @abstractmethod
    def _ask(self, request: ApmRequest) -> ApmReply: ...

    @abstractmethod
    def _standing_alone(self, query: str) -> str: ...

    @abstractmethod
    def _name_of(self, results: Results) -> str: ...

    def save_query(self, name: str, query: str) -> None:
        """Keep some CCL, which later queries can include as `@name`."""
        self._ask(apm.SaveQueryOp(name, self._standing_alone(query)))

    def saved_queries(self) -> Sequence[SavedQuery]:
        return self._ask(apm.SavedQueriesOp()).queries

    def delete_query(self, name: str) -> bool:
        return self._ask(apm.DeleteQueryOp(name)).existed

    def save_set(self, name: str, results: Results) -> None:
        """Keep these records, in this order, for `restore_set`."""
        self._ask(apm.SaveSetOp(name, self._name_of(results)))

    def saved_sets(self) -> Sequence[SavedSet]:
        return self._ask(apm.SavedSetsOp()).sets

    def delete_saved_set(self, name: str) -> bool:
        return self._ask(apm.DeleteSavedSetOp(name)).existed

    def search_log(self) -> Sequence[LoggedSearch]:
        """The last 25 searches, the latest first: the account's, or else this connection's."""
        return self._ask(apm.SearchLogOp()).searches if self._server_logs else self._own_log

    def delete_logged_search(self, id: int | None) -> bool:
        """None empties the log."""
        if self._server_logs:
            return self._ask(apm.DeleteLoggedSearchOp(id)).existed
        before = self._own_log
        self._own_log = tuple(each for each in before if id not in (None, each.id))
        return len(self._own_log) < len(before)

    def targets(self) -> dict[str, str]:
        """The servers that the gateway lets this account reach: their labels, by name."""
        return {each.name: each.label for each in self._ask(apm.TargetsOp()).targets}

    @property
    def _server_logs(self) -> bool:
        return self._line.ask is not None and not self._line.through_gateway

    def _log(self, results: Results) -> None:
        text, databases, hits = results.query, results.databases, len(results)
        if not self._server_logs:
            entry = LoggedSearch(results.number, text, databases, hits, datetime.now(UTC))
            self._own_log = (entry, *self._own_log)[:MAX_LOGGED_SEARCHES]
        elif len(text) <= MAX_SAVED_QUERY_CHARACTERS:
            self._ask(apm.LogSearchOp(text, databases, hits))


def needs_apm() -> Unsupported:
    cause = "this needs an AMICUS server, reached as apm:HOST:PORT"
    return Unsupported(Condition.EXTENDED_SERVICE_TYPE_NOT_SUPPORTED, cause)


T = TypeVar("T")


def connect(
    address: str,
    *,
    user: str | None = None,
    password: str | None = None,
    group: str | None = None,
    timeout: float = 30,
    tls: ssl.SSLContext | bool = False,
    syntax: str | None = None,
    element_set: str | None = None,
    charset: str | None = None,
    indexes: Mapping[str, str] | None = None,
) -> "Connection":
    """Connect to `host:port/Database`. `apm:` before an AMICUS host adds saved work and targets.

    `timeout` is in seconds, for each answer. `syntax` is "marc21", "canmarc", "unimarc", "marcxml"
    or an OID. `charset` is that of the server's terms and records, if it is not Unicode and its
    records do not tell. `indexes` gives its own attributes for CCL names: {"TW": "1=4 4=6"}.
    """
    if not timeout > 0:
        raise ValueError("timeout must be more than 0 seconds")
    target = TargetProfile(
        address,
        user=user or "",
        password=password or "",
        group=group or "",
        syntax=syntax,
        element_set=element_set or "",
        charset=charset,
        indexes=dict(indexes or {}),
        timeout_seconds=timeout,
    )
    parsed = parse_address(address)
    return Connection(event_loop.wait_for(open_remote(parsed.server, target, tls or parsed.tls)))


class Connection(SavedWork):
    """Made by `connect`. Threads may share one, and take turns. Its failures are all `Error`s."""

    def __init__(self, line: ServerLink) -> None:
        self._line = line
        self._databases = line.profile.databases
        self._sets = ClientResultSets(line.single_set)
        self._distance = DEFAULT_DISTANCE
        self._batch = BATCH
        self._turn = RLock()
        self._loop = event_loop.loop()
        self._abandon = finalize(self, _close_later, line, self._loop)
        self._abandon.atexit = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Connection to {self._line.profile.name}/{'+'.join(self._databases)}>"

    @property
    def databases(self) -> tuple[str, ...]:
        """Those that are searched. Set it to a name, or to several."""
        return self._databases

    @databases.setter
    def databases(self, names: str | Sequence[str]) -> None:
        if not names:
            raise ValueError("name at least one database")
        self._databases = (names,) if isinstance(names, str) else tuple(names)

    def search(
        self,
        query: str | ScanTerm | None = None,
        *,
        cql: str | None = None,
        pqf: str | None = None,
        sort: Sort = (),
    ) -> Results:
        """Search in CCL, or by keyword in CQL or PQF. `sort` is as for `Results.sort`."""
        with self._turn:
            keys = queries.parse_sort_keys(sort, self._usual_indexes)
            if isinstance(query, ScanTerm):
                results = self._search_term(query, keys)
            else:
                language, text = queries.select_query(query, cql, pqf)
                text = self._expanded(text) if language == "ccl" else text
                tree, own_keys = self._read(language, text)
                text = to_saved_query(language, text)
                results = self._find(tree, text, self._databases, keys or own_keys)
            with suppress(Diagnostic):  # the search stands, even if its entry in the log is lost
                self._log(results)
            return results

    def scan(
        self,
        start: str | ScanTerm | None = None,
        *,
        cql: str | None = None,
        pqf: str | None = None,
        count: int = 20,
        position: int = 1,
    ) -> list[ScanTerm]:
        """Up to `count` terms of an index, from a start such as "AU smith" or an earlier term.

        The start stands at `position`: 0 gives those after it, and `count + 1` those before it.
        """
        if isinstance(start, ScanTerm):
            starts, databases = [start._query], start._databases
        else:
            language, text = queries.select_query(start, cql, pqf)
            table = self._indexes_for(language, text, scan=True)
            starts, databases = queries.parse_scan_start(language, text, table), self._databases
        session = self._line.session
        return self._wait(lambda: operations.scan(session, databases, starts, count, position))

    def restore_set(self, name: str) -> Results:
        """The records that `save_set` kept."""
        with self._turn:
            if (ask := self._line.ask) is None:
                raise needs_apm()

            async def restore(set_name: str) -> int:
                return (await ask(RestoreSetOp(name, set_name))).hits

            saved = (it for it in self.saved_sets() if it.name.casefold() == name.casefold())
            return self._new_set(restore, name, next((it.databases for it in saved), ()))

    def close(self) -> None:
        if self._abandon.detach() and self._loop is event_loop.loop():
            event_loop.wait_for(self._line.close())

    @cached_property
    def _usual_indexes(self) -> CclIndexTable:
        return self._table(())

    @cached_property
    def _indexes(self) -> CclIndexTable:
        """With an AMICUS catalogue's own names, which it takes several requests to learn."""
        described = self._describe() if self._line.is_amicus else None
        return self._table(described.indexes if described else ())

    def _table(self, described: Sequence[IndexDescription]) -> CclIndexTable:
        table, profile = bundled_indexes(), self._line.profile
        table = table.with_catalogue(described) if self._line.is_amicus else table
        return table.with_profile(profile.indexes, alone=profile.only_these_indexes)

    def _indexes_for(self, language: str, text: str, *, scan: bool = False) -> CclIndexTable:
        usual = self._usual_indexes
        is_enough = language != "ccl" or not queries.may_name_catalogue_index(
            text, usual, scan=scan
        )
        return usual if is_enough else self._indexes

    @cached_property
    def _form(self) -> RecordForm:
        profile = self._line.profile
        usual = None if self._line.is_amicus else Syntax.MARC21.value
        syntax = syntax_oid(profile.syntax) if profile.syntax else usual
        element_set = profile.element_set or ("marcxml" if syntax == Syntax.XML else "F")
        return RecordForm(syntax, element_set)

    def _describe(self) -> ServerDescription | None:
        """None if the server will not say."""
        if self._sets.single:
            return None
        try:
            return self._wait(self._line.session.describe)
        except Diagnostic:
            return None

    def _read(self, language: str, text: str) -> tuple[Query, tuple[SortKey, ...]]:
        table = self._indexes_for(language, text)
        names = {number: each._set_name for number, each in self._sets.live().items()}
        return queries.parse_search(language, text, table, names, self._distance)

    def _expanded(self, text: str) -> str:
        if self._line.ask is None:
            return text
        saved = cache(lambda: {it.name.casefold(): it.text for it in self.saved_queries()})
        return queries.expand_saved_queries(text, saved)

    def _standing_alone(self, query: str) -> str:
        text = self._expanded(query)
        if set_names(self._read("ccl", text)[0]):
            raise QuerySyntaxError("a saved query cannot name a result set", text, 0)
        return to_saved_query("ccl", text)

    def _find(
        self, query: Query, text: str, databases: tuple[str, ...], keys: Sequence[SortKey]
    ) -> Results:
        async def find(name: str) -> int:
            return (await self._line.session.search(databases, query, name, sort=keys)).count

        operands = set_names(query)
        results = self._new_set(find, text, databases, operands)
        results._tree = None if operands else query
        return results

    def _search_term(self, entry: ScanTerm, keys: Sequence[SortKey]) -> Results:
        term = entry._query

        async def find(name: str) -> int:
            nonlocal term
            term, size = await operations.search_term(self._line.session, entry, name, keys)
            return size

        results = self._new_set(find, "", entry._databases)
        results.query = queries.format_term(term, self._usual_indexes)
        results._tree = term
        return results

    def _sort(self, results: Results, sort: Sort) -> Results:
        if not (keys := queries.parse_sort_keys(sort, self._usual_indexes)):
            raise ValueError("name at least one key to sort by")
        with self._turn:
            source = self._name_of(results)
            if not results:  # some servers refuse to sort nothing
                return results
            origin = operations.SortSource(source, results.databases, results._tree)
            ordered = self._new_set(
                lambda name: operations.sort(self._line, origin, name, keys, self._form),
                results.query,
                results.databases,
            )
            ordered._tree = results._tree
            return ordered

    def _new_set(
        self,
        make: Callable[[str], Awaitable[int]],
        query: str,
        databases: tuple[str, ...],
        operands: Sequence[str] = (),
    ) -> Results:
        sets = self._sets
        # Held to the end, so that making room cannot free them.
        _held = [each for each in sets.live().values() if each._set_name in operands]
        while True:
            name = sets.take_name()
            try:
                size = self._wait(partial(make, name))
                break
            except BaseException as error:
                sets.give_back(name)
                full = (
                    isinstance(error, Diagnostic) and error.code == Condition.TOO_MANY_RESULT_SETS
                )
                if not (full and sets.make_room()):
                    raise
        results = Results(self, name, size, sets.next_number(), query, databases)
        sets.add(results, name)
        return results

    def _name_of(self, results: Results) -> str:
        if results._connection is not self:
            raise ValueError("those results are from another connection")
        if not self._sets.holds(results):
            cause = "this server keeps only the latest"
            raise Diagnostic(Condition.RESULT_SET_NO_LONGER_EXISTS, cause)
        return results._set_name

    def _present(self, results: Results, first: int, count: int) -> Sequence[RecordOrDiagnostic]:
        """At least one record, counting from 0. A server that wants smaller batches gets them."""
        with self._turn:
            name = self._name_of(results)
            fetch = partial(operations.fetch, self._line, self._form, name, first + 1)
            while True:
                asked = min(count, self._batch)
                try:
                    return self._wait(partial(fetch, asked))
                except LimitExceeded:
                    if asked == 1:
                        raise
                    self._batch = asked // 2

    def _ask(self, request: ApmRequest) -> ApmReply:
        if (ask := self._line.ask) is None:
            raise needs_apm()
        return self._wait(lambda: ask(request))

    def _wait(self, begin: Callable[[], Awaitable[T]]) -> T:
        if not self._abandon.alive:
            raise ConnectionFailed("the connection is closed")
        if self._loop is not event_loop.loop():
            raise ConnectionFailed("the connection belongs to the process that made it")

        async def work() -> T:
            try:
                return await begin()
            except RecursionError:
                raise DiagnosticError(
                    Condition.TOO_MANY_BOOLEAN_OPERATORS, "nested too deeply"
                ) from None

        return event_loop.wait_for(work())


def _close_later(line: ServerLink, loop: asyncio.AbstractEventLoop) -> None:
    if loop is event_loop.loop():
        asyncio.run_coroutine_threadsafe(line.close(), loop)
