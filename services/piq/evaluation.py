"""An expression to the items that it finds."""

from pyroaring import BitMap

from common.catalogue.results import ResultTable
from common.model.diagnostics import Condition, DiagnosticError
from common.model.plan import (
    Combination,
    Expression,
    ProximityMatch,
    Route,
    SearchMethod,
    StoredSet,
    TermMatch,
)
from common.semantics.indexes import IndexType
from services.piq.context import SearchContext
from services.piq.headings import find_headings
from services.piq.limiters import find_limited, find_unindexed
from services.piq.proximity import find_near
from services.piq.words import find_words

_FROM_THE_INDEX = ("words", "any-word", "phrase", "present", "exact", "first-words")
_FULLTEXT, _SQL = Route.FULLTEXT, Route.SQL


class Evaluator:
    """Each step looks only among the items that earlier steps have left."""

    def __init__(self, context: SearchContext, results: ResultTable) -> None:
        self._context, self._results = context, results
        self.databases = dict.fromkeys(context.scope.databases)  # and those of the sets used

    def find(self, expression: Expression, within: BitMap) -> BitMap:
        context = self._context
        if isinstance(expression, Combination):
            return self._combine(expression, within)
        if isinstance(expression, StoredSet):
            return self._stored(expression) & within
        within = context.members if within is context.snapshot.live else within & context.members
        if isinstance(expression, ProximityMatch):
            return find_near(context, expression, within)
        return find_match(context, expression, within)

    def _combine(self, combine: Combination, within: BitMap) -> BitMap:
        first, *others = operands = combine.operands
        if combine.operator == "and":
            for operand in sorted(operands, key=_cost):
                within = self.find(operand, within)
            return within
        if combine.operator == "not":
            found = self.find(first, within)
            return found - self._combine(Combination("or", tuple(others)), found)
        in_sql = [each for each in operands if isinstance(each, TermMatch) and _is_plain_sql(each)]
        found = find_headings(self._context, in_sql) & within & self._context.members
        return found.union(
            *(self.find(each, within) for each in operands if not _is_plain_sql(each))
        )

    def _stored(self, stored: StoredSet) -> BitMap:
        scope = stored.result.scope
        if scope.record_type != self._context.scope.record_type:
            raise DiagnosticError(
                Condition.COMBINATION_OF_DATABASES_NOT_SUPPORTED, " ".join(scope.databases)
            )
        self.databases |= dict.fromkeys(scope.databases)
        return self._context.snapshot.current_versions(self._results.members(stored.result))


def find_match(context: SearchContext, match: TermMatch, within: BitMap) -> BitMap:
    method = match.method
    if method.relation == "<>":
        equal = SearchMethod(method.index, method.route, method.match, "=", method.truncation)
        present = find_match(
            context, TermMatch(SearchMethod(method.index, method.route, "present"), ""), within
        )
        return present - find_match(context, TermMatch(equal, match.text), present)
    if method.route == _FULLTEXT:
        return find_words(context, match, within)
    if method.route == _SQL:
        return find_headings(context, [match]) & within
    if method.route == Route.UNINDEXED:
        return find_unindexed(context, match, within)
    if context.parts(method.index)[0].type == IndexType.ALL:
        return within.copy()
    return find_limited(context, match) & within


def _is_plain_sql(expression: Expression) -> bool:
    if not isinstance(expression, TermMatch):
        return False
    return expression.method.route == Route.SQL and expression.method.relation != "<>"


def _cost(expression: Expression) -> int:
    """0 if indexes answer it; 1 if they narrow the records to read; 2 if every one is read."""
    if isinstance(expression, TermMatch):
        method = expression.method
        return 2 if method.route == Route.UNINDEXED else int(method.match not in _FROM_THE_INDEX)
    if isinstance(expression, Combination):
        costs = list(map(_cost, expression.operands))
        narrowest = {"and": min(costs), "not": costs[0], "or": max(costs)}[expression.operator]
        return max(narrowest, min(max(costs), 1))
    return int(isinstance(expression, ProximityMatch))
