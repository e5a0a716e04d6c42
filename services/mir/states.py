"""The state machine of a query's nodes. Each node is one sub-query.

1. A node starts INCOMPLETE. If it needs other nodes' results it waits for those dependents.
2. A node that has all its operands waits for a PIQ.
3. Once a PIQ has it, it waits for the result. If that PIQ dies, it waits for another.
4. With its result it is COMPLETE, and its parent may now have all its operands.
5. The query is done when its root is complete.
"""

from enum import IntEnum, auto

from msgspec import Struct

from common.model.plan import Expression, StoredSet
from common.model.retrieval import ResultSet
from services.mir.planner import Operand, PlanStep, join


class NodeState(IntEnum):
    INCOMPLETE = auto()
    WAIT_FOR_DEPENDENT = auto()
    WAIT_FOR_PIQ = auto()
    WAIT_FOR_RESULT = auto()
    COMPLETE = auto()


class NodeEvent(IntEnum):
    OPERANDS_MISSING = auto()
    OPERANDS_READY = auto()
    PIQ_ASSIGNED = auto()
    PIQ_LOST = auto()
    RESULT_ARRIVED = auto()


# To look a member up in its class each time is measurably slower.
INCOMPLETE, WAIT_FOR_DEPENDENT, WAIT_FOR_PIQ, WAIT_FOR_RESULT, COMPLETE = NodeState
OPERANDS_MISSING, OPERANDS_READY, PIQ_ASSIGNED, PIQ_LOST, RESULT_ARRIVED = NodeEvent

TRANSITIONS = {
    (INCOMPLETE, OPERANDS_MISSING): WAIT_FOR_DEPENDENT,
    (INCOMPLETE, OPERANDS_READY): WAIT_FOR_PIQ,
    (WAIT_FOR_DEPENDENT, OPERANDS_READY): WAIT_FOR_PIQ,
    (WAIT_FOR_PIQ, PIQ_ASSIGNED): WAIT_FOR_RESULT,
    (WAIT_FOR_RESULT, PIQ_LOST): WAIT_FOR_PIQ,
    (WAIT_FOR_RESULT, RESULT_ARRIVED): COMPLETE,
}


class QueryNode(Struct, eq=False):
    step: PlanStep
    state: NodeState = INCOMPLETE
    parent: "QueryNode | None" = None
    missing: int = 0  # operands
    result: ResultSet | None = None  # once it is complete

    def on(self, event: NodeEvent) -> None:
        self.state = TRANSITIONS[self.state, event]


class QueryExecution:
    """The nodes of one query."""

    __slots__ = ("nodes", "ready")

    def __init__(self, steps: list[PlanStep]) -> None:
        self.nodes = nodes = list(map(QueryNode, steps))
        self.ready: list[QueryNode] = []  # waiting for a PIQ, and not yet queued for one
        for node in nodes:
            for operand in node.step.operands:
                if isinstance(operand, int):
                    nodes[operand].parent = node
                    node.missing += 1
            if node.missing:
                node.on(OPERANDS_MISSING)
            else:
                self._release(node)

    def expression(self, node: QueryNode) -> Expression:
        return join(node.step.operator, list(map(self._operand, node.step.operands)))

    def complete(self, node: QueryNode, result: ResultSet) -> None:
        node.on(RESULT_ARRIVED)
        node.result = result
        if parent := node.parent:
            parent.missing -= 1
            if not parent.missing:
                self._release(parent)

    def _operand(self, operand: Operand) -> Expression:
        if not isinstance(operand, int):
            return operand
        result = self.nodes[operand].result
        assert result, "a node is ready only once its operands are"
        return StoredSet(result)

    def _release(self, node: QueryNode) -> None:
        node.on(OPERANDS_READY)
        self.ready.append(node)
