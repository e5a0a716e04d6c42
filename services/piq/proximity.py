"""Proximity. The full text finds the records with both operands, and each is then measured."""

import operator
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from pyroaring import BitMap

from common.model.diagnostics import Condition, DiagnosticError
from common.model.plan import Combination, Expression, ProximityMatch, TermMatch
from common.model.query import Distance
from common.semantics.indexes import WORD_TYPES
from common.semantics.text.analyser import readable
from services.piq.context import Passage, SearchContext
from services.piq.terms import chunks_of
from services.piq.words import Zones, find_words, starts_of, with_run

CHARACTER, WORD = 1, 2
_RELATIONS = dict(
    enumerate((operator.lt, operator.le, operator.eq, operator.ge, operator.gt, operator.ne), 1)
)


class WordSpan(NamedTuple):
    """From the first word to just past the last, counted in words and in characters."""

    first_word: int
    end_word: int
    first_character: int
    end_character: int


# A record's passages to the places in them where an operand stands. Spans are kept by passage.
Spans = dict[int, set[WordSpan]]
Finder = Callable[[Sequence[Passage]], Spans]


def find_near(context: SearchContext, near: ProximityMatch, within: BitMap) -> BitMap:
    find = _finder(context, near, outermost=True)
    both = _candidates(context, near, within)
    close, settled = _adjacent(context, near, both)
    # A record is read only for the zones in which it has both operands.
    for zones in () if settled else _zone_groups(context, near):
        measured = context.passages(_candidates(context, near, both - close, zones), zones)
        close |= BitMap(item for item, _, passages in measured if find(passages))
    return both - close if near.distance.exclusion else close


def _zone_groups(context: SearchContext, near: ProximityMatch) -> list[Zones]:
    """Operands of one index meet in one of its zones. Others meet in a field that feeds both."""
    first, *others = {context.names(each.method.index, WORD_TYPES) for each in _terms(near)}
    return [sum(others, first)] if others else [(zone,) for zone in first]


def _candidates(
    context: SearchContext, operand: Expression, within: BitMap, zones: Zones = ()
) -> BitMap:
    if isinstance(operand, TermMatch):
        return find_words(context, operand, within, zones)
    if isinstance(operand, ProximityMatch):
        within = _candidates(context, operand.left, within, zones)
        return _candidates(context, operand.right, within, zones)
    assert isinstance(operand, Combination)
    return BitMap().union(*(_candidates(context, each, within, zones) for each in operand.operands))


def _adjacent(context: SearchContext, near: ProximityMatch, within: BitMap) -> tuple[BitMap, bool]:
    """Neighbours are a phrase, which the index answers. Say too whether no others can count."""
    left, right, distance = near.left, near.right, near.distance
    if not (isinstance(left, TermMatch) and isinstance(right, TermMatch)):
        return BitMap(), False
    runs = [chunks_of(each, context.snapshot.config.analyser) for each in (left, right)]
    simple = left.method.index == right.method.index and all(len(run) == 1 for run in runs)
    if not (simple and distance.unit == WORD and _allows(distance, 1)):
        return BitMap(), False
    first, second = (run[0].words for run in runs)
    zones = context.names(left.method.index, WORD_TYPES)
    found = with_run(context, zones, first + second, within)
    if not distance.ordered:
        found |= with_run(context, zones, second + first, within)
    return found, distance.relation <= 3 and not _allows(distance, 2)


def _finder(context: SearchContext, operand: Expression, outermost: bool = False) -> Finder:
    if isinstance(operand, TermMatch):
        return _term_finder(context, operand)
    if isinstance(operand, ProximityMatch):
        _check(operand.distance, outermost)
        left, right = _finder(context, operand.left), _finder(context, operand.right)
        return lambda passages: _pairs(context, left(passages), right(passages), operand.distance)
    if not isinstance(operand, Combination):
        raise DiagnosticError(Condition.PROXIMITY_OF_SETS_NOT_SUPPORTED)
    if operand.operator != "or":
        raise DiagnosticError(
            Condition.OPERATOR_UNSUPPORTED, f"{operand.operator} inside proximity"
        )
    finders = [_finder(context, each) for each in operand.operands]

    def either(passages: Sequence[Passage]) -> Spans:
        found: Spans = defaultdict(set)
        for find in finders:
            for passage, spans in find(passages).items():
                found[passage] |= spans
        return found

    return either


def _term_finder(context: SearchContext, match: TermMatch) -> Finder:
    zones = context.names(match.method.index, WORD_TYPES)
    runs = [chunk.words for chunk in chunks_of(match, context.snapshot.config.analyser)]
    if match.method.match != "any-word" and runs:
        runs = [sum(runs, ())]

    def find(passages: Sequence[Passage]) -> Spans:
        found: Spans = defaultdict(set)
        for position, feed, form in passages:
            if not feed.indexes.isdisjoint(zones):
                words = form.normals[-1].split()
                for run in runs:
                    for at in starts_of(run, words):
                        found[hash((position, form.display))].add(_span(words, at, at + len(run)))
        return found

    return find


def _span(words: Sequence[str], first: int, end: int) -> WordSpan:
    length, through = (len(readable(" ".join(words[start:end]))) for start in (first, 0))
    return WordSpan(first, end, through - length, through)


def _pairs(context: SearchContext, lefts: Spans, rights: Spans, distance: Distance) -> Spans:
    found: Spans = defaultdict(set)
    for passage in lefts.keys() & rights.keys():
        for left in lefts[passage]:
            context.check()
            for right in rights[passage]:
                if both := _joined(left, right, distance):
                    found[passage].add(both)
    return found


def _joined(left: WordSpan, right: WordSpan, distance: Distance) -> WordSpan | None:
    first, second = (left, right) if distance.ordered else sorted((left, right))
    if distance.unit == WORD:
        gap = second.first_word - first.end_word + 1
    else:
        gap = second.first_character - first.end_character
    if second.first_word < first.end_word or not _allows(distance, gap):
        return None
    return WordSpan(first.first_word, second.end_word, first.first_character, second.end_character)


def _allows(distance: Distance, gap: int) -> bool:
    return bool(_RELATIONS[distance.relation](gap, distance.length))


def _check(distance: Distance, outermost: bool) -> None:
    if distance.unit not in (CHARACTER, WORD):
        raise DiagnosticError(Condition.UNSUPPORTED_PROXIMITY_UNIT, distance.unit)
    if distance.relation not in _RELATIONS:
        raise DiagnosticError(Condition.UNSUPPORTED_PROXIMITY_RELATION, distance.relation)
    if distance.length < 0:
        raise DiagnosticError(Condition.UNSUPPORTED_DISTANCE_FOR_PROXIMITY, distance.length)
    if distance.exclusion and not outermost:
        raise DiagnosticError(Condition.OPERATOR_UNSUPPORTED, "exclusion inside proximity")


def _terms(operand: Expression) -> Iterator[TermMatch]:
    if isinstance(operand, TermMatch):
        yield operand
    elif isinstance(operand, ProximityMatch | Combination):
        inner = (
            operand.operands if isinstance(operand, Combination) else (operand.left, operand.right)
        )
        for each in inner:
            yield from _terms(each)
