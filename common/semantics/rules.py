"""One row of a field table: which part of which fields it selects."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from string import ascii_lowercase

from common.marc.stored import SUBFIELD, StoredField
from common.semantics.text.analyser import Analyser

LEADER = "LDR"
POSITIONS = re.compile(r"(?:(\w)/)?(\d\d)(?:-(\d\d))?")
_SUBDIVISIONS = frozenset("vxyz")
_MARKED_ARTICLE = re.compile("[\x88\x98][^\x89\x9c]*[\x89\x9c]|<<[^>]*>>")
_CANADIAN_SOURCE = re.compile(r"(?:^|\x1fa)Ca[A-Z]")
_normal = lru_cache(maxsize=1_024)(Analyser().normal)


@dataclass(frozen=True)
class FieldCondition:
    """A subfield, or a position of the field or the leader, holds one of some values."""

    place: str  # subfield codes, a position such as "00", or "LDR/06"
    values: frozenset[str]  # with none, the subfield need only be there

    @cached_property
    def passes(self) -> Callable[[str, str], bool]:
        """Of a field's text, and the leader."""
        source, _, position = self.place.rpartition("/")
        values = self.values
        if len(position) == 2 and position.isdigit():
            at = slice(int(position), int(position) + 1)
            return lambda text, leader: (leader if source else text)[at] in values
        find = _finder(self.place)
        if not values:
            return lambda text, _: bool(find(text))
        return lambda text, _: not values.isdisjoint(map(_normal, find(text)))


@dataclass(frozen=True)
class FieldSelection:
    """What is taken from a field. Rows that select alike share one analysis and one heading."""

    subfields: str = ""  # codes, "-" and the codes to leave out, or character positions
    each: bool = False
    start: str = ""
    before: str = ""
    repeats: str = ""
    embedded: str = ""
    nonfiling: int = 0
    value: str = ""
    normaliser: str = ""
    tests: tuple[FieldCondition, ...] = ()
    words_only: bool = False
    reference: bool = False
    fallback: bool = False
    sorts: bool = False

    def passages(self, text: str, leader: str = "") -> list[list[str]]:
        """Each passage is the subfields that read as one text."""
        if self.embedded:
            text = text.partition(f"{SUBFIELD}1{self.embedded}")[2].partition(f"{SUBFIELD}1")[0]
        for test in self.tests:
            if not test.passes(text, leader):
                return []
        return self._select(text)

    @cached_property
    def displays(self) -> Callable[[str], Iterable[str]]:
        """A field's passages, each as one text. A load calls this millions of times."""
        select = self.passages if self.embedded or self.tests else self._select
        if select is self._select and self._codes and not self.value:
            find = _finder(self._codes)
            if self.each:
                return find
            if not (self.start or self.before or self.repeats or self._codes & _SUBDIVISIONS):
                return lambda text: (" ".join(parts),) if (parts := find(text)) else ()
        return lambda text: map(" ".join, select(text))

    def takes_subfield(self, code: str) -> bool:
        return code in self._codes

    def filing(self, text: str, display: str) -> str:
        """A heading without its initial article."""
        if display[:1] in "\x88\x98<" and (marked := _MARKED_ARTICLE.match(display)):
            return display[marked.end() :]
        if not (self.nonfiling and "1" <= (count := text[:2].ljust(2)[self.nonfiling - 1]) <= "9"):
            return display
        # Accents count as characters, and an older rule counted the first filing letter's too.
        decomposed = unicodedata.normalize("NFD", display)
        for length in (int(count), int(count) - 1):
            if _may_part(decomposed[length - 1 : length + 1]):
                return decomposed[length:]
        return display

    @cached_property
    def _codes(self) -> frozenset[str]:
        if POSITIONS.fullmatch(self.subfields):
            return frozenset()
        if self.subfields.startswith("-"):
            return frozenset(ascii_lowercase).difference(self.subfields)
        return frozenset(self.subfields)

    @cached_property
    def _select(self) -> Callable[[str], list[list[str]]]:
        """This runs for every field of a load, so the options are looked at only once."""
        if self.value:
            return lambda _: [[self.value]]
        if not self._codes:
            return self._select_positions()
        find = _finder(self._codes)
        if self.each:
            return lambda text: [[part] for part in find(text)]
        start, before, repeats = (
            SUBFIELD + each for each in (self.start, self.before, self.repeats)
        )
        subdivisions = [
            (SUBFIELD + each, f"{SUBFIELD}{each}-- ") for each in self._codes & _SUBDIVISIONS
        ]

        def whole(text: str) -> list[list[str]]:
            if self.before:
                text = text.partition(before)[0]
            if self.start:
                text = "".join(text.partition(start)[1:])
            for plain, dashed in subdivisions:
                text = text.replace(plain, dashed)
            parts = find(text)
            if parts and subdivisions:
                parts[0] = parts[0].removeprefix("-- ")
            return [parts] if parts else []

        if self.repeats:
            cut = re.compile(f"(?={re.escape(repeats)})").split
            return lambda text: [parts for piece in cut(text) for parts in whole(piece)]
        return whole

    def _select_positions(self) -> Callable[[str], list[list[str]]]:
        code, at = "", slice(None)
        if match := POSITIONS.fullmatch(self.subfields):
            code, at = match[1], slice(int(match[2]), int(match[3] or match[2]) + 1)

        def select(text: str) -> list[list[str]]:
            if code:
                text = text.partition(SUBFIELD + code)[2].partition(SUBFIELD)[0]
            return [[each] for each in text[at]] if self.each else [[text[at]]]

        return select


@dataclass(frozen=True)
class IndexRule:
    indexes: tuple[str, ...]
    tags: frozenset[str]
    indicators: tuple[str, ...]  # pairs, in which ? is anything; with none, all
    selection: FieldSelection
    when: str = ""  # one of CIRCUMSTANCES

    def allows(self, indicators: str) -> bool:
        return not self.indicators or any(
            all(wanted in ("?", given) for wanted, given in zip(pair, indicators, strict=False))
            for pair in self.indicators
        )


def _finder(codes: Iterable[str]) -> Callable[[str], list[str]]:
    """It gives the values of a field's subfields that have these codes."""
    return re.compile(f"{SUBFIELD}[{re.escape(''.join(sorted(codes)))}]([^{SUBFIELD}]*)").findall


def _may_part(pair: str) -> bool:
    """A count that ends inside a word is a mistake, except where articles are joined on."""
    if len(pair) < 2:
        return False
    inside = all(each.isalnum() or unicodedata.combining(each) for each in pair)
    return not inside or "\u0590" <= pair[0] <= "\u06ff"


def _is_canadian(fields: Sequence[StoredField]) -> bool:
    return any(
        text.startswith(" ") if tag == "016" else _CANADIAN_SOURCE.search(text)
        for tag, text in fields
        if tag in ("003", "016", "040")
    )


def _is_oclc_numbered(fields: Sequence[StoredField]) -> bool:
    """Many systems put their own number in 001 and leave 003 as it was, with OCLC's in 035."""
    if ("003", "OCoLC") not in fields:
        return False
    return not any("(OCoLC)" in text for tag, text in fields if tag == "035")


CIRCUMSTANCES: dict[str, Callable[[Sequence[StoredField]], bool]] = {
    "canadian": _is_canadian,
    "oclc-numbered": _is_oclc_numbered,
}
