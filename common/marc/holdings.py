"""Reading who holds a title, and which items, from a record's fields.

Displays and indexes both use this, so they agree. It reads the stored form, because a load passes
every record through it.
"""

import dataclasses
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeVar

from common.marc.holdings_table import (
    FieldLayout,
    HoldingsSemantics,
    ItemStatus,
    Subfields,
    clean_subfields,
)
from common.marc.stored import Flavour, StoredField

T = TypeVar("T")
Unit = Literal["basic", "supplement", "index"]

# MARC 21's captions, coded issues and textual statements.
_EXTENT_TAGS = frozenset(map(str, (*range(853, 856), *range(863, 869))))
# Attributes of `Holding` that come from a location field.
_LOCATION_PARTS = ("institution", "location", "shelving", "call_number", "copy", "note")
_NOT_A_DATE = re.compile(r"[0\W]*")  # systems write no due date as 0000-00-00, or as "  -  -"
_ON_LOAN = ItemStatus("Checked out", False)


@dataclass(frozen=True)
class HoldingsStatement:
    """A run of volumes: "v.1(1990)-v.5(1994)"."""

    unit: Unit
    text: str
    note: str = ""

    def __str__(self) -> str:
        prefix = {"basic": "", "supplement": "Suppl.: ", "index": "Index: "}[self.unit]
        return prefix + self.text + (f" ({self.note})" if self.note else "")


class HoldingItem(NamedTuple):
    """One physical piece."""

    barcode: str = ""
    volume: str = ""
    statuses: tuple[str, ...] = ()  # in words; an item that is not available has at least one
    available: bool = True  # as of when the record was exported
    due: str = ""
    restrictions: str = ""
    temporary_location: str = ""

    @property
    def status(self) -> str:
        return ", ".join(self.statuses)

    @property
    def unavailable_note(self) -> str:
        """For a format that has no place for a status. It is empty if the item is available."""
        words = dict.fromkeys(["Not available", *self.statuses, self.due and f"due {self.due}"])
        return "" if self.available else ", ".join(filter(None, words))


@dataclass
class Holding:
    """What one location holds, whichever fields said so. Text that no field gives is empty."""

    institution: str = ""
    location: str = ""
    shelving: str = ""
    call_number: str = ""
    copy: str = ""
    note: str = ""  # public; notes for staff are never read
    reproduction: str = ""
    terms_of_use: str = ""
    statements: list[HoldingsStatement] = dataclasses.field(default_factory=list)
    items: list[HoldingItem] = dataclasses.field(default_factory=list)
    links: list[str] = dataclasses.field(default_factory=list)
    # These come from a holdings record's leader, 001, 007 and 008.
    control_number: str = ""
    record_type: str = ""
    encoding_level: str = ""
    format: str = ""
    receipt_status: str = ""
    retention: str = ""
    completeness: str = ""
    date_of_report: str = ""
    # These are for searching.
    libraries: list[str] = dataclasses.field(default_factory=list, compare=False)
    place_names: list[str] = dataclasses.field(default_factory=list, compare=False)
    bare_call_number: str = dataclasses.field(default="", compare=False)  # no prefix or suffix
    # Its 853 to 868, from which a display makes `statements`.
    extent_fields: list[StoredField] = dataclasses.field(default_factory=list, compare=False)

    @property
    def places(self) -> list[str]:
        """The distinct parts of the location, from the institution down to the shelf."""
        return list(dict.fromkeys(filter(None, (self.institution, self.location, self.shelving))))

    @property
    def extent(self) -> str:
        """All the statements, on one line."""
        return "; ".join(map(str, self.statements))

    def __str__(self) -> str:
        volumes = ", ".join([item.volume for item in self.items if item.volume])
        copy = self.copy and f"c.{self.copy.removeprefix('c.')}"
        parts = (", ".join(self.places), self.call_number, copy, self.extent or volumes, self.note)
        return " | ".join(filter(None, parts))


class _Detail(NamedTuple):
    """A field that describes what is at a location, and does not name the location."""

    content: StoredField | list[HoldingItem]
    subfields: Subfields
    follows: Holding | None


def read_holdings(
    fields: Iterable[StoredField],
    flavour: Flavour,
    table: HoldingsSemantics,
    merge_locations: bool = False,
) -> list[Holding]:
    """A holding for each location in one record's fields, without its `statements`.

    With `merge_locations`, a location field that only adds to the one before is joined to it.
    """
    holdings: list[Holding] = []
    details: list[_Detail] = []
    by_link: dict[str, list[Holding]] = {}
    for tag, text in fields:
        is_extent = tag in _EXTENT_TAGS and flavour == Flavour.MARC21
        if not (is_extent or tag in table.tags[flavour]):
            continue
        subfields, follows = clean_subfields(text), holdings[-1] if holdings else None
        layout = table.layout_for(flavour, tag, text[:2], subfields)
        if layout is None:
            details += [_Detail((tag, text), subfields, follows)] if is_extent else []
            continue
        parts = layout.read(subfields)
        items = _read_items(parts, subfields, layout, table)
        if not layout.has_place:
            details.append(_Detail(items, subfields, follows))
            continue
        _add_locations(holdings, _read_locations(parts, items), merge_locations)
        for link in _values(subfields, "8") if tag == "852" and holdings else ():
            by_link.setdefault(link, []).append(holdings[-1])
    if details:
        _attach(details, holdings, by_link)
    return holdings


def _read_locations(parts: Mapping[str, list[str]], items: list[HoldingItem]) -> list[Holding]:
    """A holding for each institution that a field names, or none if it says nothing."""
    if not (items or any(parts[name] for name in (*_LOCATION_PARTS, "prefix", "suffix"))):
        return []
    return [
        Holding(
            institution=institution,
            location=" ".join(parts["location"]),
            shelving=" ".join(parts["shelving"]),
            call_number=" ".join(parts["prefix"] + parts["call_number"] + parts["suffix"]),
            copy=" ".join(parts["copy"]),
            note=" ".join(parts["note"]),
            items=items.copy(),
            libraries=parts["libraries"],
            place_names=parts["location"] + parts["shelving"] + parts["other_places"],
            bare_call_number=" ".join(parts["call_number"]),
        )
        for institution in parts["institution"] or [""]
    ]


def _read_items(
    parts: Mapping[str, list[str]],
    subfields: Subfields,
    layout: FieldLayout,
    table: HoldingsSemantics,
) -> list[HoldingItem]:
    """An item for each barcode, or one without if the field is or says anything of an item."""
    statuses = table.statuses(layout, subfields, " ".join(parts["shelving"]))
    due = " ".join([text for text in parts["due"] if not _NOT_A_DATE.fullmatch(text)])
    against = [status for status in statuses if not status.available] or [_ON_LOAN] * bool(due)
    item = HoldingItem(
        "",
        " ".join(parts["volume"]),
        tuple(dict.fromkeys([status.text for status in against or statuses if status.text])),
        not against,
        due,
        " ".join(parts["restrictions"]),
        " ".join(parts["temporary_location"]),
    )
    items = [HoldingItem(barcode, *item[1:]) for barcode in parts["barcode"]]
    return items or ([item] if layout.is_item or item != HoldingItem() else [])


def _add_locations(holdings: list[Holding], added: list[Holding], merge: bool) -> None:
    for holding in added:
        if not (merge and holdings and _merge_if_disjoint(holdings[-1], holding)):
            holdings.append(holding)


def _merge_if_disjoint(holding: Holding, other: Holding) -> bool:
    """Some systems spread one location over several 852s. Returns whether `other` was merged."""
    if any(getattr(holding, name) and getattr(other, name) for name in _LOCATION_PARTS):
        return False
    for name in (*_LOCATION_PARTS, "bare_call_number", "items", "libraries", "place_names"):
        setattr(holding, name, getattr(holding, name) + getattr(other, name))
    return True


def _attach(
    details: list[_Detail], holdings: list[Holding], by_link: dict[str, list[Holding]]
) -> None:
    """Give each detail to its holding. An item whose barcode is already there adds to that one."""
    unplaced = Holding()
    by_barcode = _items_by_barcode(holdings)
    # A location such as LOST has given an item with only a status, which is true of all that join.
    out_of_use = [holding for holding in holdings if any(map(_is_only_a_status, holding.items[:1]))]
    for detail in details:
        owner = location_of(detail.subfields, by_link, detail.follows) or unplaced
        if isinstance(detail.content, tuple):
            owner.extent_fields.append(detail.content)
            continue
        for item in detail.content:
            if item.barcode in by_barcode:
                items, position = by_barcode[item.barcode]
                items[position] = _merge_items(items[position], item)
            else:
                owner.items.append(item)
    if unplaced.items or unplaced.extent_fields:
        holdings.insert(0, unplaced)
    for holding in out_of_use:
        if len(holding.items) > 1:
            holding.items = [_merge_items(item, holding.items[0]) for item in holding.items[1:]]


def location_of(
    subfields: Subfields, by_link: Mapping[str, list[T]], follows: T | None
) -> T | None:
    """The only 852 whose $8 the field repeats in $8 or $0, or else the location that it follows.

    `by_link` has the record's 852s by their $8. Alma's long numbers come before MARC's short
    sequence numbers, since a field can have both.
    """
    for link in sorted(_values(subfields, "08"), key=len, reverse=True):
        if len(named := by_link.get(link, [])) == 1:
            return named[0]
    # Its $0 names a holding that was left out of the export, so it is not at the one before.
    numbers = [text for text in _values(subfields, "0") if text.isdigit()]
    return None if numbers and by_link and by_link.keys().isdisjoint(numbers) else follows


def _items_by_barcode(holdings: list[Holding]) -> dict[str, tuple[list[HoldingItem], int]]:
    """The list that each barcode's item is in, and its position there."""
    return {
        item.barcode: (holding.items, position)
        for holding in holdings
        for position, item in enumerate(holding.items)
        if item.barcode
    }


def _is_only_a_status(item: HoldingItem) -> bool:
    return not (item.available or item.barcode or item.volume)


def _merge_items(item: HoldingItem, other: HoldingItem) -> HoldingItem:
    against = [one for one in (item, other) if not one.available]
    return HoldingItem(
        item.barcode,
        item.volume or other.volume,
        tuple(dict.fromkeys(text for one in against or (item, other) for text in one.statuses)),
        not against,
        item.due or other.due,
        item.restrictions or other.restrictions,
        item.temporary_location or other.temporary_location,
    )


def _values(subfields: Subfields, codes: str) -> list[str]:
    return [text for code, text in subfields if code in codes]
