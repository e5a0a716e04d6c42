"""The configured targets: what each may be asked, its results, and routing to it by database."""

import re
import time
from collections.abc import Iterable, Sequence
from typing import NamedTuple
from weakref import WeakValueDictionary

from common.marc.charsets.codecs import encode_text
from common.model.diagnostics import Condition, DiagnosticError
from common.model.oids import Syntax
from common.model.query import AttributeType, Term
from common.model.retrieval import (
    Database,
    IndexDescription,
    Piggyback,
    RecordForm,
    RecordOrDiagnostic,
    RecordType,
    RetrievedRecord,
    ServerDescription,
)
from common.query.cql.context_sets import INDEXES
from common.runtime.addresses import parse_address
from common.runtime.settings.proxy import ANY_DATABASE, AllowedValues, ProxyTarget, syntax_oids
from services.proxy.connection import UpstreamConnection, UpstreamCredentials
from services.proxy.conversion import RecordConverter
from services.proxy.pool import UpstreamPool
from services.proxy.results import ProxyResult, RecordCache, SearchRecipe

_DEFAULT_DIAGNOSTICS: dict[int, int] = {
    AttributeType.USE: Condition.UNSUPPORTED_USE_ATTRIBUTE,
    AttributeType.RELATION: Condition.UNSUPPORTED_RELATION_ATTRIBUTE,
    AttributeType.POSITION: Condition.UNSUPPORTED_POSITION_ATTRIBUTE,
    AttributeType.STRUCTURE: Condition.UNSUPPORTED_STRUCTURE_ATTRIBUTE,
    AttributeType.TRUNCATION: Condition.UNSUPPORTED_TRUNCATION_ATTRIBUTE,
    AttributeType.COMPLETENESS: Condition.UNSUPPORTED_COMPLETENESS_ATTRIBUTE,
}
_CHARACTER_REFERENCE = "&#x"  # how a character that the character set lacks is encoded
# A smaller Present would fail in the same way.
_UNRELATED_TO_RANGE = (Condition.DATABASE_UNAVAILABLE, Condition.RESULT_SET_NO_LONGER_EXISTS)
# A server behind us may itself be a gateway, which would take such a name for an address.
_LOOKS_LIKE_ADDRESS = re.compile(r"[:/@\\]|%[0-9a-f]{2}", re.I)


class QueryFilter:
    """The attributes, characters and syntaxes that a target may be sent.

    A `check_` method raises `DiagnosticError` for anything else.
    """

    def __init__(self, settings: ProxyTarget) -> None:
        self._allowed_values = {
            int(attribute_type): AllowedValues.parse(text)
            for attribute_type, text in settings.attributes.items()
        }
        self._syntaxes = {oid for name in settings.syntaxes for oid in syntax_oids(name)}
        self._diagnostics = settings.diagnostics
        self._charset = settings.query_charset

    def allows(self, attribute_type: int, value: int | str) -> bool:
        allowed = self._allowed_values.get(attribute_type)
        return allowed is None or allowed.allows(value)

    def check_term(self, term: Term) -> None:
        for attribute in term.attributes:
            if not self.allows(attribute_type := attribute.type, attribute.value):
                default = _DEFAULT_DIAGNOSTICS.get(
                    attribute_type, Condition.UNSUPPORTED_ATTRIBUTE_TYPE
                )
                code = self._diagnostics.get(str(int(attribute_type)), default)
                names_type = code == Condition.UNSUPPORTED_ATTRIBUTE_TYPE
                raise DiagnosticError(code, int(attribute_type) if names_type else attribute.value)
        if self._charset and not term.text.isascii():
            encoded = encode_text(term.text, self._charset)
            if encoded.count(_CHARACTER_REFERENCE.encode()) > term.text.count(_CHARACTER_REFERENCE):
                raise DiagnosticError(
                    Condition.MALFORMED_SEARCH_TERM, f"the server takes only {self._charset}"
                )

    def check_form(self, form: RecordForm) -> None:
        syntax = form.syntax or (Syntax.XML.value if form.schema else None)
        if self._syntaxes and syntax and syntax not in self._syntaxes:
            code = self._diagnostics.get("syntax", Condition.RECORD_SYNTAX_NOT_SUPPORTED)
            raise DiagnosticError(code, syntax)


class FirstRecords(NamedTuple):
    """The records that came with a search, if any did, and their form."""

    form: RecordForm | None = None
    records: Sequence[RecordOrDiagnostic] = ()


class Upstream:
    """One target as sessions use it. Results and records come from memory when they can."""

    def __init__(
        self,
        name: str,
        settings: ProxyTarget,
        pool: UpstreamPool,
        converter: RecordConverter,
        cache: RecordCache,
    ) -> None:
        self.name = name
        self.settings = settings
        self.pool = pool
        self.converter = converter
        self.query_filter = QueryFilter(settings)
        self._cache = cache
        self._recent_searches = WeakValueDictionary[
            tuple[UpstreamCredentials, SearchRecipe], ProxyResult
        ]()
        self._last_form = converter.marc_form  # what to prefetch in: the form last fetched

    def credentials_for(self, user: str | None, password: str | None) -> UpstreamCredentials:
        if user is None or not self.settings.pass_credentials:
            return self.pool.own_credentials
        return UpstreamCredentials(user, password)

    def find_reusable(
        self, credentials: UpstreamCredentials, recipe: SearchRecipe
    ) -> ProxyResult | None:
        """The result of the same search, if it is fresh and a server still has it."""
        result = None if recipe.operands else self._recent_searches.get((credentials, recipe))
        if result and time.monotonic() - result.created_at < self.settings.cache_seconds:
            return result if self.pool.has_result(credentials, result) else None
        return None

    async def build(
        self,
        credentials: UpstreamCredentials,
        result: ProxyResult,
        piggyback: Piggyback | None = None,
    ) -> FirstRecords:
        """Run a new result's search or sort on a server."""
        if piggyback is None and self._prefetch:
            piggyback = Piggyback.first(self._prefetch, self._last_form)
        built = await self.pool.run(
            credentials, lambda connection: connection.build(result, piggyback), result.sources
        )
        if isinstance(result.recipe, SearchRecipe) and not result.sources:
            self._recent_searches[credentials, result.recipe] = result
        if not (piggyback and built.records):
            return FirstRecords()
        form = piggyback.records_for(built.count)[1]
        self._remember(result, form, 1, built.records)
        return FirstRecords(form, built.records)

    async def fetch_records(
        self,
        credentials: UpstreamCredentials,
        result: ProxyResult,
        start: int,
        count: int,
        form: RecordForm,
    ) -> Sequence[RecordOrDiagnostic]:
        """The records of a range that lies within the result, from the cache or else a server."""
        cached = self._cache.get_run(result, form, start, count)
        start, count = start + len(cached), count - len(cached)
        if not count:
            return cached
        with_prefetch = min(max(count, self._prefetch), result.size - start + 1)

        async def fetch(connection: UpstreamConnection) -> Sequence[RecordOrDiagnostic]:
            try:
                return await connection.present(result, start, with_prefetch, form)
            except DiagnosticError as error:
                if with_prefetch == count or error.diagnostic.code in _UNRELATED_TO_RANGE:
                    raise
            return await connection.present(result, start, count, form)

        fetched = await self.pool.run(credentials, fetch, (result,))
        self._remember(result, form, start, fetched)
        return [*cached, *fetched[:count]]

    @property
    def _prefetch(self) -> int:
        has_cache = self.settings.cache_seconds and self._cache.max_bytes
        return self.settings.prefetch if has_cache else 0

    def _remember(
        self,
        result: ProxyResult,
        form: RecordForm,
        start: int,
        records: Sequence[RecordOrDiagnostic],
    ) -> None:
        result.remember(start, form, records)
        self._cache.put(result, form, start, records, self.settings.cache_seconds)
        if records and isinstance(records[0], RetrievedRecord):
            self._last_form = form


class ProxyRoute(NamedTuple):
    """A target, and the names that the client's databases have there."""

    upstream: Upstream
    databases: tuple[str, ...]


class RoutingTable:
    """Maps clients' database names to configured targets. A name is never taken as a host."""

    def __init__(self, upstreams: Iterable[Upstream] = ()) -> None:
        self.upstreams = {upstream.name: upstream for upstream in upstreams}
        self._routes: dict[str, ProxyRoute] = {}
        self._spellings: dict[str, str] = {}
        self._fallback: Upstream | None = None  # for names that no target lists
        for upstream in self.upstreams.values():
            settings = upstream.settings
            offered: dict[str, tuple[str, ...]] = {name: (name,) for name in settings.databases}
            offered[upstream.name] = parse_address(settings.addresses[0]).databases
            if offered.pop(ANY_DATABASE, None):
                self._fallback = upstream
            for name, databases in offered.items():
                self._routes[name.casefold()] = ProxyRoute(upstream, databases)
                self._spellings[name.casefold()] = name

    def find(self, name: str) -> ProxyRoute | None:
        """The route for one database name, or None if no target takes it."""
        if route := self._routes.get(name.casefold()):
            return route
        if self._fallback and not _LOOKS_LIKE_ADDRESS.search(name):
            return ProxyRoute(self._fallback, (name,))
        return None

    def route(self, names: Sequence[str]) -> ProxyRoute:
        """The route for databases searched together.

        Raises `DiagnosticError` unless they all exist, on one target.
        """
        chosen, databases = None, list[str]()
        for name in names:
            if (route := self.find(name)) is None:
                raise DiagnosticError(Condition.DATABASE_DOES_NOT_EXIST, name)
            if chosen not in (None, route.upstream):
                raise DiagnosticError(Condition.COMBINATION_OF_DATABASES_NOT_SUPPORTED, name)
            chosen = route.upstream
            databases += route.databases
        if chosen is None:
            raise DiagnosticError(Condition.DATABASE_DOES_NOT_EXIST, "none was named")
        return ProxyRoute(chosen, tuple(dict.fromkeys(databases)))

    def describe(self) -> ServerDescription:
        """The databases, and the indexes that are let through. Few servers can list their own."""
        record_type, indexes = RecordType.BIBLIOGRAPHIC, dict[int, IndexDescription]()
        for index in INDEXES:
            use = index.attributes.get(AttributeType.USE)
            if isinstance(use, int) and use not in indexes and self._allows_use(use):
                indexes[use] = IndexDescription(
                    index.name, index.name, record_type, (use,), {}, True, True, False
                )
        databases = tuple(Database(name, record_type, 0) for name in self._spellings.values())
        return ServerDescription(databases, tuple(indexes.values()))

    def _allows_use(self, use: int) -> bool:
        upstreams = self.upstreams.values()
        return any(upstream.query_filter.allows(AttributeType.USE, use) for upstream in upstreams)
