"""The catalogue as one account sees it, for the length of one page."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import count as counter

from common.frontend.permissions import find_alias
from common.frontend.session import FleetSession
from common.marc.formats import read_record
from common.marc.sources import split_bytes
from common.marc.stages import ParsedRecord, RawRecord
from common.marc.stored import Flavour
from common.model.diagnostics import Condition, DiagnosticError
from common.model.oids import Syntax
from common.model.query import Attribute, AttributeType, Boolean, Query, SortKey, Term
from common.model.retrieval import (
    Database,
    IndexDescription,
    RecordForm,
    RecordOrDiagnostic,
    RecordType,
    RetrievedRecord,
    ServerDescription,
)
from common.query.ccl import CclIndexTable, bundled_indexes
from common.runtime.data_dir import DataDir
from services.web.pages.entries import CatalogueEntry, HeadingExtractor


def resolve_alias(data_dir: DataDir, name: str) -> str:
    found = find_alias(data_dir.settings, name)
    return found[1].database if found else name


ALL_DATABASES = ("ANY",)
_RELEVANCE = Attribute(AttributeType.RELATION, 102)
_STEM = 101
_ANCHORS = {(AttributeType.POSITION, 1), (AttributeType.COMPLETENESS, 3)}
_set_numbers = counter(1)  # one reader's requests share a session


@dataclass
class HitList:
    session: FleetSession
    indexing: HeadingExtractor
    name: str
    count: int

    async def present(self, start: int, count: int, form: RecordForm) -> list[RecordOrDiagnostic]:
        """In as many requests as the account's limits need."""
        count = step = min(count, self.count - start + 1)
        records: list[RecordOrDiagnostic] = []
        while len(records) < count:
            wanted = min(step, count - len(records))
            try:
                records += await self.session.present(self.name, start + len(records), wanted, form)
            except DiagnosticError as refusal:
                if refusal.diagnostic.code != Condition.TOO_MANY_RECORDS_RETRIEVED or wanted == 1:
                    raise
                step = wanted // 2
        return records

    async def entries(self, start: int, count: int) -> list[CatalogueEntry | None]:
        """None stands for a record that has just been deleted, or cannot be built."""
        records = await self.present(start, count, RecordForm())
        return [await self._entry(at, record) for at, record in enumerate(records, start)]

    async def _entry(self, position: int, record: RecordOrDiagnostic) -> CatalogueEntry | None:
        if isinstance(record, RetrievedRecord):
            flavour = Flavour.UNIMARC if record.syntax == Syntax.UNIMARC else Flavour.MARC21
            return CatalogueEntry(position, record.database, record.data, flavour, self.indexing)
        # It may only be too long for ISO 2709.
        [record] = await self.present(position, 1, RecordForm(schema="marcxchange"))
        if not isinstance(record, RetrievedRecord):
            return None
        piece = next(split_bytes(record.data, record.database, None), None)
        reading = read_record(piece, None) if isinstance(piece, RawRecord) else None
        if not isinstance(reading, ParsedRecord):
            return None
        return CatalogueEntry(
            position, record.database, reading.record, reading.flavour, self.indexing
        )


class CatalogueView:
    """Some of the account's databases; with none named, all the bibliographic ones."""

    def __init__(
        self,
        session: FleetSession,
        indexing: HeadingExtractor,
        description: ServerDescription,
        names: Sequence[str] = (),
    ) -> None:
        self.session, self.indexing, self._description = session, indexing, description
        self.names = tuple(names) or ALL_DATABASES

    def databases(self, kind: str) -> list[Database]:
        """All that the account may see."""
        return [each for each in self._description.databases if each.record_type == kind]

    @cached_property
    def kind(self) -> RecordType:
        authorities = {each.name.casefold() for each in self.databases(RecordType.AUTHORITY)}
        is_authority = self.names[0].casefold() in authorities
        return RecordType.AUTHORITY if is_authority else RecordType.BIBLIOGRAPHIC

    @cached_property
    def indexes(self) -> dict[str, IndexDescription]:
        described = self._description.indexes
        return {index.name: index for index in described if index.record_type == self.kind}

    @cached_property
    def table(self) -> CclIndexTable:
        return bundled_indexes().with_catalogue(self.indexes.values())

    @asynccontextmanager
    async def search(self, query: Query, sort: Sequence[SortKey] = ()) -> AsyncIterator[HitList]:
        name = f"page{next(_set_numbers)}"
        found = await self.session.search(self.names, query, name, sort=sort)
        try:
            yield HitList(self.session, self.indexing, name, found.count)
        finally:
            await self.session.delete([name])

    def ranked(self, query: Query) -> Query:
        """The same search, with the words that it looks for marked to rank by."""
        if isinstance(query, Boolean):
            right = query.right if query.operator == "not" else self.ranked(query.right)
            return Boolean(query.operator, self.ranked(query.left), right)
        if isinstance(query, Term) and self._is_words(query):
            return Term(query.text, (*query.attributes, _RELEVANCE))
        return query

    def _is_words(self, term: Term) -> bool:
        given = {attribute.type: attribute.value for attribute in term.attributes}
        if AttributeType.RELATION in given or not _ANCHORS.isdisjoint(given.items()):
            return False
        use = given.get(AttributeType.USE)
        # Only indexes of words can be stemmed.
        return any(
            (use == index.name or use in index.uses)
            and _STEM in index.attributes.get(AttributeType.RELATION, ())
            for index in self.indexes.values()
        )
