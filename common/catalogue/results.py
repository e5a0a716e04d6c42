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

from common.bus.jobs import Owner
from common.catalogue.packing import pack_bitmap
from common.catalogue.schema import Number
from common.retrieval.diagnostics import Condition, Refusal
from common.retrieval.model import ResultSet, Scope
from common.settings.home import Home
from common.storage.engines import is_shared, open_link, sqlite_engine
from common.storage.migrations import changing_tables
from common.storage.statements import Link, Statement, among, listed

# Up to here, some 10,000 hits, a set costs less to carry than a row to write, read and delete.
CARRIED_BYTES = 20_000
CARRIED_ORDER = 1_000  # hits; of a longer order, a Present reads only its page
NUMBER_BYTES = array("I").itemsize

results = Table(
    "results",
    MetaData(),
    Column("id", Number, Counter("result_ids"), primary_key=True),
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
_ADD = Statement(
    "front instance session members ordering", lambda _: insert(results).returning(_row.id)
)
_WHOLE = Statement("row", lambda _: select(_row.members, _row.ordering).where(_THE_ROW))
_MEMBERS = Statement("row", lambda _: select(_row.members).where(_THE_ROW))
_PAGE = Statement(
    "start length row",
    lambda _: select(func.substr(_row.ordering, bindparam("start"), bindparam("length"))).where(
        _THE_ROW
    ),
)
_DELETE = Statement("rows", lambda dialect: delete(results).where(among(dialect, _row.id, "rows")))
_OF_FRONT = delete(results).where(_row.front == bindparam("front"))
_DELETE_SESSION = Statement(
    "front instance session",
    lambda _: _OF_FRONT.where(
        _row.instance == bindparam("instance"), _row.session == bindparam("session")
    ),
)
_DELETE_EARLIER = Statement(
    "front instance", lambda _: _OF_FRONT.where(_row.instance != bindparam("instance"))
)


class ResultTable:
    def __init__(self, home: Home) -> None:
        with FileLock(home.run / "results.lock", mode=0o600):
            if is_shared(home):
                self.link = open_link(home, "results")
            else:
                self.link = Link(sqlite_engine(home.run / "results.db", "synchronous=OFF"))
            with changing_tables(self.link.engine) as connection:
                results.create(connection, checkfirst=True)
            self.link.engine.dispose()  # the link has a connection of its own

    def store(
        self,
        owner: Owner,
        scope: Scope,
        generation: int,
        members: BitMap,
        order: Sequence[int] = (),
    ) -> ResultSet:
        count = len(order or members)
        packed, ordering = pack_bitmap(members), array("I", order).tobytes() if order else b""
        size = len(packed) + len(ordering)
        if size <= CARRIED_BYTES and len(order) <= CARRIED_ORDER:
            return ResultSet(scope, count, generation, None, size, packed, ordering)
        [(row,)] = self.link.all(_ADD, owner.front, owner.instance, owner.session, packed, ordering)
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
            raise Refusal(Condition.PRESENT_REQUEST_OUT_OF_RANGE, start)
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
        self, rows: Sequence[int], sessions: Iterable[Owner], restarted: Owner | None
    ) -> None:
        with self.link.transaction() as link:
            link.rows(_DELETE, listed(rows))
            link.many(
                _DELETE_SESSION, [(each.front, each.instance, each.session) for each in sessions]
            )
            if restarted:
                link.rows(_DELETE_EARLIER, restarted.front, restarted.instance)

    def close(self) -> None:
        self.link.close()

    def _read(self, statement: Statement, *values: object) -> tuple[bytes, ...]:
        for row in self.link.all(statement, *values):
            return row
        raise Refusal(Condition.RESULT_SET_NO_LONGER_EXISTS)
