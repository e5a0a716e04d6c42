"""Keeping one edition's SQL indexes and full text in step with the items."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import islice
from typing import Any

from pyroaring import AbstractBitMap
from sqlalchemy import select

from common.catalogue.fulltext.engine import FullTextWriter
from common.catalogue.index.analysis import IndexEntries, PackedItem, analyse, analyse_for_engine
from common.catalogue.index.pipeline import MAX_BATCH_BYTES, BatchPipeline, BatchPool, batches
from common.catalogue.index.tables import IndexTables
from common.catalogue.index.version import IndexVersion
from common.catalogue.sql.schema import ITEMS_PER_QUERY, databases, items
from common.catalogue.sql.statements import SqlConnection, SqlStatement, in_list, json_list
from common.marc.stored import Flavour
from common.model.retrieval import RecordType
from common.runtime.data_dir import DataDir

_SOURCES = SqlStatement(
    "numbers",
    lambda dialect: (
        select(
            items.c.number,
            databases.c.record_type,
            items.c.flavour,
            items.c.record,
            items.c.holdings,
        )
        .join_from(items, databases, items.c.database == databases.c.id)
        .where(in_list(dialect, items.c.number, "numbers"))
        .order_by(items.c.number)
    ),
)


class Indexer:
    def __init__(
        self,
        data_dir: DataDir,
        connection: SqlConnection,
        edition: IndexVersion,
        workers: BatchPool,
    ) -> None:
        self.index_version = edition
        self._connection, self._workers = connection, workers
        self._engine = edition.fulltext(data_dir, connection)
        self._tables = IndexTables(connection, edition.number)
        self._adding = BatchPipeline(workers, self._store, analyse_for_engine, edition)
        self._waiting: list[PackedItem] = []
        self._waiting_bytes = 0
        self._revising = False

    @cached_property
    def fulltext(self) -> FullTextWriter:
        return self._engine.writer()

    def add(self, sources: Iterable[PackedItem], revising: bool = False) -> None:
        """With `revising`, some of them replace other items."""
        self._revising |= revising
        for source in sources:
            self._waiting.append(source)
            self._waiting_bytes += _size(source)
            if (
                len(self._waiting) >= self._engine.batch_size
                or self._waiting_bytes > MAX_BATCH_BYTES
            ):
                self._send()

    def flush(self) -> None:
        """Everything added is now in both stores, though neither has committed."""
        self._send()
        self._adding.drain()

    def commit_fulltext(self) -> None:
        self.fulltext.commit(self._workers.map)

    def redo_fulltext(self, numbers: AbstractBitMap) -> None:
        """For items that SQL committed, and the full text may not have."""
        pipeline = BatchPipeline(
            self._workers,
            lambda done: self.fulltext.add(done[1]),
            analyse_for_engine,
            self.index_version,
        )
        self._run(pipeline, numbers)

    def remove_from_tables(self, numbers: AbstractBitMap) -> None:
        pipeline = BatchPipeline(
            self._workers,
            lambda done: self._tables.remove(done[0]),
            analyse,
            self.index_version.config,
        )
        self._run(pipeline, numbers)

    def close(self) -> None:
        if "fulltext" in self.__dict__:
            self.fulltext.close()
            del self.fulltext

    def _send(self) -> None:
        if self._waiting:
            batch, self._waiting, self._waiting_bytes = self._waiting, [], 0
            self._adding.put(batch)

    def _store(self, analysed: tuple[IndexEntries, Any]) -> None:
        entries, words = analysed
        self.fulltext.add(words)
        self._tables.add(entries, self._revising)

    def _run(self, pipeline: BatchPipeline[Any], numbers: AbstractBitMap) -> None:
        for batch in item_batches(self._connection, numbers, self._engine.batch_size):
            pipeline.put(batch)
        pipeline.drain()


def item_batches(
    connection: SqlConnection, numbers: Iterable[int], most: int
) -> Iterator[list[PackedItem]]:
    return batches(_sources(connection, iter(numbers)), most, _size)


def _sources(connection: SqlConnection, numbers: Iterator[int]) -> Iterator[PackedItem]:
    while some := list(islice(numbers, ITEMS_PER_QUERY)):
        for number, record_type, flavour, record, holdings in connection.fetch_all(
            _SOURCES, json_list(some)
        ):
            yield PackedItem(number, RecordType(record_type), Flavour(flavour), record, holdings)


def _size(source: PackedItem) -> int:
    return len(source.record) + len(source.holdings or b"")
