"""SQL sub-queries: headings, joined to their access points."""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import chain
from typing import Any

from pyroaring import BitMap
from sqlalchemy import Dialect, Select, bindparam, select, union_all

from common.catalogue.index.analysis import MAX_SORT_FORM_LENGTH
from common.catalogue.sql.schema import access_points, headings
from common.catalogue.sql.statements import SqlStatement, in_list, join_list, json_list
from common.model.plan import TermMatch
from common.semantics.extraction import HeadingFunction
from common.semantics.indexes import HEADING_TYPES, IndexType
from common.semantics.text.patterns import TextPattern
from services.piq.context import SearchContext
from services.piq.terms import heading_patterns

RANGES_A_STATEMENT = 32
ROWS_AT_A_TIME = 10_000


def _in_range(dialect: Dialect, suffix: object, *columns: Any) -> Select[Any]:
    return select(*columns).where(
        join_list(dialect, headings.c.kind, f"kinds{suffix}"),
        headings.c.sort_form >= bindparam(f"low{suffix}"),
        headings.c.sort_form < bindparam(f"high{suffix}"),
    )


@cache
def _union(ranges: int) -> SqlStatement:
    joined = access_points.c.heading == headings.c.id
    return SqlStatement(
        " ".join(f"kinds{at} low{at} high{at}" for at in range(ranges)),
        lambda dialect: union_all(
            *(_in_range(dialect, at, access_points.c.item).where(joined) for at in range(ranges))
        ),
    )


_HEADINGS = SqlStatement(
    "kinds low high", lambda dialect: _in_range(dialect, "", headings.c.id, headings.c.sort_form)
)
_ITEMS = SqlStatement(
    "ids",
    lambda dialect: select(access_points.c.item).where(
        in_list(dialect, access_points.c.heading, "ids")
    ),
)


def find_headings(
    context: SearchContext,
    matches: Sequence[TermMatch],
    types: frozenset[IndexType] = HEADING_TYPES,
) -> BitMap:
    """The items with a heading that any of these terms match, in indexes of these types."""
    analyser = context.snapshot.config.analyser
    wanted: dict[TextPattern, tuple[str, ...]] = {}  # and the indexes to look in
    for match in matches:
        for index in context.parts(match.method.index):
            for pattern in heading_patterns(match, index, analyser) if index.type in types else ():
                if index.name not in (names := wanted.get(pattern, ())):
                    wanted[pattern] = (*names, index.name)
    found = BitMap()
    ranges: list[str] = []  # three values each
    for pattern, names in wanted.items():
        if pattern.test or len(pattern.low) >= MAX_SORT_FORM_LENGTH:
            found |= _tested(context, names, pattern)
        else:
            ranges += _listed_kinds(context, names), pattern.low, pattern.high
    while values := ranges[: 3 * RANGES_A_STATEMENT]:
        del ranges[: len(values)]
        for rows in _pages(context, _union(len(values) // 3), *values):
            found.update([item for (item,) in rows])
    return found


def kinds_of(
    context: SearchContext, names: Sequence[str], *functions: HeadingFunction
) -> list[int]:
    return [
        key
        for kind, key in context.snapshot.heading_kinds.items()
        if kind.record_type == context.scope.record_type
        and (not functions or kind.function in functions)
        and any(name in names for name in kind.indexes.split())
    ]


def _listed_kinds(context: SearchContext, names: tuple[str, ...]) -> str:
    key = "kinds", context.scope.record_type, names
    return context.cache.get(key, lambda: json_list(kinds_of(context, names)))


def _tested(context: SearchContext, names: tuple[str, ...], pattern: TextPattern) -> BitMap:
    """Only the start of a very long heading is filed, so its records say whether it matches."""
    found, doubtful, connection = BitMap(), BitMap(), context.snapshot.connection
    kinds, low = _listed_kinds(context, names), pattern.low[:MAX_SORT_FORM_LENGTH]
    for rows in _pages(context, _HEADINGS, kinds, low, pattern.high):
        cut = [key for key, form in rows if len(form) == MAX_SORT_FORM_LENGTH]
        ids = [
            key for key, form in rows if pattern.matches(form) and len(form) < MAX_SORT_FORM_LENGTH
        ]
        found.update(chain.from_iterable(connection.fetch_all(_ITEMS, json_list(ids))))
        doubtful.update(chain.from_iterable(connection.fetch_all(_ITEMS, json_list(cut))))
    return found | BitMap(
        item
        for item, _, passages in context.passages((doubtful - found) & context.members, names)
        if any(
            feed.heading_kinds and any(map(pattern.matches, form.normals))
            for _, feed, form in passages
        )
    )


def _pages(context: SearchContext, statement: SqlStatement, *values: object) -> Iterator[list[Any]]:
    cursor = context.snapshot.connection.execute(statement, *values)
    try:
        while len(rows := cursor.fetchmany(ROWS_AT_A_TIME)) == ROWS_AT_A_TIME:
            yield rows
            context.check()
        yield rows
    finally:
        cursor.close()
