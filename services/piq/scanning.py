"""Scan. Each term's count is that of searching for it, so the two cannot disagree."""

import heapq
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby, islice
from operator import itemgetter
from typing import NamedTuple

from pyroaring import BitMap
from sqlalchemy import bindparam, exists, select

from common.bus.jobs import ScanJob
from common.catalogue.index.analysis import MAX_SORT_FORM_LENGTH
from common.catalogue.sql.schema import access_points, headings
from common.catalogue.sql.statements import SqlStatement
from common.model.diagnostics import Condition, DiagnosticError
from common.model.plan import Route, TermMatch
from common.model.retrieval import ScanEntry, ScanResult
from common.semantics.extraction import HeadingFunction, display_form
from common.semantics.indexes import HEADING_TYPES, WORD_TYPES, IndexType
from common.semantics.text.analyser import readable
from common.semantics.text.normalisers import NORMALISERS, class_letters, key, shelf_key
from common.semantics.text.patterns import MAX_CHARACTER, MIN_CHARACTER
from services.piq.context import SearchContext
from services.piq.evaluation import find_match
from services.piq.headings import kinds_of
from services.piq.limiters import limiter_values
from services.piq.words import vocabulary

HEADINGS_AT_A_TIME = 24
MOST_REFERENCES = 20
WORD_PREFIX = 3


class ListedTerm(NamedTuple):
    term: str
    display: str = ""
    is_reference: bool = False


# From a term, forwards (the term included) or backwards (not included).
Listing = Callable[[SearchContext, str, str, bool], Iterable[ListedTerm]]


def _page(forwards: bool) -> SqlStatement:
    sort_form, start = headings.c.sort_form, bindparam("start", type_=headings.c.sort_form.type)
    # A database's items mostly stand together, so this passes over most other databases' headings.
    nearby = exists().where(
        access_points.c.heading == headings.c.id,
        access_points.c.item.between(bindparam("first"), bindparam("last")),
    )
    return SqlStatement(
        "kind start first last",
        lambda _: (
            select(sort_form, headings.c.display_form)
            .where(headings.c.kind == bindparam("kind"))
            .where(sort_form >= start if forwards else sort_form < start, nearby)
            .order_by(sort_form if forwards else sort_form.desc())
            .limit(HEADINGS_AT_A_TIME)
        ),
    )


_PAGES = {forwards: _page(forwards) for forwards in (True, False)}


def scan(context: SearchContext, job: ScanJob) -> ScanResult:
    if not 0 <= job.position <= job.count + 1:
        raise DiagnosticError(Condition.UNSUPPORTED_POSITION_IN_SCAN_RESPONSE, job.position)
    if job.step < 0:
        raise DiagnosticError(Condition.STEP_SIZE_NOT_SUPPORTED_FOR_SCAN, job.step)
    start, stride = _start(context, job.start), job.step + 1
    wanted_before = max(job.position - 1, 0)
    earlier = _entries(context, job.start, start, forwards=False)
    before = list(islice(islice(earlier, job.step, None, stride), wanted_before))
    later = _entries(
        context, job.start, start if job.position else start + MIN_CHARACTER, forwards=True
    )
    after = islice(islice(later, 0, None, stride), job.count - wanted_before)
    return ScanResult((*reversed(before), *after), len(before) + 1 if job.position else 0)


def _start(context: SearchContext, start: TermMatch) -> str:
    index = context.parts(start.method.index)[0]
    if not index.normaliser:
        return context.snapshot.config.analyser.normal(start.text)[:MAX_SORT_FORM_LENGTH]
    dated = index.type in (IndexType.YEAR, IndexType.DATE)
    forms = key(start.text.replace("-", "")) if dated else NORMALISERS[index.normaliser](start.text)
    return forms[0] if forms else ""


def _entries(
    context: SearchContext, like: TermMatch, start: str, forwards: bool
) -> Iterator[ScanEntry]:
    if not context.members:
        return
    name = like.method.index
    is_class = context.parts(name)[0].type == IndexType.CLASS
    listing = _shelves if is_class else _LISTINGS[like.method.route]
    for term, display, is_reference in listing(context, name, start, forwards):
        context.check()
        if len(term) == MAX_SORT_FORM_LENGTH and not context.parts(name)[0].normaliser:
            term = context.snapshot.config.analyser.normal(display or term)
        found = find_match(context, TermMatch(like.method, term), context.members)
        if found:
            see = _established(context, found, term) if is_reference else ()
            term = readable(term)
            yield ScanEntry(term, display or term, len(context.counted_once(found)), see)


def _headings(
    context: SearchContext, name: str, start: str, forwards: bool
) -> Iterator[ListedTerm]:
    names = context.names(name, HEADING_TYPES)
    each_kind = [
        _of_kind(context, kind, function == HeadingFunction.REFERENCE, start, forwards)
        for function in (HeadingFunction.HEADING, HeadingFunction.REFERENCE)
        for kind in kinds_of(context, names, function)
    ]
    merged = heapq.merge(*each_kind, key=itemgetter(0), reverse=not forwards)
    for _, same in groupby(merged, key=itemgetter(0)):
        first, *others = same
        yield (
            first._replace(is_reference=True)
            if any(each.is_reference for each in others)
            else first
        )


def _shelves(context: SearchContext, name: str, start: str, forwards: bool) -> Iterator[ListedTerm]:
    """Call numbers are filed as text, so each class is read whole and put in shelf order."""
    letters, mark = class_letters(start), shelf_key(start)
    edge = letters + ("0" if forwards else "9" + MAX_CHARACTER) if letters else start
    filed = _headings(context, name, edge, forwards)
    for letters, same in groupby(filed, key=lambda each: class_letters(each.term)):
        shelf = ((shelf_key(each.term), each) for each in same)
        for place, each in sorted(shelf, reverse=not forwards) if letters else shelf:
            if (place >= mark) == forwards:
                yield each


def _of_kind(
    context: SearchContext, kind: int, is_reference: bool, start: str, forwards: bool
) -> Iterator[ListedTerm]:
    span = context.members.min(), context.members.max()
    while rows := context.snapshot.connection.fetch_all(_PAGES[forwards], kind, start, *span):
        context.check()
        yield from (ListedTerm(term, display, is_reference) for term, display in rows)
        start = rows[-1][0] + MIN_CHARACTER if forwards else rows[-1][0]


def _words(context: SearchContext, name: str, start: str, forwards: bool) -> Iterator[ListedTerm]:
    """Engines list words by prefix, so ever shorter prefixes are asked for."""
    zones, listed = context.names(name, WORD_TYPES), None
    for length in range(min(len(start), WORD_PREFIX), -1, -1):
        words = _onwards(vocabulary(context, zones, start[:length]), start, forwards)
        yield from (each for each in words if listed is None or not each.term.startswith(listed))
        listed = start[:length]


def _values(context: SearchContext, name: str, start: str, forwards: bool) -> Iterator[ListedTerm]:
    return _onwards(sorted(limiter_values(context, name)), start, forwards)


def _onwards(terms: Sequence[str], start: str, forwards: bool) -> Iterator[ListedTerm]:
    at = bisect_left(terms, start)
    return (
        ListedTerm(terms[each]) for each in (range(at, len(terms)) if forwards else range(at)[::-1])
    )


def _established(context: SearchContext, items: BitMap, term: str) -> tuple[str, ...]:
    """The headings of the authority records that refer from this term."""
    every = context.snapshot.config.semantics.indexes[context.scope.record_type]
    names = [
        index.name for index in every.values() if index.type in (IndexType.TEXT, IndexType.NAME)
    ]
    found = []
    for _, _, passages in context.passages(items[:MOST_REFERENCES], names):
        own = [
            form
            for _, feed, form in passages
            if feed.heading_kinds and not feed.selection.reference
        ]
        if own and all(term not in form.normals for form in own):
            found.append(display_form(max((form.display for form in own), key=len)))
    return tuple(dict.fromkeys(found))


_LISTINGS: dict[Route, Listing] = {
    Route.SQL: _headings,
    Route.FULLTEXT: _words,
    Route.BITMAP: _values,
}
