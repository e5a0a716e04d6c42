"""The result table. It is kept apart from the catalogue, so a search never waits for a load."""

from array import array
from collections.abc import Iterable, Sequence

from filelock import FileLock
from pyroaring import BitMap
from sqlalchemy import (
    DDL,
    BigInteger,
    Column,
    Index,
    LargeBinary,
    MetaData,
    Table,
    Text,
    bindparam,
    delete,
    event,
    func,
    insert,
    select,
)
from sqlalchemy import Sequence as Counter

from common.catalogue.sql.migrations import ddl_transaction
from common.catalogue.sql.schema import RowId, pack_bitmap
from common.catalogue.sql.statements import SqlConnection, SqlStatement, in_list, json_list
from common.catalogue.sql.stores import open_connection, sqlite_engine, uses_postgres
from common.model.diagnostics import Condition, DiagnosticError
from common.model.retrieval import ResultOwner, ResultSet, Scope
from common.runtime.data_dir import DataDir

# Up to here, some 10,000 hits, a set costs less to carry than a row to write, read and delete.
MAX_INLINE_BYTES = 20_000
MAX_INLINE_ORDER = 1_000  # hits; of a longer order, a Present reads only its page
NUMBER_BYTES = array("I").itemsize

results = Table(
    "results",
    MetaData(),
    Column("id", RowId, Counter("result_ids"), primary_key=True),
    Column("front", Text, nullable=False),
    Column("instance", Text, nullable=False),
    Column("session", BigInteger, nullable=False),
    Column("members", LargeBinary, nullable=False),  # a Roaring bitmap
    Column("ordering", LargeBinary, nullable=False),  # the same items, once sorted or ranked
    Index("results_by_owner", "front", "instance", "session"),
    sqlite_autoincrement=True,  # a handle never comes to mean another set
)
# A crash of PostgreSQL empties the table but not its counter. Uncompressed, a page is read alone.
_UNLOGGED = DDL("ALTER TABLE results SET UNLOGGED, ALTER ordering SET STORAGE EXTERNAL")  # type: ignore[no-untyped-call]
event.listen(results, "after_create", _UNLOGGED.execute_if(dialect="postgresql"))
_row = results.c
_THE_ROW = _row.id == bindparam("row")
_ADD = SqlStatement(
    "front instance session members ordering", lambda _: insert(results).returning(_row.id)
)
_WHOLE = SqlStatement("row", lambda _: select(_row.members, _row.ordering).where(_THE_ROW))
_MEMBERS = SqlStatement("row", lambda _: select(_row.members).where(_THE_ROW))
_PAGE = SqlStatement(
    "start length row",
    lambda _: select(func.substr(_row.ordering, bindparam("start"), bindparam("length"))).where(
        _THE_ROW
    ),
)
_DELETE = SqlStatement(
    "rows", lambda dialect: delete(results).where(in_list(dialect, _row.id, "rows"))
)
_OF_FRONT = delete(results).where(_row.front == bindparam("front"))
_DELETE_SESSION = SqlStatement(
    "front instance session",
    lambda _: _OF_FRONT.where(
        _row.instance == bindparam("instance"), _row.session == bindparam("session")
    ),
)
_DELETE_EARLIER = SqlStatement(
    "front instance", lambda _: _OF_FRONT.where(_row.instance != bindparam("instance"))
)


class ResultTable:
    def __init__(self, data_dir: DataDir) -> None:
        with FileLock(data_dir.run / "results.lock", mode=0o600):
            if uses_postgres(data_dir):
                self.connection = open_connection(data_dir, "results")
            else:
                self.connection = SqlConnection(
                    sqlite_engine(data_dir.run / "results.db", "synchronous=OFF")
                )
            with ddl_transaction(self.connection.engine) as connection:
                results.create(connection, checkfirst=True)
            self.connection.engine.dispose()  # the link has a connection of its own

    def store(
        self,
        owner: ResultOwner,
        scope: Scope,
        generation: int,
        members: BitMap,
        order: Sequence[int] = (),
    ) -> ResultSet:
        count = len(order or members)
        packed, ordering = pack_bitmap(members), array("I", order).tobytes() if order else b""
        size = len(packed) + len(ordering)
        if size <= MAX_INLINE_BYTES and len(order) <= MAX_INLINE_ORDER:
            return ResultSet(scope, count, generation, None, size, packed, ordering)
        [(row,)] = self.connection.fetch_all(
            _ADD, owner.front, owner.instance, owner.session, packed, ordering
        )
        return ResultSet(scope, count, generation, row, size)

    def members(self, result: ResultSet) -> BitMap:
        carried = result.row is None
        return BitMap.deserialize(
            result.members if carried else self._read(_MEMBERS, result.row)[0]
        )

    def numbers(self, result: ResultSet, start: int, count: int) -> list[int]:
        """The items at these positions, the first being 1."""
        count = min(count, result.count - start + 1)
        if start < 1 or count < 0:
            raise DiagnosticError(Condition.PRESENT_REQUEST_OUT_OF_RANGE, start)
        offset, length = (start - 1) * NUMBER_BYTES, count * NUMBER_BYTES
        if result.row is None:
            ordered = result.order[offset : offset + length]
        else:
            [ordered] = self._read(_PAGE, offset + 1, length, result.row)
        if ordered or not count:
            return array("I", ordered or b"").tolist()
        return list(self.members(result)[start - 1 : start - 1 + count])

    def detach(self, result: ResultSet) -> ResultSet:
        if result.row is None:
            return result
        members, ordering = self._read(_WHOLE, result.row)
        return ResultSet(
            result.scope, result.count, result.generation, None, result.size, members, ordering
        )

    def discard(
        self, rows: Sequence[int], sessions: Iterable[ResultOwner], restarted: ResultOwner | None
    ) -> None:
        with self.connection.transaction() as connection:
            connection.execute(_DELETE, json_list(rows))
            connection.execute_many(
                _DELETE_SESSION, [(each.front, each.instance, each.session) for each in sessions]
            )
            if restarted:
                connection.execute(_DELETE_EARLIER, restarted.front, restarted.instance)

    def close(self) -> None:
        self.connection.close()

    def _read(self, statement: SqlStatement, *values: object) -> tuple[bytes, ...]:
        for row in self.connection.fetch_all(statement, *values):
            return row
        raise DiagnosticError(Condition.RESULT_SET_NO_LONGER_EXISTS)
