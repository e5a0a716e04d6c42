"""Full-text sub-queries: words and phrases in zones, and their position in a field."""

import re
from collections.abc import Sequence
from itertools import accumulate, pairwise, product
from math import prod

from pyroaring import BitMap

from common.catalogue.fulltext.engine import END_OF_FIELD
from common.model.plan import Route, SearchMethod, TermMatch
from common.semantics.extraction import IndexText, Passage
from common.semantics.indexes import IndexType
from common.semantics.text.analyser import Analyser
from common.semantics.text.patterns import TextPattern, literal
from services.piq.context import SearchContext, Zones
from services.piq.headings import find_headings
from services.piq.terms import Phrase, phrases_of, without_apostrophes

MAX_PHRASE_EXPANSIONS = 256  # with more, a truncated phrase is matched by reading the records
WORDS_PER_BATCH = 2_000  # between checks for cancellation
_DIGIT = re.compile("[0-9]")
_IDENTIFIER_TYPES = frozenset({IndexType.IDENTIFIER})


def find_words(
    context: SearchContext, match: TermMatch, within: BitMap, zones: Zones = ()
) -> BitMap:
    """Those of `within` that a full-text term matches, in `zones` or else all its index's zones."""
    method = match.method
    zones = zones or context.zones(method.index)
    if method.match == "present":
        return find_word(context, zones, literal(END_OF_FIELD)) & within
    phrases = phrases_of(match, context.analyser)
    if not phrases:
        return BitMap()
    if method.match == "any-word":
        return BitMap().union(
            *(_find_keyword(context, zones, method, phrase, within) for phrase in phrases)
        )
    if method.match in ("words", "phrase"):
        for phrase in phrases:
            within = _find_keyword(context, zones, method, phrase, within)
        return within
    if method.match == "one-field":
        found = _find_in_one_field(context, zones, phrases, within)
    else:
        found = _find_anchored(context, zones, phrases[0].words, method.match, within)
    if joined := without_apostrophes(match.text):
        found |= find_words(context, TermMatch(method, joined), within, zones)
    return found


def find_word(context: SearchContext, zones: Zones, word: TextPattern) -> BitMap:
    """The items, of any database and perhaps retired, with a matching word in these zones."""
    fulltext = context.snapshot.fulltext

    def look_up() -> BitMap:
        context.check_cancelled()
        if word.is_literal:
            return fulltext.with_words(zones, [word.low])
        if word.is_prefix and word.low:
            return fulltext.with_prefix(zones, word.low)
        found, expansions = BitMap(), _expand(context, zones, word)
        for start in range(0, len(expansions), WORDS_PER_BATCH):
            context.check_cancelled()
            found |= fulltext.with_words(zones, expansions[start : start + WORDS_PER_BATCH])
        return found

    return context.cache.get((zones, word), look_up)


def find_phrase(
    context: SearchContext, zones: Zones, words: tuple[TextPattern, ...], within: BitMap
) -> BitMap:
    """Those of `within` in which the words are adjacent and in order, in one field."""
    if len(words) == 1:
        return find_word(context, zones, words[0]) & within
    expansions = [_expand(context, zones, word) for word in words]
    if prod(map(len, expansions)) <= MAX_PHRASE_EXPANSIONS:
        context.check_cancelled()
        fulltext = context.snapshot.fulltext
        return within & context.cache.get(
            (zones, words), lambda: fulltext.with_phrases(zones, list(product(*expansions)))
        )
    candidates = within.intersection(*(find_word(context, zones, word) for word in words))
    return context.filter_by_reading(
        candidates, zones, lambda passage: bool(phrase_starts(words, passage.text.words))
    )


def vocabulary(context: SearchContext, zones: Zones, prefix: str) -> list[str]:
    """The indexed words with this prefix in any of the zones, sorted."""

    def merge_zones() -> list[str]:
        by_zone = (context.snapshot.fulltext.vocabulary(zone, prefix) for zone in zones)
        return sorted(set[str]().union(*by_zone) - {END_OF_FIELD})

    return context.cache.get(("vocabulary", zones, prefix), merge_zones)


def phrase_starts(phrase: Sequence[TextPattern], words: Sequence[str]) -> list[int]:
    """The positions in `words` at which the phrase begins."""
    first, *rest = phrase
    return [
        start
        for start in range(len(words) - len(rest))
        if first.matches(words[start]) and all(map(TextPattern.matches, rest, words[start + 1 :]))
    ]


def _expand(context: SearchContext, zones: Zones, word: TextPattern) -> Sequence[str]:
    """The indexed words that a pattern matches. A literal is taken to be indexed."""
    if word.is_literal:
        return [word.low]

    def filter_vocabulary() -> list[str]:
        matching: list[str] = []
        candidates = vocabulary(context, zones, word.prefix)
        for start in range(0, len(candidates), WORDS_PER_BATCH):
            context.check_cancelled()
            matching += filter(word.matches, candidates[start : start + WORDS_PER_BATCH])
        return matching

    return context.cache.get(("expansions", zones, word), filter_vocabulary)


def _find_keyword(
    context: SearchContext, zones: Zones, method: SearchMethod, phrase: Phrase, within: BitMap
) -> BitMap:
    """Search for the phrase as typed, without its apostrophes, and as an identifier."""
    found = find_phrase(context, zones, phrase.words, within)
    if len(phrase.words) > 1 and (joined := without_apostrophes(phrase.text)):
        found |= find_words(context, TermMatch(method, joined), within, zones)
    if _DIGIT.search(phrase.text) and " " not in phrase.text.strip():
        identifier = TermMatch(SearchMethod(method.index, Route.SQL, "exact"), phrase.text)
        found |= find_headings(context, [identifier], _IDENTIFIER_TYPES) & within
    return found


def _find_in_one_field(
    context: SearchContext, zones: Zones, phrases: list[Phrase], within: BitMap
) -> BitMap:
    """Those of `within` that have all the phrases in one field.

    The full text finds the records in which they are adjacent, and the other candidates are read.
    """
    for phrase in phrases:
        within = find_phrase(context, zones, phrase.words, within)
    all_words = tuple(word for phrase in phrases for word in phrase.words)
    adjacent = find_phrase(context, zones, all_words, within)

    def has_every_phrase(passage: Passage) -> bool:
        words = passage.text.words
        return all(phrase_starts(phrase.words, words) for phrase in phrases)

    return adjacent | context.filter_by_reading(within - adjacent, zones, has_every_phrase)


def _find_anchored(
    context: SearchContext, zones: Zones, words: tuple[TextPattern, ...], match: str, within: BitMap
) -> BitMap:
    """Read the records that have the phrase, to see where it is in its field."""
    candidates, analyser = find_phrase(context, zones, words, within), context.analyser
    return context.filter_by_reading(
        candidates, zones, lambda passage: _is_anchored(words, match, passage.text, analyser)
    )


def _is_anchored(
    phrase: Sequence[TextPattern], match: str, text: IndexText, analyser: Analyser
) -> bool:
    """Whether the phrase begins, or is the whole of, the field or a subfield, as `match` asks."""
    if not (starts := phrase_starts(phrase, text.words)):
        return False
    start_only = match in ("field-start", "subfield-start")
    open_start = phrase[0].starts_with_wildcard and not start_only
    open_end = phrase[-1].ends_with_wildcard or start_only
    may_overrun = match == "subfield-start"  # into the next subfield

    def fits(start: int, span_start: int, span_end: int) -> bool:
        end = start + len(phrase)
        starts_well = start >= span_start if open_start else start == span_start
        return starts_well and (may_overrun or (end <= span_end if open_end else end == span_end))

    return any(
        fits(start, *span) for span in _anchor_spans(match, text, analyser) for start in starts
    )


def _anchor_spans(match: str, text: IndexText, analyser: Analyser) -> list[tuple[int, int]]:
    """The start and end, in words, of the field or of each subfield that `match` allows.

    The first is repeated without its initial article.
    """
    length = len(text.words)
    if match in ("field", "field-start"):
        edges = [0, length]
    else:
        subfields = text.subfields[:1] if match == "first-subfield" else text.subfields
        edges = [0, *accumulate(len(analyser.words(subfield)) for subfield in subfields)]
    article_length = length - len(text.filing_form.split())
    return [*pairwise(edges), (article_length, edges[1])]
