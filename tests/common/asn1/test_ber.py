import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from common.asn1 import apdu
from common.asn1.ber import BerError, BerFramer, BerLimitError, primitive_of, read_header
from common.asn1.notation import BITS, BOOLEAN, NULL, OID
from common.protocols.z3950.vocabulary import APDU
from tests.common.asn1.values import values, with_long_lengths


@given(
    st.lists(st.tuples(values(apdu.PDU), st.booleans()), min_size=1, max_size=3),
    st.integers(1, 200),
)
@settings(max_examples=30)
def test_apdus_are_framed_however_the_reads_fall(sent, read_size):
    apdus = [(with_long_lengths if loose else bytes)(APDU.encode(value)) for value, loose in sent]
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


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        (b"\x9f\x81\x81\x81\x81\x81\x01\x00", "tag is too long"),
        (b"\x04\x80", "indefinite"),
        (b"\x04\x89" + bytes(9), "eight octets"),
    ],
)
def test_an_invalid_header_is_refused(header, cause):
    with pytest.raises(BerError, match=cause):
        read_header(header, 0)


@pytest.mark.parametrize(
    ("declared", "contents"),
    [
        (BOOLEAN, b"\0\0"),
        (NULL, b"\0"),
        (OID, b""),
        (OID, b"\x2a\x86"),
        (OID, b"\x01" * 129),
        (BITS, b"\x08\xff"),
    ],
)
def test_invalid_contents_of_a_simple_type_are_refused(declared, contents):
    with pytest.raises(BerError):
        primitive_of(declared).read(contents)
