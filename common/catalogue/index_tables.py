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

from common.catalogue import staging
from common.catalogue.analysis import Entries
from common.catalogue.editions import read_kinds
from common.catalogue.packing import pack_bitmap
from common.catalogue.schema import (
    access_points,
    editions,
    heading_kinds,
    headings,
    limiters,
    sort_keys,
    sort_ordinals,
)
from common.semantics.extraction import Kind
from common.semantics.indexes import STORED_SORTS
from common.storage.statements import Append, Link, Statement, among, listed, upsert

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


_REMOVE_ACCESS_POINTS = Statement(
    "kind sort_form items",
    lambda dialect: delete(access_points).where(
        access_points.c.heading == select(headings.c.id).where(_THE_HEADING).scalar_subquery(),
        among(dialect, access_points.c.item, "items"),
    ),
)
_REMOVE_UNUSED_HEADING = Statement(
    "kind sort_form",
    lambda _: delete(headings).where(
        _THE_HEADING, ~exists().where(access_points.c.heading == headings.c.id)
    ),
)
_LAST_KIND = Statement("", lambda _: select(func.max(heading_kinds.c.id)))
_ADD_KIND = Statement("id edition record_type function indexes", lambda _: insert(heading_kinds))
_TAKE_HEADING_IDS = Statement(
    "count edition",
    lambda _: (
        update(editions)
        .values(next_heading=editions.c.next_heading + bindparam("count"))
        .where(_of_edition(editions.c.number))
        .returning(editions.c.next_heading)
    ),
)
_LIMITER = Statement(
    "edition name value block",
    lambda _: select(limiters.c.members).where(
        *(column == bindparam(column.name) for column in limiters.primary_key)
    ),
)
_PUT_LIMITER = Statement("edition name value block members", _put_limiter)
_ADD_SORT_KEYS = Append(f"edition item {' '.join(STORED_SORTS)}", sort_keys)
_REMOVE_SORT_KEYS = Statement(
    "edition items",
    lambda dialect: delete(sort_keys).where(
        _of_edition(sort_keys.c.edition), among(dialect, sort_keys.c.item, "items")
    ),
)
_OF_ITS_KINDS = headings.c.kind.in_(
    select(heading_kinds.c.id).where(_of_edition(heading_kinds.c.edition))
)
_DROP_ACCESS_POINTS = Statement(
    "first last",
    lambda _: delete(access_points).where(
        access_points.c.heading.between(bindparam("first"), bindparam("last"))
    ),
)
_DROP = [
    Statement("edition", lambda _, statement=statement: statement)  # type: ignore[misc]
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
    def __init__(self, link: Link, edition: int) -> None:
        self._link, self._edition = link, edition
        self._kinds = read_kinds(link, edition)

    def add(self, entries: Entries, revising: bool) -> None:
        link, edition = self._link, self._edition
        needed = sum(each.size for each in entries.headings.values())
        [(following,)] = link.all(_TAKE_HEADING_IDS, needed, edition)
        kinds = {self._kind_id(kind): each for kind, each in entries.headings.items()}
        staging.add_headings(link, kinds, following - needed, revising)
        for limiter, members in self._blocks(entries):
            link.rows(_PUT_LIMITER, *limiter, pack_bitmap(self._limiter(limiter) | members))
        link.many(_ADD_SORT_KEYS, [(edition, *keys) for keys in entries.sort_keys])

    def remove(self, entries: Entries) -> None:
        link = self._link
        for kind, filed in entries.headings.items():
            key = self._kind_id(kind)
            points = [(key, sort_form, listed(items)) for sort_form, _, items in filed.each()]
            link.many(_REMOVE_ACCESS_POINTS, points)
            link.many(_REMOVE_UNUSED_HEADING, [each[:2] for each in points])
        for limiter, members in self._blocks(entries):
            link.rows(_PUT_LIMITER, *limiter, pack_bitmap(self._limiter(limiter) - members))
        link.rows(_REMOVE_SORT_KEYS, self._edition, listed(keys[0] for keys in entries.sort_keys))

    def drop(self) -> None:
        ids = heading_ids(self._edition)
        self._link.rows(_DROP_ACCESS_POINTS, ids[0], ids[-1])
        for statement in _DROP:
            self._link.rows(statement, self._edition)

    def _kind_id(self, kind: Kind) -> int:
        if kind not in self._kinds:
            [(last,)] = self._link.all(_LAST_KIND)
            self._kinds[kind] = (last or 0) + 1
            self._link.rows(_ADD_KIND, self._kinds[kind], self._edition, *map(str, kind))
        return self._kinds[kind]

    def _blocks(self, entries: Entries) -> Iterator[tuple[tuple[object, ...], AbstractBitMap]]:
        for (name, value), members in entries.limiters.items():
            for block in range(members.min() // LIMITER_BLOCK, members.max() // LIMITER_BLOCK + 1):
                span = BitMap(range(block * LIMITER_BLOCK, (block + 1) * LIMITER_BLOCK))
                if inside := members & span:
                    yield (self._edition, name, value, block), inside

    def _limiter(self, key: tuple[object, ...]) -> BitMap:
        rows = self._link.all(_LIMITER, *key)
        return BitMap.deserialize(rows[0][0]) if rows else BitMap()
