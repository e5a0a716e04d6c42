"""Cutting an expression into sub-queries.

Neighbouring terms of one engine stay together, as one full-text query or one SQL UNION. Limiters
and stored sets are too cheap to need a step, and an unindexed term needs its sibling's result, so
all of those are evaluated in the step that combines their neighbours.
"""

from collections.abc import Sequence

from msgspec import Struct

from common.model.plan import Combination, Expression, ProximityMatch, Route, StoredSet, TermMatch
from common.model.query import Operator
from services.mir.analyser import is_filter

Operand = Expression | int  # a number is the result of an earlier step

# A bit mask of the engines that an expression needs.
_NO_ENGINE, _FULLTEXT, _SQL, _BOTH = range(4)
_ENGINE_OF_ROUTE = {Route.FULLTEXT: _FULLTEXT, Route.SQL: _SQL}


class PlanStep(Struct, frozen=True):
    """One sub-query, which is one job for a PIQ."""

    operator: Operator  # ignored if there is one operand
    operands: tuple[Operand, ...]


def single_step(expression: Expression) -> list[PlanStep]:
    """The plan that evaluates the whole expression in one job."""
    return [PlanStep("and", (expression,))]


def plan(expression: Expression, optimise: bool = True) -> list[PlanStep]:
    """The steps, each after those that it needs, so that the root comes last.

    Without `optimise`, every indexed term is a step of its own.
    """
    if not isinstance(expression, Combination):
        return single_step(expression)
    planner = _Planner()
    root = planner.split_by_engine(expression) if optimise else planner.split_by_leaf(expression)
    return planner.steps if isinstance(root, int) else single_step(root)


def combine(operator: Operator, operands: Sequence[Expression]) -> Expression:
    """The operands joined by the operator, or the only one as it is."""
    return operands[0] if len(operands) == 1 else Combination(operator, tuple(operands))


class _Planner:
    def __init__(self) -> None:
        self.steps: list[PlanStep] = []
        self._masks: dict[int, int] = {}  # by identity: hashing a deep tree is quadratic

    def split_by_leaf(self, expression: Expression) -> Operand:
        if isinstance(expression, StoredSet) or is_filter(expression):
            return expression
        if not isinstance(expression, Combination):
            return self._add_step("and", [expression])
        return self._add_step(
            expression.operator, [self.split_by_leaf(operand) for operand in expression.operands]
        )

    def split_by_engine(self, expression: Expression) -> Operand:
        if not isinstance(expression, Combination) or self._engine_mask(expression) != _BOTH:
            return expression
        operator = expression.operator
        groups: dict[int, list[Expression]] = {}
        for operand in expression.operands:
            groups.setdefault(self._engine_mask(operand), []).append(operand)
        operands: list[Operand] = []
        for engine, group in groups.items():
            if engine in (_FULLTEXT, _SQL):
                # The first group holds the left of a NOT; the others are subtracted from it.
                inner = "or" if operator == "not" and operands else operator
                operands.append(self._add_step("and", [combine(inner, group)]))
            else:
                operands += [self.split_by_engine(operand) for operand in group]
        return self._add_step(operator, operands)

    def _add_step(self, operator: Operator, operands: Sequence[Operand]) -> int:
        self.steps.append(PlanStep(operator, tuple(operands)))
        return len(self.steps) - 1

    def _engine_mask(self, expression: Expression) -> int:
        if isinstance(expression, TermMatch):
            return _ENGINE_OF_ROUTE.get(expression.method.route, _NO_ENGINE)
        if not isinstance(expression, Combination):
            return _FULLTEXT if isinstance(expression, ProximityMatch) else _NO_ENGINE
        mask = self._masks.get(id(expression))
        if mask is None:
            mask = _NO_ENGINE
            for operand in expression.operands:
                mask |= self._engine_mask(operand)
            self._masks[id(expression)] = mask
        return mask
