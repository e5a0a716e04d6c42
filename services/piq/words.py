"""Full-text sub-queries: words and phrases in zones."""

import re
from collections.abc import Sequence
from itertools import product
from math import prod

from pyroaring import BitMap

from common.fulltext.engine import END_OF_FIELD
from common.query.plan import Match, Method, Route
from common.semantics.indexes import WORD_TYPES, IndexType
from common.text.patterns import Pattern, literal
from services.piq.context import Context
from services.piq.headings import find_headings
from services.piq.placement import is_placed, starts_of
from services.piq.terms import Chunk, chunks_of, without_apostrophes

MOST_PHRASES = 256  # with more ways to spell a phrase, its candidates' records are read instead
WORDS_AT_A_TIME = 2_000
_DIGIT = re.compile("[0-9]")
_NUMBERS = frozenset({IndexType.IDENTIFIER})

Zones = tuple[str, ...]


def find_words(context: Context, match: Match, within: BitMap, zones: Zones = ()) -> BitMap:
    """In all the zones of the term's index, unless others are given."""
    method = match.method
    zones = zones or context.names(method.index, WORD_TYPES)
    if method.match == "present":
        return with_word(context, zones, literal(END_OF_FIELD)) & within
    chunks = chunks_of(match, context.snapshot.policy.analyser)
    if not chunks:
        return BitMap()
    if method.match == "any-word":
        return BitMap().union(*(_keyword(context, zones, match, each, within) for each in chunks))
    if method.match in ("words", "phrase"):
        for chunk in chunks:
            within = _keyword(context, zones, match, chunk, within)
        return within
    if method.match == "one-field":
        found = _in_one_field(context, zones, chunks, within)
    else:
        found = _placed(context, zones, chunks[0].words, method.match, within)
    if joined := without_apostrophes(match.text):
        found |= find_words(context, Match(method, joined), within, zones)
    return found


def with_word(context: Context, zones: Zones, word: Pattern) -> BitMap:
    fulltext = context.snapshot.fulltext

    def look_up() -> BitMap:
        context.check()
        if word.is_literal:
            return fulltext.having(zones, [word.low])
        if word.is_prefix and word.low:
            return fulltext.starting(zones, word.low)
        found, spellings = BitMap(), spellings_of(context, zones, word)
        for at in range(0, len(spellings), WORDS_AT_A_TIME):
            context.check()
            found |= fulltext.having(zones, spellings[at : at + WORDS_AT_A_TIME])
        return found

    return context.cache.get((zones, word), look_up)


def with_run(context: Context, zones: Zones, words: tuple[Pattern, ...], within: BitMap) -> BitMap:
    """The items in which these words stand together, in one field."""
    if len(words) == 1:
        return with_word(context, zones, words[0]) & within
    spellings = [spellings_of(context, zones, word) for word in words]
    if prod(map(len, spellings)) <= MOST_PHRASES:
        context.check()
        fulltext = context.snapshot.fulltext
        return within & context.cache.get(
            (zones, words), lambda: fulltext.phrases(zones, list(product(*spellings)))
        )
    candidates = within.intersection(*(with_word(context, zones, word) for word in words))
    return BitMap(
        item
        for item, _, passages in context.passages(candidates, zones)
        if any(starts_of(words, form.normals[-1].split()) for _, _, form in passages)
    )


def spellings_of(context: Context, zones: Zones, word: Pattern) -> Sequence[str]:
    """The indexed words that a pattern matches."""
    if word.is_literal:
        return [word.low]

    def sift() -> list[str]:
        found: list[str] = []
        known = vocabulary(context, zones, word.prefix)
        for at in range(0, len(known), WORDS_AT_A_TIME):
            context.check()
            found += filter(word.matches, known[at : at + WORDS_AT_A_TIME])
        return found

    return context.cache.get(("spellings", zones, word), sift)


def vocabulary(context: Context, zones: Zones, prefix: str) -> list[str]:
    def gather() -> list[str]:
        each_zone = (context.snapshot.fulltext.vocabulary(zone, prefix) for zone in zones)
        return sorted(set[str]().union(*each_zone) - {END_OF_FIELD})

    return context.cache.get(("vocabulary", zones, prefix), gather)


def _keyword(context: Context, zones: Zones, match: Match, chunk: Chunk, within: BitMap) -> BitMap:
    found = with_run(context, zones, chunk.words, within)
    if len(chunk.words) > 1 and (joined := without_apostrophes(chunk.text)):
        found |= find_words(context, Match(match.method, joined), within, zones)
    if not chunk.text.isalpha() and _DIGIT.search(chunk.text) and " " not in chunk.text.strip():
        whole = Match(Method(match.method.index, Route.SQL, "exact"), chunk.text)
        found |= find_headings(context, [whole], _NUMBERS) & within
    return found


def _in_one_field(context: Context, zones: Zones, chunks: list[Chunk], within: BitMap) -> BitMap:
    """Where the words stand together, the index says so. The other records are read."""
    for chunk in chunks:
        within = with_run(context, zones, chunk.words, within)
    together = with_run(context, zones, sum((chunk.words for chunk in chunks), ()), within)
    return together | BitMap(
        item
        for item, _, passages in context.passages(within - together, zones)
        for _, _, form in passages
        if all(starts_of(chunk.words, form.normals[-1].split()) for chunk in chunks)
    )


def _placed(
    context: Context, zones: Zones, words: tuple[Pattern, ...], place: str, within: BitMap
) -> BitMap:
    analyser = context.snapshot.policy.analyser
    return BitMap(
        item
        for item, _, passages in context.passages(with_run(context, zones, words, within), zones)
        if any(is_placed(words, place, form, analyser) for _, _, form in passages)
    )
