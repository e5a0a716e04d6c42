"""Indexes, and the combinations of Bib-1 attributes that each type of index supports."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum

from common.model.diagnostics import Condition, DiagnosticError
from common.model.plan import Route, SearchMethod
from common.model.query import AttributeType


class IndexType(StrEnum):
    TEXT = "text"  # words and headings
    NAME = "name"  # the same, and searchable by sound
    WORDS = "words"
    IDENTIFIER = "identifier"  # headings that are matched whole
    CLASS = "class"  # headings that are matched from the left
    DATE = "date"
    YEAR = "year"  # an indexed limiter
    CODE = "code"  # an indexed limiter
    CODED = "coded"  # an unindexed limiter
    ALL = "all"


WORD_TYPES = frozenset({IndexType.TEXT, IndexType.NAME, IndexType.WORDS})
VALUE_TYPES = frozenset({IndexType.IDENTIFIER, IndexType.CLASS, IndexType.DATE})
HEADING_TYPES = VALUE_TYPES | {IndexType.TEXT, IndexType.NAME}
LIMITER_TYPES = frozenset({IndexType.YEAR, IndexType.CODE})

# The indexes whose sort keys are kept ready. Any other is read from the records when asked for.
STORED_SORTS = ("title", "author", "year")


@dataclass(frozen=True)
class IndexDefinition:
    name: str
    label: str
    uses: tuple[int, ...]
    type: IndexType
    normaliser: str = ""  # of values; words and their headings go through the analyser
    includes: tuple[str, ...] = ()
    weight: float = 1


UNSUPPORTED_CONDITIONS = {
    AttributeType.RELATION: Condition.UNSUPPORTED_RELATION_ATTRIBUTE,
    AttributeType.POSITION: Condition.UNSUPPORTED_POSITION_ATTRIBUTE,
    AttributeType.STRUCTURE: Condition.UNSUPPORTED_STRUCTURE_ATTRIBUTE,
    AttributeType.TRUNCATION: Condition.UNSUPPORTED_TRUNCATION_ATTRIBUTE,
    AttributeType.COMPLETENESS: Condition.UNSUPPORTED_COMPLETENESS_ATTRIBUTE,
}
RELATIONS = {
    **{1: "<", 2: "<=", 3: "=", 4: ">=", 5: ">", 6: "<>"},
    **{100: "phonetic", 101: "stem", 102: "relevance", 103: "always", 104: "range"},
}
TRUNCATIONS = {
    **{1: "right", 2: "left", 3: "both", 100: "none"},
    **{101: "mask", 102: "regex", 103: "regex", 104: "z39.58"},
}
MATCHES = {
    Route.FULLTEXT: {
        *("words", "one-field", "any-word", "phrase", "present"),
        *("field", "field-start", "subfield", "subfield-start", "first-subfield"),
    },
    Route.SQL: {"exact", "first-words", "present"},
    Route.BITMAP: {"exact", "present"},
    Route.UNINDEXED: {"exact", "present"},
}


@dataclass(frozen=True)
class SearchRule:
    """One row of the table of searches."""

    types: frozenset[IndexType]
    values: Mapping[AttributeType, tuple[int, ...]]  # the first of each is its default
    match: str
    route: Route

    def allows(self, given: Mapping[int, int | str]) -> bool:
        return all(given.get(kind, values[0]) in values for kind, values in self.values.items())


def method_for(
    index: IndexDefinition, given: Mapping[int, int | str], searches: Sequence[SearchRule]
) -> SearchMethod:
    rows = [row for row in searches if index.type in row.types]
    # No relation but equality, and no truncation, is ever assumed.
    given = {AttributeType.TRUNCATION: 100, **given}
    if index.type != IndexType.ALL:
        given.setdefault(AttributeType.RELATION, 3)
    for row in rows:
        if row.allows(given):
            relation = RELATIONS[int(given.get(AttributeType.RELATION, 103))]
            truncation = TRUNCATIONS[int(given[AttributeType.TRUNCATION])]
            return SearchMethod(index.name, row.route, row.match, relation, truncation)
    for kind, condition in UNSUPPORTED_CONDITIONS.items():
        if kind in given and all(given[kind] not in row.values[kind] for row in rows):
            raise DiagnosticError(condition, given[kind])
    combination = " ".join(f"{int(kind)}={value}" for kind, value in sorted(given.items()))
    raise DiagnosticError(Condition.UNSUPPORTED_ATTRIBUTE_COMBINATION, combination)
