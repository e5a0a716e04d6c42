import pytest

from amicus import QuerySyntaxError
from amicus.client.queries import (
    expand_saved_queries,
    may_name_catalogue_index,
    names_result_set,
    parse_scan_start,
)
from common.query.ccl import bundled_indexes
from common.query.ccl.parser import DEFAULT_DISTANCE
from common.query.saved_query import to_saved_query


def test_saved_queries_are_put_in_place_except_in_quotations():
    def saved():
        return {"wet": "find TW water", "my own": "a or b"}

    text = expand_saved_queries('@WET and (@"my own") and a@b.org and "@wet"', saved)
    assert text == '(TW water) and ((a or b)) and a@b.org and "@wet"'
    with pytest.raises(QuerySyntaxError, match="at character 7"):
        expand_saved_queries("a and @dry", saved)


def test_a_saved_query_reads_back_as_it_was_meant():
    assert to_saved_query("ccl", "f TW water") == "TW water"
    assert to_saved_query("ccl", "find f scott") == "find f scott"
    assert to_saved_query("ccl", "find cql tutorial") == "find cql tutorial"


def test_a_catalogues_own_names_are_fetched_only_if_they_may_be_meant():
    def may(text, **options):
        return may_name_catalogue_index(text, bundled_indexes(), **options)

    assert not any(map(may, ["water", "find TW cats OR dogs and DA >1993", "f tw,sw=water"]))
    assert all(map(may, ["BARCODE 1", "a and leader-type=e", "tw,notes=x"]))
    assert may("scan genre", scan=True) and not may("scan AU roy", scan=True)


def test_a_reference_to_a_result_set_is_told_from_other_faults():
    def names_set(language, text):
        return names_result_set(language, text, bundled_indexes(), DEFAULT_DISTANCE)

    assert names_set("ccl", "s1 and water") and names_set("pqf", "@and @set 1 water")
    assert not names_set("ccl", '"result set"') and not names_set("cql", "s1")
    with pytest.raises(QuerySyntaxError, match="a result set's name"):
        names_set("pqf", "@set")


def test_a_scan_in_pqf_takes_one_term():
    with pytest.raises(QuerySyntaxError, match="one term"):
        parse_scan_start("pqf", "@and a b", bundled_indexes())
