"""Searches for one term, known again from their bytes.

A client's searches mostly differ in nothing but the term's text. With that blanked out they are
the same bytes, which need decoding only once.
"""

from functools import lru_cache

from common.asn1.ber import BerError
from common.asn1.codec import Fields
from common.model.query import Attribute
from common.protocols.z3950.charsets import Negotiated
from common.protocols.z3950.rpn import ONE_TERM, numeric_attributes
from common.protocols.z3950.target.search import read_preface
from common.protocols.z3950.vocabulary import APDU

LONGEST = 512
_TERM_TAG = b"\x9f\x2d"
_BLANK = b"?"  # no piece of a string begins with this, so a run of them is never a header


def recognise(data: bytes, depth: int, negotiated: Negotiated) -> Fields | None:
    """The fields of a SearchRequest, if these bytes are just one, and it ends with its one term."""
    head, _, rest = data.rpartition(_TERM_TAG)
    if not (head and rest and 0 < (size := rest[0]) < min(128, len(rest))):
        return None
    ending = rest[size + 1 :]  # of the elements whose lengths are indefinite
    if any(ending) or not (mould := _mould(head, size, ending, depth, negotiated)):
        return None
    fields, attributes = mould
    return {**fields, "query": (ONE_TERM, (attributes, rest[1 : size + 1]))}


@lru_cache(maxsize=2_048)
def _mould(
    head: bytes, size: int, ending: bytes, depth: int, negotiated: Negotiated
) -> tuple[Fields, tuple[Attribute, ...]] | None:
    blank = _BLANK * size
    try:
        kind, fields = APDU.decode(head + _TERM_TAG + bytes([size]) + blank + ending, depth)
    except BerError:
        return None
    if kind != "searchRequest" or "additionalSearchInfo" in fields or "otherInfo" in fields:
        return None
    match fields["query"]:
        case "type1", {"rpn": ("op", ("attrTerm", operand)), "attributeSet": attribute_set}:
            attributes = numeric_attributes(operand["attributes"], attribute_set)
            if attributes is not None and operand["term"] == ("general", blank):
                preface = read_preface(fields, negotiated)
                return {"referenceId": fields.get("referenceId"), "preface": preface}, attributes
    return None
