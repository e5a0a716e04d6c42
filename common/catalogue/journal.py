"""The steps by which a committed change reaches searchers. Any of them can be run again.

1. SQL commits the new items, their SQL indexes and a journal entry. Nobody sees them yet.
2. The full text commits their words.
3. SQL publishes: the databases' members change, and the retired items go.
4. The full text forgets the retired items, and the entry goes.
"""

from pyroaring import BitMap
from sqlalchemy import bindparam, delete, insert, select, true, update

from common.catalogue.indexer import Indexer
from common.catalogue.packing import pack_bitmap
from common.catalogue.schema import databases, items, journal, state, twins
from common.storage.statements import Link, Statement, among, listed

_THE_DATABASE = databases.c.id == bindparam("database")
_WRITE = Statement("database added retired published", lambda _: insert(journal))
_READ = Statement("", lambda _: select(journal))
_MARK = Statement("", lambda _: update(journal).values(published=true()))
_CLEAR = Statement("", lambda _: delete(journal))
_MEMBERS = Statement("database", lambda _: select(databases.c.members).where(_THE_DATABASE))
_SET_MEMBERS = Statement(
    "records members database",
    lambda _: (
        update(databases)
        .values(records=bindparam("records"), members=bindparam("members"))
        .where(_THE_DATABASE)
    ),
)
_REMOVE_ITEMS = Statement(
    "numbers", lambda dialect: delete(items).where(among(dialect, items.c.number, "numbers"))
)
_REMOVE_TWINS = Statement(
    "numbers", lambda dialect: delete(twins).where(among(dialect, twins.c.item, "numbers"))
)
NEXT_GENERATION = Statement("", lambda _: update(state).values(generation=state.c.generation + 1))


def write_entry(link: Link, database: int, added: BitMap, retired: BitMap) -> None:
    link.rows(_WRITE, database, pack_bitmap(added), pack_bitmap(retired), False)


def is_behind(link: Link) -> bool:
    return bool(link.all(_READ))


def follow(link: Link, indexer: Indexer, *, words_added: bool) -> None:
    """Take steps 2 to 4. After a crash, the words that were added but not committed are gone."""
    rows = link.all(_READ)
    entries = {key: (BitMap.deserialize(new), BitMap.deserialize(old)) for key, new, old, _ in rows}
    if not entries:
        return
    added = BitMap.union(*(new for new, _ in entries.values()))
    retired = BitMap.union(*(old for _, old in entries.values()))
    if not any(published for *_, published in rows):
        if not words_added:
            indexer.add_words_again(added)
        if added:
            indexer.commit_words()
        with link.transaction():
            _publish(link, entries)
            indexer.remove_from_tables(retired)
            link.rows(_REMOVE_ITEMS, listed(retired))
            link.rows(_REMOVE_TWINS, listed(retired))
            link.rows(_MARK if retired else _CLEAR)
    if retired:
        indexer.fulltext.remove(retired)
        indexer.commit_words()
        link.rows(_CLEAR)


def _publish(link: Link, entries: dict[int, tuple[BitMap, BitMap]]) -> None:
    for database, (added, retired) in entries.items():
        [(before,)] = link.all(_MEMBERS, database)
        members = (BitMap.deserialize(before) | added) - retired
        link.rows(_SET_MEMBERS, len(members), pack_bitmap(members), database)
    link.rows(NEXT_GENERATION)
