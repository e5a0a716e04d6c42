"""Loading records into databases: parsed in worker processes, and written in order."""

import tempfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from amicus.admin.holdings_match import match_holdings
from amicus.terminal import printable
from common.catalogue.index.pipeline import BatchPipeline, batches
from common.catalogue.write.changes import OutcomeCounts
from common.catalogue.write.incoming import HoldingsLinker, IncomingRecord, incoming_record
from common.catalogue.write.writer import CatalogueWriter
from common.marc.formats import read_record
from common.marc.stages import RawRecord, Reject
from common.model.retrieval import RecordType
from common.runtime.data_dir import DataDir

BATCH_SIZE = 4_000
# A commit rewrites much of each index, so commits grow further apart as the catalogue grows.
MIN_CHANGES_PER_COMMIT = 100_000
MAX_CHANGES_PER_COMMIT = 500_000
AUTHORITIES_SUFFIX = "-authorities"


@dataclass
class LoadReport:
    """What a load did. `outcomes` is by database, and `repairs` counts records by repair."""

    outcomes: dict[str, OutcomeCounts] = field(default_factory=lambda: defaultdict(Counter))
    flavours: Counter[str] = field(default_factory=Counter)
    repairs: Counter[str] = field(default_factory=Counter)
    unattached: dict[str, int] = field(default_factory=dict)  # counts of holdings, by database
    rejected: int = 0


class ParsedBatch(NamedTuple):
    """A worker's results for one batch of raw records."""

    results: list[IncomingRecord | Reject]  # one for each raw record
    repairs: Counter[str]


def parse_batch(raw_records: Sequence[RawRecord | Reject], encoding: str | None) -> ParsedBatch:
    batch = ParsedBatch([], Counter())
    for raw in raw_records:
        parsed = raw if isinstance(raw, Reject) else read_record(raw, encoding)
        if isinstance(parsed, Reject):
            batch.results.append(parsed)
        else:
            batch.results.append(incoming_record(parsed))
            if parsed.repairs:
                batch.repairs.update(set(parsed.repairs))
    return batch


class Loader:
    """Loads records into a database, creating it if need be, and commits at intervals.

    A dry run takes the same steps, but indexes nothing and commits nothing.
    """

    def __init__(
        self,
        writer: CatalogueWriter,
        database: str,
        on_reject: Callable[[Reject], None],
        dry_run: bool = False,
    ) -> None:
        self.report = LoadReport()
        self._writer, self._catalogue = writer, writer.catalogue
        self._database, self._on_reject, self._dry_run = database, on_reject, dry_run
        self._routes: dict[bool, str | None] = {}  # by whether the record is an authority
        self._in_flight: list[Sequence[RawRecord | Reject]] = []
        self._linker = HoldingsLinker()

    def load(self, raw_records: Iterable[RawRecord | Reject], encoding: str | None) -> None:
        pipeline = BatchPipeline(self._writer.pool, self._receive, parse_batch, encoding)
        for batch in batches(raw_records, BATCH_SIZE, lambda raw: len(raw.data)):
            self._in_flight.append(batch)
            pipeline.put(batch)
        pipeline.drain()
        self._commit(is_last=True)

    def _receive(self, batch: ParsedBatch) -> None:
        routed: dict[str, list[IncomingRecord]] = defaultdict(list)
        for raw, result in zip(self._in_flight.pop(0), batch.results, strict=True):
            if isinstance(result, Reject):
                self._reject(result)
            elif database := self._route(result.kind == "authority"):
                routed[database].append(self._linker.link_record(raw.source, result))
            elif isinstance(raw, RawRecord):
                cause = f"the record is {result.kind}, and its database holds the other kind"
                self._reject(raw.rejected(f"{cause}; name another with --database"))
        self.report.repairs += batch.repairs
        for database, records in routed.items():
            self.report.flavours.update(record.flavour for record in records)
            key, _ = self._catalogue.require(database)
            changes = self._writer.change_set(key, dry_run=self._dry_run)
            self.report.outcomes[database].update(changes.apply(records))
        if self._is_commit_due() and not self._dry_run:
            self._commit()

    def _is_commit_due(self) -> bool:
        size = sum(database.records for database in self._catalogue.databases())
        threshold = min(max(MIN_CHANGES_PER_COMMIT, size // 2), MAX_CHANGES_PER_COMMIT)
        return self._writer.uncommitted_count >= threshold

    def _commit(self, is_last: bool = False) -> None:
        for database in self.report.outcomes:
            self.report.unattached[database] = self._attach_holdings(database)
        if not self._dry_run:
            self._writer.commit(ends_load=is_last)

    def _attach_holdings(self, database: str) -> int:
        """Attach the holdings that match by other numbers, and count those still unattached."""
        key, _ = self._catalogue.require(database)
        changes = self._writer.change_set(key, dry_run=self._dry_run)
        if missing_parents := changes.holdings.missing_parents():
            candidates = changes.added
            # Earlier loads have compared the holdings and the records that were here before.
            if any(kind == "holdings" for kind, _ in self.report.outcomes[database]):
                candidates = candidates | self._catalogue.members()[database]
            items = self._catalogue.iter_items(candidates - changes.retired)
            changes.move_holdings(match_holdings(missing_parents, items))
            missing_parents = changes.holdings.missing_parents()
        return len(missing_parents)

    def _route(self, is_authority: bool) -> str | None:
        """The database for this type of record, or None if the named one cannot take it.

        Authority records that are loaded into a bibliographic database go to one beside it.
        """
        if is_authority not in self._routes:
            needed = RecordType.AUTHORITY if is_authority else RecordType.BIBLIOGRAPHIC
            name, record_type = self._find_or_create(self._database, needed)
            if is_authority and record_type != needed:
                name, record_type = self._find_or_create(name + AUTHORITIES_SUFFIX, needed)
            self._routes[is_authority] = name if record_type == needed else None
        return self._routes[is_authority]

    def _find_or_create(self, name: str, record_type: RecordType) -> tuple[str, RecordType]:
        """A database's stored name and its type. A new one is created with `record_type`."""
        if self._catalogue.find(name) is None:
            self._writer.create_database(name, record_type)
        _, database = self._catalogue.require(name)
        return database.name, database.record_type

    def _reject(self, reject: Reject) -> None:
        self.report.rejected += 1
        self._on_reject(reject)


def describe_reject(reject: Reject) -> str:
    """One printable line with a rejected record's source, position and cause."""
    return printable(
        f"{reject.source}: record {reject.number} at {reject.position}: {reject.cause}"
    )


class RejectsFile:
    """A load's rejects: their causes in `path`, and their bytes in a .dat file beside it.

    The files are created at the first reject.
    """

    def __init__(self, data_dir: DataDir) -> None:
        self._folder = data_dir.rejects
        self.path: Path | None = None

    def add(self, reject: Reject) -> None:
        if self.path is None:
            self._folder.mkdir(mode=0o700, exist_ok=True)
            prefix = f"{datetime.now():%Y%m%d-%H%M%S}-"
            with tempfile.NamedTemporaryFile(
                dir=self._folder, prefix=prefix, suffix=".txt", delete=False
            ) as file:
                self.path = Path(file.name)
        with self.path.open("a", encoding="utf-8") as causes:
            print(describe_reject(reject), file=causes)
        with self.path.with_suffix(".dat").open("ab") as records:
            records.write(reject.data)
