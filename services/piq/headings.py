"""SQL sub-queries: headings, joined to their access points."""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import chain
from typing import Any

from pyroaring import BitMap
from sqlalchemy import Dialect, Select, bindparam, select, union_all

from common.catalogue.analysis import LONGEST_SORT_FORM
from common.catalogue.schema import access_points, headings
from common.query.plan import Match
from common.semantics.extraction import Function
from common.semantics.indexes import HEADING_TYPES, IndexType
from common.storage.statements import Statement, among, joined_to, listed
from common.text.patterns import Pattern
from services.piq.context import Context
from services.piq.terms import heading_patterns

RANGES_A_STATEMENT = 32
ROWS_AT_A_TIME = 10_000


def _in_range(dialect: Dialect, suffix: object, *columns: Any) -> Select[Any]:
    return select(*columns).where(
        joined_to(dialect, headings.c.kind, f"kinds{suffix}"),
        headings.c.sort_form >= bindparam(f"low{suffix}"),
        headings.c.sort_form < bindparam(f"high{suffix}"),
    )


@cache
def _union(ranges: int) -> Statement:
    joined = access_points.c.heading == headings.c.id
    return Statement(
        " ".join(f"kinds{at} low{at} high{at}" for at in range(ranges)),
        lambda dialect: union_all(
            *(_in_range(dialect, at, access_points.c.item).where(joined) for at in range(ranges))
        ),
    )


_HEADINGS = Statement(
    "kinds low high", lambda dialect: _in_range(dialect, "", headings.c.id, headings.c.sort_form)
)
_ITEMS = Statement(
    "ids",
    lambda dialect: select(access_points.c.item).where(
        among(dialect, access_points.c.heading, "ids")
    ),
)


def find_headings(
    context: Context, matches: Sequence[Match], types: frozenset[IndexType] = HEADING_TYPES
) -> BitMap:
    """The items with a heading that any of these terms match, in indexes of these types."""
    analyser = context.snapshot.policy.analyser
    wanted: dict[Pattern, tuple[str, ...]] = {}  # and the indexes to look in
    for match in matches:
        for index in context.parts(match.method.index):
            for pattern in heading_patterns(match, index, analyser) if index.type in types else ():
                if index.name not in (names := wanted.get(pattern, ())):
                    wanted[pattern] = (*names, index.name)
    found = BitMap()
    ranges: list[str] = []  # three values each
    for pattern, names in wanted.items():
        if pattern.test or len(pattern.low) >= LONGEST_SORT_FORM:
            found |= _tested(context, names, pattern)
        else:
            ranges += _listed_kinds(context, names), pattern.low, pattern.high
    while values := ranges[: 3 * RANGES_A_STATEMENT]:
        del ranges[: len(values)]
        for rows in _pages(context, _union(len(values) // 3), *values):
            found.update([item for (item,) in rows])
    return found


def kinds_of(context: Context, names: Sequence[str], *functions: Function) -> list[int]:
    return [
        key
        for kind, key in context.snapshot.kinds.items()
        if kind.record_type == context.scope.record_type
        and (not functions or kind.function in functions)
        and any(name in names for name in kind.indexes.split())
    ]


def _listed_kinds(context: Context, names: tuple[str, ...]) -> str:
    key = "kinds", context.scope.record_type, names
    return context.cache.get(key, lambda: listed(kinds_of(context, names)))


def _tested(context: Context, names: tuple[str, ...], pattern: Pattern) -> BitMap:
    """Only the start of a very long heading is filed, so its records say whether it matches."""
    found, doubtful, link = BitMap(), BitMap(), context.snapshot.link
    kinds, low = _listed_kinds(context, names), pattern.low[:LONGEST_SORT_FORM]
    for rows in _pages(context, _HEADINGS, kinds, low, pattern.high):
        cut = [key for key, form in rows if len(form) == LONGEST_SORT_FORM]
        ids = [key for key, form in rows if pattern.matches(form) and len(form) < LONGEST_SORT_FORM]
        found.update(chain.from_iterable(link.all(_ITEMS, listed(ids))))
        doubtful.update(chain.from_iterable(link.all(_ITEMS, listed(cut))))
    return found | BitMap(
        item
        for item, _, passages in context.passages((doubtful - found) & context.members, names)
        if any(feed.kinds and any(map(pattern.matches, form.normals)) for _, feed, form in passages)
    )


def _pages(context: Context, statement: Statement, *values: object) -> Iterator[list[Any]]:
    cursor = context.snapshot.link.rows(statement, *values)
    try:
        while len(rows := cursor.fetchmany(ROWS_AT_A_TIME)) == ROWS_AT_A_TIME:
            yield rows
            context.check()
        yield rows
    finally:
        cursor.close()
