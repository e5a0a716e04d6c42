import pytest

from common.model.query import SortKey
from common.protocols.z3950.origin import requests
from common.protocols.z3950.vocabulary import Option
from tests.common.protocols.z3950.wire import first_condition, search


def sort(**changes):
    kind, fields = requests.sort(["default"], "default", [SortKey(4)], None)
    return kind, fields | {"sortSequence": [fields["sortSequence"][0] | changes]}


@pytest.mark.parametrize(
    ("changes", "code"),
    [
        ({"sortRelation": 3}, 214),
        ({"caseSensitivity": 2}, 215),
        ({"sortElement": ("databaseSpecific", [])}, 210),
        ({"sortElement": ("generic", ("elementSpec", {}))}, 207),
        ({"sortElement": ("generic", ("sortAttributes", {"id": "1.2.3", "list": []}))}, 207),
    ],
)
def test_a_sort_that_cannot_be_honoured_leaves_the_set_alone(connect, changes, code):
    wire = connect()
    wire.ask(search())
    response = wire.ask(sort(**changes))
    assert (response["sortStatus"], response["resultSetStatus"]) == (2, 3)
    assert first_condition(response["diagnostics"]) == code


def test_a_sort_gives_its_count_only_to_clients_that_know_of_it(connect):
    for options, count in (Option.SORT, None), (Option.SORT | Option.SORT_RESULT_COUNT, 26):
        wire = connect(options=options)
        wire.ask(search())
        assert wire.ask(sort()).get("resultCount") == count


def test_a_sort_needs_a_set_and_a_key(connect):
    wire = connect()
    wire.ask(search())
    for names, keys, code in ([], [SortKey(4)], 208), (["default"], [], 237):
        response = wire.ask(requests.sort(names, "new", keys, None))
        assert (first_condition(response["diagnostics"]), response["resultSetStatus"]) == (code, 4)


def test_deleting_all_sets_leaves_none(connect, backend):
    wire = connect()
    wire.ask(search())
    assert wire.ask(requests.delete(None, None)) == {"deleteOperationStatus": 0}
    assert backend.sessions[0].sets == {}
