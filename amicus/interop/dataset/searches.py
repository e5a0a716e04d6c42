"""A test search, and what one record's words say about it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from amicus.interop import profile
from amicus.interop.guidelines import INDEXES, FieldPlace, Requirement, places, requirement
from amicus.interop.words import run_together, tokens, word_variants
from common.marc.stored import StoredField
from common.model.query import Boolean, Operator, Query


class SearchWord(NamedTuple):
    """A term of a search, with or without right truncation."""

    text: str
    truncated: bool = False

    def __str__(self) -> str:
        return self.text + "*" * self.truncated


class WordOccurrence(NamedTuple):
    """A place in a record where a word stands."""

    place: FieldPlace
    plain: bool  # else it is part of something longer, or is spelled with a special letter

    def __str__(self) -> str:
        return str(self.place) if self.plain else f"{self.place}, not as a plain word"


Occurrences = Mapping[SearchWord, Sequence[WordOccurrence]]  # in one record


class ExpectedHit(IntEnum):
    """Whether a record should be found, in three-valued logic."""

    NO = 0
    EITHER = 1
    YES = 2


@dataclass(frozen=True)
class DatasetSearch:
    """One word, or two and an operator, to search for in one index."""

    index: str
    words: tuple[SearchWord, ...]
    operator: Operator | None = None

    @property
    def kind(self) -> str:
        return "boolean" if self.operator else "truncated" if self.words[0].truncated else "keyword"

    def __str__(self) -> str:
        return f" {(self.operator or '').upper()} ".join(map(str, self.words))

    def query(self) -> Query:
        first, *rest = (
            profile.query(INDEXES[self.index], "truncated " * word.truncated + "keyword", word.text)
            for word in self.words
        )
        return Boolean(self.operator, first, rest[0]) if self.operator else first

    def expectation(self, occurrences: Occurrences) -> ExpectedHit:
        """Whether the search should find a record that has these occurrences of its words."""
        return self._apply_operator(
            [self._word_expectation(occurrences.get(word, ())) for word in self.words]
        )

    def is_candidate(self, occurrences: Occurrences) -> bool:
        """Whether the record satisfies the search by plain words in required places alone."""
        expectations = (self._word_expectation(occurrences.get(word, ())) for word in self.words)
        strict = [ExpectedHit.NO if hit is ExpectedHit.EITHER else hit for hit in expectations]
        return self._apply_operator(strict) is ExpectedHit.YES

    def explain(self, occurrences: Occurrences, was_found: bool) -> list[str]:
        """Where the words stand that would account for a missing or an extra record."""
        is_open, reasons = self.expectation(occurrences) is ExpectedHit.EITHER, []
        for position, word in enumerate(self.words):
            seen = occurrences.get(word, ())
            is_negated = self.operator == "not" and position == 1
            expected, server_saw = self._word_expectation(seen), was_found != is_negated
            agrees = (expected is ExpectedHit.YES) == server_saw
            if agrees or (is_open and expected is not ExpectedHit.EITHER):
                continue
            reasons += [
                f"{word} in {occurrence}" if self.operator else str(occurrence)
                for occurrence in seen
                if self._word_expectation([occurrence]) is expected
            ]
        return list(dict.fromkeys(reasons)) or ["no field accounts for it"]

    def proven_places(self, occurrences: Occurrences) -> Iterator[str]:
        """Places that must feed the index, if this record was found by AND."""
        for word in self.words if self.operator == "and" else ():
            if len(only := set(occurrences.get(word, ()))) == 1:
                yield f"{word} in {only.pop()}"

    def _word_expectation(self, seen: Iterable[WordOccurrence]) -> ExpectedHit:
        """The strongest that any occurrence gives. Only a plain word must be found."""
        strongest = Requirement.NONE
        for occurrence in seen:
            ceiling = Requirement.REQUIRED if occurrence.plain else Requirement.OPEN
            strongest = max(strongest, min(requirement(self.index, occurrence.place), ceiling))
        return ExpectedHit(strongest)

    def _apply_operator(self, expectations: Sequence[ExpectedHit]) -> ExpectedHit:
        if self.operator == "not":
            return min(expectations[0], ExpectedHit(ExpectedHit.YES - expectations[1]))
        return max(expectations) if self.operator == "or" else min(expectations)


def find_occurrences(
    fields: Sequence[StoredField], words: Iterable[SearchWord]
) -> dict[SearchWord, list[WordOccurrence]]:
    """Every place in the record where each of the words stands."""
    whole = run_together(text_of(fields))
    likely = [word for word in words if word.text.encode() in whole]
    found: dict[SearchWord, list[WordOccurrence]] = {}
    for place, text in places(fields) if likely else ():
        for word, is_plain in _words_in(text, likely):
            found.setdefault(word, []).append(WordOccurrence(place, is_plain))
    return found


def text_of(fields: Sequence[StoredField]) -> str:
    return " ".join([text for _, text in fields])


def _words_in(text: str, words: Iterable[SearchWord]) -> Iterator[tuple[SearchWord, bool]]:
    together = run_together(text)
    for word in words:
        if (spelled := word.text.encode()) not in together:
            continue
        if word.truncated:
            is_plain = any(token.startswith(word.text) for token in tokens(text))
            is_there = is_plain or any(
                variant.startswith(spelled) for variant in word_variants(text)
            )
        else:
            is_plain = word.text in tokens(text)
            is_there = is_plain or spelled in word_variants(text)
        if is_there:
            yield word, is_plain
