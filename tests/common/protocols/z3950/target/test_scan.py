import pytest

from common.model.query import Term
from common.protocols.z3950.origin import requests
from common.protocols.z3950.vocabulary import ScanStatus
from tests.common.protocols.z3950.wire import first_condition


def scan(text, count, position=1, step=0):
    return requests.scan(["Default"], Term(text), count, position, step, None)


def test_a_scan_says_why_it_is_short(connect):
    assert connect().ask(scan("a", 5))["scanStatus"] == ScanStatus.SUCCESS
    assert connect().ask(scan("water", 50))["scanStatus"] == ScanStatus.LIST_ENDED
    small = connect(preferredMessageSize=60).ask(scan("a", 10))
    assert small["scanStatus"] == ScanStatus.MESSAGE_FULL
    assert small["numberOfEntriesReturned"] == len(small["entries"]["entries"]) == 2


@pytest.mark.parametrize("position", [1, 3, 6])
def test_a_scan_cut_short_by_the_message_size_keeps_its_start_point(connect, position):
    def term_at_position(**sizes):
        response = connect(**sizes).ask(scan("water", 6, position))
        return response["entries"]["entries"][response["positionOfTerm"] - 1]

    assert term_at_position(preferredMessageSize=40) == term_at_position()


@pytest.mark.parametrize(
    ("request_", "code"),
    [(scan("a", -1), 228), (scan("a", 1, step=-1), 206), (scan("a", 1, step=2**63 - 1), 206)],
)
def test_an_invalid_scan_is_refused(connect, request_, code):
    response = connect().ask(request_)
    assert response["scanStatus"] == ScanStatus.FAILURE
    assert first_condition(response["entries"]["nonsurrogateDiagnostics"]) == code
