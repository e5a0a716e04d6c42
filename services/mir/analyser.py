"""From a client's query tree to an expression: what its attributes mean, and whether it may run."""

import re
from collections.abc import Mapping
from typing import Protocol

from msgspec import Struct, field
from msgspec.structs import astuple

from common.bus.requests import MirSearchRequest
from common.model.diagnostics import Condition, DiagnosticError
from common.model.plan import Combination, Expression, ProximityMatch, Route, StoredSet, TermMatch
from common.model.query import AttributeType, Operator, Proximity, Query, SetName, SortKey, Term
from common.model.retrieval import IndexDescription, RecordType
from common.runtime.settings.sections import LimitSettings

MAX_SORT_KEYS = 10
_USE, _SORT = int(AttributeType.USE), int(AttributeType.SORT)
_LEAVES, _UNINDEXED = (Term, SetName), Route.UNINDEXED
_DESCENDING: Mapping[int | str, bool] = {1: False, 2: True}
_WORDLESS = re.compile(r"\s*[^\w\s]\W*").fullmatch


class AttributeResolver(Protocol):
    """The semantics tables, as far as MIR knows them."""

    def match(self, record_type: RecordType, term: Term, positional: bool = ...) -> TermMatch: ...
    def scan_start(self, record_type: RecordType, term: Term) -> TermMatch: ...
    def sort_key(self, record_type: RecordType, key: SortKey) -> SortKey: ...
    def describe(self) -> tuple[IndexDescription, ...]: ...


class QueryAnalysis(Struct, frozen=True):
    expression: Expression
    sort: tuple[SortKey, ...]
    rank: tuple[TermMatch, ...]


def analyse(
    search: MirSearchRequest, meanings: AttributeResolver, limits: LimitSettings
) -> QueryAnalysis:
    reader = _QueryAnalyser(search, meanings, limits)
    expression = reader.read(search.query, 0, False, True)
    if expression is None:
        raise DiagnosticError(Condition.MALFORMED_QUERY, "sort keys, but nothing to search for")
    if reader.has_unindexed and not search.unindexed and (term := _unanchored(expression)):
        raise DiagnosticError(
            Condition.UNSUPPORTED_SEARCH,
            f"{term.method.index} is not indexed, so it can only narrow another search",
        )
    keys = search.sort
    if reader.sort:
        keys += tuple(key for _, key in sorted(reader.sort, key=lambda entry: entry[0]))
    if keys:
        keys = _sort_keys(search.scope.record_type, keys, meanings)
    return QueryAnalysis(expression, keys, tuple(reader.rank))


def check_length(term: Term, limits: LimitSettings) -> None:
    if len(term.text) > limits.term_characters:
        raise DiagnosticError(Condition.TOO_MANY_CHARACTERS_IN_SEARCH, limits.term_characters)


def is_filter(expression: Expression) -> bool:
    """Whether it is unindexed through and through, and so belongs beside a sibling's result."""
    if isinstance(expression, Combination):
        return all(is_filter(operand) for operand in expression.operands)
    return isinstance(expression, TermMatch) and expression.method.route is _UNINDEXED


def _unanchored(expression: Expression) -> TermMatch | None:
    """An unindexed term that no indexed sibling keeps from reading the whole catalogue."""
    if not isinstance(expression, Combination):
        return expression if isinstance(expression, TermMatch) and is_filter(expression) else None
    operands = list(expression.operands)
    if expression.operator == "and" and _narrows(expression):
        operands = [operand for operand in operands if not is_filter(operand)]
    elif expression.operator == "not" and _narrows(expression):
        operands[1:] = [operand for operand in operands[1:] if not is_filter(operand)]
    for operand in operands:
        if term := _unanchored(operand):
            return term
    return None


def _narrows(expression: Expression) -> bool:
    """Whether an index picks its records out. To ask for every record is no such thing."""
    if isinstance(expression, TermMatch):
        return not is_filter(expression) and expression.method.match != "present"
    if not isinstance(expression, Combination):
        return True
    operands = expression.operands[: 1 if expression.operator == "not" else None]
    return (all if expression.operator == "or" else any)(map(_narrows, operands))


def _is_punctuation(expression: Expression) -> bool:
    if not (isinstance(expression, TermMatch) and _WORDLESS(expression.text)):
        return False
    _, route, match, relation, truncation = astuple(expression.method)
    is_keyword = route is Route.FULLTEXT and match != "present" and relation in ("=", "relevance")
    return is_keyword and truncation in ("none", "right", "left", "both")


def _sort_keys(
    record_type: RecordType, keys: tuple[SortKey, ...], meanings: AttributeResolver
) -> tuple[SortKey, ...]:
    if len(keys) > MAX_SORT_KEYS:
        raise DiagnosticError(Condition.TOO_MANY_SORT_KEYS, MAX_SORT_KEYS)
    return tuple(meanings.sort_key(record_type, key) for key in keys)


class _QueryAnalyser(Struct):
    search: MirSearchRequest
    meanings: AttributeResolver
    limits: LimitSettings
    sort: list[tuple[int, SortKey]] = field(default_factory=list)
    rank: list[TermMatch] = field(default_factory=list)
    has_unindexed: bool = False
    leaves: int = 0

    def read(self, node: Query, depth: int, positional: bool, wanted: bool) -> Expression | None:
        """None stands for a branch of nothing but sort keys. A negated term is not `wanted`."""
        if depth > self.limits.query_depth:
            limit = self.limits.query_depth
            raise DiagnosticError(
                Condition.TOO_MANY_BOOLEAN_OPERATORS, f"nested more than {limit} deep"
            )
        if isinstance(node, _LEAVES):
            self.leaves += 1
            if self.leaves > self.limits.query_terms:
                limit = self.limits.query_terms
                raise DiagnosticError(
                    Condition.TOO_MANY_BOOLEAN_OPERATORS, f"more than {limit} terms"
                )
            if isinstance(node, Term):
                return self._term(node, positional, wanted)
            return self._stored(node.name, positional)
        if isinstance(node, Proximity):
            left = self.read(node.left, depth + 1, True, wanted)
            right = self.read(node.right, depth + 1, True, wanted)
            if left is None or right is None:
                raise DiagnosticError(Condition.MALFORMED_QUERY, "a sort key under proximity")
            return ProximityMatch(left, right, node.distance)
        left = self.read(node.left, depth + 1, positional, wanted)
        right = self.read(node.right, depth + 1, positional, wanted and node.operator != "not")
        if left is None and node.operator == "not":
            raise DiagnosticError(Condition.MALFORMED_QUERY, "a sort key on the left of NOT")
        if left is None or right is None:
            return right if left is None else left
        if node.operator == "and":  # clients split "Pride & prejudice" at its spaces
            if _is_punctuation(right):
                return left
            if _is_punctuation(left):
                return right
        return self._combine(node.operator, left, right)

    def _combine(self, operator: Operator, left: Expression, right: Expression) -> Combination:
        if not self.search.optimise:
            return Combination(operator, (left, right))
        rest = _spread(right, operator) if operator != "not" else (right,)
        return Combination(operator, _spread(left, operator) + rest)

    def _term(self, term: Term, positional: bool, wanted: bool) -> TermMatch | None:
        check_length(term, self.limits)
        for attribute in term.attributes:
            if attribute.type == _SORT:
                self.sort.append(_embedded_sort_key(term, attribute.value))
                return None
        match = self.meanings.match(self.search.scope.record_type, term, positional)
        method = match.method
        if method.route is _UNINDEXED:
            self.has_unindexed = True
        if wanted and method.relation == "relevance":
            self.rank.append(match)
        return match

    def _stored(self, name: str, positional: bool) -> StoredSet:
        if positional:
            raise DiagnosticError(Condition.PROXIMITY_OF_SETS_NOT_SUPPORTED, name)
        result = self.search.sets.get(name)
        if result is None:
            raise DiagnosticError(Condition.RESULT_SET_DOES_NOT_EXIST, name)
        if result.scope.record_type is not self.search.scope.record_type:
            cause = f"set {name} holds {result.scope.record_type} records"
            raise DiagnosticError(Condition.COMBINATION_OF_DATABASES_NOT_SUPPORTED, cause)
        return StoredSet(result)


def _spread(expression: Expression, operator: Operator) -> tuple[Expression, ...]:
    if isinstance(expression, Combination) and expression.operator == operator:
        return expression.operands
    return (expression,)


def _embedded_sort_key(term: Term, direction: int | str) -> tuple[int, SortKey]:
    """A term with attribute type 7 is a sort key, and its text is the key's precedence."""
    if direction not in _DESCENDING:
        raise DiagnosticError(Condition.ILLEGAL_SORT_RELATION, direction)
    uses = [attribute.value for attribute in term.attributes if attribute.type == _USE]
    if not uses:
        raise DiagnosticError(Condition.USE_ATTRIBUTE_REQUIRED, "for a sort key")
    precedence = int(term.text) if term.text.isdecimal() and len(term.text) < 10 else 0
    return precedence, SortKey(uses[-1], _DESCENDING[direction])
