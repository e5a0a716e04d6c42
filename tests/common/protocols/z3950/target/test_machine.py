"""The target and origin machines, joined in memory with no event loop."""

from hypothesis import given, settings
from hypothesis import strategies as st

from bench.fuzz.z3950 import converse
from common.asn1.apdu import PDU
from common.protocols.z3950.target.association import Association
from common.protocols.z3950.target.machine import (
    MAX_WAITING,
    NoEvent,
    ServiceRequest,
    TargetMachine,
)
from common.protocols.z3950.vocabulary import APDU
from common.runtime.settings.sections import LimitSettings
from tests.common.asn1.values import values
from tests.common.protocols.z3950.wire import init, present, search
from tests.support.backend import MemoryBackend

REQUESTS = st.one_of(
    values(member.asn1Object).map(lambda fields, name=member.name: (name, fields))
    for member in PDU.componentType.namedTypes
    if member.name.endswith("Request") and member.name != "initRequest"
)
INIT_AND_SEARCH = APDU.encode(init()) + APDU.encode(search())


@given(REQUESTS)
@settings(max_examples=200)
def test_any_well_formed_request_gets_its_own_response_or_close(request):
    kind, fields = request
    answers = converse([INIT_AND_SEARCH + APDU.encode(request)])[2:]
    if kind == "triggerResourceControlRequest":
        assert answers == []
    elif answers[0][0] != "close":
        assert [each for each, _ in answers] == [kind.replace("Request", "Response")]
        assert answers[0][1].get("referenceId") == fields.get("referenceId")


@given(values(PDU.componentType["initRequest"].asn1Object))
def test_any_well_formed_init_gets_one_answer(fields):
    assert [kind for kind, _ in converse([APDU.encode(("initRequest", fields))])] in (
        ["initResponse"],
        ["close"],
    )


@given(st.binary(min_size=1, max_size=40))
def test_any_bytes_get_close_or_are_waited_on(data):
    assert [kind for kind, _ in converse([INIT_AND_SEARCH, b"\xb6" + data])[2:]] in ([], ["close"])


def test_a_byte_at_a_time_gives_the_same_answers():
    stream = INIT_AND_SEARCH + APDU.encode(present(1, 3))
    whole = converse([stream])
    assert [kind for kind, _ in whole] == ["initResponse", "searchResponse", "presentResponse"]
    assert converse([bytes([byte]) for byte in stream]) == whole


def test_the_machine_reads_only_a_little_ahead_of_the_request_under_way():
    target = TargetMachine(Association(MemoryBackend(), "", LimitSettings()))
    target.receive(INIT_AND_SEARCH + APDU.encode(search()) * 1_000)
    assert isinstance(target.next_event(), ServiceRequest)
    events = [target.next_event() for _ in range(MAX_WAITING + 2)]
    assert events == [NoEvent.CALL_AGAIN] * MAX_WAITING + [NoEvent.PAUSED] * 2
