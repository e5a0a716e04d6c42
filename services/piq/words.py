"""Full-text sub-queries: words and phrases in zones, and their position in a field."""

import re
from collections.abc import Sequence
from itertools import accumulate, pairwise, product
from math import prod

from pyroaring import BitMap

from common.catalogue.fulltext.engine import END_OF_FIELD
from common.model.plan import Route, SearchMethod, TermMatch
from common.semantics.extraction import IndexText
from common.semantics.indexes import WORD_TYPES, IndexType
from common.semantics.text.analyser import Analyser
from common.semantics.text.patterns import TextPattern, literal
from services.piq.context import SearchContext
from services.piq.headings import find_headings
from services.piq.terms import Phrase, chunks_of, without_apostrophes


def starts_of(run: Sequence[TextPattern], words: Sequence[str]) -> list[int]:
    first, *rest = run
    return [
        at
        for at in range(len(words) - len(rest))
        if first.matches(words[at]) and all(map(TextPattern.matches, rest, words[at + 1 :]))
    ]


def is_placed(run: Sequence[TextPattern], match: str, form: IndexText, analyser: Analyser) -> bool:
    """Whether the run begins, or is the whole of, the field or one of its subfields."""
    words = form.normals[-1].split()
    article = len(words) - len(form.normals[0].split())
    if match in ("field", "field-start"):
        edges = [0, len(words)]
    else:
        edges = [0, *accumulate(len(analyser.words(part)) for part in form.subfields)]
    spans = list(pairwise(edges))[: 1 if match == "first-subfield" else None]
    spans += [(article, edges[1])]
    only_begins = match.endswith("-start")
    open_start = run[0].argument.startswith(".*") and not only_begins
    open_end = only_begins or run[-1].is_prefix or run[-1].argument.endswith(".*")
    may_run_on = match == "subfield-start"
    return any(
        (at == start or (open_start and at > start))
        and (at + len(run) == end or (open_end and at + len(run) < end) or may_run_on)
        for at in starts_of(run, words)
        for start, end in spans
    )


MOST_PHRASES = 256  # with more ways to spell a phrase, its candidates' records are read instead
WORDS_AT_A_TIME = 2_000
_DIGIT = re.compile("[0-9]")
_NUMBERS = frozenset({IndexType.IDENTIFIER})

Zones = tuple[str, ...]


def find_words(
    context: SearchContext, match: TermMatch, within: BitMap, zones: Zones = ()
) -> BitMap:
    """In all the zones of the term's index, unless others are given."""
    method = match.method
    zones = zones or context.names(method.index, WORD_TYPES)
    if method.match == "present":
        return with_word(context, zones, literal(END_OF_FIELD)) & within
    chunks = chunks_of(match, context.snapshot.config.analyser)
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
        found |= find_words(context, TermMatch(method, joined), within, zones)
    return found


def with_word(context: SearchContext, zones: Zones, word: TextPattern) -> BitMap:
    fulltext = context.snapshot.fulltext

    def look_up() -> BitMap:
        context.check()
        if word.is_literal:
            return fulltext.with_words(zones, [word.low])
        if word.is_prefix and word.low:
            return fulltext.with_prefix(zones, word.low)
        found, spellings = BitMap(), spellings_of(context, zones, word)
        for at in range(0, len(spellings), WORDS_AT_A_TIME):
            context.check()
            found |= fulltext.with_words(zones, spellings[at : at + WORDS_AT_A_TIME])
        return found

    return context.cache.get((zones, word), look_up)


def with_run(
    context: SearchContext, zones: Zones, words: tuple[TextPattern, ...], within: BitMap
) -> BitMap:
    """The items in which these words stand together, in one field."""
    if len(words) == 1:
        return with_word(context, zones, words[0]) & within
    spellings = [spellings_of(context, zones, word) for word in words]
    if prod(map(len, spellings)) <= MOST_PHRASES:
        context.check()
        fulltext = context.snapshot.fulltext
        return within & context.cache.get(
            (zones, words), lambda: fulltext.with_phrases(zones, list(product(*spellings)))
        )
    candidates = within.intersection(*(with_word(context, zones, word) for word in words))
    return BitMap(
        item
        for item, _, passages in context.passages(candidates, zones)
        if any(starts_of(words, form.normals[-1].split()) for _, _, form in passages)
    )


def spellings_of(context: SearchContext, zones: Zones, word: TextPattern) -> Sequence[str]:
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


def vocabulary(context: SearchContext, zones: Zones, prefix: str) -> list[str]:
    def gather() -> list[str]:
        each_zone = (context.snapshot.fulltext.vocabulary(zone, prefix) for zone in zones)
        return sorted(set[str]().union(*each_zone) - {END_OF_FIELD})

    return context.cache.get(("vocabulary", zones, prefix), gather)


def _keyword(
    context: SearchContext, zones: Zones, match: TermMatch, chunk: Phrase, within: BitMap
) -> BitMap:
    found = with_run(context, zones, chunk.words, within)
    if len(chunk.words) > 1 and (joined := without_apostrophes(chunk.text)):
        found |= find_words(context, TermMatch(match.method, joined), within, zones)
    if not chunk.text.isalpha() and _DIGIT.search(chunk.text) and " " not in chunk.text.strip():
        whole = TermMatch(SearchMethod(match.method.index, Route.SQL, "exact"), chunk.text)
        found |= find_headings(context, [whole], _NUMBERS) & within
    return found


def _in_one_field(
    context: SearchContext, zones: Zones, chunks: list[Phrase], within: BitMap
) -> BitMap:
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
    context: SearchContext, zones: Zones, words: tuple[TextPattern, ...], place: str, within: BitMap
) -> BitMap:
    analyser = context.snapshot.config.analyser
    return BitMap(
        item
        for item, _, passages in context.passages(with_run(context, zones, words, within), zones)
        if any(is_placed(words, place, form, analyser) for _, _, form in passages)
    )
