"""Loading records into databases: read in worker processes, and written in order."""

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
from common.catalogue.write.changes import ChangeOutcome
from common.catalogue.write.incoming import HoldingsLinker, IncomingRecord, incoming_record
from common.catalogue.write.writer import CatalogueWriter
from common.marc.formats import read_record
from common.marc.stages import RawRecord, Reject
from common.model.retrieval import RecordType
from common.runtime.data_dir import DataDir

PIECES_AT_A_TIME = 4_000
# A commit rewrites much of each index, so they grow further apart as the catalogue grows.
FEWEST_A_COMMIT, MOST_A_COMMIT = 100_000, 500_000
AUTHORITIES_SUFFIX = "-authorities"

Outcomes = Counter[tuple[str, ChangeOutcome]]  # by kind of record


@dataclass
class LoadReport:
    outcomes: dict[str, Outcomes] = field(default_factory=lambda: defaultdict(Counter))
    flavours: Counter[str] = field(default_factory=Counter)
    repairs: Counter[str] = field(default_factory=Counter)
    unattached: dict[str, int] = field(default_factory=dict)  # holdings, by database
    rejected: int = 0


class ParsedBatch(NamedTuple):
    results: list[IncomingRecord | Reject]  # one for each piece
    repairs: Counter[str]


def parse_batch(pieces: Sequence[RawRecord | Reject], encoding: str | None) -> ParsedBatch:
    done = ParsedBatch([], Counter())
    for piece in pieces:
        reading = piece if isinstance(piece, Reject) else read_record(piece, encoding)
        if isinstance(reading, Reject):
            done.results.append(reading)
        else:
            done.results.append(incoming_record(reading))
            if reading.repairs:
                done.repairs.update(set(reading.repairs))
    return done


class Loader:
    """A dry run takes the same steps, but indexes nothing and commits nothing."""

    def __init__(
        self,
        writer: CatalogueWriter,
        database: str,
        reject: Callable[[Reject], None],
        dry_run: bool = False,
    ) -> None:
        self.report = LoadReport()
        self._writer, self._catalogue = writer, writer.catalogue
        self._database, self._reject, self._dry_run = database, reject, dry_run
        self._routes: dict[bool, str | None] = {}
        self._sent: list[Sequence[RawRecord | Reject]] = []
        self._sequel = HoldingsLinker()

    def load(self, pieces: Iterable[RawRecord | Reject], encoding: str | None) -> None:
        pipeline = BatchPipeline(self._writer.pool, self._receive, parse_batch, encoding)
        for batch in batches(pieces, PIECES_AT_A_TIME, lambda piece: len(piece.data)):
            self._sent.append(batch)
            pipeline.put(batch)
        pipeline.drain()
        self._commit(is_last=True)

    def _receive(self, done: ParsedBatch) -> None:
        routed: dict[str, list[IncomingRecord]] = defaultdict(list)
        for piece, result in zip(self._sent.pop(0), done.results, strict=True):
            if isinstance(result, Reject):
                self._refuse(result)
            elif database := self._route(result.kind == "authority"):
                routed[database].append(self._sequel.link_record(piece.source, result))
            elif isinstance(piece, RawRecord):
                cause = f"the record is {result.kind}, and its database holds the other kind"
                self._refuse(piece.rejected(f"{cause}; name another with --database"))
        self.report.repairs += done.repairs
        for database, arrivals in routed.items():
            self.report.flavours.update(each.flavour for each in arrivals)
            key, _ = self._catalogue.require(database)
            revision = self._writer.change_set(key, dry_run=self._dry_run)
            self.report.outcomes[database].update(revision.apply(arrivals))
        held = sum(each.records for each in self._catalogue.databases())
        due = self._writer.uncommitted >= min(max(FEWEST_A_COMMIT, held // 2), MOST_A_COMMIT)
        if due and not self._dry_run:
            self._commit()

    def _commit(self, is_last: bool = False) -> None:
        for database in self.report.outcomes:
            self.report.unattached[database] = self._adopt(database)
        if not self._dry_run:
            self._writer.commit(ends_load=is_last)

    def _adopt(self, database: str) -> int:
        """Attach what holdings can be by other numbers, and count those left without a record."""
        key, _ = self._catalogue.require(database)
        revision = self._writer.change_set(key, dry_run=self._dry_run)
        if awaited := revision.holdings.awaited():
            candidates = revision.added
            # Earlier loads have compared the holdings and the records that were here before.
            if any(kind == "holdings" for kind, _ in self.report.outcomes[database]):
                candidates = candidates | self._catalogue.members()[database]
            items = self._catalogue.iter_items(candidates - revision.retired)
            revision.move_holdings(match_holdings(awaited, items))
            awaited = revision.holdings.awaited()
        return len(awaited)

    def _route(self, is_authority: bool) -> str | None:
        """Authority records that come to a bibliographic database go to one beside it."""
        if is_authority not in self._routes:
            wanted = RecordType.AUTHORITY if is_authority else RecordType.BIBLIOGRAPHIC
            name, record_type = self._made(self._database, wanted)
            if is_authority and record_type != wanted:
                name, record_type = self._made(name + AUTHORITIES_SUFFIX, wanted)
            self._routes[is_authority] = name if record_type == wanted else None
        return self._routes[is_authority]

    def _made(self, name: str, record_type: RecordType) -> tuple[str, RecordType]:
        """A database's stored name and its type. It is made, of this type, if it is new."""
        if self._catalogue.find(name) is None:
            self._writer.create_database(name, record_type)
        _, database = self._catalogue.require(name)
        return database.name, database.record_type

    def _refuse(self, reject: Reject) -> None:
        self.report.rejected += 1
        self._reject(reject)


def describe_reject(reject: Reject) -> str:
    return printable(
        f"{reject.source}: record {reject.number} at {reject.position}: {reject.cause}"
    )


class RejectsFile:
    """Nothing is made until something is rejected."""

    def __init__(self, data_dir: DataDir) -> None:
        self._folder = data_dir.rejects
        self.path: Path | None = None

    def add(self, reject: Reject) -> None:
        if self.path is None:
            self._folder.mkdir(mode=0o700, exist_ok=True)
            prefix = f"{datetime.now():%Y%m%d-%H%M%S}-"
            with tempfile.NamedTemporaryFile(
                dir=self._folder, prefix=prefix, suffix=".txt", delete=False
            ) as made:
                self.path = Path(made.name)
        with self.path.open("a", encoding="utf-8") as causes:
            print(describe_reject(reject), file=causes)
        with self.path.with_suffix(".dat").open("ab") as records:
            records.write(reject.data)
