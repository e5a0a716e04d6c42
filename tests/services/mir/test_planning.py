from functools import reduce
from itertools import product

import pytest
from hypothesis import given
from hypothesis import strategies as st

from common.bus.requests import MirSearchRequest
from common.model.diagnostics import DiagnosticError
from common.model.plan import ProximityMatch, Route, StoredSet, TermMatch
from common.model.query import Attribute, Boolean, SetName, SortKey, Term
from common.model.retrieval import RecordType, ResultSet, Scope
from common.query.pqf import parse
from common.runtime.settings.sections import LimitSettings
from common.semantics.tables import bundled_semantics
from services.mir.analyser import analyse, is_filter
from services.mir.planner import plan
from services.mir.states import (
    TRANSITIONS,
    IllegalTransitionError,
    NodeEvent,
    NodeState,
    QueryExecution,
)

SCOPE = Scope(RecordType.BIBLIOGRAPHIC, ("Default",))
SETS = {
    "old": ResultSet(SCOPE, 3, 1, members=bytes([1, 2, 3])),
    "names": ResultSet(Scope(RecordType.AUTHORITY, ("Names",)), 0, 1),
}
ATTRIBUTES = {
    "f": (Attribute(1, 4),),  # full text
    "s": (Attribute(1, 21), Attribute(3, 1)),  # SQL
    "b": (Attribute(1, 31),),  # bitmap
    "u": (Attribute(1, 5001),),  # unindexed
}


def tree(text):
    """PQF in which a term's first letter gives its route."""

    def add_attributes(node):
        if isinstance(node, Boolean):
            return Boolean(node.operator, add_attributes(node.left), add_attributes(node.right))
        bare = isinstance(node, Term) and not node.attributes
        return Term(node.text, ATTRIBUTES[node.text[0]]) if bare else node

    return add_attributes(parse(text))


def analysed(query, limits=None, **options):
    query = tree(query) if isinstance(query, str) else query
    return analyse(
        MirSearchRequest(1, SCOPE, query, SETS, **options),
        bundled_semantics(),
        limits or LimitSettings(),
    )


def show(operand):
    if isinstance(operand, int):
        return f"#{operand}"
    if isinstance(operand, TermMatch | StoredSet):
        return operand.text if isinstance(operand, TermMatch) else "set"
    parts = [show(child) for child in operand.operands]
    return parts[0] if len(parts) == 1 else f"{operand.operator}({' '.join(parts)})"


def steps(query, optimise=True):
    expression = analysed(query, optimise=optimise).expression
    return [show(step) for step in plan(expression, optimise)]


def refused(query, limits=None, **options):
    with pytest.raises(DiagnosticError) as caught:
        analysed(query, limits, **options)
    return caught.value.diagnostic.code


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


@pytest.mark.parametrize("optimise", [True, False])
@pytest.mark.parametrize(
    "query", ["u1", "@and u1 u2", "@or f1 u1", "@not u1 f1", "@and f1 @or s1 u1", "@or u1 u2"]
)
def test_an_unindexed_term_with_nothing_to_narrow_needs_the_privilege(query, optimise):
    assert refused(query, optimise=optimise) == 3
    assert analysed(query, optimise=optimise, unindexed=True).expression


@pytest.mark.parametrize(
    "query", ["@and u1 f1", "@not s1 u1", "@and @set old u1", "@and b1 @or u1 u2"]
)
def test_anyone_may_narrow_a_result_with_an_unindexed_term(query):
    assert len(steps(query)) == 1


def test_sort_attributes_leave_the_tree_in_their_order_of_precedence():
    analysis = analysed("@or @or f1 @attr 7=1 @attr 1=4 1 @attr 7=2 @attr 1=31 0")
    assert show(analysis.expression) == "f1"
    assert analysis.sort == (SortKey("year", descending=True), SortKey("title"))


def test_only_terms_that_are_not_negated_count_for_relevance():
    analysis = analysed("@not @and @attr 2=102 cats f1 @attr 2=102 dogs")
    assert [match.text for match in analysis.rank] == ["cats"]


def test_proximity_goes_with_the_full_text():
    expression = analysed("@and s1 @prox 0 2 1 2 k 2 cats dogs").expression
    assert isinstance(plan(expression)[1].operands[0], ProximityMatch)


@pytest.mark.parametrize(
    ("query", "code"),
    [
        ("@attr 7=1 @attr 1=4 0", 108),
        ("@not @attr 7=1 @attr 1=4 0 f1", 108),
        ("@or f1 @attr 7=3 @attr 1=4 0", 214),
        ("@or f1 @attr 7=1 0", 116),
        ("@or f1 @attr 7=1 @attr 1=99999 0", 207),
        ("@prox 0 1 1 2 k 2 cats @attr 7=1 @attr 1=4 0", 108),
        ("@or " * 11 + "f1" + " @attr 7=1 @attr 1=4 0" * 11, 211),
        ("@set missing", 30),
        ("@set names", 23),
        ("@prox 0 1 1 2 k 2 cats @set old", 129),
        ("@attr 1=99999 cats", 114),
    ],
)
def test_a_query_that_cannot_run_gets_its_diagnostic(query, code):
    assert refused(query) == code


def test_limits_admit_what_reaches_them_and_refuse_what_passes_them():
    query = "@and f1 @and f2 f33"
    assert analysed(query, LimitSettings(query_depth=2, query_terms=3, term_characters=3))
    assert refused(query, LimitSettings(query_depth=1)) == 6
    assert refused(query, LimitSettings(query_terms=2)) == 6
    assert refused(query, LimitSettings(term_characters=2)) == 11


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


def test_the_terms_of_these_tests_take_the_routes_that_they_claim():
    routes = [analysed(f"{letter}1", unindexed=True).expression.method.route for letter in "fsbu"]
    assert routes == list(Route)
