"""The parsed tables: resolving terms, scans and sort keys, and describing the indexes."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache

from msgspec.structs import replace

from common.marc.stored import Flavour
from common.model.diagnostics import Condition, DiagnosticError
from common.model.oids import BIB1
from common.model.plan import Route, SearchMethod, TermMatch
from common.model.query import Attribute, AttributeType, SortKey, Term
from common.model.retrieval import IndexDescription, RecordType
from common.semantics.indexes import (
    HEADING_TYPES,
    UNSUPPORTED_CONDITIONS,
    WORD_TYPES,
    IndexDefinition,
    IndexType,
    SearchRule,
    method_for,
)
from common.semantics.rules import POSITIONS, IndexRule

ANY = 1016
WORD, WORD_LIST = 2, 6
_UNANCHORED = ("words", "one-field", "any-word", "phrase")
_UNSCANNABLE = (IndexType.CODED, IndexType.ALL)
_UNSORTABLE = (IndexType.WORDS, IndexType.ALL)


class Semantics:
    def __init__(
        self,
        indexes: Mapping[RecordType, Mapping[str, IndexDefinition]],
        rules: Mapping[tuple[RecordType, Flavour], Sequence[IndexRule]],
        searches: Sequence[SearchRule],
    ) -> None:
        self.indexes, self.rules, self.searches = indexes, rules, searches
        self._by_use = {
            (record_type, use): index
            for record_type, named in indexes.items()
            for index in named.values()
            for use in index.uses
        }
        self._method = lru_cache(maxsize=4096)(self._find_method)
        self.parts = lru_cache(maxsize=None)(self._find_parts)

    def match(self, record_type: RecordType, term: Term, positional: bool = False) -> TermMatch:
        """With `positional`, the term is an operand of proximity."""
        return TermMatch(self._method(record_type, term.attributes, positional), term.text)

    def scan_start(self, record_type: RecordType, term: Term) -> TermMatch:
        """Headings are listed where an index has them, unless words are asked for."""
        given = _given(term.attributes)
        index = self.index(record_type, given.get(AttributeType.USE, ANY))
        method = method_for(index, given, self.searches)
        if index.type in _UNSCANNABLE:
            raise DiagnosticError(Condition.TERM_LIST_NOT_SUPPORTED_FOR_SCAN, index.name)
        if method.relation not in ("=", ">="):
            raise DiagnosticError(
                Condition.UNSUPPORTED_RELATION_ATTRIBUTE, given[AttributeType.RELATION]
            )
        if method.truncation not in ("none", "right"):
            kind = AttributeType.TRUNCATION
            raise DiagnosticError(UNSUPPORTED_CONDITIONS[kind], given[kind])
        if index.type not in WORD_TYPES:
            return TermMatch(SearchMethod(index.name, method.route, "exact"), term.text)
        structure = given.get(AttributeType.STRUCTURE)
        if method.match in ("words", "any-word") and structure in (WORD, WORD_LIST):
            return TermMatch(SearchMethod(index.name, Route.FULLTEXT, "words"), term.text)
        if index.type in HEADING_TYPES and "subfield" not in method.match:
            return TermMatch(SearchMethod(index.name, Route.SQL, "exact"), term.text)
        if method.match == "words":
            return TermMatch(SearchMethod(index.name, Route.FULLTEXT, "words"), term.text)
        what = "subfields" if "subfield" in method.match else "headings"
        raise DiagnosticError(Condition.TERM_LIST_NOT_SUPPORTED_FOR_SCAN, f"{what} of {index.name}")

    def sort_key(self, record_type: RecordType, key: SortKey) -> SortKey:
        try:
            index = self.index(record_type, {"date": "year"}.get(str(key.use).lower(), key.use))
        except DiagnosticError:
            raise DiagnosticError(Condition.CANNOT_SORT_ACCORDING_TO_SEQUENCE, key.use) from None
        if index.type in _UNSORTABLE:
            raise DiagnosticError(Condition.CANNOT_SORT_ACCORDING_TO_SEQUENCE, key.use)
        return replace(key, use=index.name)

    def describe(self) -> tuple[IndexDescription, ...]:
        return tuple(
            IndexDescription(
                index.name,
                index.label,
                record_type,
                index.uses,
                self._values_honoured(index.type),
                indexed=index.type != IndexType.CODED,
                scannable=index.type not in _UNSCANNABLE,
                sortable=index.type not in _UNSORTABLE,
            )
            for record_type, named in self.indexes.items()
            for index in named.values()
        )

    def index(self, record_type: RecordType, use: int | str) -> IndexDefinition:
        if isinstance(use, str) and use.isascii() and use.isdigit() and len(use) < 10:
            use = int(use)
        if isinstance(use, int):
            index = self._by_use.get((record_type, use))
        else:
            index = self.indexes[record_type].get(use.lower())
        if index is None:
            raise DiagnosticError(Condition.UNSUPPORTED_USE_ATTRIBUTE, use)
        return index

    def fixed_values(self, record_type: RecordType, name: str) -> list[str]:
        """All that an index can hold, if the tables give its values rather than the records."""
        values = {
            rule.selection.value
            for flavour in Flavour
            for rule in self.rules[record_type, flavour]
            if name in rule.indexes
        }
        return [] if "" in values else sorted(value.lower() for value in values)

    def _find_parts(self, record_type: RecordType, name: str) -> tuple[IndexDefinition, ...]:
        """An index and all that it includes."""
        index = self.indexes[record_type][name]
        included = (part for each in index.includes for part in self.parts(record_type, each))
        return tuple(dict.fromkeys((index, *included)))

    def _find_method(
        self, record_type: RecordType, attributes: tuple[Attribute, ...], positional: bool
    ) -> SearchMethod:
        given = _given(attributes)
        index = self.index(record_type, given.get(AttributeType.USE, ANY))
        method = method_for(index, given, self.searches)
        if not positional:
            return method
        comparable = method.relation in ("=", "relevance", "stem", "phonetic")
        if method.match not in _UNANCHORED or not comparable:
            raise DiagnosticError(
                Condition.PROXIMITY_NOT_SUPPORTED_WITH_THESE_ATTRIBUTES, index.name
            )
        return method

    def _values_honoured(self, index_type: IndexType) -> dict[int, tuple[int, ...]]:
        rows = [row for row in self.searches if index_type in row.types]
        return {
            int(kind): tuple(sorted({value for row in rows for value in row.values[kind]}))
            for kind in UNSUPPORTED_CONDITIONS
        }


def _given(attributes: Sequence[Attribute]) -> dict[int, int | str]:
    given: dict[int, int | str] = {}
    for attribute in attributes:
        kind, value = attribute.type, attribute.value
        if attribute.attribute_set != BIB1:
            raise DiagnosticError(Condition.UNSUPPORTED_ATTRIBUTE_SET, attribute.attribute_set)
        if kind != AttributeType.USE and kind not in UNSUPPORTED_CONDITIONS:
            raise DiagnosticError(Condition.UNSUPPORTED_ATTRIBUTE_TYPE, kind)
        if (kind, value) == (AttributeType.TRUNCATION, 0):  # Evergreen's way of giving none
            continue
        if given.setdefault(kind, value) != value:
            clash = f"{kind}={given[kind]} {kind}={value}"
            raise DiagnosticError(Condition.UNSUPPORTED_ATTRIBUTE_COMBINATION, clash)
    return given


def index_rows(
    semantics: Semantics, record_type: RecordType, limiters: bool
) -> Iterator[tuple[str, str, str, str, str]]:
    """Each index's name, Use attributes, type, label, and MARC 21 sources."""
    sources: dict[str, dict[str, None]] = defaultdict(dict)
    for rule in semantics.rules[record_type, Flavour.MARC21]:
        for name in rule.indexes:
            sources[name][_source(rule)] = None
    for index in semantics.indexes[record_type].values():
        if limiters or index.type != IndexType.CODED:
            fed_by = "; ".join([*sources[index.name], *index.includes])
            yield index.name, " ".join(map(str, index.uses)), index.type, index.label, fed_by


def _source(rule: IndexRule) -> str:
    tags = set(rule.tags)
    for length in (1, 2):
        for stem in {tag[:length] for tag in tags if tag.isdigit()}:
            block = {f"{stem}{rest:0{3 - length}}" for rest in range(10 ** (3 - length))}
            if block <= tags:
                tags = tags - block | {stem.ljust(3, "X")}
    written, subfields = " ".join(sorted(tags)), rule.selection.subfields
    if POSITIONS.fullmatch(subfields):
        return f"{written}/{subfields}"
    return f"{written} ${subfields}" if subfields and subfields[0] != "-" else written
