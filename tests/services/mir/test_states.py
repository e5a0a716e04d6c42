from itertools import product

import pytest

from services.mir.planner import plan
from services.mir.states import (
    TRANSITIONS,
    IllegalTransitionError,
    NodeEvent,
    NodeState,
    QueryExecution,
)
from tests.services.mir.queries import SETS, analysed, show


def test_a_node_passes_through_the_five_states():
    execution = QueryExecution(plan(analysed("@and f1 s1").expression))
    left, right, root = execution.nodes
    assert execution.ready == [left, right]
    for node in (left, right):
        assert (node.state, root.state) == (NodeState.WAIT_FOR_PIQ, NodeState.WAIT_FOR_DEPENDENT)
        node.transition(NodeEvent.PIQ_ASSIGNED)
        assert node.state is NodeState.WAIT_FOR_RESULT
        execution.complete(node, SETS["old"])
        assert node.state is NodeState.COMPLETE
    assert root.state is NodeState.WAIT_FOR_PIQ
    assert show(execution.expression(root)) == "and(set set)"
    assert not [event for state, event in TRANSITIONS if state is NodeState.COMPLETE]


@pytest.mark.parametrize(
    ("state", "event"), [pair for pair in product(NodeState, NodeEvent) if pair not in TRANSITIONS]
)
def test_an_illegal_transition_raises_a_named_error_and_changes_nothing(state, event):
    [node] = QueryExecution(plan(analysed("f1").expression)).nodes
    node.state = state
    with pytest.raises(IllegalTransitionError, match=f"{event.name} .* state {state.name}$"):
        node.transition(event)
    assert node.state is state
