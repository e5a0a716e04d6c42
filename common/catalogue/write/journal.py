"""The journal, by which a change commits in both SQL and the full text despite a crash.

1. SQL commits the new items, their SQL indexes and a journal entry. No search sees them yet.
2. The full text commits the new items.
3. SQL publishes the change: it updates the databases' members, and deletes the retired items.
4. The full text removes the retired items, and the entry is deleted.

Steps 2 to 4 are idempotent, so the next writer runs them again if it finds an entry.
"""

from pyroaring import BitMap
from sqlalchemy import bindparam, delete, insert, select, true, update

from common.catalogue.index.indexer import Indexer
from common.catalogue.index.version import NEXT_GENERATION
from common.catalogue.sql.connection import SqlConnection
from common.catalogue.sql.schema import databases, items, journal, pack_bitmap, twins
from common.catalogue.sql.statements import SqlStatement, in_list, json_list

_BY_DATABASE = databases.c.id == bindparam("database")
_WRITE = SqlStatement("database added retired published", lambda _: insert(journal))
_READ = SqlStatement("", lambda _: select(journal))
_MARK_PUBLISHED = SqlStatement("", lambda _: update(journal).values(published=true()))
_CLEAR = SqlStatement("", lambda _: delete(journal))
_MEMBERS = SqlStatement("database", lambda _: select(databases.c.members).where(_BY_DATABASE))
_SET_MEMBERS = SqlStatement(
    "records members database",
    lambda _: (
        update(databases)
        .values(records=bindparam("records"), members=bindparam("members"))
        .where(_BY_DATABASE)
    ),
)
_REMOVE_ITEMS = SqlStatement(
    "numbers", lambda dialect: delete(items).where(in_list(dialect, items.c.number, "numbers"))
)
_REMOVE_TWINS = SqlStatement(
    "numbers", lambda dialect: delete(twins).where(in_list(dialect, twins.c.item, "numbers"))
)


def write_entry(connection: SqlConnection, database: int, added: BitMap, retired: BitMap) -> None:
    """Record one database's change, as part of step 1's transaction."""
    connection.execute(_WRITE, database, pack_bitmap(added), pack_bitmap(retired), False)


def has_pending_change(connection: SqlConnection) -> bool:
    return bool(connection.fetch_all(_READ))


def complete_change(connection: SqlConnection, indexer: Indexer, *, fulltext_added: bool) -> None:
    """Run steps 2 to 4 for the journal's entries, if it has any.

    `fulltext_added` says that the full-text writer already has the new items. After a crash it does
    not, and they are analysed again.
    """
    rows = connection.fetch_all(_READ)
    entries = {key: (BitMap.deserialize(new), BitMap.deserialize(old)) for key, new, old, _ in rows}
    if not entries:
        return
    added = BitMap.union(*(new for new, _ in entries.values()))
    retired = BitMap.union(*(old for _, old in entries.values()))
    if not any(published for *_, published in rows):
        if not fulltext_added:
            indexer.redo_fulltext(added)
        if added:
            indexer.commit_fulltext()
        with connection.transaction():
            _publish(connection, entries)
            indexer.remove_from_tables(retired)
            connection.execute(_REMOVE_ITEMS, json_list(retired))
            connection.execute(_REMOVE_TWINS, json_list(retired))
            connection.execute(_MARK_PUBLISHED if retired else _CLEAR)
    if retired:
        indexer.fulltext.remove(retired)
        indexer.commit_fulltext()
        connection.execute(_CLEAR)


def _publish(connection: SqlConnection, entries: dict[int, tuple[BitMap, BitMap]]) -> None:
    for database, (added, retired) in entries.items():
        before = connection.fetch_value(_MEMBERS, database)
        members = (BitMap.deserialize(before) | added) - retired
        connection.execute(_SET_MEMBERS, len(members), pack_bitmap(members), database)
    connection.execute(NEXT_GENERATION)
