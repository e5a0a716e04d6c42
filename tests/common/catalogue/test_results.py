from contextlib import closing

import pytest
from pyroaring import BitMap

from common.catalogue.results import ResultTable
from common.model.diagnostics import Condition, DiagnosticError
from common.model.retrieval import RecordType, ResultOwner, Scope
from common.runtime.data_dir import DataDir

SCOPE = Scope(RecordType.BIBLIOGRAPHIC, ("Default",))
OWNER = ResultOwner("eit", "first", 1)
LARGE = BitMap(range(3, 300_000, 7))


@pytest.fixture
def table(tmp_path):
    data_dir = DataDir(tmp_path)
    data_dir.create()
    with closing(ResultTable(data_dir)) as opened:
        yield opened


def is_gone(table, result):
    try:
        table.members(result)
    except DiagnosticError as error:
        return error.diagnostic.code == Condition.RESULT_SET_NO_LONGER_EXISTS
    return False


@pytest.mark.parametrize("members", [BitMap([5, 70_000, 9]), LARGE])
@pytest.mark.parametrize("backwards", [False, True])
def test_any_page_of_a_set_is_read_in_its_order(table, members, backwards):
    order = sorted(members, reverse=backwards)
    stored = table.store(OWNER, SCOPE, 1, members.copy(), order if backwards else ())
    assert (stored.row is not None) == (members is LARGE)
    for result in (stored, table.detach(stored)):
        assert table.members(result) == members
        assert table.numbers(result, 1, 2) == order[:2]
        assert table.numbers(result, len(order) - 1, 10) == order[-2:]


def test_rows_go_by_handle_by_session_or_when_their_front_end_restarts(table):
    owners = [
        OWNER,
        ResultOwner("eit", "first", 2),
        ResultOwner("eit", "first", 3),
        ResultOwner("web", "first", 1),
    ]
    results = [table.store(owner, SCOPE, 1, LARGE.copy()) for owner in owners]
    table.discard([results[0].row], [owners[1]], None)
    assert [is_gone(table, each) for each in results] == [True, True, False, False]
    table.discard([], [], ResultOwner("eit", "second", 0))
    assert [is_gone(table, each) for each in results] == [True, True, True, False]


@pytest.mark.parametrize("start", [0, 5])
def test_a_page_that_starts_outside_the_set_is_out_of_range(table, start):
    result = table.store(OWNER, SCOPE, 1, BitMap([5, 7, 9]))
    with pytest.raises(DiagnosticError) as refused:
        table.numbers(result, start, 1)
    assert refused.value.diagnostic.code == Condition.PRESENT_REQUEST_OUT_OF_RANGE
