from functools import reduce

import pytest
from hypothesis import given
from hypothesis import strategies as st

from common.model.plan import ProximityMatch, StoredSet, TermMatch
from common.model.query import Boolean, SetName, Term
from common.model.retrieval import ResultSet
from services.mir.analyser import is_filter
from services.mir.planner import plan
from services.mir.states import NodeEvent, QueryExecution
from tests.services.mir.queries import ATTRIBUTES, SCOPE, SETS, analysed, steps


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("f1", ["f1"]),
        ("@and @and f1 f2 @and f3 b1", ["and(f1 f2 f3 b1)"]),
        ("@or s1 @or s2 @set old", ["or(s1 s2 set)"]),
        ("@and @and @or f1 f2 @or s1 s2 u1", ["or(f1 f2)", "or(s1 s2)", "and(#0 #1 u1)"]),
        ("@or @or f1 s1 @or f2 s2", ["or(f1 f2)", "or(s1 s2)", "or(#0 #1)"]),
        ("@not @not @not f1 s1 f2 s2", ["not(f1 f2)", "or(s1 s2)", "not(#0 #1)"]),
        ("@not @not b1 s1 f1", ["s1", "f1", "not(b1 #0 #1)"]),
        ("@not f1 @not f2 f3", ["not(f1 not(f2 f3))"]),
        ("@and b1 @or f1 s1", ["f1", "s1", "or(#0 #1)", "and(b1 #2)"]),
    ],
)
def test_neighbours_of_one_engine_share_a_sub_query(query, expected):
    assert steps(query) == expected


def test_without_the_optimiser_each_indexed_leaf_is_a_sub_query():
    assert steps("@and @and f1 f2 u1", False) == ["f1", "f2", "and(#0 #1)", "and(#2 u1)"]


def test_proximity_goes_with_the_full_text():
    expression = analysed("@and s1 @prox 0 2 1 2 k 2 cats dogs").expression
    assert isinstance(plan(expression)[1].operands[0], ProximityMatch)


OPERATIONS = {"and": set.intersection, "or": set.union, "not": set.difference}
terms = st.builds(
    lambda route, members: Term(" ".join(map(str, members)), ATTRIBUTES[route]),
    st.sampled_from("ffssbu"),
    st.sets(st.integers(1, 6), min_size=2),
)
trees = st.recursive(
    terms | st.just(SetName("old")),
    lambda branch: st.builds(Boolean, st.sampled_from(list(OPERATIONS)), branch, branch),
    max_leaves=24,
)


def value(node):
    if isinstance(node, Term | TermMatch):
        return set(map(int, node.text.split()))
    if isinstance(node, SetName | StoredSet):
        return set((SETS[node.name] if isinstance(node, SetName) else node.result).members)
    operands = (node.left, node.right) if isinstance(node, Boolean) else node.operands
    return reduce(OPERATIONS[node.operator], map(value, operands))


@pytest.mark.parametrize("optimise", [True, False])
@given(st.builds(Boolean, st.sampled_from(list(OPERATIONS)), trees, trees))
def test_any_plan_finds_what_its_query_means(optimise, query):
    expression = analysed(query, optimise=optimise, unindexed=True).expression
    execution = QueryExecution(plan(expression, optimise))
    while execution.ready:
        node = execution.ready.pop()
        node.transition(NodeEvent.PIQ_ASSIGNED)
        sub_query = execution.expression(node)
        assert not (node.parent and is_filter(sub_query))
        execution.complete(node, ResultSet(SCOPE, 0, 1, members=bytes(value(sub_query))))
    assert set(execution.nodes[-1].result.members) == value(query)
