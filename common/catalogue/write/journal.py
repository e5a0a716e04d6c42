"""The steps by which a committed change reaches searchers. Any of them can be run again.

1. SQL commits the new items, their SQL indexes and a journal entry. Nobody sees them yet.
2. The full text commits their words.
3. SQL publishes: the databases' members change, and the retired items go.
4. The full text forgets the retired items, and the entry goes.
"""

from pyroaring import BitMap
from sqlalchemy import bindparam, delete, insert, select, true, update

from common.catalogue.index.indexer import Indexer
from common.catalogue.index.version import NEXT_GENERATION
from common.catalogue.sql.schema import databases, items, journal, pack_bitmap, twins
from common.catalogue.sql.statements import SqlConnection, SqlStatement, in_list, json_list

_THE_DATABASE = databases.c.id == bindparam("database")
_WRITE = SqlStatement("database added retired published", lambda _: insert(journal))
_READ = SqlStatement("", lambda _: select(journal))
_MARK = SqlStatement("", lambda _: update(journal).values(published=true()))
_CLEAR = SqlStatement("", lambda _: delete(journal))
_MEMBERS = SqlStatement("database", lambda _: select(databases.c.members).where(_THE_DATABASE))
_SET_MEMBERS = SqlStatement(
    "records members database",
    lambda _: (
        update(databases)
        .values(records=bindparam("records"), members=bindparam("members"))
        .where(_THE_DATABASE)
    ),
)
_REMOVE_ITEMS = SqlStatement(
    "numbers", lambda dialect: delete(items).where(in_list(dialect, items.c.number, "numbers"))
)
_REMOVE_TWINS = SqlStatement(
    "numbers", lambda dialect: delete(twins).where(in_list(dialect, twins.c.item, "numbers"))
)


def write_entry(connection: SqlConnection, database: int, added: BitMap, retired: BitMap) -> None:
    connection.execute(_WRITE, database, pack_bitmap(added), pack_bitmap(retired), False)


def has_pending_change(connection: SqlConnection) -> bool:
    return bool(connection.fetch_all(_READ))


def complete_change(connection: SqlConnection, indexer: Indexer, *, words_added: bool) -> None:
    """Take steps 2 to 4. After a crash, the words that were added but not committed are gone."""
    rows = connection.fetch_all(_READ)
    entries = {key: (BitMap.deserialize(new), BitMap.deserialize(old)) for key, new, old, _ in rows}
    if not entries:
        return
    added = BitMap.union(*(new for new, _ in entries.values()))
    retired = BitMap.union(*(old for _, old in entries.values()))
    if not any(published for *_, published in rows):
        if not words_added:
            indexer.redo_fulltext(added)
        if added:
            indexer.commit_fulltext()
        with connection.transaction():
            _publish(connection, entries)
            indexer.remove_from_tables(retired)
            connection.execute(_REMOVE_ITEMS, json_list(retired))
            connection.execute(_REMOVE_TWINS, json_list(retired))
            connection.execute(_MARK if retired else _CLEAR)
    if retired:
        indexer.fulltext.remove(retired)
        indexer.commit_fulltext()
        connection.execute(_CLEAR)


def _publish(connection: SqlConnection, entries: dict[int, tuple[BitMap, BitMap]]) -> None:
    for database, (added, retired) in entries.items():
        [(before,)] = connection.fetch_all(_MEMBERS, database)
        members = (BitMap.deserialize(before) | added) - retired
        connection.execute(_SET_MEMBERS, len(members), pack_bitmap(members), database)
    connection.execute(NEXT_GENERATION)
