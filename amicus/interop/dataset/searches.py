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
    text: str
    truncated: bool = False

    def __str__(self) -> str:
        return self.text + "*" * self.truncated


class WordOccurrence(NamedTuple):
    place: FieldPlace
    plain: bool  # else it is part of something longer, or is spelled with a special letter

    def __str__(self) -> str:
        return str(self.place) if self.plain else f"{self.place}, not as a plain word"


Occurrences = Mapping[SearchWord, Sequence[WordOccurrence]]  # in one record


class ExpectedHit(IntEnum):
    """Whether a record should be found, in a logic of three values."""

    NO = 0
    EITHER = 1
    YES = 2


@dataclass(frozen=True)
class DatasetSearch:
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
            profile.query(INDEXES[self.index], "truncated " * it.truncated + "keyword", it.text)
            for it in self.words
        )
        return Boolean(self.operator, first, rest[0]) if self.operator else first

    def standing(self, occurrences: Occurrences) -> ExpectedHit:
        return self._combined([self._standing(occurrences.get(word, ())) for word in self.words])

    def is_candidate(self, occurrences: Occurrences) -> bool:
        """By plain words in required places alone."""
        standings = [self._standing(occurrences.get(word, ())) for word in self.words]
        return bool(
            self._combined([it if it is ExpectedHit.YES else ExpectedHit.NO for it in standings])
        )

    def explain(self, occurrences: Occurrences, was_found: bool) -> list[str]:
        """Where the words stand that would account for a missing or an extra record."""
        is_open, reasons = self.standing(occurrences) is ExpectedHit.EITHER, []
        for position, word in enumerate(self.words):
            seen = occurrences.get(word, ())
            is_negated = self.operator == "not" and position == 1
            own, server_saw = self._standing(seen), was_found != is_negated
            if (own is ExpectedHit.YES) == server_saw or (
                is_open and own is not ExpectedHit.EITHER
            ):
                continue
            reasons += [
                f"{word} in {it}" if self.operator else str(it)
                for it in seen
                if self._standing([it]) is own
            ]
        return list(dict.fromkeys(reasons)) or ["no field accounts for it"]

    def relied_on(self, occurrences: Occurrences) -> Iterator[str]:
        """Places that must feed the index, if this record was found by AND."""
        for word in self.words if self.operator == "and" else ():
            if len(only := set(occurrences.get(word, ()))) == 1:
                yield f"{word} in {only.pop()}"

    def _standing(self, seen: Iterable[WordOccurrence]) -> ExpectedHit:
        duties = (
            min(
                requirement(self.index, it.place),
                Requirement.REQUIRED if it.plain else Requirement.OPEN,
            )
            for it in seen
        )
        return ExpectedHit(max(duties, default=Requirement.NONE))

    def _combined(self, standings: Sequence[ExpectedHit]) -> ExpectedHit:
        if self.operator == "not":
            return min(standings[0], ExpectedHit(ExpectedHit.YES - standings[1]))
        return max(standings) if self.operator == "or" else min(standings)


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
            is_there = is_plain or any(each.startswith(spelled) for each in word_variants(text))
        else:
            is_plain = word.text in tokens(text)
            is_there = is_plain or spelled in word_variants(text)
        if is_there:
            yield word, is_plain
