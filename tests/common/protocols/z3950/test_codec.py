import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyasn1.codec.ber import decoder, encoder

from common.asn1 import apdu, explain, externals, record_syntaxes, shared
from common.asn1.ber import CONSTRUCTED, BerError, BerFramer, BerLimitError, read_header
from common.asn1.codec import Codec
from common.asn1.notation import BITS, INTEGER, OCTETS, STRING
from common.protocols.z3950.vocabulary import APDU
from tests.common.protocols.z3950.values import ELEMENTS, from_pyasn1, to_pyasn1, values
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


def loosened(data):
    """The same encoding with indefinite lengths, and primitives' lengths in the long form."""
    parts, at = [], 0
    while at < len(data):
        tag, size, start = read_header(data, at)
        head, contents = tag.to_bytes((tag.bit_length() + 7) // 8), data[start : start + size]
        if data[at : start + size] in ELEMENTS:  # perhaps an ANY, whose value is its bytes
            parts.append(data[at : start + size])
        elif data[at] & CONSTRUCTED:
            parts.append(head + b"\x80" + loosened(contents) + b"\0\0")
        else:
            parts.append(head + b"\x84" + size.to_bytes(4) + contents)
        at = start + size
    return b"".join(parts)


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
    assert codec.decode(loosened(ours)) == value
    assert ours == theirs


@pytest.mark.parametrize("definite", [True, False])
@pytest.mark.parametrize(
    ("declared", "value"), [(OCTETS, b"a long term"), (STRING, b"a name"), (BITS, 2**42 + 5)]
)
def test_strings_that_pyasn1_sends_in_pieces_are_joined(declared, value, definite):
    pieces = encoder.encode(to_pyasn1(declared, value), maxChunkSize=2, defMode=definite)
    assert pieces[0] & CONSTRUCTED
    assert Codec(declared).decode(pieces) == value


def test_pieces_may_be_in_pieces():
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


@pytest.mark.parametrize("awkward", [b"1", b"\xb5", b"a\xb5\x00", b"x" * 200])
@pytest.mark.parametrize("field", ["referenceId", "resultSetName"])
def test_searches_that_share_a_preface_keep_their_own_fields(field, awkward):
    sent = [search("water", **{field: awkward}), search("@and ice snow", **{field: awkward})]
    assert [APDU.decode(APDU.encode(each)) for each in sent * 2] == sent * 2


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


@pytest.mark.parametrize("form", [bytes, loosened])
def test_depth_and_the_number_of_elements_are_limited(form):
    data = form(APDU.encode(search("@or " * 30 + "a " * 31)))
    assert APDU.decode(data, depth=40, elements=300)
    with pytest.raises(BerLimitError, match="deeply"):
        APDU.decode(data, depth=30)
    with pytest.raises(BerLimitError, match="too many"):
        APDU.decode(data, elements=100)


def test_nesting_past_pythons_own_limit_is_refused_too():
    with pytest.raises(BerLimitError, match="deeply"):
        Codec(OCTETS).decode(b"\x24\x80" * 90_000 + b"\0\0" * 90_000, depth=10**6)


@given(
    st.lists(st.tuples(values(apdu.PDU), st.booleans()), min_size=1, max_size=3),
    st.integers(1, 200),
)
@settings(max_examples=30)
def test_apdus_are_framed_however_the_reads_fall(sent, read_size):
    apdus = [(loosened if loose else bytes)(APDU.encode(value)) for value, loose in sent]
    stream, framer, framed = b"".join(apdus), BerFramer(), []
    for at in range(0, len(stream), read_size):
        framer.feed(stream[at : at + read_size])
        while (whole := framer.next(1 << 20, 100, 10_000)) is not None:
            framed.append(whole)
    assert framed == apdus
    assert not framer.buffer


@pytest.mark.parametrize(
    ("start", "cause"),
    [
        (b"\xb6\x84\x7f\xff\xff\xff", "longer"),
        (b"\xb6\x80\x04\x83\x10\x00\x00", "longer"),
        (b"\xb6\x80" * 11, "deeply"),
        (b"\xb6\x80" + b"\x05\x00" * 100, "too many"),
    ],
)
def test_an_apdu_that_must_pass_a_limit_is_refused_before_it_has_all_come(start, cause):
    framer = BerFramer()
    framer.feed(start)
    with pytest.raises(BerLimitError, match=cause):
        framer.next(1_000, 10, 100)


@given(values(apdu.PDU), st.data())
@settings(max_examples=150)
def test_damaged_bytes_are_a_value_or_malformed_and_nothing_else(value, data):
    damaged = bytearray(data.draw(st.sampled_from([bytes, loosened]))(APDU.encode(value)))
    for _ in range(data.draw(st.integers(1, 3))):
        at = data.draw(st.integers(0, len(damaged)))
        damaged[at : at + data.draw(st.integers(0, 2))] = data.draw(st.binary(max_size=2))
    with contextlib.suppress(BerError):
        decoded = APDU.decode(bytes(damaged))
        decoded[1].pop("unknown", None)
        assert APDU.decode(APDU.encode(decoded)) == decoded
