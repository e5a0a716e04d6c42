"""Writing one edition's headings, access points, limiters and sort keys."""

from collections.abc import Iterator

from pyroaring import AbstractBitMap, BitMap
from sqlalchemy import (
    ClauseElement,
    ColumnElement,
    Dialect,
    and_,
    bindparam,
    delete,
    exists,
    func,
    insert,
    select,
    update,
)

from common.catalogue.index import heading_insert
from common.catalogue.index.analysis import IndexEntries
from common.catalogue.index.version import read_heading_kinds
from common.catalogue.sql.schema import (
    access_points,
    editions,
    heading_kinds,
    headings,
    limiters,
    pack_bitmap,
    sort_keys,
    sort_ordinals,
)
from common.catalogue.sql.statements import (
    BulkInsert,
    SqlConnection,
    SqlStatement,
    in_list,
    json_list,
    upsert,
)
from common.semantics.extraction import HeadingKind
from common.semantics.indexes import STORED_SORTS

LIMITER_BLOCK = 1 << 16
HEADING_IDS = 1 << 40

_THE_HEADING = and_(
    headings.c.kind == bindparam("kind"), headings.c.sort_form == bindparam("sort_form")
)


def _put_limiter(dialect: Dialect) -> ClauseElement:
    statement = upsert(dialect, limiters)
    members = {"members": statement.excluded.members}
    return statement.on_conflict_do_update(index_elements=limiters.primary_key, set_=members)


def _of_edition(column: ColumnElement[int]) -> ColumnElement[bool]:
    return column == bindparam("edition")


_REMOVE_ACCESS_POINTS = SqlStatement(
    "kind sort_form items",
    lambda dialect: delete(access_points).where(
        access_points.c.heading == select(headings.c.id).where(_THE_HEADING).scalar_subquery(),
        in_list(dialect, access_points.c.item, "items"),
    ),
)
_REMOVE_UNUSED_HEADING = SqlStatement(
    "kind sort_form",
    lambda _: delete(headings).where(
        _THE_HEADING, ~exists().where(access_points.c.heading == headings.c.id)
    ),
)
_LAST_KIND = SqlStatement("", lambda _: select(func.max(heading_kinds.c.id)))
_ADD_KIND = SqlStatement("id edition record_type function indexes", lambda _: insert(heading_kinds))
_TAKE_HEADING_IDS = SqlStatement(
    "count edition",
    lambda _: (
        update(editions)
        .values(next_heading=editions.c.next_heading + bindparam("count"))
        .where(_of_edition(editions.c.number))
        .returning(editions.c.next_heading)
    ),
)
_LIMITER = SqlStatement(
    "edition name value block",
    lambda _: select(limiters.c.members).where(
        *(column == bindparam(column.name) for column in limiters.primary_key)
    ),
)
_PUT_LIMITER = SqlStatement("edition name value block members", _put_limiter)
_ADD_SORT_KEYS = BulkInsert(f"edition item {' '.join(STORED_SORTS)}", sort_keys)
_REMOVE_SORT_KEYS = SqlStatement(
    "edition items",
    lambda dialect: delete(sort_keys).where(
        _of_edition(sort_keys.c.edition), in_list(dialect, sort_keys.c.item, "items")
    ),
)
_OF_ITS_KINDS = headings.c.kind.in_(
    select(heading_kinds.c.id).where(_of_edition(heading_kinds.c.edition))
)
_DROP_ACCESS_POINTS = SqlStatement(
    "first last",
    lambda _: delete(access_points).where(
        access_points.c.heading.between(bindparam("first"), bindparam("last"))
    ),
)
_DROP = [
    SqlStatement("edition", lambda _, statement=statement: statement)  # type: ignore[misc]
    for statement in (
        delete(headings).where(_OF_ITS_KINDS),
        delete(heading_kinds).where(_of_edition(heading_kinds.c.edition)),
        delete(limiters).where(_of_edition(limiters.c.edition)),
        delete(sort_keys).where(_of_edition(sort_keys.c.edition)),
        delete(sort_ordinals).where(_of_edition(sort_ordinals.c.edition)),
        delete(editions).where(_of_edition(editions.c.number)),
    )
]


def heading_ids(edition: int) -> range:
    """Only two editions ever stand together, and each numbers its headings in its own range."""
    first = 0 if edition % 2 else HEADING_IDS
    return range(first, first + HEADING_IDS)


class IndexTables:
    def __init__(self, connection: SqlConnection, edition: int) -> None:
        self._connection, self._edition = connection, edition
        self._kinds = read_heading_kinds(connection, edition)

    def add(self, entries: IndexEntries, revising: bool) -> None:
        connection, edition = self._connection, self._edition
        needed = sum(each.size for each in entries.headings.values())
        [(following,)] = connection.fetch_all(_TAKE_HEADING_IDS, needed, edition)
        kinds = {self._kind_id(kind): each for kind, each in entries.headings.items()}
        heading_insert.add_headings(connection, kinds, following - needed, revising)
        for limiter, members in self._blocks(entries):
            connection.execute(
                _PUT_LIMITER, *limiter, pack_bitmap(self._limiter(limiter) | members)
            )
        connection.execute_many(_ADD_SORT_KEYS, [(edition, *keys) for keys in entries.sort_keys])

    def remove(self, entries: IndexEntries) -> None:
        connection = self._connection
        for kind, filed in entries.headings.items():
            key = self._kind_id(kind)
            points = [(key, sort_form, json_list(items)) for sort_form, _, items in filed.decode()]
            connection.execute_many(_REMOVE_ACCESS_POINTS, points)
            connection.execute_many(_REMOVE_UNUSED_HEADING, [each[:2] for each in points])
        for limiter, members in self._blocks(entries):
            connection.execute(
                _PUT_LIMITER, *limiter, pack_bitmap(self._limiter(limiter) - members)
            )
        connection.execute(
            _REMOVE_SORT_KEYS, self._edition, json_list(keys[0] for keys in entries.sort_keys)
        )

    def drop(self) -> None:
        ids = heading_ids(self._edition)
        self._connection.execute(_DROP_ACCESS_POINTS, ids[0], ids[-1])
        for statement in _DROP:
            self._connection.execute(statement, self._edition)

    def _kind_id(self, kind: HeadingKind) -> int:
        if kind not in self._kinds:
            [(last,)] = self._connection.fetch_all(_LAST_KIND)
            self._kinds[kind] = (last or 0) + 1
            self._connection.execute(_ADD_KIND, self._kinds[kind], self._edition, *map(str, kind))
        return self._kinds[kind]

    def _blocks(self, entries: IndexEntries) -> Iterator[tuple[tuple[object, ...], AbstractBitMap]]:
        for (name, value), members in entries.limiters.items():
            for block in range(members.min() // LIMITER_BLOCK, members.max() // LIMITER_BLOCK + 1):
                span = BitMap(range(block * LIMITER_BLOCK, (block + 1) * LIMITER_BLOCK))
                if inside := members & span:
                    yield (self._edition, name, value, block), inside

    def _limiter(self, key: tuple[object, ...]) -> BitMap:
        rows = self._connection.fetch_all(_LIMITER, *key)
        return BitMap.deserialize(rows[0][0]) if rows else BitMap()
