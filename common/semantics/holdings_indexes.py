"""What a record's holdings give to the indexes, read by the same table as its displays."""

from collections.abc import Collection, Sequence

from common.marc.holdings import Holding, read_holdings
from common.marc.holdings_table import HoldingsSemantics
from common.marc.stored import SUBFIELD, Flavour, StoredField
from common.semantics.rules import FieldSelection, IndexRule

# The indexes that each part of a holding feeds. A part is analysed as a field with this as its tag.
HOLDINGS_INDEXES = {
    "barcode": ("barcode",),
    "call number": ("call-number", "local-classification"),
    "institution": ("institution",),
    "place": ("item-location",),
    "status": ("item-status",),
}
_LINKAGE = f"{SUBFIELD}6"


def holdings_rules(defined: Collection[str]) -> list[IndexRule]:
    """The rules for `holdings_fields`. An operator's table need not define all their indexes."""
    return [
        IndexRule(indexes, frozenset([part]), (), FieldSelection())
        for part, names in HOLDINGS_INDEXES.items()
        if (indexes := tuple(name for name in names if name in defined))
    ]


def holdings_fields(
    fields: Sequence[StoredField], flavour: Flavour, table: HoldingsSemantics
) -> list[StoredField]:
    """The distinct parts of the holdings in one record's fields, each as a field."""
    tags = table.tags[flavour]
    read = [field for field in fields if field[0] in tags]
    if not read:
        return []
    for tag, text in fields:
        if tag == "880" and (linked := text.partition(_LINKAGE)[2].lstrip()[:3]) in tags:
            read.append((linked, text))
    parts = [part for holding in read_holdings(read, flavour, table) for part in _parts(holding)]
    return [part for part in dict.fromkeys(parts) if part[1]]


def _parts(holding: Holding) -> list[StoredField]:
    parts = [("call number", holding.call_number), ("call number", holding.bare_call_number)]
    parts += [("institution", name) for name in (holding.institution, *holding.libraries)]
    parts += [("place", place) for place in (holding.institution, *holding.place_names)]
    for item in holding.items:
        parts += [("barcode", item.barcode), ("place", item.temporary_location)]
        availability = "available" if item.available else "not available"
        parts += [("status", status) for status in (availability, *item.statuses)]
    return parts
