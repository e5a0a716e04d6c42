"""The table of holdings records, which are stored even before their bibliographic record is."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from sqlalchemy import ClauseElement, Dialect, and_, bindparam, delete, func, select, update

from common.catalogue.sql.connection import SqlConnection
from common.catalogue.sql.schema import holdings, items, unpack_record
from common.catalogue.sql.statements import SqlStatement, in_list, json_list, upsert
from common.catalogue.write.incoming import IncomingRecord

_column = holdings.c
_IN_DATABASE = _column.database == bindparam("database")
_BY_CONTROL_NUMBER = and_(_IN_DATABASE, _column.control_number == bindparam("control_number"))


def _put(dialect: Dialect) -> ClauseElement:
    statement = upsert(dialect, holdings)
    changed = {"parent": statement.excluded.parent, "record": statement.excluded.record}
    return statement.on_conflict_do_update(index_elements=holdings.primary_key, set_=changed)


_FIND = SqlStatement(
    "database control_number",
    lambda _: select(_column.agency, _column.parent, _column.record).where(_BY_CONTROL_NUMBER),
)
_LAST_POSITION = SqlStatement(
    "database parent",
    lambda _: select(func.max(_column.position)).where(
        _IN_DATABASE, _column.parent == bindparam("parent")
    ),
)
_PUT = SqlStatement("database control_number agency parent position record", _put)
_DELETE = SqlStatement(
    "database control_number agency",
    lambda _: delete(holdings).where(_BY_CONTROL_NUMBER, _column.agency == bindparam("agency")),
)
_OF_PARENTS = SqlStatement(
    "database parents",
    lambda dialect: (
        select(_column.parent, _column.record)
        .where(_IN_DATABASE, in_list(dialect, _column.parent, "parents"))
        .order_by(_column.parent, _column.position)
    ),
)
_HAS_NO_PARENT = and_(
    _IN_DATABASE,
    ~select(items.c.number)
    .where(items.c.control_number == _column.parent, items.c.database == _column.database)
    .exists(),
)
_UNATTACHED = SqlStatement(
    "database",
    lambda _: (
        select(_column.record).where(_HAS_NO_PARENT).order_by(_column.parent, _column.position)
    ),
)
_MISSING_PARENTS = SqlStatement(
    "database", lambda _: select(_column.parent, _column.agency).where(_HAS_NO_PARENT)
)
_MOVE = SqlStatement(
    "new key old",
    lambda _: (
        update(holdings)
        .values(parent=bindparam("new"))
        .where(_column.database == bindparam("key"), _column.parent == bindparam("old"))
    ),
)


class StoredHoldings(NamedTuple):
    """A holdings record's row."""

    parent: str  # the control number of its bibliographic record
    packed: bytes


class HoldingsTable:
    """The holdings records of one database."""

    def __init__(self, connection: SqlConnection, database: int) -> None:
        self._connection, self._database = connection, database

    def find(self, control_number: str) -> dict[str, StoredHoldings]:
        """The holdings records with this control number, by agency."""
        rows = self._connection.fetch_all(_FIND, self._database, control_number)
        return {agency: StoredHoldings(parent, record) for agency, parent, record in rows}

    def put(self, record: IncomingRecord) -> None:
        """Insert a record after its parent's other holdings, or replace it in its position."""
        last = self._connection.fetch_value(_LAST_POSITION, self._database, record.parent)
        identity = self._database, record.control_number, record.agency
        self._connection.execute(_PUT, *identity, record.parent, (last or 0) + 1, record.packed)

    def delete(self, control_number: str, agency: str) -> None:
        self._connection.execute(_DELETE, self._database, control_number, agency)

    def move(self, old_parent: str, new_parent: str) -> None:
        self._connection.execute(_MOVE, new_parent, self._database, old_parent)

    def missing_parents(self) -> list[tuple[str, str]]:
        """For each unattached holdings record: the parent that it names, and its own agency."""
        return self._connection.fetch_all(_MISSING_PARENTS, self._database)

    def by_parent(self, parents: Iterable[str]) -> dict[str, list[bytes]]:
        """The holdings records of these control numbers, in order and in the stored form."""
        found = defaultdict(list)
        rows = self._connection.fetch_all(_OF_PARENTS, self._database, json_list(parents))
        for parent, record in rows:
            found[parent].append(unpack_record(record))
        return found

    def unattached(self) -> Iterator[bytes]:
        """The holdings records whose bibliographic record is not in the database."""
        return (
            unpack_record(record)
            for (record,) in self._connection.execute(_UNATTACHED, self._database)
        )
