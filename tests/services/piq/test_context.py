import pytest
from pyroaring import BitMap

from common.model.diagnostics import DiagnosticError
from common.semantics.parser import parse_semantics
from common.semantics.tables import bundled_tables
from services.piq.context import GenerationCache
from tests.support.searching import searcher, titled


def computed_keys(cache, values, keys):
    """Those of the keys whose values the cache did not have."""
    computed = []
    for key in keys:
        assert cache.get(key, lambda key=key: computed.append(key) or values[key]) is values[key]
    return "".join(computed)


def test_the_cache_evicts_the_least_recently_used_value():
    values = {key: BitMap() for key in "abc"}
    assert computed_keys(GenerationCache(1_000), values, "abacab") == "abcb"


def test_a_value_larger_than_the_cache_is_returned_but_evicts_nothing():
    values = {"a": BitMap(), "b": ["word"] * 100}
    assert computed_keys(GenerationCache(1_000), values, "abba") == "abb"


def test_a_cache_of_no_size_keeps_nothing():
    assert computed_keys(GenerationCache(0), {"a": BitMap()}, "aa") == "aa"


def test_an_index_that_is_defined_but_not_yet_built_asks_for_a_reindex(tmp_path):
    tables = bundled_tables()
    tables["bibliographic-indexes.csv"] += "donor,Donor,9001,name,,,\n"
    with searcher(tmp_path, *titled(a="Water")) as catalogue:
        catalogue.semantics = parse_semantics(tables)
        with pytest.raises(DiagnosticError, match="amicus reindex") as raised:
            catalogue.search("@attr 1=9001 smith")
    assert raised.value.diagnostic.code == 114
