"""Making a new edition of the indexes while the old one serves."""

from collections.abc import Callable
from contextlib import closing

import msgspec
from pyroaring import BitMap
from sqlalchemy import bindparam, insert, select, update

from common.catalogue.index.indexer import Indexer, item_batches
from common.catalogue.index.ordinals import renewing_ordinals
from common.catalogue.index.pipeline import BatchPool
from common.catalogue.index.tables import IndexTables, heading_ids
from common.catalogue.index.version import (
    NEXT_GENERATION,
    IndexConfig,
    IndexVersion,
    read_index_versions,
)
from common.catalogue.reader import CatalogueReader
from common.catalogue.sql.schema import editions, items, state
from common.catalogue.sql.statements import SqlStatement

ITEMS_PER_COMMIT = 100_000

_ADD = SqlStatement("number engine policy next_heading", lambda _: insert(editions))
_EVERY_ITEM = SqlStatement("", lambda _: select(items.c.number))
_SERVE = SqlStatement("edition", lambda _: update(state).values(edition=bindparam("edition")))


def rebuild_indexes(
    catalogue: CatalogueReader,
    serving: int,
    engine: str,
    workers: BatchPool,
    advance: Callable[[int], None] = lambda _: None,
) -> IndexVersion:
    """Index every item by the data directory's present tables, and then serve from that."""
    data_dir, connection = catalogue.data_dir, catalogue.connection
    edition = IndexVersion(serving + 1, engine, IndexConfig.current(data_dir))
    fulltext = edition.fulltext(data_dir, connection)
    drop_other_versions(catalogue, serving)
    policy = msgspec.json.encode(edition.config).decode()
    connection.execute(_ADD, edition.number, engine, policy, heading_ids(edition.number).start)
    fulltext.create()
    members = BitMap(number for (number,) in connection.execute(_EVERY_ITEM))
    with closing(Indexer(data_dir, connection, edition, workers)) as indexer:
        for start in range(0, len(members), ITEMS_PER_COMMIT):
            with connection.transaction():
                for batch in item_batches(
                    connection, members[start : start + ITEMS_PER_COMMIT], 1_000
                ):
                    indexer.add(batch)
                    advance(len(batch))
                indexer.flush()
        with renewing_ordinals(data_dir, connection, edition.number, workers):
            indexer.commit_fulltext()
    with connection.transaction():
        connection.execute(_SERVE, edition.number)
        connection.execute(NEXT_GENERATION)
    drop_other_versions(catalogue, edition.number)
    return edition


def drop_other_versions(catalogue: CatalogueReader, serving: int) -> None:
    """The one before, or one that a crash left half made."""
    for number, edition in read_index_versions(catalogue.connection).items():
        if number != serving:
            edition.fulltext(catalogue.data_dir, catalogue.connection).drop()
            with catalogue.connection.transaction():
                IndexTables(catalogue.connection, number).drop()
