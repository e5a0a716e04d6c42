"""When each record last changed, and which records have gone.

Items are numbered upwards, so a publication needs only one row: its last item and its time. An
item's datestamp is the time of the first publication that reaches its number. A deletion takes a
number from the same sequence, so one order and one table of times serve for both.

Staff and the public see different items, so each has its own deletions.
"""

from collections.abc import Iterable, Mapping
from time import time
from typing import NamedTuple

from pyroaring import BitMap
from sqlalchemy import BigInteger, bindparam, delete, func, insert, or_, select, update

from common.catalogue.reader import Membership
from common.catalogue.sql.connection import SqlConnection
from common.catalogue.sql.schema import deletions, items, publications, state
from common.catalogue.sql.statements import (
    BulkInsert,
    SqlStatement,
    delete_by_key,
    in_list,
    json_list,
)
from common.model.history import HistoryEntry, HistoryRange, RecordKey

MAX_SETTLING_COMMITS = 5
_NO_LIMIT = 2**32 - 1  # past every number in a bitmap

_item, _deletion, _publication = items.c, deletions.c, publications.c
_NUMBER, _TIME = bindparam("number", type_=BigInteger), bindparam("moment", type_=BigInteger)

_OF_DATABASE = _publication.database == bindparam("owner")
_PUBLICATIONS = select(_publication.last_item, _publication.time).where(_OF_DATABASE)
_PUBLICATION_OF = SqlStatement(
    "owner number",
    lambda _: (
        _PUBLICATIONS.where(_publication.last_item >= _NUMBER)
        .order_by(_publication.last_item)
        .limit(1)
    ),
)
_PUBLICATION_BEFORE = SqlStatement(
    "owner number",
    lambda _: (
        _PUBLICATIONS.where(_publication.last_item < _NUMBER)
        .order_by(_publication.last_item.desc())
        .limit(1)
    ),
)
_PUBLISHED_BY = SqlStatement(
    "owner moment",
    lambda _: (
        _PUBLICATIONS.where(_publication.time <= _TIME)
        .order_by(_publication.time.desc(), _publication.last_item.desc())
        .limit(1)
    ),
)
_ADD_PUBLICATION = SqlStatement("database last_item time", lambda _: insert(publications))
_SET_TIME = SqlStatement(
    "moment owner number",
    lambda _: (
        update(publications)
        .values(time=_TIME)
        .where(_OF_DATABASE, _publication.last_item == _NUMBER)
    ),
)
_REMOVE_PUBLICATIONS = SqlStatement(
    "owner first last",
    lambda _: delete(publications).where(
        _OF_DATABASE, _publication.last_item.between(bindparam("first"), bindparam("last"))
    ),
)

_OF_AUDIENCE = (_deletion.database == bindparam("owner")) & (_deletion.staff == bindparam("staff"))
_IN_RANGE = _OF_AUDIENCE & _deletion.number.between(bindparam("first"), bindparam("last"))
_DELETIONS = select(_deletion.number, _deletion.control_number, _deletion.agency)
_DELETIONS_IN = SqlStatement(
    "owner staff first last count",
    lambda _: _DELETIONS.where(_IN_RANGE).order_by(_deletion.number).limit(bindparam("count")),
)
_COUNT_DELETIONS = SqlStatement(
    "owner staff first last", lambda _: select(func.count()).where(_IN_RANGE)
)
# With a condition on the audience too, SQLite would read all its deletions by the other index.
_FIND_DELETIONS = SqlStatement(
    "names",
    lambda dialect: select(deletions).where(in_list(dialect, _deletion.control_number, "names")),
)
_ADD_DELETION = BulkInsert("number database staff control_number agency", deletions)
_REMOVE_DELETIONS = delete_by_key(deletions.c.number)

# It is null only in an item that was retired before format 0003, and so was never harvested.
_CONTROL_NUMBER = func.coalesce(_item.control_number, _item.inactive_number)
_KEYS = SqlStatement(
    "numbers",
    lambda dialect: select(_item.number, _CONTROL_NUMBER, _item.agency).where(
        in_list(dialect, _item.number, "numbers"), _CONTROL_NUMBER.is_not(None)
    ),
)
_FIND_ITEMS = SqlStatement(
    "name agency",
    lambda _: select(_item.number).where(
        or_(_item.control_number == bindparam("name"), _item.inactive_number == bindparam("name")),
        _item.agency == bindparam("agency"),
    ),
)
_RESERVE_NUMBERS = SqlStatement(
    "count",
    lambda _: (
        update(state)
        .values(next_item=state.c.next_item + bindparam("count"))
        .returning(state.c.next_item)
    ),
)


class _Publication(NamedTuple):
    last_item: int = 0
    time: int = 0


class DatabaseHistory:
    """The changes to one database that staff, or else the public, may learn of.

    `members` are the items that they see. Read it all within one transaction.
    """

    def __init__(self, connection: SqlConnection, database: int, staff: bool, members: BitMap):
        self._connection, self._members = connection, members
        self._database, self._audience = database, (database, staff)

    def earliest_datestamp(self) -> int | None:
        """A lower limit of the datestamps, or None if nothing has been published."""
        return self._publication(_PUBLICATION_OF, 0).time or None

    def count(self, changes: HistoryRange) -> int:
        first, last = self._numbers_of(changes)
        deleted: int = self._connection.fetch_value(_COUNT_DELETIONS, *self._audience, first, last)
        return deleted + self._count_members(first, last)

    def entries(self, changes: HistoryRange, count: int) -> list[HistoryEntry]:
        """The first `count` of the changes, in order."""
        first, last = self._numbers_of(changes)
        start = self._count_members(0, first - 1)
        numbers = self._members[start : start + min(count, self._count_members(first, last))]
        live, deleted = _keys_of(self._connection, numbers), self.deletions(first, last, count)
        keys, publication, entries = live | deleted, _Publication(), []
        for number in sorted(keys)[:count]:
            if number > publication.last_item:
                publication = self._publication(_PUBLICATION_OF, number)
            entries.append(HistoryEntry(number, keys[number], publication.time, number in deleted))
        return entries

    def find(self, key: RecordKey) -> HistoryEntry | None:
        """The last change to a record, or None if this audience has never seen it."""
        versions = self._connection.fetch_all(_FIND_ITEMS, key.control_number, key.agency)
        live = [number for (number,) in versions if number in self._members]
        if not (numbers := live or self._find_deletions({key})):
            return None
        datestamp = self._publication(_PUBLICATION_OF, numbers[0]).time
        return HistoryEntry(numbers[0], key, datestamp, deleted=not live)

    def deletions(self, first: int, last: int, count: int) -> dict[int, RecordKey]:
        """The first `count` deletions with numbers from `first` to `last`."""
        rows = self._connection.fetch_all(_DELETIONS_IN, *self._audience, first, last, count)
        return {number: RecordKey(*key) for number, *key in rows}

    def has_entries(self, first: int, last: int) -> bool:
        return bool(self._count_members(first, last) or self.deletions(first, last, 1))

    def update_deletions(self, before: BitMap, keys: Mapping[int, RecordKey]) -> list[int]:
        """Record what has gone since the members were `before`, and forget what has returned.

        `keys` has the items that differ. Returns the numbers of the forgotten deletions.
        """
        connection = self._connection
        arrived = {keys[number] for number in self._members - before if number in keys}
        left = [keys[number] for number in before - self._members if number in keys]
        returned = self._find_deletions(arrived)
        connection.execute(_REMOVE_DELETIONS, json_list(returned))
        gone = [key for key in left if key not in arrived]
        numbers = reserve_item_numbers(connection, len(gone))
        connection.execute_many(
            _ADD_DELETION,
            [
                (number, *self._audience, key.control_number, key.agency)
                for number, key in zip(numbers, gone, strict=True)
            ],
        )
        return returned

    def _find_deletions(self, keys: set[RecordKey]) -> list[int]:
        names = json_list(key.control_number for key in keys)
        return [
            number
            for number, database, staff, *key in self._connection.fetch_all(_FIND_DELETIONS, names)
            if (database, staff) == self._audience and RecordKey(*key) in keys
        ]

    def _numbers_of(self, changes: HistoryRange) -> tuple[int, int]:
        """The first and last numbers that the changes may have."""
        after, last = changes.after, _NO_LIMIT - 1
        if changes.since is not None:
            after = max(after, self._publication(_PUBLISHED_BY, changes.since - 1).last_item)
        if changes.until is not None:
            last = self._publication(_PUBLISHED_BY, changes.until).last_item
        return min(after, last) + 1, last

    def _count_members(self, first: int, last: int) -> int:
        return self._members.range_cardinality(first, last + 1)

    def _publication(self, statement: SqlStatement, value: int) -> _Publication:
        return _find_publication(self._connection, statement, self._database, value)


def reserve_item_numbers(connection: SqlConnection, count: int) -> range:
    """The next item numbers. Index their items before reserving more, to keep them in order."""
    next_number = connection.fetch_value(_RESERVE_NUMBERS, count)
    return range(next_number - count, next_number)


def record_publication(
    connection: SqlConnection,
    database: int,
    before: Membership,
    after: Membership,
    restamp: bool,
) -> None:
    """Date a change to a database's members, and record its deletions.

    Call it in the publishing transaction, while the retired items still exist, and then call
    `settle_datestamps`. With `restamp`, every record counts as changed.
    """
    histories = [
        DatabaseHistory(connection, database, True, after.staff),
        DatabaseHistory(connection, database, False, after.public),
    ]
    superseded = (before.staff - after.staff) | (before.public - after.public)
    if superseded or any(history.deletions(0, _NO_LIMIT, 1) for history in histories):
        keys = _keys_of(connection, (before.staff ^ after.staff) | (before.public ^ after.public))
        for history, earlier in zip(histories, before, strict=True):
            superseded.update(history.update_deletions(earlier, keys))
    _add_publication(connection, database, after.public - before.public, restamp)
    # Removing the publications that date nothing any more keeps the table from outgrowing them.
    while superseded:
        last = _find_publication(connection, _PUBLICATION_OF, database, superseded.min()).last_item
        first = _find_publication(connection, _PUBLICATION_BEFORE, database, last).last_item + 1
        if not any(history.has_entries(first, last) for history in histories):
            connection.execute(_REMOVE_PUBLICATIONS, database, last, last)
        superseded.remove_range(0, last + 1)


def settle_datestamps(connection: SqlConnection, databases: Iterable[int]) -> None:
    """Once their publication is committed, move its time on to when it became visible.

    A harvester that asked between the stamp and the commit saw nothing new, and next asks for the
    changes since then. So the stamp must be no earlier than the second in which the commit ended.
    """
    for database in databases:
        for _ in range(MAX_SETTLING_COMMITS):
            latest = _find_publication(connection, _PUBLICATION_BEFORE, database, _NO_LIMIT)
            if (now := int(time())) <= latest.time:
                break
            connection.execute(_SET_TIME, now, database, latest.last_item)


def _add_publication(
    connection: SqlConnection, database: int, shown: BitMap, restamp: bool
) -> None:
    latest = _find_publication(connection, _PUBLICATION_BEFORE, database, _NO_LIMIT)
    # An old item that is newly shown to the public would stand where harvesters have passed.
    restamp = restamp or bool(shown.rank(latest.last_item))
    last_item = reserve_item_numbers(connection, 0).start - 1
    connection.execute(_REMOVE_PUBLICATIONS, database, 0 if restamp else last_item, last_item)
    # Times must be in the order of the numbers, even if the clock is put back.
    connection.execute(_ADD_PUBLICATION, database, last_item, max(int(time()), latest.time))


def _find_publication(
    connection: SqlConnection, statement: SqlStatement, database: int, value: int
) -> _Publication:
    rows = connection.fetch_all(statement, database, value)
    return _Publication(*rows[0]) if rows else _Publication()


def _keys_of(connection: SqlConnection, numbers: Iterable[int]) -> dict[int, RecordKey]:
    rows = connection.fetch_all(_KEYS, json_list(numbers))
    return {number: RecordKey(*key) for number, *key in rows}
