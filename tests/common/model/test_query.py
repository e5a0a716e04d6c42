from common.model.query import Boolean, SetName, Term, leaves, rename_sets, set_names
from common.query.pqf import parse


def test_sets_are_listed_once_in_order_and_renamed_all_at_once():
    query = parse("@or @and @set b water @prox 0 1 1 2 k 2 @set a @set b")
    assert set_names(query) == ["b", "a"]
    swapped = parse("@or @and @set a water @prox 0 1 1 2 k 2 @set b @set a")
    assert rename_sets(query, {"a": "b", "b": "a"}) == swapped


def test_a_query_may_be_deeper_than_the_stack():
    query = SetName("a")
    for number in range(3_000):
        query = Boolean("or", query, Term(str(number)))
    assert list(leaves(rename_sets(query, {"a": "b"})))[:3] == [SetName("b"), Term("0"), Term("1")]
