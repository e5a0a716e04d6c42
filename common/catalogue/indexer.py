"""Keeping one edition's SQL indexes and full text in step with the items."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import islice
from typing import Any

from pyroaring import AbstractBitMap
from sqlalchemy import select

from common.catalogue.analysis import Entries, Source, analyse, analyse_for
from common.catalogue.editions import Edition
from common.catalogue.index_tables import IndexTables
from common.catalogue.reader import ITEMS_AT_A_TIME
from common.catalogue.schema import databases, items
from common.catalogue.workers import BATCH_BYTES, Pipeline, Workers, batches
from common.fulltext.engine import Writer
from common.marc.stored import Flavour
from common.retrieval.model import RecordType
from common.settings.home import Home
from common.storage.statements import Link, Statement, among, listed

_SOURCES = Statement(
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
        .where(among(dialect, items.c.number, "numbers"))
        .order_by(items.c.number)
    ),
)


class Indexer:
    def __init__(self, home: Home, link: Link, edition: Edition, workers: Workers) -> None:
        self.edition = edition
        self._link, self._workers = link, workers
        self._engine = edition.fulltext(home, link)
        self._tables = IndexTables(link, edition.number)
        self._adding = Pipeline(workers, self._store, analyse_for, edition)
        self._waiting: list[Source] = []
        self._waiting_bytes = 0
        self._revising = False

    @cached_property
    def fulltext(self) -> Writer:
        return self._engine.writer()

    def add(self, sources: Iterable[Source], revising: bool = False) -> None:
        """With `revising`, some of them replace other items."""
        self._revising |= revising
        for source in sources:
            self._waiting.append(source)
            self._waiting_bytes += _size(source)
            if len(self._waiting) >= self._engine.batch_size or self._waiting_bytes > BATCH_BYTES:
                self._send()

    def flush(self) -> None:
        """Everything added is now in both stores, though neither has committed."""
        self._send()
        self._adding.drain()

    def commit_words(self) -> None:
        self.fulltext.commit(self._workers.map)

    def add_words_again(self, numbers: AbstractBitMap) -> None:
        """For items that SQL committed, and the full text may not have."""
        pipeline = Pipeline(
            self._workers, lambda done: self.fulltext.add(done[1]), analyse_for, self.edition
        )
        self._run(pipeline, numbers)

    def remove_from_tables(self, numbers: AbstractBitMap) -> None:
        pipeline = Pipeline(
            self._workers, lambda done: self._tables.remove(done[0]), analyse, self.edition.policy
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

    def _store(self, analysed: tuple[Entries, Any]) -> None:
        entries, words = analysed
        self.fulltext.add(words)
        self._tables.add(entries, self._revising)

    def _run(self, pipeline: Pipeline[Any], numbers: AbstractBitMap) -> None:
        for batch in source_batches(self._link, numbers, self._engine.batch_size):
            pipeline.put(batch)
        pipeline.drain()


def source_batches(link: Link, numbers: Iterable[int], most: int) -> Iterator[list[Source]]:
    return batches(_sources(link, iter(numbers)), most, _size)


def _sources(link: Link, numbers: Iterator[int]) -> Iterator[Source]:
    while some := list(islice(numbers, ITEMS_AT_A_TIME)):
        for number, record_type, flavour, record, holdings in link.all(_SOURCES, listed(some)):
            yield Source(number, RecordType(record_type), Flavour(flavour), record, holdings)


def _size(source: Source) -> int:
    return len(source.record) + len(source.holdings or b"")
