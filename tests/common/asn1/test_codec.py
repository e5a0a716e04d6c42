import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyasn1.codec.ber import decoder, encoder

from common.asn1 import apdu, explain, externals, record_syntaxes, shared
from common.asn1.ber import CONSTRUCTED, BerError, BerLimitError
from common.asn1.codec import Codec
from common.asn1.notation import BITS, INTEGER, OCTETS, STRING
from common.protocols.z3950.vocabulary import APDU
from tests.common.asn1.values import from_pyasn1, to_pyasn1, values, with_long_lengths
from tests.common.protocols.z3950.wire import init, search

TYPES = {member.name: member.asn1Object for member in apdu.PDU.componentType.namedTypes} | {
    "opac": record_syntaxes.OPACRecord,
    "grs1": record_syntaxes.GenericRecord,
    "explain": explain.ExplainRecord,
    "negotiation": externals.Negotiation,
    "update": externals.Update,
    "taskPackage": externals.TaskPackage,
    "diag1": shared.DiagnosticFormat,
    "resource1": externals.ResourceReport1,
    "resource2": externals.ResourceReport2,
}
CODECS = {name: Codec(declared) for name, declared in TYPES.items()}


@pytest.mark.parametrize("name", TYPES)
@settings(max_examples=25)
@given(st.data())
def test_the_derived_codec_agrees_with_pyasn1(name, data):
    declared, codec = TYPES[name], CODECS[name]
    value = data.draw(values(declared))
    ours, theirs = codec.encode(value), encoder.encode(to_pyasn1(declared, value))

    built, rest = decoder.decode(ours, asn1Spec=declared)
    assert (from_pyasn1(built), rest) == (value, b"")
    assert codec.decode(theirs) == value
    assert codec.decode(ours) == value
    assert codec.decode(with_long_lengths(ours)) == value
    assert ours == theirs


@pytest.mark.parametrize("definite", [True, False])
@pytest.mark.parametrize(
    ("declared", "value"), [(OCTETS, b"a long term"), (STRING, b"a name"), (BITS, 2**42 + 5)]
)
def test_strings_that_pyasn1_sends_in_segments_are_joined(declared, value, definite):
    segments = encoder.encode(to_pyasn1(declared, value), maxChunkSize=2, defMode=definite)
    assert segments[0] & CONSTRUCTED
    assert Codec(declared).decode(segments) == value


def test_segments_may_be_segmented():
    assert Codec(STRING).decode(b"\x3b\x80\x04\x01a\x24\x06\x04\x01b\x04\x01c\0\0") == b"abc"


@pytest.mark.parametrize(
    "data",
    [
        b"",
        b"\x02",
        b"\x02\x00",
        b"\x02\x02\x01",
        b"\x02\x80\x01\0\0",
        b"\x02\x09" + bytes(9),
        b"\x02\x01\x01\x02\x01\x01",
        b"\x04\x01\x01",
        b"\x02\x01\x01\0\0",
        b"\x02\xff",
    ],
)
def test_what_is_not_exactly_one_value_is_malformed(data):
    with pytest.raises(BerError):
        Codec(INTEGER).decode(data)


def test_a_required_field_cannot_be_left_out():
    with pytest.raises(BerError, match="required"):
        APDU.decode(b"\xbf\x30\x03\x82\x01a")  # a Close with no reason
    with pytest.raises(KeyError, match="closeReason"):
        APDU.encode(("close", {}))


def test_a_misspelt_field_is_not_dropped_silently():
    with pytest.raises(KeyError, match="referenceID"):
        APDU.encode(("close", {"closeReason": 0, "referenceID": b"a"}))


def test_unknown_elements_are_passed_over_in_an_init_alone():
    def extended(request):
        data = APDU.encode(request)
        return data[:1] + b"\x80" + data[2:] + b"\xbf\x87\x00\x80\x02\x01\x01\0\0" + b"\0\0"

    assert APDU.decode(extended(init()))[1]["preferredMessageSize"] == 1 << 20
    with pytest.raises(BerError, match="unexpected tag"):
        APDU.decode(extended(search()))


@pytest.mark.parametrize("form", [bytes, with_long_lengths])
def test_depth_and_the_number_of_elements_are_limited(form):
    data = form(APDU.encode(search("@or " * 30 + "a " * 31)))
    assert APDU.decode(data, max_depth=40, max_elements=300)
    with pytest.raises(BerLimitError, match="deeply"):
        APDU.decode(data, max_depth=30)
    with pytest.raises(BerLimitError, match="too many"):
        APDU.decode(data, max_elements=100)


def test_an_attribute_list_counts_towards_the_limit_on_elements():
    bare, qualified = (APDU.encode(search(pqf)) for pqf in ("a", "@attr 1=4 @attr 4=2 a"))
    assert APDU.decode(bare, max_elements=20)
    with pytest.raises(BerLimitError, match="too many"):
        APDU.decode(qualified, max_elements=20)


def test_a_declared_field_out_of_order_is_not_passed_over_as_unknown():
    data = APDU.encode(init())
    with pytest.raises(BerError, match="out of order"):
        APDU.decode(data[:1] + b"\x80" + data[2:] + b"\x85\x01\x01" + b"\0\0")


def test_an_external_that_holds_bits_has_no_payload():
    with pytest.raises(BerError, match="bits, not octets"):
        Codec(STRING).unwrap({"encoding": ("arbitrary", 5)})


def test_nesting_past_pythons_own_limit_is_refused_too():
    with pytest.raises(BerLimitError, match="deeply"):
        Codec(OCTETS).decode(b"\x24\x80" * 90_000 + b"\0\0" * 90_000, max_depth=10**6)


@given(values(apdu.PDU), st.data())
@settings(max_examples=150)
def test_damaged_bytes_are_a_value_or_malformed_and_nothing_else(value, data):
    damaged = bytearray(data.draw(st.sampled_from([bytes, with_long_lengths]))(APDU.encode(value)))
    for _ in range(data.draw(st.integers(1, 3))):
        at = data.draw(st.integers(0, len(damaged)))
        damaged[at : at + data.draw(st.integers(0, 2))] = data.draw(st.binary(max_size=2))
    with contextlib.suppress(BerError):
        decoded = APDU.decode(bytes(damaged))
        decoded[1].pop("unknown", None)
        assert APDU.decode(APDU.encode(decoded)) == decoded
