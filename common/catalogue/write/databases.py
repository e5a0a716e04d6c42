"""Describing, renaming and dropping whole databases. A change lasts once the writer commits."""

from datetime import UTC, datetime
from typing import NamedTuple

from pyroaring import BitMap
from sqlalchemy import Table, bindparam, delete, func, select, update

from common.catalogue.index.version import NEXT_GENERATION
from common.catalogue.reader import CatalogueReader, Membership
from common.catalogue.sql.schema import (
    databases,
    holdings,
    items,
    limiters,
    metadata,
    pack_bitmap,
    public_views,
    successors,
    twins,
)
from common.catalogue.sql.statements import SqlStatement, delete_by_key, json_list
from common.catalogue.write.journal import JournalEntry, write_entry
from common.catalogue.write.writer import CatalogueWriter
from common.model.retrieval import RecordType


def _deletion_from(table: Table) -> SqlStatement:
    return SqlStatement(
        "database", lambda _: delete(table).where(table.c.database == bindparam("database"))
    )


_column = databases.c
_BY_ID = _column.id == bindparam("database")
_SUMMARIES = SqlStatement(
    "",
    lambda _: select(
        _column.name,
        _column.record_type,
        _column.records,
        _column.public_records,
        select(func.count()).where(holdings.c.database == _column.id).scalar_subquery(),
        _column.id_field,
        _column.changed,
    ).order_by(_column.id),
)
_RENAME = SqlStatement(
    "new database", lambda _: update(databases).values(name=bindparam("new")).where(_BY_ID)
)
_ITEMS = SqlStatement(
    "database", lambda _: select(items.c.number).where(items.c.database == bindparam("database"))
)
_SUCCEEDED = SqlStatement("", lambda _: select(successors.c.item))
_DELETE_SUCCESSIONS = delete_by_key(successors.c.item)
_DELETE_LIMITERS = SqlStatement(
    "members", lambda _: delete(limiters).where(limiters.c.members == bindparam("members"))
)
_DELETE_ITEM_ROWS = [delete_by_key(twins.c.item), delete_by_key(public_views.c.item)]
_DELETE_ROWS = [
    *(_deletion_from(table) for table in metadata.tables.values() if "database" in table.c),
    SqlStatement("database", lambda _: delete(databases).where(_BY_ID)),
]


class DatabaseSummary(NamedTuple):
    """What `database list` says of one database."""

    name: str
    record_type: RecordType
    records: int
    hidden: int  # of those records, how many the public cannot see at all
    holdings: int
    id_field: str
    changed: datetime | None  # None if the last change was made before such times were kept


def summarise_databases(catalogue: CatalogueReader) -> list[DatabaseSummary]:
    rows = catalogue.connection.fetch_all(_SUMMARIES)
    return [
        DatabaseSummary(
            name,
            RecordType(kind),
            records,
            records - public,
            holdings_count,
            id_field,
            None if changed is None else datetime.fromtimestamp(changed, UTC),
        )
        for name, kind, records, public, holdings_count, id_field, changed in rows
    ]


def set_database_name(writer: CatalogueWriter, database: int, name: str) -> None:
    writer.catalogue.connection.execute(_RENAME, name, database)
    writer.catalogue.connection.execute(NEXT_GENERATION)


def remove_database(writer: CatalogueWriter, database: int) -> None:
    """Delete a database's rows from every table, and its items from every index.

    The writer must have no other change pending.
    """
    connection = writer.catalogue.connection
    numbers = BitMap(number for (number,) in connection.execute(_ITEMS, database))
    writer.indexer.remove_from_tables(numbers)
    connection.execute(_DELETE_LIMITERS, pack_bitmap(BitMap()))
    for statement in _DELETE_ITEM_ROWS:
        connection.execute(statement, json_list(numbers))
    for statement in _DELETE_ROWS:
        connection.execute(statement, database)
    _prune_successors(writer.catalogue)
    # All that the commit then has left to do is to take the items out of the full text.
    if numbers:
        entry = JournalEntry(database, BitMap(), numbers, Membership(BitMap(), BitMap()))
        write_entry(connection, entry, published=True)
    connection.execute(NEXT_GENERATION)


def _prune_successors(catalogue: CatalogueReader) -> None:
    """Forget the old versions that lead to no record. Their rows do not name their database."""
    live = BitMap().union(*catalogue.members().values())
    latest = catalogue.successors(item for (item,) in catalogue.connection.execute(_SUCCEEDED))
    dead = [item for item, version in latest.items() if version not in live]
    catalogue.connection.execute(_DELETE_SUCCESSIONS, json_list(dead))
