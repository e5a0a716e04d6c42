"""Chooses the 63 searches, from a count of every word and a sample of the records."""

import random
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import accumulate, islice

from amicus.interop.dataset.searches import DatasetSearch, SearchWord, text_of
from amicus.interop.guidelines import INDEXES, Requirement, places, requirement
from amicus.interop.words import tokens, word_variants
from common.marc.stored import fields_of
from common.model.query import Operator

MAX_RECORDS_PER_TERM = 300
SAMPLE_SIZE = 3_000
MIN_TERM_LENGTH = 4
TERMS_PER_INDEX = 5
POOL_SIZE = 100  # the terms are drawn from this many of the commonest
SEARCH_COUNT = 63
# Servers often refuse these, or leave them out.
_STOPWORDS = frozenset("from into near that their then there these they this will with".split())  # noqa: SIM905
_BOOLEANS: dict[str, tuple[Operator, ...]] = {
    **dict.fromkeys(INDEXES, ("or", "or", "and", "and", "not", "not")),
    "any": ("or", "and", "and", "not", "not"),
}

Postings = dict[str, set[int]]  # for each word, the records of the sample that hold it


class WordSurvey:
    """Counts words and keeps a reservoir sample of records, to choose searches from.

    Its memory grows with the vocabulary, and not with the records.
    """

    def __init__(self, seed: int) -> None:
        self._random = random.Random(seed)
        self._counts: Counter[bytes] = Counter()
        self._sample: list[bytes] = []
        self._seen = 0

    def add(self, record: bytes) -> None:
        self._counts.update(filter(bytes.isalpha, word_variants(text_of(fields_of(record)))))
        self._seen += 1
        if len(self._sample) < SAMPLE_SIZE:
            self._sample.append(record)
        elif (slot := self._random.randrange(self._seen)) < SAMPLE_SIZE:
            self._sample[slot] = record

    def searches(self) -> list[DatasetSearch]:
        """The searches. There are fewer than 63 only if the records have too few words."""
        postings = self._sample_postings()
        searches = []
        for index in INDEXES:
            ranked = sorted(postings[index], key=lambda word: (-len(postings[index][word]), word))
            pool = ranked[:POOL_SIZE]
            self._random.shuffle(pool)
            # A word that begins others tells a truncated search from a plain one.
            pool.sort(key=lambda word: self._prefix_count(word) == self._counts[word.encode()])
            for truncated in (False, True):
                searches += [
                    DatasetSearch(index, (SearchWord(word, truncated),))
                    for word in pool[:TERMS_PER_INDEX]
                ]
            searches += _booleans(index, pool, postings[index])
        kinds = ("keyword", "boolean", "truncated")
        return sorted(searches, key=lambda search: kinds.index(search.kind))

    def _sample_postings(self) -> dict[str, Postings]:
        """For each index, the usable words that the guidelines require it to hold."""
        self._vocabulary = sorted(self._counts)
        self._running_totals = list(
            accumulate(map(self._counts.__getitem__, self._vocabulary), initial=0)
        )
        usable: dict[str, bool] = {}
        by_index: dict[str, Postings] = {index: defaultdict(set) for index in INDEXES}
        for number, record in enumerate(self._sample):
            for place, text in places(fields_of(record)):
                fed_indexes = [
                    by_index[index]
                    for index in INDEXES
                    if requirement(index, place) is Requirement.REQUIRED
                ]
                for word in tokens(text) if fed_indexes else ():
                    if word not in usable:
                        usable[word] = self._is_usable(word)
                    for postings in fed_indexes if usable[word] else ():
                        postings[word].add(number)
        return by_index

    def _is_usable(self, word: str) -> bool:
        is_word = word.isascii() and word.isalpha() and len(word) >= MIN_TERM_LENGTH
        return (
            is_word and word not in _STOPWORDS and self._prefix_count(word) <= MAX_RECORDS_PER_TERM
        )

    def _prefix_count(self, word: str) -> int:
        """The counts of all the words that begin with it, added up."""
        first = bisect_left(self._vocabulary, word.encode())
        last = bisect_left(self._vocabulary, word.encode() + b"~")
        return self._running_totals[last] - self._running_totals[first]


def _booleans(index: str, pool: Sequence[str], postings: Postings) -> Iterator[DatasetSearch]:
    pairs = islice(_pairs(pool, postings), len(_BOOLEANS[index]))
    for operator, pair in zip(_BOOLEANS[index], pairs, strict=False):
        yield DatasetSearch(index, tuple(map(SearchWord, pair)), operator)


def _pairs(pool: Sequence[str], postings: Postings) -> Iterator[tuple[str, str]]:
    """Pairs of words: first those for which AND, OR and NOT all find different records."""
    fallbacks = []
    for word in pool:
        scores = (
            (*_overlap(postings[word], records), other)
            for other, records in postings.items()
            if other != word
        )
        smallest_part, _, other = max(scores, default=(0, 0, ""))
        if smallest_part:
            yield word, other
        elif other:
            fallbacks.append((word, other))
    yield from fallbacks


def _overlap(first: set[int], second: set[int]) -> tuple[int, int]:
    """The size of the smallest part of two sets' Venn diagram, and of their intersection."""
    shared = len(first & second)
    return min(shared, len(first) - shared, len(second) - shared), shared
