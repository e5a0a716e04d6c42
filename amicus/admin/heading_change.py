"""Renaming a heading in every record that uses it, as one change."""

from collections.abc import Iterable, Sequence
from contextlib import closing
from itertools import chain

from pyroaring import BitMap

from amicus.admin.heading_fields import plain, renamed, suits_every_flavour
from common.catalogue.index.pipeline import batches
from common.catalogue.index.version import compile_config
from common.catalogue.reader import CatalogueItem
from common.catalogue.snapshot import Snapshot
from common.catalogue.write.changes import ChangeOutcome
from common.catalogue.write.incoming import IncomingRecord, incoming_record
from common.catalogue.write.writer import CatalogueWriter
from common.marc.stages import ParsedRecord, RecordKind
from common.marc.stored import Flavour, assemble, fields_of, leader_of
from common.model.diagnostics import DiagnosticError
from common.model.errors import UserError
from common.model.plan import Route, SearchMethod, TermMatch
from common.model.retrieval import Database, RecordType, Scope
from common.semantics.indexes import IndexType
from services.piq.context import GenerationCache, SearchContext
from services.piq.headings import find_headings

CONTROLLED = (1003, 21, 5, 6)  # author, subject, series and uniform title
RECORDS_AT_A_TIME = 2_000


def rename_heading(
    writer: CatalogueWriter,
    databases: Iterable[Database],
    indexes: Sequence[str],
    old: str,
    new: str,
) -> dict[str, int]:
    """Return how many records changed in each. Nothing is seen until the writer commits."""
    flavours: set[Flavour] = set()
    counts = {
        each.name: _rename_in(writer, each, indexes, old, new, flavours) for each in databases
    }
    if Flavour.MARC21 in flavours and len(flavours) > 1 and not suits_every_flavour(new):
        raise UserError(
            "MARC 21 and UNIMARC records both have the heading, and their subfield codes differ; "
            "write the new one without codes, or name one --database at a time"
        )
    return counts


def _rename_in(
    writer: CatalogueWriter,
    database: Database,
    indexes: Sequence[str],
    old: str,
    new: str,
    flavours: set[Flavour],
) -> int:
    """The flavours of the records that change are added to `flavours`."""
    catalogue, policy = writer.catalogue, compile_config(writer.index_version.config)
    normal = policy.analyser.normal(plain(old))
    if not (normal and policy.analyser.normal(plain(new)) and new.isprintable()):
        raise UserError("each heading needs a word in it, and no control characters")
    try:
        chosen = [
            policy.semantics.index(database.record_type, name) for name in indexes or CONTROLLED
        ]
    except DiagnosticError as refusal:
        raise UserError(f"{database.name} has no index {refusal.diagnostic.addinfo}") from None
    if wrong := [each.name for each in chosen if each.type not in (IndexType.TEXT, IndexType.NAME)]:
        raise UserError(f"the index {wrong[0]} has no headings to rename")
    names = {
        part.name
        for each in chosen
        for part in policy.semantics.parts(database.record_type, each.name)
    }

    def changed(item: CatalogueItem) -> list[IncomingRecord]:
        fields = fields_of(item.record)
        extractor = policy.extractors.for_record(database.record_type, item.flavour, fields)
        after = [
            (tag, renamed(tag, text, item.flavour, extractor, names, normal, new, policy.analyser))
            for tag, text in fields
        ]
        if after == fields:
            return []
        flavours.add(item.flavour)
        is_authority = database.record_type == RecordType.AUTHORITY
        kind: RecordKind = "authority" if is_authority else "bibliographic"
        before = incoming_record(ParsedRecord(item.record, item.flavour, kind, False, ()))
        reading = ParsedRecord(
            assemble(leader_of(item.record), after), item.flavour, kind, False, ()
        )
        # A record with no 001 is known by its content, so the old content must be deleted.
        same = (now := incoming_record(reading)).control_number == before.control_number
        return [now] if same else [before._replace(deleted=True), now]

    candidates = _starting_with(writer, database, [each.name for each in chosen], normal)
    arrivals = chain.from_iterable(map(changed, catalogue.iter_items(candidates)))
    revision, count = writer.change_set(catalogue.require(database.name)[0]), 0
    for batch in batches(arrivals, RECORDS_AT_A_TIME, lambda each: len(each.packed)):
        outcomes = revision.apply(batch)
        count += sum(n for (_, outcome), n in outcomes.items() if outcome != ChangeOutcome.DELETED)
    return count


def _starting_with(
    writer: CatalogueWriter, database: Database, indexes: Sequence[str], normal: str
) -> BitMap:
    snapshot = Snapshot(writer.catalogue, 0)
    with closing(snapshot.fulltext):
        context = SearchContext(
            snapshot,
            Scope(database.record_type, (database.name,)),
            GenerationCache(0),
            lambda: None,
        )
        matches = [
            TermMatch(SearchMethod(name, Route.SQL, "first-words"), normal) for name in indexes
        ]
        return find_headings(context, matches) & context.members
