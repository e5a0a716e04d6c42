"""Ordering a set by relevance, in the same way on every full-text engine.

Every hit scores for each query word that it has: more if the word is rare, and more in a zone of
greater weight. The top `MAX_RESCORED` are then read, and gain by how much of a field those words
make up.
"""

from collections.abc import Sequence
from math import log
from typing import NamedTuple

from pyroaring import BitMap

from common.model.plan import Route, TermMatch
from common.semantics.indexes import WORD_TYPES
from common.semantics.text.patterns import TextPattern
from services.piq.context import SearchContext
from services.piq.terms import phrases_of
from services.piq.words import find_word

MAX_RESCORED = 500


class WordWeight(NamedTuple):
    """What one query word scores in one zone, and the items that have it there."""

    zone: str
    word: TextPattern
    score: float
    items: BitMap


def rank_items(context: SearchContext, items: BitMap, terms: Sequence[TermMatch]) -> list[int]:
    """All the items, most relevant first. Only terms that search the full text count."""
    weights = [weight for term in terms for weight in _word_weights(context, term)]
    if not weights:
        return list(items)
    scores = dict.fromkeys(items, 0.0)
    for weight in weights:
        context.check_cancelled()
        for item in weight.items & items:
            scores[item] += weight.score
    order = sorted(scores, key=scores.__getitem__, reverse=True)
    best, rest = order[:MAX_RESCORED], order[MAX_RESCORED:]
    _add_coverage_scores(context, best, weights, scores)
    return sorted(best, key=scores.__getitem__, reverse=True) + rest


def _word_weights(context: SearchContext, term: TermMatch) -> list[WordWeight]:
    """For each word and zone: the word's inverse document frequency times the zone's weight."""
    if term.method.route != Route.FULLTEXT:
        return []
    zones = [part for part in context.index_parts(term.method.index) if part.type in WORD_TYPES]
    weights = []
    for phrase in phrases_of(term, context.analyser):
        for word in phrase.words:
            found = [find_word(context, (zone.name,), word) & context.members for zone in zones]
            idf = log(1 + len(context.members) / (1 + len(BitMap().union(*found))))
            for zone, items in zip(zones, found, strict=True):
                weights.append(WordWeight(zone.name, word, idf * zone.weight, items))
    return weights


def _add_coverage_scores(
    context: SearchContext, items: list[int], weights: list[WordWeight], scores: dict[int, float]
) -> None:
    """Read the records, and add each word's score times its largest share of any one field."""
    for item, _, passages in context.read_passages(items, {weight.zone for weight in weights}):
        fields = [(mapping.indexes, text.filing_form.split()) for _, mapping, text in passages]
        for zone, word, score, _ in weights:
            shares = (
                sum(map(word.matches, words)) / len(words)
                for zones, words in fields
                if zone in zones
            )
            scores[item] += score * max(shares, default=0)
