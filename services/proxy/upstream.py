"""One configured target: what it may be asked, and its results and records."""

import time
from collections.abc import Sequence
from weakref import WeakValueDictionary

from common.marc.charsets.codecs import encode_text
from common.model.diagnostics import Condition, DiagnosticError
from common.model.oids import Syntax
from common.model.query import AttributeType, Term
from common.model.retrieval import Piggyback, RecordForm, RecordOrDiagnostic, RetrievedRecord
from common.runtime.settings.proxy import AllowedValues, ProxyTarget, syntax_oids
from services.proxy.connection import UpstreamConnection, UpstreamCredentials
from services.proxy.conversion import RecordConverter
from services.proxy.pool import UpstreamPool
from services.proxy.results import ProxyResult, RecordCache, SearchRecipe

_USUAL: dict[int, int] = {
    AttributeType.USE: Condition.UNSUPPORTED_USE_ATTRIBUTE,
    AttributeType.RELATION: Condition.UNSUPPORTED_RELATION_ATTRIBUTE,
    AttributeType.POSITION: Condition.UNSUPPORTED_POSITION_ATTRIBUTE,
    AttributeType.STRUCTURE: Condition.UNSUPPORTED_STRUCTURE_ATTRIBUTE,
    AttributeType.TRUNCATION: Condition.UNSUPPORTED_TRUNCATION_ATTRIBUTE,
    AttributeType.COMPLETENESS: Condition.UNSUPPORTED_COMPLETENESS_ATTRIBUTE,
}
_REFERENCE = "&#x"  # how a character that a set lacks gets written


class QueryFilter:
    def __init__(self, settings: ProxyTarget) -> None:
        self._values = {
            int(kind): AllowedValues.parse(it) for kind, it in settings.attributes.items()
        }
        self._syntaxes = {oid for name in settings.syntaxes for oid in syntax_oids(name)}
        self._diagnostics = settings.diagnostics
        self._charset = settings.query_charset

    def allows(self, kind: int, value: int | str) -> bool:
        return kind not in self._values or self._values[kind].allows(value)

    def check_term(self, term: Term) -> None:
        for attribute in term.attributes:
            if not self.allows(kind := attribute.type, attribute.value):
                usual = _USUAL.get(kind, Condition.UNSUPPORTED_ATTRIBUTE_TYPE)
                code = self._diagnostics.get(str(int(kind)), usual)
                is_of_type = code == Condition.UNSUPPORTED_ATTRIBUTE_TYPE
                raise DiagnosticError(code, int(kind) if is_of_type else attribute.value)
        if self._charset and not term.text.isascii():
            sent = encode_text(term.text, self._charset)
            if sent.count(_REFERENCE.encode()) > term.text.count(_REFERENCE):
                raise DiagnosticError(
                    Condition.MALFORMED_SEARCH_TERM, f"the server takes only {self._charset}"
                )

    def check_form(self, form: RecordForm) -> None:
        syntax = form.syntax or (Syntax.XML.value if form.schema else None)
        if self._syntaxes and syntax and syntax not in self._syntaxes:
            code = self._diagnostics.get("syntax", Condition.RECORD_SYNTAX_NOT_SUPPORTED)
            raise DiagnosticError(code, syntax)


_NOT_THE_RANGE = (Condition.DATABASE_UNAVAILABLE, Condition.RESULT_SET_NO_LONGER_EXISTS)


class Upstream:
    def __init__(
        self,
        name: str,
        settings: ProxyTarget,
        pool: UpstreamPool,
        conversions: RecordConverter,
        cache: RecordCache,
    ) -> None:
        self.name = name
        self.settings = settings
        self.pool = pool
        self.conversions = conversions
        self.screen = QueryFilter(settings)
        self._cache = cache
        self._recent = WeakValueDictionary[tuple[UpstreamCredentials, SearchRecipe], ProxyResult]()
        self._likely_form = conversions.marc  # the latest that records came in

    def credentials_for(self, user: str | None, password: str | None) -> UpstreamCredentials:
        if user is None or not self.settings.pass_credentials:
            return self.pool.own
        return UpstreamCredentials(user, password)

    def recent(self, credentials: UpstreamCredentials, recipe: SearchRecipe) -> ProxyResult | None:
        """The result of the same search, if it is fresh and a server still has it."""
        result = None if recipe.operands else self._recent.get((credentials, recipe))
        if result and time.monotonic() - result.asked < self.settings.cache_seconds:
            return result if self.pool.holds(credentials, result) else None
        return None

    async def make(
        self,
        credentials: UpstreamCredentials,
        result: ProxyResult,
        piggyback: Piggyback | None = None,
    ) -> tuple[RecordForm | None, Sequence[RecordOrDiagnostic]]:
        """Search or sort. It gives any first records that came too, and their form."""
        if piggyback is None and self._ahead:
            piggyback = Piggyback.first(self._ahead, self._likely_form)
        found = await self.pool.run(
            credentials, lambda connection: connection.make(result, piggyback), result.sources
        )
        if isinstance(result.recipe, SearchRecipe) and not result.sources:
            self._recent[credentials, result.recipe] = result
        if not (piggyback and found.records):
            return None, ()
        form = piggyback.records_for(found.count)[1]
        self._keep(result, form, 1, found.records)
        return form, found.records

    async def records(
        self,
        credentials: UpstreamCredentials,
        result: ProxyResult,
        start: int,
        count: int,
        form: RecordForm,
    ) -> Sequence[RecordOrDiagnostic]:
        """Of a range that lies within the result."""
        cached = self._cache.run_from(result, form, start, count)
        start, count = start + len(cached), count - len(cached)
        if not count:
            return cached
        with_more = min(max(count, self._ahead), result.size - start + 1)

        async def fetch(connection: UpstreamConnection) -> Sequence[RecordOrDiagnostic]:
            try:
                return await connection.present(result, start, with_more, form)
            except DiagnosticError as refusal:
                if with_more == count or refusal.diagnostic.code in _NOT_THE_RANGE:
                    raise
            return await connection.present(result, start, count, form)

        fetched = await self.pool.run(credentials, fetch, (result,))
        self._keep(result, form, start, fetched)
        return [*cached, *fetched[:count]]

    @property
    def _ahead(self) -> int:
        has_cache = self.settings.cache_seconds and self._cache.most_bytes
        return self.settings.prefetch if has_cache else 0

    def _keep(
        self,
        result: ProxyResult,
        form: RecordForm,
        start: int,
        records: Sequence[RecordOrDiagnostic],
    ) -> None:
        result.witness(start, form, records)
        self._cache.keep(result, form, start, records, self.settings.cache_seconds)
        if records and isinstance(records[0], RetrievedRecord):
            self._likely_form = form
