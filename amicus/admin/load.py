"""Loading records into databases: parsed in worker processes, and written in order."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import chain, groupby, pairwise
from typing import NamedTuple

from amicus.admin.holdings_match import match_holdings
from amicus.admin.load_report import OAI_DELETION, LoadReport
from amicus.admin.replace_all import Replacement
from common.catalogue.index.pipeline import BatchPipeline, batches
from common.catalogue.sql.schema import unpack_record
from common.catalogue.write.assembly import RecordAssembler
from common.catalogue.write.changes import ChangeSet
from common.catalogue.write.harvests import forget_harvests
from common.catalogue.write.identity import CONTROL_NUMBER, UNSETTLED, describe_id_field, field_of
from common.catalogue.write.incoming import (
    IncomingRecord,
    incoming_record,
    normalise_control_number,
)
from common.catalogue.write.outcomes import ChangeOutcome, SeenRecords
from common.catalogue.write.repeats import DroppedRecord, describe_work
from common.catalogue.write.writer import CatalogueWriter, check_database_name
from common.marc.formats import read_record
from common.marc.stages import RawRecord, Reject
from common.model.errors import UserError
from common.model.retrieval import RecordType

BATCH_SIZE = 4_000
# A commit rewrites much of each index, so commits grow further apart as the catalogue grows.
MIN_CHANGES_PER_COMMIT = 100_000
MAX_CHANGES_PER_COMMIT = 500_000
AUTHORITIES_SUFFIX = "-authorities"


@dataclass(frozen=True)
class LoadOptions:
    """The flags of `amicus load`. `id_field` is a rule, as `parse_id_field` gives it."""

    database: str
    encoding: str | None = None
    id_field: str | None = None
    fulltext: str | None = None
    replace_all: bool = False
    force: bool = False
    dry_run: bool = False

    def __post_init__(self) -> None:
        check_database_name(self.database)
        if self.force and not self.replace_all:
            raise UserError("--force has a meaning only with --replace-all")


class ParsedBatch(NamedTuple):
    """A worker's results for one batch of raw records."""

    results: list[IncomingRecord | Reject | str]  # a string is the identifier of an OAI deletion
    counts: LoadReport  # of repairs, notes and skipped records
    # Each record that lacks its file's last terminator, and whether that is only a line end.
    unended: list[tuple[IncomingRecord, bool]]


def parse_batch(
    raw_records: Sequence[RawRecord | Reject], encoding: str | None, rules: Sequence[str]
) -> ParsedBatch:
    results, counts, unended = batch = ParsedBatch([], LoadReport(databases={}), [])
    for raw in raw_records:
        parsed = raw if isinstance(raw, Reject) else read_record(raw, encoding)
        if isinstance(parsed, Reject):
            results.append(parsed)
        elif parsed.skipped:
            counts.skipped[parsed.skipped] += 1
        elif parsed.is_header_only:
            results.append(normalise_control_number(parsed.oai_identifier))
        else:
            record = incoming_record(parsed, rules, (raw.source, raw.number, raw.position))
            results.append(record)
            if isinstance(raw, RawRecord) and raw.may_be_cut_short:
                unended.append((record, raw.format != "iso2709"))
            if parsed.repairs or parsed.notes:
                counts.repairs.update(set(parsed.repairs))
                counts.notes.update(set(parsed.notes))
    return batch


@dataclass
class _Destination:
    """A database that a load writes to, and what the load keeps of it between commits."""

    key: int
    name: str
    record_type: RecordType
    is_new: bool  # it had no identity rule
    seen: SeenRecords = field(default_factory=SeenRecords)
    assembler: RecordAssembler = field(default_factory=RecordAssembler)


class Loader:
    """Loads records into a database, creating it if need be, and commits at intervals.

    A dry run takes the same steps, but indexes nothing and commits nothing. With `replace_all`
    there is one commit, so that a refusal or a crash leaves the database as it was. `on_reject` is
    also called for each record that is dropped for sharing its identity.
    """

    def __init__(
        self, writer: CatalogueWriter, options: LoadOptions, on_reject: Callable[[Reject], None]
    ) -> None:
        self.report = LoadReport()
        self._writer, self._catalogue = writer, writer.catalogue
        self._options, self._on_reject = options, on_reject
        self._replacement = Replacement(options.force) if options.replace_all else None
        self._destinations: dict[int, _Destination] = {}
        self._is_last: deque[bool] = deque()  # of each batch that is being parsed
        self._routes: dict[bool, _Destination | None] = {}  # by whether the record is an authority

    def load(self, raw_records: Iterable[RawRecord | Reject]) -> LoadReport:
        """Raises `UserError` if the database has another rule, or a replacement is refused."""
        rules = [self._changes(each).id_field for each in self._existing()]
        arguments = self._options.encoding, [*rules, self._options.id_field or UNSETTLED]
        pipeline = BatchPipeline(self._writer.pool, self._receive, parse_batch, *arguments)
        raw_batches = batches(raw_records, BATCH_SIZE, lambda raw: len(raw.data))
        for batch, following in pairwise(chain(raw_batches, [[]])):
            self._is_last.append(not following)
            pipeline.put(batch)
        pipeline.drain()
        self._apply_held_records()
        if self._replacement and self.report.flavours:
            self._remove_unseen(self._replacement)
        elif self._replacement and self.report.skipped:
            raise UserError("--replace-all changed nothing, as every readable record is skipped")
        self._commit(is_last=True)
        self.report.hidden = self._writer.hidden
        return self.report

    def _receive(self, batch: ParsedBatch) -> None:
        is_last = self._is_last.popleft()
        self.report.repairs += batch.counts.repairs
        self.report.notes += batch.counts.notes
        self.report.skipped += batch.counts.skipped
        if not self._routes:
            self._settle_rules([each for each in batch.results if isinstance(each, IncomingRecord)])
        if self._replacement:
            self._check_endings(batch, self._replacement)
        for are_deletions, run in groupby(batch.results, lambda result: isinstance(result, str)):
            results = list(run)
            if are_deletions:
                self._delete_harvested([each for each in results if isinstance(each, str)])
            else:
                self._store([each for each in results if not isinstance(each, str)], is_last)
        if not (self._options.dry_run or self._replacement) and self._is_commit_due():
            self._commit()

    def _settle_rules(self, records: list[IncomingRecord]) -> None:
        """Choose from the whole first batch, which deletions may divide into short runs."""
        for is_authority in dict.fromkeys(record.kind == "authority" for record in records):
            if destination := self._route(is_authority):
                sample = [each for each in records if (each.kind == "authority") == is_authority]
                self._changes(destination).identify(sample)

    def _check_endings(self, batch: ParsedBatch, replacement: Replacement) -> None:
        """Editors drop a last line end, so text that is as it was before is taken to be whole."""
        for record, is_text in batch.unended:
            if is_text and (destination := self._route(record.kind == "authority")):
                changes = self._changes(destination)
                if changes.predict(record.keyed_by(changes.id_field)) == ChangeOutcome.UNCHANGED:
                    continue
            replacement.note_unended(record.origin[0])

    def _store(self, results: Iterable[IncomingRecord | Reject], is_last: bool) -> None:
        routed: dict[int, list[IncomingRecord]] = defaultdict(list)
        for result in results:
            if isinstance(result, Reject):
                self._reject(result)
            elif destination := self._route(result.kind == "authority"):
                routed[destination.key].append(result)
            else:
                cause = f"the record is {result.kind}, and its database holds the other kind"
                advice = f"{cause}; name another with --database"
                self._reject(Reject(*result.origin, advice, unpack_record(result.packed)))
        for key, records in routed.items():
            destination = self._destinations[key]
            self.report.flavours.update(record.flavour for record in records)
            whole, parts = destination.assembler.add(self._changes(destination).identify(records))
            outcomes = self.report.databases[destination.name].outcomes
            outcomes.update((kind, ChangeOutcome.MERGED) for kind in parts)
            self._apply(destination, whole + destination.assembler.finish() if is_last else whole)

    def _apply(self, destination: _Destination, records: list[IncomingRecord]) -> None:
        if not records:
            return
        changes, report = self._changes(destination), self.report.databases[destination.name]
        report.outcomes.update(changes.apply(records))
        if changes.id_field != CONTROL_NUMBER:
            report.new_id_field = changes.id_field if destination.is_new else ""
            report.keyless += sum(
                not (each.is_keyed or each.deleted or each.kind == "holdings") for each in records
            )
        report.displaced = destination.seen.displaced
        while destination.seen.dropped:
            self._on_reject(_as_reject(destination.seen.dropped.pop(0)))

    def _apply_held_records(self) -> None:
        for destination in self._destinations.values():
            self._apply(destination, destination.assembler.finish())

    def _delete_harvested(self, identifiers: list[str]) -> None:
        """A header does not say what kind of record has gone, so each database is tried."""
        self._apply_held_records()
        self.report.flavours[OAI_DELETION] += len(identifiers)
        absent, destinations = len(identifiers), self._existing()
        for destination in destinations:
            for kind in self._changes(destination).delete_harvested(identifiers).values():
                self.report.databases[destination.name].outcomes[kind, ChangeOutcome.DELETED] += 1
                absent -= 1
        if absent > 0:
            name = destinations[0].name if destinations else self._options.database
            record_type = destinations[0].record_type if destinations else RecordType.BIBLIOGRAPHIC
            self.report.databases[name].outcomes[record_type.value, ChangeOutcome.ABSENT] += absent

    def _remove_unseen(self, replacement: Replacement) -> None:
        """An export with no authority records says nothing of the database that is beside."""
        for at, destination in enumerate(self._existing()):
            if at == 0 or destination.seen.items:
                _, database = self._catalogue.require(name := destination.name)
                members, report = self._catalogue.members()[name], self.report.databases[name]
                replacement.remove_unseen(database, self._changes(destination), members, report)
                # The export may be older than the last harvest, so the next must be a full one.
                forget_harvests(self._catalogue.connection, destination.key)
        self.report.remarks += replacement.remarks

    def _is_commit_due(self) -> bool:
        size = sum(database.records for database in self._catalogue.databases())
        threshold = min(max(MIN_CHANGES_PER_COMMIT, size // 2), MAX_CHANGES_PER_COMMIT)
        return self._writer.uncommitted_count >= threshold

    def _commit(self, is_last: bool = False) -> None:
        for destination in self._destinations.values():
            if destination.name in self.report.databases:
                self._attach_holdings(destination)
        if not self._options.dry_run:
            self._writer.commit(ends_load=is_last)

    def _attach_holdings(self, destination: _Destination) -> None:
        """Attach the holdings that match by other numbers, and count those still unattached."""
        changes, awaited = self._changes(destination), destination.assembler.awaited_numbers
        if broken := [
            link for link in changes.holdings.broken_links() if link.parent not in awaited
        ]:
            candidates = changes.added
            # Earlier loads have compared the holdings and the records that were here before.
            if changes.holdings.has_new_links:
                candidates = candidates | self._catalogue.members()[destination.name]
            items = self._catalogue.iter_items(candidates - changes.retired)
            if moves := match_holdings(broken, items):
                changes.move_holdings(moves)
                broken = changes.holdings.broken_links()
        unattached = sum(1 for _ in changes.holdings.unattached(broken))
        self.report.databases[destination.name].unattached = unattached

    def _route(self, is_authority: bool) -> _Destination | None:
        """The database for this type of record, or None if the named one cannot take it.

        Authority records that are loaded into a bibliographic database go to one beside it.
        """
        if is_authority not in self._routes:
            needed = RecordType.AUTHORITY if is_authority else RecordType.BIBLIOGRAPHIC
            found = self._find_or_create(self._options.database, needed)
            if is_authority and found.record_type != needed:
                found = self._find_or_create(found.name + AUTHORITIES_SUFFIX, needed)
            self._routes[is_authority] = found if found.record_type == needed else None
        return self._routes[is_authority]

    def _existing(self) -> list[_Destination]:
        """The named database and then the one for its authority records, as far as they exist."""
        named = self._find(self._options.database)
        if not named or named.record_type == RecordType.AUTHORITY:
            return [named] if named else []
        beside = self._find(named.name + AUTHORITIES_SUFFIX)
        return [named, beside] if beside and beside.record_type == RecordType.AUTHORITY else [named]

    def _find_or_create(self, name: str, record_type: RecordType) -> _Destination:
        if self._catalogue.find(name) is None:
            self._writer.create_database(name, record_type, UNSETTLED)
        destination = self._find(name)
        assert destination
        return destination

    def _find(self, name: str) -> _Destination | None:
        if (key := self._catalogue.find(name)) is None or key in self._destinations:
            return self._destinations.get(key or 0)
        _, database = self._catalogue.require(name)
        changes = self._writer.change_set(key, dry_run=self._options.dry_run)
        is_new = changes.id_field == UNSETTLED
        if name == self._options.database:
            _impose_rule(changes, database.name, self._options.id_field)
        destination = _Destination(key, database.name, database.record_type, is_new)
        return self._destinations.setdefault(key, destination)

    def _changes(self, destination: _Destination) -> ChangeSet:
        changes = self._writer.change_set(destination.key, dry_run=self._options.dry_run)
        changes.seen = destination.seen
        return changes

    def _reject(self, reject: Reject) -> None:
        self.report.rejected += 1
        self._on_reject(reject)
        if self._replacement:
            self._replacement.note_reject(reject)


def _impose_rule(changes: ChangeSet, name: str, rule: str | None) -> None:
    if rule and changes.id_field == UNSETTLED:
        changes.set_id_field(rule)
    elif rule and field_of(rule) != field_of(changes.id_field):
        raise UserError(
            f"{name} identifies records by {describe_id_field(changes.id_field)}, and a database "
            f"keeps its rule; to use {describe_id_field(rule)}, load into a new one with --database"
        )


def _as_reject(dropped: DroppedRecord) -> Reject:
    later = dropped.successor
    earlier_name, later_name = (
        describe_work(record, later.flavour, later.kind)
        for record in (dropped.record, unpack_record(later.packed))
    )
    field_name = describe_id_field(later.agency) if later.is_keyed else "001"
    cause = (
        f"an earlier record, {earlier_name}, is dropped, as this different one, {later_name}, "
        f"has its identity ({field_name} {later.control_number})"
    )
    return Reject(*later.origin, cause, dropped.record)
