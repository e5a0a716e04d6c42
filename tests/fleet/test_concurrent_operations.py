"""Z39.50's concurrent operations: several requests of one association in the fleet at once."""

from contextlib import closing

import pytest

from common.protocols.z3950.target.machine import MAX_CONCURRENT
from common.protocols.z3950.vocabulary import Option
from tests.common.protocols.z3950.wire import Wire, cancel, init, present, records, search
from tests.support.fleet import running_fleet
from tests.support.traffic import KINDS, RECORDS, load_numbered, numbers
from tests.support.waiting import wait_until
from tests.support.yaz import hits, yaz_client

PER_KIND = RECORDS // KINDS


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    data = tmp_path_factory.mktemp("concurrent")
    load_numbered(data)
    (data / "amicus.toml").write_text("[fleet]\nhang_seconds = 600\n")
    with running_fleet(data, "--roles", "eit,misr,mir,piq,mire", "--piq", 2, "--mire", 1) as fleet:
        yield fleet


@pytest.fixture
def wire(fleet):
    wait_until(lambda: not fleet.health().in_flight, "the last test's requests")
    with closing(Wire(fleet.port)) as wire:
        assert wire.ask(init(options=~Option(0)))["options"] & Option.CONCURRENT_OPERATIONS
        yield wire


def search_into(name, query, **fields):
    """A search whose reference id is the name of its set."""
    return search(query, referenceId=name, resultSetName=name, **fields)


def responses(wire, count):
    """The next responses, by reference id."""
    received = [wire.read()[1] for _ in range(count)]
    return {response["referenceId"]: response for response in received}


def wait_for_requests(fleet, count):
    wait_until(lambda: fleet.health().in_flight >= count, f"{count} requests to reach MIR")


def test_searches_in_flight_together_each_get_their_own_set_and_records(fleet, wire):
    names = [b"%d" % kind for kind in range(KINDS)]
    with fleet.suspended("piq"):
        for kind, name in enumerate(names):
            wire.send(search_into(name, f"kind{kind}", smallSetUpperBound=PER_KIND))
        wait_for_requests(fleet, KINDS)
    searched = responses(wire, KINDS)
    wire.send(*(present(1, PER_KIND, referenceId=name, resultSetId=name) for name in names))
    presented = responses(wire, KINDS)
    for kind, name in enumerate(names):
        expected = list(range(kind, RECORDS, KINDS))
        assert numbers(records(searched[name])) == expected
        assert numbers(records(presented[name])) == expected


def test_a_present_overtakes_a_search_that_waits_for_a_piq(fleet, wire):
    wire.ask(search_into(b"early", "kind1"))
    with fleet.suspended("piq"):
        wire.send(search_into(b"late", "kind2"))
        wait_for_requests(fleet, 1)
        overtaking = wire.ask(present(1, 2, referenceId=b"p", resultSetId=b"early"))
        assert numbers(records(overtaking)) == [1, 1 + KINDS]
    assert responses(wire, 1)[b"late"]["resultCount"] == PER_KIND


def test_cancelling_one_search_leaves_the_other_to_finish(fleet, wire):
    with fleet.suspended("piq"):
        wire.send(search_into(b"cancelled", "kind1"), search_into(b"kept", "kind2"))
        wait_for_requests(fleet, 2)
        wire.send(cancel(referenceId=b"cancelled"))
        assert not responses(wire, 1)[b"cancelled"]["searchStatus"]
    assert responses(wire, 1)[b"kept"]["resultCount"] == PER_KIND


def test_requests_past_the_limit_wait_their_turn_and_others_are_served_meanwhile(fleet, wire):
    names = [b"%d" % number for number in range(3 * MAX_CONCURRENT)]
    wire.ask(search("every"))
    with fleet.suspended("mire"):
        wire.send(*(present(int(name) + 1, referenceId=name) for name in names))
        wait_for_requests(fleet, MAX_CONCURRENT)
        assert hits(yaz_client(fleet.target(), "find kind3")) == [PER_KIND]
        assert fleet.health().pool("mire").queued <= MAX_CONCURRENT
    presented = responses(wire, len(names))
    assert [numbers(records(presented[name])) for name in names] == [[int(n)] for n in names]
