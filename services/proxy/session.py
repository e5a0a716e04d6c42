"""One client of the proxy. It owns names for results, and no connection."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass

from common.model.diagnostics import Condition, DiagnosticError
from common.model.query import Query, SetName, SortKey, Term, leaves
from common.model.retrieval import (
    Piggyback,
    RecordForm,
    RecordOrDiagnostic,
    RetrievedRecord,
    ScanResult,
    SearchResult,
    ServerDescription,
    UpdateAction,
    UpdateResult,
)
from common.model.session import ClientIdentity, Session
from common.runtime.settings.sections import LimitSettings
from services.proxy.connection import SetLostError, UpstreamCredentials
from services.proxy.log import LogFields, ProxyLog
from services.proxy.rate_limits import RateLimiter
from services.proxy.results import ProxyResult, SearchRecipe, SortRecipe
from services.proxy.routes import RoutingTable
from services.proxy.upstream import Upstream

CONVERSIONS_PER_TURN = 25  # then other clients have their turn


@dataclass
class ProxyContext:
    """What all sessions use. A reload changes it under them."""

    routes: RoutingTable
    limits: LimitSettings
    allowances: RateLimiter
    journal: ProxyLog


class ProxySession(Session):
    def __init__(self, shared: ProxyContext, client: ClientIdentity) -> None:
        self._shared = shared
        self._client = client
        self._sets: dict[str, tuple[Upstream, ProxyResult]] = {}

    async def sign_in(self) -> None:
        """With one target it is clear whose password this is, so Init can refuse a wrong one."""
        upstreams = list(self._shared.routes.upstreams.values())
        if len(upstreams) == 1 and self._client.user is not None:
            pool, credentials = upstreams[0].pool, self._credentials(upstreams[0])
            if upstreams[0].settings.pass_credentials and not pool.knows(credentials):
                async with self._request("init", target=upstreams[0].name):
                    await pool.run(credentials, lambda _connection: asyncio.sleep(0))

    async def search(
        self,
        databases: Sequence[str],
        query: Query,
        name: str,
        *,
        replace: bool = True,
        sort: Sequence[SortKey] = (),
        piggyback: Piggyback | None = None,
    ) -> SearchResult:
        if not replace and name in self._sets:
            raise DiagnosticError(Condition.RESULT_SET_EXISTS_AND_REPLACE_IS_OFF, name)
        try:
            async with self._request("search", databases=databases, query=query) as entry:
                self._check_room(name)
                upstream, theirs = self._shared.routes.route(databases)
                operands = self._check_query(upstream, query)
                recipe = SearchRecipe(theirs, query, tuple(sort), operands)
                credentials = self._credentials(upstream)
                result = upstream.recent(credentials, recipe)
                entry.update(target=upstream.name, reused=result is not None)
                arrived: tuple[RecordForm | None, Sequence[RecordOrDiagnostic]] = None, ()
                if result is None:
                    result = ProxyResult(recipe, self._results(upstream, operands))
                    asked = self._to_ask(upstream, piggyback)
                    arrived = await upstream.make(credentials, result, asked)
                self._name(name, upstream, result)
                entry["hits"] = result.size
                count, form = piggyback.records_for(result.size) if piggyback else (0, None)
                if not count or form is None:
                    return SearchResult(result.size)
                try:
                    records = await self._records(upstream, result, 1, count, form, entry, arrived)
                except DiagnosticError as refusal:
                    entry["diagnostic"] = refusal.diagnostic.code
                    return SearchResult(result.size, (), refusal.diagnostic)
                return SearchResult(result.size, tuple(records))
        except BaseException:
            self._forget(name)  # or a Present would get the records of the search before
            raise

    async def present(
        self, name: str, start: int, count: int, form: RecordForm
    ) -> Sequence[RecordOrDiagnostic]:
        async with self._request("present", start=start) as entry:
            upstream, result = self._set(name)
            entry["target"] = upstream.name
            if not 1 <= start <= result.size:
                raise DiagnosticError(Condition.PRESENT_REQUEST_OUT_OF_RANGE, start)
            count = min(count, result.size - start + 1)
            return await self._records(upstream, result, start, count, form, entry)

    async def scan(
        self, databases: Sequence[str], start: Term, count: int, position: int = 1, step: int = 0
    ) -> ScanResult:
        async with self._request("scan", databases=databases, query=start) as entry:
            upstream, theirs = self._shared.routes.route(databases)
            self._check_query(upstream, start)
            if count > (limit := self._shared.limits.scan_terms):
                raise DiagnosticError(Condition.TOO_MANY_TERMS_REQUESTED_FOR_SCAN, limit)
            scanned = await upstream.pool.run(
                self._credentials(upstream),
                lambda connection: connection.scan(theirs, start, count, position, step),
            )
            size = sum(len(each.term.encode(errors="replace")) for each in scanned.entries)
            self._shared.allowances.spend(self._client.address, "bytes", size)
            entry.update(target=upstream.name, terms=len(scanned.entries))
            return scanned

    async def sort(self, names: Sequence[str], into: str, keys: Sequence[SortKey]) -> int:
        async with self._request("sort") as entry:
            self._check_room(into)
            upstream = self._set(names[0])[0]
            sources = list(dict.fromkeys(self._results(upstream, names)))
            result = ProxyResult(SortRecipe(tuple(keys)), sources)
            await upstream.make(self._credentials(upstream), result)
            self._name(into, upstream, result)
            entry.update(target=upstream.name, hits=result.size)
            return result.size

    async def delete(self, names: Sequence[str] | None) -> Sequence[bool]:
        async with self._request("delete"):
            forgotten = [self._forget(it) for it in (list(self._sets) if names is None else names)]
            unwanted: dict[Upstream, list[ProxyResult]] = {}
            for upstream, result in filter(None, forgotten):
                if not result.claims:
                    unwanted.setdefault(upstream, []).append(result)
            for upstream, results in unwanted.items():
                await upstream.pool.discard(self._credentials(upstream), results)
            return [each is not None for each in forgotten]

    async def update(
        self, database: str, action: UpdateAction, record: bytes, control_number: str | None = None
    ) -> UpdateResult:
        raise DiagnosticError(Condition.EXTENDED_SERVICE_NOT_AUTHORISED, "the proxy only reads")

    async def describe(self) -> ServerDescription:
        async with self._request("explain"):
            return self._shared.routes.describe()

    def close(self) -> None:
        for name in list(self._sets):
            self._forget(name)

    @asynccontextmanager
    async def _request(self, operation: str, **fields: object) -> AsyncIterator[LogFields]:
        """Counted, timed and logged."""
        shared, client = self._shared, self._client
        entry = {"client": client.address, "user": client.user, "operation": operation, **fields}
        with shared.journal.timing("proxy_request", entry):
            shared.allowances.admit(client.address)
            try:
                async with asyncio.timeout(seconds := shared.limits.search_seconds):
                    yield entry
            except TimeoutError:
                raise DiagnosticError(
                    Condition.RESOURCES_EXHAUSTED, f"no answer within {seconds:g} seconds"
                ) from None

    async def _records(
        self,
        upstream: Upstream,
        result: ProxyResult,
        start: int,
        count: int,
        form: RecordForm,
        entry: LogFields,
        arrived: tuple[RecordForm | None, Sequence[RecordOrDiagnostic]] = (None, ()),
    ) -> list[RecordOrDiagnostic]:
        """As many of these as the client's limits leave room for."""
        limits, allowances = self._shared.limits, self._shared.allowances
        address = self._client.address
        upstream.screen.check_form(form)
        if count > limits.records_per_present:
            raise DiagnosticError(Condition.TOO_MANY_RECORDS_RETRIEVED, limits.records_per_present)
        count = min(count, allowances.left(address, "records"))
        recipe = upstream.conversions.recipe(form)
        sent = arrived[1][:count] if arrived[0] == recipe.fetched else ()
        if not sent:
            credentials = self._credentials(upstream)
            sent = await upstream.records(credentials, result, start, count, recipe.fetched)
        records, size = list[RecordOrDiagnostic](), 0
        for each in sent:
            record = recipe.applied(each)
            length = len(record.data) if isinstance(record, RetrievedRecord) else 0
            try:  # one by one, since the client's other connections spend too
                allowances.take_record(address, length)
            except DiagnosticError:
                if records:
                    break
                raise
            records.append(record)
            if (size := size + length) >= limits.message_bytes:
                break
            if recipe.convert and not len(records) % CONVERSIONS_PER_TURN:
                await asyncio.sleep(0)
        entry.update(records=len(records), bytes=size)
        return records

    def _to_ask(self, upstream: Upstream, wanted: Piggyback | None) -> Piggyback | None:
        """The client's rules for records with a search, as the server is to hear them."""
        if wanted is None:
            return None
        forms = wanted.small_set_form, wanted.medium_set_form
        try:
            for form in forms:
                upstream.screen.check_form(form)
            left = self._shared.allowances.left(self._client.address, "records")
        except DiagnosticError:
            return None  # it fails the records, not the search
        most = min(left, self._shared.limits.records_per_present)
        return Piggyback(
            min(wanted.small_set_upper_bound, most),
            wanted.large_set_lower_bound,
            min(wanted.medium_set_present_number, most),
            *(upstream.conversions.recipe(form).fetched for form in forms),
        )

    def _check_query(self, upstream: Upstream, query: Query) -> tuple[str, ...]:
        """It gives the names of the sets in the query."""
        limits, names = self._shared.limits, dict[str, None]()
        for number, leaf in enumerate(leaves(query), 1):
            if number > limits.query_terms:
                raise DiagnosticError(Condition.TOO_MANY_BOOLEAN_OPERATORS, limits.query_terms - 1)
            if isinstance(leaf, SetName):
                names[leaf.name] = None
            elif len(leaf.text) > limits.term_characters:
                raise DiagnosticError(
                    Condition.TOO_MANY_CHARACTERS_IN_SEARCH, limits.term_characters
                )
            else:
                upstream.screen.check_term(leaf)
        return tuple(names)

    def _check_room(self, name: str) -> None:
        if name not in self._sets and len(self._sets) >= self._shared.limits.result_sets:
            raise DiagnosticError(Condition.TOO_MANY_RESULT_SETS, self._shared.limits.result_sets)

    def _credentials(self, upstream: Upstream) -> UpstreamCredentials:
        return upstream.credentials_for(self._client.user, self._client.password)

    def _set(self, name: str) -> tuple[Upstream, ProxyResult]:
        if name not in self._sets:
            raise DiagnosticError(Condition.RESULT_SET_DOES_NOT_EXIST, name)
        upstream, result = self._sets[name]
        if self._shared.routes.upstreams.get(upstream.name) is not upstream:
            raise SetLostError("the target's settings have changed")
        return upstream, result

    def _results(self, upstream: Upstream, names: Sequence[str]) -> list[ProxyResult]:
        sets = [self._set(name) for name in names]
        if any(owner is not upstream for owner, _ in sets):
            raise DiagnosticError(
                Condition.COMBINATION_OF_DATABASES_NOT_SUPPORTED,
                "the sets are on different targets",
            )
        return [result for _, result in sets]

    def _name(self, name: str, upstream: Upstream, result: ProxyResult) -> None:
        self._forget(name)
        self._sets[name] = upstream, result
        result.claim(+1)

    def _forget(self, name: str) -> tuple[Upstream, ProxyResult] | None:
        if named := self._sets.pop(name, None):
            named[1].claim(-1)
        return named
