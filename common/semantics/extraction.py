"""Applying the field tables to records: what each field gives to each index."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from common.marc.stored import SUBFIELD, Flavour, StoredField, fields_of, leader_of
from common.model.retrieval import RecordType
from common.semantics.indexes import (
    HEADING_TYPES,
    LIMITER_TYPES,
    STORED_SORTS,
    WORD_TYPES,
    IndexType,
)
from common.semantics.resolution import Semantics
from common.semantics.rules import CIRCUMSTANCES, LEADER, FieldSelection, IndexRule
from common.semantics.text.analyser import Analyser
from common.semantics.text.normalisers import NORMALISERS, Normaliser

ALTERNATE_SCRIPT = "880"
FIRST_HOLDINGS_TAG = "850"
_UNPRINTED = re.compile(r"[\x00-\x1f\x7f-\x9f]|^<<|>>")


class HeadingFunction(StrEnum):
    """What a heading is to its record."""

    HEADING = "heading"
    VARIANT = "variant"  # found by a search, but not listed: a title with its article, say
    REFERENCE = "reference"  # a see-reference


class HeadingKind(NamedTuple):
    """The headings that serve the same indexes in the same way. They are filed together."""

    record_type: RecordType
    function: HeadingFunction
    indexes: str  # their names, with spaces between


class IndexText(NamedTuple):
    """A passage, as its indexes compare it."""

    subfields: list[str]  # the subfields, as catalogued
    display: str
    normals: list[str]


@dataclass(eq=False, slots=True)
class FieldMapping:
    """All the rows that make the same selection from a field, and where their forms go."""

    selection: FieldSelection
    normaliser: Normaliser | None
    indexes: set[str] = field(default_factory=set)
    zones: list[str] = field(default_factory=list)
    limiters: list[str] = field(default_factory=list)
    sorts: list[str] = field(default_factory=list)
    heading_kinds: tuple[HeadingKind, HeadingKind] | None = (
        None  # of its filing form, and of its variants
    )


class Extractor:
    """For the records of one type and flavour that meet the same circumstances."""

    def __init__(
        self,
        semantics: Semantics,
        analyser: Analyser,
        record_type: RecordType,
        rules: Sequence[IndexRule],
    ) -> None:
        self._semantics, self._analyser, self._record_type = semantics, analyser, record_type
        self._indexes = semantics.indexes[record_type]
        self._rules: dict[str, list[IndexRule]] = defaultdict(list)
        for rule in rules:
            for tag in rule.tags:
                self._rules[tag].append(rule)
        self._marked_sorts = {
            name for rule in rules if rule.selection.sorts for name in rule.indexes
        }
        self._feeds: dict[tuple[str, str], list[FieldMapping]] = {}
        self.tags = {*self._rules, ALTERNATE_SCRIPT}

    def mappings(self, tag: str, text: str) -> list[FieldMapping]:
        if tag == ALTERNATE_SCRIPT and tag not in self._rules:
            tag = text.partition(f"{SUBFIELD}6")[2].lstrip()[:3]
        key = tag, text[:2] if text[2:3] == SUBFIELD else ""
        if (feeds := self._feeds.get(key)) is None:
            feeds = self._feeds[key] = self._find_feeds(*key)
        return feeds

    def texts(self, feed: FieldMapping, text: str, leader: str = "") -> list[IndexText]:
        passages = [(parts, " ".join(parts)) for parts in feed.selection.passages(text, leader)]
        forms = (
            IndexText(parts, shown, self.normalise(feed, text, shown)) for parts, shown in passages
        )
        return [form for form in forms if form.normals]

    def normalise(self, feed: FieldMapping, text: str, display: str) -> list[str]:
        """The form that a passage of this field files under, then its variants."""
        if feed.normaliser:
            return feed.normaliser(display)
        whole = self._analyser.normal(display)
        if feed.heading_kinds and (filing := feed.selection.filing(text, display)) is not display:
            shorter = self._analyser.normal(filing)
            if shorter and shorter != whole:
                return [shorter, whole]
        return [whole] if whole else []

    def passages(
        self, fields: Sequence[StoredField], names: Collection[str]
    ) -> Iterator[tuple[int, FieldMapping, IndexText]]:
        """A record's passages in these indexes, each with the position of its field."""
        leader = fields[0][1]
        for position, (tag, text) in enumerate(fields):
            if tag in self.tags:
                for feed in self.mappings(tag, text):
                    if not feed.indexes.isdisjoint(names):
                        for form in self.texts(feed, text, leader):
                            yield position, feed, form

    def sorts_by(self, feed: FieldMapping, name: str) -> bool:
        """Whether the feed's first form in a record may be its sort key for this index."""
        if feed.selection.reference or feed.selection.words_only:
            return False
        if name not in self._indexes or (name in self._marked_sorts and not feed.selection.sorts):
            return False
        return any(
            part.name in feed.indexes for part in self._semantics.parts(self._record_type, name)
        )

    def _find_feeds(self, tag: str, indicators: str) -> list[FieldMapping]:
        feeds: dict[tuple[FieldSelection, str], FieldMapping] = {}
        for rule in self._rules.get(tag, ()):
            for name in rule.indexes if rule.allows(indicators) else ():
                index, selection = self._indexes[name], rule.selection
                normaliser = index.normaliser and (selection.normaliser or index.normaliser)
                feed = FieldMapping(selection, NORMALISERS.get(normaliser))
                feeds.setdefault((selection, normaliser), feed).indexes.add(name)
        for feed in feeds.values():
            self._direct(feed)
        return list(feeds.values())

    def _direct(self, feed: FieldMapping) -> None:
        def of_types(types: Collection[IndexType]) -> list[str]:
            return sorted(name for name in feed.indexes if self._indexes[name].type in types)

        feed.zones, feed.limiters = of_types(WORD_TYPES), of_types(LIMITER_TYPES)
        feed.sorts = [name for name in STORED_SORTS if self.sorts_by(feed, name)]
        if (headings := " ".join(of_types(HEADING_TYPES))) and not feed.selection.words_only:
            function = (
                HeadingFunction.REFERENCE if feed.selection.reference else HeadingFunction.HEADING
            )
            record_type = self._record_type
            feed.heading_kinds = (
                HeadingKind(record_type, function, headings),
                HeadingKind(record_type, HeadingFunction.VARIANT, headings),
            )


class ExtractorRegistry:
    """Finds each record's extractor. With `only`, they know just those indexes, and are quicker."""

    def __init__(
        self, semantics: Semantics, analyser: Analyser, only: Collection[str] | None = None
    ) -> None:
        self._semantics, self._analyser = semantics, analyser
        self._rules = {
            (record_type, flavour): [
                rule for rule in rules if self._is_wanted(record_type, rule, only)
            ]
            for (record_type, flavour), rules in semantics.rules.items()
        }
        self._asked = {
            key: sorted({rule.when for rule in rules if rule.when})
            for key, rules in self._rules.items()
        }
        self._made: dict[tuple[RecordType, Flavour, tuple[str, ...]], Extractor] = {}

    def for_record(
        self, record_type: RecordType, flavour: Flavour, fields: Sequence[StoredField]
    ) -> Extractor:
        asked = self._asked[record_type, flavour]
        met = tuple([name for name in asked if CIRCUMSTANCES[name](fields)])
        if (extractor := self._made.get((record_type, flavour, met))) is None:
            rules = [rule for rule in self._rules[record_type, flavour] if rule.when in ("", *met)]
            extractor = Extractor(self._semantics, self._analyser, record_type, rules)
            self._made[record_type, flavour, met] = extractor
        return extractor

    def _is_wanted(
        self, record_type: RecordType, rule: IndexRule, only: Collection[str] | None
    ) -> bool:
        if only is not None:
            return any(name in only for name in rule.indexes)
        indexes = self._semantics.indexes[record_type]
        return any(indexes[name].type != IndexType.CODED for name in rule.indexes)


def indexed_fields(record: bytes, holdings: Sequence[bytes] = ()) -> list[StoredField]:
    """The leader, the record's fields, and the locations of its holdings records."""
    leader = leader_of(record)
    # Without their lengths, most leaders are alike, and are analysed once.
    fields = [(LEADER, f"00000{leader[5:12]}00000{leader[17:]}"), *fields_of(record)]
    for each in holdings:
        fields += [held for held in fields_of(each) if held[0] >= FIRST_HOLDINGS_TAG]
    return fields


def display_form(display: str) -> str:
    """A heading without control characters, or the punctuation that led to the next subfield."""
    if not display.isprintable() or ">>" in display:
        display = _UNPRINTED.sub(lambda mark: " " if mark[0].isspace() else "", display)
    return display.strip().rstrip(" /:;,=")
