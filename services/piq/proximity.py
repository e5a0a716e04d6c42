"""Proximity. The full text finds the records with both operands, and reading them measures it."""

import operator
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from pyroaring import BitMap

from common.model.diagnostics import Condition, DiagnosticError
from common.model.plan import Combination, Expression, ProximityMatch, TermMatch
from common.model.query import Distance
from common.semantics.extraction import Passage
from common.semantics.text.analyser import join_unspaced
from services.piq.context import SearchContext, Zones
from services.piq.terms import phrases_of
from services.piq.words import find_phrase, find_words, phrase_starts

CHARACTER, WORD = 1, 2  # Z39.50's proximity units
# By their Z39.50 numbers, 1 to 6.
_RELATIONS = dict(
    enumerate((operator.lt, operator.le, operator.eq, operator.ge, operator.gt, operator.ne), 1)
)


class WordSpan(NamedTuple):
    """From the first word to just past the last, counted in words and in characters."""

    first_word: int
    end_word: int
    first_character: int
    end_character: int


# Where an operand occurs in one record, by each passage's field position and display text.
Spans = dict[tuple[int, str], set[WordSpan]]
Finder = Callable[[Sequence[Passage]], Spans]  # locates an operand in a record's passages


def find_proximity(context: SearchContext, proximity: ProximityMatch, within: BitMap) -> BitMap:
    """Those of `within` with both operands at the distance, in one field.

    With exclusion, those with both operands but nowhere at the distance. An operand is a term, a
    proximity or an OR of them. Raises `DiagnosticError` for any other, or an unsupported distance.
    """
    find = _make_finder(context, proximity, outermost=True)
    candidates = _candidates(context, proximity, within)
    in_range, is_complete = _find_adjacent(context, proximity, candidates)
    # A record is read only for the zones in which it has both operands.
    for zones in () if is_complete else _zone_groups(context, proximity):
        records = context.read_passages(
            _candidates(context, proximity, candidates - in_range, zones), zones
        )
        in_range |= BitMap(item for item, _, passages in records if find(passages))
    return candidates - in_range if proximity.distance.exclusion else in_range


def _zone_groups(context: SearchContext, proximity: ProximityMatch) -> list[Zones]:
    """The groups of zones in which the operands might share a field.

    Terms of one index meet within one of its zones. Terms of different indexes meet in a field that
    feeds both, so all their zones are one group.
    """
    first, *others = {context.zones(term.method.index) for term in _terms(proximity)}
    return [sum(others, first)] if others else [(zone,) for zone in first]


def _candidates(
    context: SearchContext, operand: Expression, within: BitMap, zones: Zones = ()
) -> BitMap:
    """Those of `within` that have the terms of the operand, at any distance."""
    if isinstance(operand, TermMatch):
        return find_words(context, operand, within, zones)
    if isinstance(operand, ProximityMatch):
        within = _candidates(context, operand.left, within, zones)
        return _candidates(context, operand.right, within, zones)
    assert isinstance(operand, Combination)
    return BitMap().union(
        *(_candidates(context, inner, within, zones) for inner in operand.operands)
    )


def _find_adjacent(
    context: SearchContext, proximity: ProximityMatch, within: BitMap
) -> tuple[BitMap, bool]:
    """The hits whose operands are neighbours, which the full text finds as a phrase.

    The flag is true if the distance allows only neighbours, so that no record need be read.
    """
    left, right, distance = proximity.left, proximity.right, proximity.distance
    if not (isinstance(left, TermMatch) and isinstance(right, TermMatch)):
        return BitMap(), False
    operands = [phrases_of(term, context.analyser) for term in (left, right)]
    are_phrases = left.method.index == right.method.index and all(
        len(phrases) == 1 for phrases in operands
    )
    if not (are_phrases and distance.unit == WORD and _allows(distance, 1)):
        return BitMap(), False
    first, second = (phrases[0].words for phrases in operands)
    zones = context.zones(left.method.index)
    found = find_phrase(context, zones, first + second, within)
    if not distance.ordered:
        found |= find_phrase(context, zones, second + first, within)
    has_upper_bound = distance.relation <= 3  # <, <= or =
    return found, has_upper_bound and not _allows(distance, 2)


def _make_finder(context: SearchContext, operand: Expression, outermost: bool = False) -> Finder:
    """Compile an operand. Raises `DiagnosticError` if proximity does not support it."""
    if isinstance(operand, TermMatch):
        return _make_term_finder(context, operand)
    if isinstance(operand, ProximityMatch):
        _check_distance(operand.distance, outermost)
        left, right = _make_finder(context, operand.left), _make_finder(context, operand.right)
        return lambda passages: _join_spans(
            context, left(passages), right(passages), operand.distance
        )
    if not isinstance(operand, Combination):
        raise DiagnosticError(Condition.PROXIMITY_OF_SETS_NOT_SUPPORTED)
    if operand.operator != "or":
        raise DiagnosticError(
            Condition.OPERATOR_UNSUPPORTED, f"{operand.operator} inside proximity"
        )
    finders = [_make_finder(context, inner) for inner in operand.operands]

    def find_any(passages: Sequence[Passage]) -> Spans:
        found: Spans = defaultdict(set)
        for find in finders:
            for passage, spans in find(passages).items():
                found[passage] |= spans
        return found

    return find_any


def _make_term_finder(context: SearchContext, match: TermMatch) -> Finder:
    zones = context.zones(match.method.index)
    phrases = [phrase.words for phrase in phrases_of(match, context.analyser)]
    if match.method.match != "any-word" and phrases:
        phrases = [sum(phrases, ())]

    def find(passages: Sequence[Passage]) -> Spans:
        found: Spans = defaultdict(set)
        for position, mapping, text in passages:
            if not mapping.indexes.isdisjoint(zones):
                words = text.words
                for phrase in phrases:
                    for start in phrase_starts(phrase, words):
                        found[position, text.display].add(
                            _make_span(words, start, start + len(phrase))
                        )
        return found

    return find


def _make_span(words: Sequence[str], first: int, end: int) -> WordSpan:
    length = len(join_unspaced(" ".join(words[first:end])))
    end_character = len(join_unspaced(" ".join(words[:end])))
    return WordSpan(first, end, end_character - length, end_character)


def _join_spans(context: SearchContext, lefts: Spans, rights: Spans, distance: Distance) -> Spans:
    """The span of each left and right pair that is in one passage, at the distance."""
    found: Spans = defaultdict(set)
    for passage in lefts.keys() & rights.keys():
        for left in lefts[passage]:
            context.check_cancelled()
            for right in rights[passage]:
                if span := _join_pair(left, right, distance):
                    found[passage].add(span)
    return found


def _join_pair(left: WordSpan, right: WordSpan, distance: Distance) -> WordSpan | None:
    """The span that covers both, or None if they overlap or are not at the distance."""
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


def _check_distance(distance: Distance, outermost: bool) -> None:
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
    elif isinstance(operand, ProximityMatch):
        yield from _terms(operand.left)
        yield from _terms(operand.right)
    elif isinstance(operand, Combination):
        for inner in operand.operands:
            yield from _terms(inner)
