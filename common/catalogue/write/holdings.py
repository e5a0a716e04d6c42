"""Holdings records, which are kept whether or not their bibliographic record has come."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from sqlalchemy import ClauseElement, Dialect, and_, bindparam, delete, func, select, update

from common.catalogue.sql.schema import holdings, items, unpack_record
from common.catalogue.sql.statements import SqlConnection, SqlStatement, in_list, json_list, upsert
from common.catalogue.write.incoming import IncomingRecord

_held = holdings.c
_IN_DATABASE = _held.database == bindparam("database")
_NUMBERED = and_(_IN_DATABASE, _held.control_number == bindparam("control_number"))


def _put(dialect: Dialect) -> ClauseElement:
    statement = upsert(dialect, holdings)
    changed = {"parent": statement.excluded.parent, "record": statement.excluded.record}
    return statement.on_conflict_do_update(index_elements=holdings.primary_key, set_=changed)


_FIND = SqlStatement(
    "database control_number",
    lambda _: select(_held.agency, _held.parent, _held.record).where(_NUMBERED),
)
_LAST_POSITION = SqlStatement(
    "database parent",
    lambda _: select(func.max(_held.position)).where(
        _IN_DATABASE, _held.parent == bindparam("parent")
    ),
)
_PUT = SqlStatement("database control_number agency parent position record", _put)
_DELETE = SqlStatement(
    "database control_number agency",
    lambda _: delete(holdings).where(_NUMBERED, _held.agency == bindparam("agency")),
)
_OF_PARENTS = SqlStatement(
    "database parents",
    lambda dialect: (
        select(_held.parent, _held.record)
        .where(_IN_DATABASE, in_list(dialect, _held.parent, "parents"))
        .order_by(_held.parent, _held.position)
    ),
)
_HAS_NO_RECORD = and_(
    _IN_DATABASE,
    ~select(items.c.number)
    .where(items.c.control_number == _held.parent, items.c.database == _held.database)
    .exists(),
)
_UNATTACHED = SqlStatement(
    "database",
    lambda _: select(_held.record).where(_HAS_NO_RECORD).order_by(_held.parent, _held.position),
)
_AWAITED = SqlStatement(
    "database", lambda _: select(_held.parent, _held.agency).where(_HAS_NO_RECORD)
)
_MOVE = SqlStatement(
    "new key old",
    lambda _: (
        update(holdings)
        .values(parent=bindparam("new"))
        .where(_held.database == bindparam("key"), _held.parent == bindparam("old"))
    ),
)


class HoldingsTable:
    """Those of one database."""

    def __init__(self, connection: SqlConnection, database: int) -> None:
        self._connection, self._database = connection, database

    def find(self, control_number: str) -> dict[str, tuple[str, bytes]]:
        """By agency: the parent's control number, and the record, packed."""
        rows = self._connection.fetch_all(_FIND, self._database, control_number)
        return {agency: (parent, record) for agency, parent, record in rows}

    def put(self, held: IncomingRecord) -> None:
        [(last,)] = self._connection.fetch_all(_LAST_POSITION, self._database, held.parent)
        identity = self._database, held.control_number, held.agency
        self._connection.execute(_PUT, *identity, held.parent, (last or 0) + 1, held.packed)

    def delete(self, control_number: str, agency: str) -> None:
        self._connection.execute(_DELETE, self._database, control_number, agency)

    def move(self, old_parent: str, new_parent: str) -> None:
        self._connection.execute(_MOVE, new_parent, self._database, old_parent)

    def awaited(self) -> list[tuple[str, str]]:
        """For each that has no record: the number that it names, and its own agency."""
        return self._connection.fetch_all(_AWAITED, self._database)

    def of(self, parents: Iterable[str]) -> dict[str, list[bytes]]:
        found = defaultdict(list)
        for parent, record in self._connection.fetch_all(
            _OF_PARENTS, self._database, json_list(parents)
        ):
            found[parent].append(unpack_record(record))
        return found

    def unattached(self) -> Iterator[bytes]:
        return (
            unpack_record(record)
            for (record,) in self._connection.execute(_UNATTACHED, self._database)
        )
