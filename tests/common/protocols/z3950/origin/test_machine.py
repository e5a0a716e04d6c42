import pytest

from common.asn1.ber import BerError
from common.protocols.z3950.origin import requests
from common.protocols.z3950.origin.machine import OriginMachine
from common.protocols.z3950.vocabulary import APDU


def reference(encoded):
    return APDU.decode(encoded)[1]["referenceId"]


def answered(origin, **fields):
    origin.receive(APDU.encode(("deleteResultSetResponse", {"deleteOperationStatus": 0, **fields})))
    return origin.next_response()


def test_a_second_answer_to_one_request_is_not_taken_for_the_next():
    origin = OriginMachine()
    first = reference(origin.send(requests.delete(None, None)))
    assert answered(origin, referenceId=first)
    origin.send(requests.delete(None, None))
    with pytest.raises(BerError, match="another request"):
        answered(origin, referenceId=first)


@pytest.mark.parametrize("fields", [{}, {"referenceId": b""}])
def test_a_server_need_not_repeat_the_reference(fields):
    origin = OriginMachine()
    origin.send(requests.delete(None, None))
    assert answered(origin, **fields)


def test_a_cancel_names_the_request_that_is_to_stop():
    origin = OriginMachine()
    assert reference(origin.send(requests.delete(None, None))) == reference(origin.cancel())
