"""The OPAC record, in BER and in YAZ's XML, which uses the same names in the same order."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from common.asn1.codec import Codec, Fields, octet_aligned
from common.asn1.record_syntaxes import OPACRecord
from common.marc.charsets.codecs import encode_text
from common.marc.holdings import Holding, HoldingItem
from common.marc.markup import element, node, parent

OPAC_CODEC = Codec(OPACRecord)
# The XML names of a list and of its members, by the list's ASN.1 name.
_LIST_ELEMENTS = {
    "volumes": ("volumes", "volume"),
    "circulationData": ("circulations", "circulation"),
}


def to_opac(syntax: str, marc: bytes, holdings: list[Holding], charset: str) -> bytes:
    """A BER-encoded OPAC record: an ISO 2709 record of this syntax, and its holdings."""
    encode = partial(encode_text, charset=charset)
    record: Fields = {"bibliographicRecord": octet_aligned(syntax, marc)}
    if holdings:
        record["holdingsData"] = [
            ("holdingsAndCirc", map_strings(_holdings_and_circ_data(holding), encode))
            for holding in holdings
        ]
    return OPAC_CODEC.encode(record)


def to_opacxml(marcxml: bytes, holdings: list[Holding]) -> bytes:
    """An `opacRecord` element: a MARCXML record, and its holdings."""
    return opacxml_of(marcxml, map(_holdings_and_circ_data, holdings))


def opacxml_of(marcxml: bytes, holdings: Iterable[Fields]) -> bytes:
    """`to_opacxml` for `HoldingsAndCircData` values whose strings have been decoded."""
    bibliographic = parent("bibliographicRecord", marcxml.decode())
    elements = [_to_xml("holding", holding) for holding in holdings]
    return node("opacRecord", bibliographic, node("holdings", *elements)).encode()


def map_strings(value: Any, convert: Callable[[Any], object]) -> Any:
    """A copy of an ASN.1 value, with `convert` applied to each of its strings."""
    if isinstance(value, dict):
        return {name: map_strings(member, convert) for name, member in value.items()}
    if isinstance(value, list):
        return [map_strings(member, convert) for member in value]
    return convert(value) if isinstance(value, str | bytes) else value


def _to_xml(name: str, value: Any) -> str:
    if isinstance(value, dict):
        return node(name, *(_to_xml(*member) for member in value.items()))
    if isinstance(value, list):
        outer, inner = _LIST_ELEMENTS[name]
        return node(outer, *(_to_xml(inner, member) for member in value))
    return node(name, value=str(int(value))) if isinstance(value, bool) else element(name, value)


def _holdings_and_circ_data(holding: Holding) -> Fields:
    return _without_empty(
        typeOfRecord=holding.record_type,
        encodingLevel=holding.encoding_level,
        format=holding.format,
        receiptAcqStatus=holding.receipt_status,
        generalRetention=holding.retention,
        completeness=holding.completeness,
        dateOfReport=holding.date_of_report,
        nucCode=holding.institution,
        localLocation=holding.location,
        shelvingLocation=holding.shelving,
        callNumber=holding.call_number,
        copyNumber=holding.copy,
        publicNote=" ".join(filter(None, (holding.note, *holding.links))),
        reproductionNote=holding.reproduction,
        termsUseRepro=holding.terms_of_use,
        enumAndChron=holding.extent,
        volumes=[{"enumAndChron": str(statement)} for statement in holding.statements],
        circulationData=[_circ_record(item) for item in holding.items],
    )


def _circ_record(item: HoldingItem) -> Fields:
    return _without_empty(
        availableNow=item.available,
        availabilityDate=item.due,
        restrictions=item.restrictions or ("" if item.available else item.status),
        itemId=item.barcode,
        renewable=False,  # required, though no MARC record says
        onHold=False,
        enumAndChron=item.volume,
        temporaryLocation=item.temporary_location,
    )


def _without_empty(**members: object) -> Fields:
    return {name: value for name, value in members.items() if value not in ("", [])}
