import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from common.asn1.apdu import SearchRequest
from common.asn1.ber import CONSTRUCTED, BerError, read_header
from common.model.diagnostics import DiagnosticError
from common.protocols.z3950.charsets import Negotiated
from common.protocols.z3950.rpn import read_query
from common.protocols.z3950.target.moulds import recognise
from common.protocols.z3950.target.search import read_preface
from common.protocols.z3950.vocabulary import APDU
from tests.common.protocols.z3950.values import values
from tests.common.protocols.z3950.wire import present, search

DEPTH = 100
PLAIN = Negotiated()
TAG = b"\x9f\x2d"
TEXTS = st.lists(st.sampled_from([b"?", b"a", b"\0", b"\x01", b"\x02", TAG, b"\xc3"])).map(b"".join)


def search_for(text, pqf="@attr 1=4 @attr 4=2 x", **fields):
    kind, request = search(pqf, **fields)
    request["query"][1]["rpn"][1][1]["term"] = "general", text
    return kind, request


def indefinite(data):
    """As YAZ sends a request of more than 127 bytes."""
    parts, at = [], 0
    while at < len(data):
        tag, size, start = read_header(data, at)
        if data[at] & CONSTRUCTED:
            head = tag.to_bytes((tag.bit_length() + 7) // 8)
            parts.append(head + b"\x80" + indefinite(data[start : start + size]) + b"\0\0")
        else:
            parts.append(data[at : start + size])
        at = start + size
    return b"".join(parts)


def meaning(fields, negotiated):
    try:
        query = read_query(fields["query"], negotiated.charset)
    except DiagnosticError as refusal:
        query = refusal.diagnostic
    preface = fields.get("preface") or read_preface(fields, negotiated)
    return fields.get("referenceId"), preface, query


def agrees_with_the_decoder(data, negotiated=PLAIN):
    """Returns whether it was recognised at all."""
    known = recognise(data, DEPTH, negotiated)
    if known:
        kind, fields = APDU.decode(data)
        assert kind == "searchRequest"
        assert meaning(known, negotiated) == meaning(fields, negotiated)
    return bool(known)


@pytest.mark.parametrize("lengths", [bytes, indefinite])
def test_searches_that_differ_only_in_their_term_share_a_mould(lengths):
    first, second = (lengths(APDU.encode(search_for(text))) for text in (b"water", b"earth"))
    assert agrees_with_the_decoder(first)
    assert agrees_with_the_decoder(second)
    assert recognise(first, DEPTH, PLAIN)["preface"] is recognise(second, DEPTH, PLAIN)["preface"]


def test_each_client_has_its_own_character_set_and_language():
    data = APDU.encode(search_for(b"caf\xe2e", databaseNames=[b"Qu\xe2ebec"]))
    for negotiated in (PLAIN, Negotiated("marc-8", "marc-8", "fr"), Negotiated("utf-8")):
        assert agrees_with_the_decoder(data, negotiated)


@given(TEXTS, TEXTS, st.sampled_from([bytes, indefinite]))
def test_bytes_that_look_like_a_term_never_pass_for_it(text, decoy, lengths):
    decoy = TAG + bytes([len(decoy) % 128]) + decoy
    other = [{"information": ("binaryInfo", decoy)}]
    for fields in ({}, {"referenceId": decoy}, {"resultSetName": decoy}, {"otherInfo": other}):
        agrees_with_the_decoder(lengths(APDU.encode(search_for(text, **fields))))
        agrees_with_the_decoder(lengths(APDU.encode(search_for(text + decoy, **fields))))


def test_a_decoy_of_blanks_after_the_term_is_not_taken_for_it():
    other = [{"information": ("binaryInfo", TAG + b"\x03abc")}]
    assert not agrees_with_the_decoder(APDU.encode(search_for(b"???", otherInfo=other)))


@settings(max_examples=100)
@given(values(SearchRequest))
def test_any_search_that_is_recognised_means_what_it_decodes_to(fields):
    agrees_with_the_decoder(APDU.encode(("searchRequest", fields)))
    fields["query"] = search_for(b"water")[1]["query"]
    agrees_with_the_decoder(APDU.encode(("searchRequest", fields)))


@given(st.data())
def test_a_damaged_search_is_recognised_only_if_it_still_decodes(data):
    damaged = bytearray(data.draw(st.sampled_from([bytes, indefinite]))(APDU.encode(search())))
    damaged[data.draw(st.integers(0, len(damaged) - 1))] = data.draw(st.integers(0, 255))
    agrees_with_the_decoder(bytes(damaged))


def test_anything_but_exactly_one_search_for_one_term_is_left_to_the_decoder():
    one = APDU.encode(search())
    assert agrees_with_the_decoder(one)
    others = [search("@and ice snow"), search("@attr 1=title ice"), search("@set old"), present()]
    for data in (one[:-1], one + b"\0", one + one, *map(APDU.encode, others)):
        assert not agrees_with_the_decoder(data)


def test_a_mould_is_no_way_round_the_limit_on_depth():
    data = indefinite(APDU.encode(search("@attr 1=4 water")))
    assert recognise(data, DEPTH, PLAIN)
    with pytest.raises(BerError):
        APDU.decode(data, 4)
    assert not recognise(data, 4, PLAIN)
