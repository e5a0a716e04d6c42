"""The OPAC record, in BER and in YAZ's XML, which uses the same names in the same order."""

from collections.abc import Callable, Iterable
from typing import Any

from common.asn1.codec import Codec, Fields, octet_aligned
from common.asn1.record_syntaxes import OPACRecord
from common.marc.charsets.codecs import encode_text
from common.marc.markup import element, node, parent
from common.records.holdings import Holding, HoldingItem

OPAC_CODEC = Codec(OPACRecord)
_LISTS = {"volumes": ("volumes", "volume"), "circulationData": ("circulations", "circulation")}


def to_opac(syntax: str, marc: bytes, holdings: list[Holding], charset: str) -> bytes:
    record: Fields = {"bibliographicRecord": octet_aligned(syntax, marc)}
    if holdings:
        record["holdingsData"] = [
            ("holdingsAndCirc", map_strings(_holding(at), lambda it: encode_text(it, charset)))
            for at in holdings
        ]
    return OPAC_CODEC.encode(record)


def to_opacxml(marcxml: bytes, holdings: list[Holding]) -> bytes:
    return opacxml_of(marcxml, map(_holding, holdings))


def opacxml_of(marcxml: bytes, holdings: Iterable[Fields]) -> bytes:
    """From holdings as an OPAC record has them, with their strings decoded."""
    held = node("holdings", *(_xml("holding", each) for each in holdings))
    return node("opacRecord", parent("bibliographicRecord", marcxml.decode()), held).encode()


def map_strings(value: Any, change: Callable[[Any], object]) -> Any:
    """An OPAC record's holding, with each of its strings changed."""
    if isinstance(value, dict):
        return {name: map_strings(each, change) for name, each in value.items()}
    if isinstance(value, list):
        return [map_strings(each, change) for each in value]
    return change(value) if isinstance(value, str | bytes) else value


def _xml(name: str, value: Any) -> str:
    if isinstance(value, dict):
        return node(name, *(_xml(*member) for member in value.items()))
    if isinstance(value, list):
        outer, inner = _LISTS[name]
        return node(outer, *(_xml(inner, each) for each in value))
    return node(name, value=str(int(value))) if isinstance(value, bool) else element(name, value)


def _holding(holding: Holding) -> Fields:
    return _given(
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
        circulationData=[_circulation(item) for item in holding.items],
    )


def _circulation(item: HoldingItem) -> Fields:
    return _given(
        availableNow=item.available,
        availabilityDate=item.due,
        restrictions=item.restrictions or ("" if item.available else item.status),
        itemId=item.barcode,
        renewable=False,  # required, though no MARC record says
        onHold=False,
        enumAndChron=item.volume,
        temporaryLocation=item.temporary_location,
    )


def _given(**members: object) -> Fields:
    return {name: value for name, value in members.items() if value not in ("", [])}
