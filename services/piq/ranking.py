"""Ordering a set by relevance, alike on every engine.

Every hit scores for each query word that it has: more if the word is rare, and more in a weightier
zone. The best are then read, and gain by how much of the field those words make up.
"""

from collections.abc import Sequence
from math import log
from typing import NamedTuple

from pyroaring import BitMap

from common.model.plan import Route, TermMatch
from common.semantics.indexes import WORD_TYPES
from common.semantics.text.patterns import TextPattern
from services.piq.context import SearchContext
from services.piq.terms import chunks_of
from services.piq.words import with_word

READ_CLOSELY = 500


class WordWeight(NamedTuple):
    zone: str
    word: TextPattern
    worth: float
    items: BitMap


def rank_items(context: SearchContext, items: BitMap, terms: Sequence[TermMatch]) -> list[int]:
    clues = [clue for term in terms for clue in _clues(context, term)]
    if not clues:
        return list(items)
    scores = dict.fromkeys(items, 0.0)
    for clue in clues:
        context.check()
        for item in clue.items & items:
            scores[item] += clue.worth
    order = sorted(scores, key=scores.__getitem__, reverse=True)
    best = order[:READ_CLOSELY]
    for item, _, passages in context.passages(best, {clue.zone for clue in clues}):
        fields = [(feed.indexes, form.normals[0].split()) for _, feed, form in passages]
        for zone, word, worth, _ in clues:
            shares = (
                sum(map(word.matches, words)) / len(words) for fed, words in fields if zone in fed
            )
            scores[item] += worth * max(shares, default=0)
    return sorted(best, key=scores.__getitem__, reverse=True) + order[READ_CLOSELY:]


def _clues(context: SearchContext, term: TermMatch) -> list[WordWeight]:
    if term.method.route != Route.FULLTEXT:
        return []
    zones = [part for part in context.parts(term.method.index) if part.type in WORD_TYPES]
    clues = []
    for chunk in chunks_of(term, context.snapshot.config.analyser):
        for word in chunk.words:
            found = [with_word(context, (zone.name,), word) & context.members for zone in zones]
            rarity = log(1 + len(context.members) / (1 + len(BitMap().union(*found))))
            for zone, items in zip(zones, found, strict=True):
                clues.append(WordWeight(zone.name, word, rarity * zone.weight, items))
    return clues
