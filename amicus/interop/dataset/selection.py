"""Choosing the 63 searches, from a count of every word and a sample of the records."""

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

MAX_RECORDS_PER_TERM = 300  # that a term may occur in
SAMPLE_SIZE = 3_000
MIN_TERM_LENGTH = 4
TERMS_PER_INDEX = 5
POOL_SIZE = 100  # the terms are drawn from this many of the commonest
SEARCH_COUNT = 63
# Servers often refuse these, or leave them out.
_STOPWORDS = frozenset(
    {
        "from",
        "into",
        "near",
        "that",
        "their",
        "then",
        "there",
        "these",
        "they",
        "this",
        "will",
        "with",
    }
)
_BOOLEANS: dict[str, tuple[Operator, ...]] = {
    **dict.fromkeys(INDEXES, ("or", "or", "and", "and", "not", "not")),
    "any": ("or", "and", "and", "not", "not"),
}

Postings = dict[str, set[int]]  # for each word, the records of the sample that hold it


class WordSurvey:
    """Its memory grows with the vocabulary, and not with the records."""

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
        """Fewer than 63 only if the records have too few words."""
        holders = self._holders()
        searches = []
        for index in INDEXES:
            pool = sorted(holders[index], key=lambda it: (-len(holders[index][it]), it))[:POOL_SIZE]
            self._random.shuffle(pool)
            # A word that begins others tells a truncated search from a plain one.
            pool.sort(key=lambda word: self._as_stem(word) == self._counts[word.encode()])
            for truncated in (False, True):
                searches += [
                    DatasetSearch(index, (SearchWord(it, truncated),))
                    for it in pool[:TERMS_PER_INDEX]
                ]
            searches += _booleans(index, pool, holders[index])
        kinds = ("keyword", "boolean", "truncated")
        return sorted(searches, key=lambda search: kinds.index(search.kind))

    def _holders(self) -> dict[str, Postings]:
        self._vocabulary = sorted(self._counts)
        self._totals = list(accumulate(map(self._counts.__getitem__, self._vocabulary), initial=0))
        usable: dict[str, bool] = {}
        holders: dict[str, Postings] = {index: defaultdict(set) for index in INDEXES}
        for number, record in enumerate(self._sample):
            for place, text in places(fields_of(record)):
                fed = [
                    holders[it] for it in INDEXES if requirement(it, place) is Requirement.REQUIRED
                ]
                for word in tokens(text) if fed else ():
                    if word not in usable:
                        usable[word] = self._is_usable(word)
                    for each in fed if usable[word] else ():
                        each[word].add(number)
        return holders

    def _is_usable(self, word: str) -> bool:
        is_word = word.isascii() and word.isalpha() and len(word) >= MIN_TERM_LENGTH
        return is_word and word not in _STOPWORDS and self._as_stem(word) <= MAX_RECORDS_PER_TERM

    def _as_stem(self, word: str) -> int:
        """The counts of all the words that begin with it, added up."""
        first, last = (bisect_left(self._vocabulary, it.encode()) for it in (word, word + "~"))
        return self._totals[last] - self._totals[first]


def _booleans(index: str, pool: Sequence[str], holders: Postings) -> Iterator[DatasetSearch]:
    pairs = islice(_pairs(pool, holders), len(_BOOLEANS[index]))
    for operator, pair in zip(_BOOLEANS[index], pairs, strict=False):
        yield DatasetSearch(index, tuple(map(SearchWord, pair)), operator)


def _pairs(pool: Sequence[str], holders: Postings) -> Iterator[tuple[str, str]]:
    """First those that occur together and apart, for which AND, OR and NOT all differ."""
    lesser = []
    for word in pool:
        own = holders[word]
        merits = (
            (min(len(own & its), len(own - its), len(its - own)), len(own & its), other)
            for other, its in holders.items()
            if other != word
        )
        overlap, _, other = max(merits, default=(0, 0, ""))
        if overlap:
            yield word, other
        elif other:
            lesser.append((word, other))
    yield from lesser
