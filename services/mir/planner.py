"""Cutting an expression into sub-queries.

Neighbouring terms of one engine stay together, as one full-text query or one SQL UNION. Limiters
and stored sets cost too little to earn a step, and an unindexed term needs its sibling's result, so
all of those ride in the step that combines their neighbours.
"""

from collections.abc import Sequence

from msgspec import Struct

from common.model.plan import Combination, Expression, ProximityMatch, Route, StoredSet, TermMatch
from common.model.query import Operator
from services.mir.analyser import is_filter

Operand = Expression | int  # a number is the result of an earlier step

_NO_ENGINE, _FULLTEXT, _SQL, _BOTH = range(4)
_ENGINES = {Route.FULLTEXT: _FULLTEXT, Route.SQL: _SQL}


class PlanStep(Struct, frozen=True):
    operator: Operator  # of no account if there is one operand
    operands: tuple[Operand, ...]


def single_step(expression: Expression) -> list[PlanStep]:
    return [PlanStep("and", (expression,))]


def plan(expression: Expression, optimise: bool = True) -> list[PlanStep]:
    """The steps, each after those that it needs, so that the root comes last."""
    if not isinstance(expression, Combination):
        return single_step(expression)
    planner = _Planner()
    root = planner.by_engine(expression) if optimise else planner.by_leaf(expression)
    return planner.steps if isinstance(root, int) else single_step(root)


def join(operator: Operator, operands: Sequence[Expression]) -> Expression:
    return operands[0] if len(operands) == 1 else Combination(operator, tuple(operands))


class _Planner:
    def __init__(self) -> None:
        self.steps: list[PlanStep] = []
        self._engines: dict[int, int] = {}  # by identity: hashing a deep tree is quadratic

    def by_leaf(self, expression: Expression) -> Operand:
        if isinstance(expression, StoredSet) or is_filter(expression):
            return expression
        if not isinstance(expression, Combination):
            return self._add("and", [expression])
        return self._add(expression.operator, [self.by_leaf(each) for each in expression.operands])

    def by_engine(self, expression: Expression) -> Operand:
        if not isinstance(expression, Combination) or self._engine(expression) != _BOTH:
            return expression
        operator = expression.operator
        groups: dict[int, list[Expression]] = {}
        for operand in expression.operands:
            groups.setdefault(self._engine(operand), []).append(operand)
        operands: list[Operand] = []
        for engine, group in groups.items():
            if engine in (_FULLTEXT, _SQL):
                # The first group holds the left of a NOT; the others are all taken from it.
                inner = "or" if operator == "not" and operands else operator
                operands.append(self._add("and", [join(inner, group)]))
            else:
                operands += [self.by_engine(operand) for operand in group]
        return self._add(operator, operands)

    def _add(self, operator: Operator, operands: Sequence[Operand]) -> int:
        self.steps.append(PlanStep(operator, tuple(operands)))
        return len(self.steps) - 1

    def _engine(self, expression: Expression) -> int:
        if isinstance(expression, TermMatch):
            return _ENGINES.get(expression.method.route, _NO_ENGINE)
        if not isinstance(expression, Combination):
            return _FULLTEXT if isinstance(expression, ProximityMatch) else _NO_ENGINE
        engines = self._engines.get(id(expression))
        if engines is None:
            engines = _NO_ENGINE
            for operand in expression.operands:
                engines |= self._engine(operand)
            self._engines[id(expression)] = engines
        return engines
