"""The tables that say what each library system's location and item fields mean."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib.resources import files
from typing import NamedTuple

from common.marc.stored import SUBFIELD, Flavour
from common.marc.text import clean_text
from common.model.tables import (
    Row,
    indicators_fit,
    one_of,
    parse_indicators,
    parse_tags,
    read_rows,
    require,
)

FIELDS_TABLE, STATUSES_TABLE = HOLDINGS_TABLES = "holdings.csv", "item-statuses.csv"

_PLACE_PARTS = ("institution", "location", "shelving", "call_number")
_PARTS = (
    *_PLACE_PARTS,
    *("libraries", "other_places", "prefix", "suffix", "copy", "note"),
    *("barcode", "volume", "status", "due", "restrictions", "temporary_location"),
)
_FIELD_COLUMNS = "system flavours tags indicators needs describes " + " ".join(_PARTS)
_STATUS_COLUMNS = "systems subfields values label available"
_SEPARATORS = r"[ _/.:-]"
_SAME_AS_SHELVING = "(shelving)"  # a value that stands for the field's own shelving location
_STANDARD_SYSTEM = "marc 21"
_WILDCARDS = {"*": ".*", "#": "[0-9]"}

Subfields = list[tuple[str, str]]  # each one's code, and its text, which is clean and not empty


class ItemStatus(NamedTuple):
    """One thing that a field says of an item's state."""

    text: str  # empty if it is not worth showing
    available: bool


class _Source(NamedTuple):
    """The subfields that one part of a holding is read from."""

    codes: str
    span: slice  # which of them: all, the first or the last


class _StatusRow(NamedTuple):
    systems: frozenset[str]  # empty for all
    codes: str  # empty for the subfields in a field's `status` column
    values: re.Pattern[str]
    label: str
    available: bool


@dataclass(frozen=True)
class FieldLayout:
    """One row of `holdings.csv`: how one system uses one field."""

    system: str
    flavours: tuple[str, ...]
    tags: frozenset[str]
    indicators: tuple[str, ...]
    # Alternatives. Each has groups of codes, of which the field must have one, or must have none.
    needs: tuple[tuple[tuple[frozenset[str], bool], ...], ...]
    is_item: bool  # the field stands for one item, even if it says nothing of it
    sources: Mapping[str, tuple[_Source, ...]]  # by column; the first that gives anything is used

    @property
    def has_place(self) -> bool:
        """If not, the field's item belongs to a location that another field gives."""
        return not self.sources.keys().isdisjoint(_PLACE_PARTS)

    @property
    def is_standard(self) -> bool:
        return self.system == _STANDARD_SYSTEM

    def fits(self, indicators: str, codes: frozenset[str]) -> bool:
        return indicators_fit(self.indicators, indicators) and any(
            all(codes.isdisjoint(group) != wanted for group, wanted in groups)
            for groups in self.needs
        )

    def read(self, subfields: Subfields) -> defaultdict[str, list[str]]:
        """The distinct texts that a field gives to each column."""
        parts: defaultdict[str, list[str]] = defaultdict(list)
        for part, sources in self.sources.items():
            for codes, span in sources:
                if texts := [text for code, text in subfields if code in codes][span]:
                    parts[part] = list(dict.fromkeys(texts))
                    break
        return parts


class HoldingsSemantics:
    """`holdings.csv` and `item-statuses.csv`, parsed. `tags` has those read in each flavour."""

    def __init__(self, layouts: Sequence[FieldLayout], statuses: Sequence[_StatusRow]) -> None:
        self._layouts, self._statuses = layouts, statuses
        self.tags = {
            flavour: {tag for row in layouts if flavour in row.flavours for tag in row.tags}
            for flavour in Flavour
        }
        # A file's fields come in few shapes, and its statuses in few values.
        self._layout = lru_cache(maxsize=4096)(self._find_layout)
        self._status = lru_cache(maxsize=4096)(self._find_status)
        self._status_codes = {
            layout.system: "".join(row.codes for row in statuses if _is_for(row, layout.system))
            for layout in layouts
        }

    def unknown_systems(self) -> list[str]:
        """The systems that have statuses but no fields, which may be misspelt."""
        named = {system for row in self._statuses for system in row.systems}
        return sorted(named - self._status_codes.keys())

    def layout_for(
        self, flavour: Flavour, tag: str, indicators: str, subfields: Subfields
    ) -> FieldLayout | None:
        """The first row that fits a field."""
        return self._layout(flavour, tag, indicators, frozenset(dict(subfields)))

    def statuses(self, layout: FieldLayout, subfields: Subfields, shelf: str) -> list[ItemStatus]:
        """What a field's subfields say of its item."""
        declared = "".join(source.codes for source in layout.sources.get("status", ()))
        codes = declared + self._status_codes[layout.system]
        statuses = [
            self._status(layout.system, code, text, code in declared, text == shelf)
            for code, text in subfields
            if code in codes
        ]
        return [status for status in statuses if status is not None]

    def reads_as_available(self, status: str) -> bool:
        """Whether an item with this text in MARC 21's 876 $j is available."""
        meaning = self._status(_STANDARD_SYSTEM, "j", status, True, False)
        return meaning is None or meaning.available

    def _find_layout(
        self, flavour: Flavour, tag: str, indicators: str, codes: frozenset[str]
    ) -> FieldLayout | None:
        for layout in self._layouts:
            if tag in layout.tags and flavour in layout.flavours and layout.fits(indicators, codes):
                return layout
        return None

    def _find_status(
        self, system: str, code: str, text: str, is_status: bool, is_shelf: bool
    ) -> ItemStatus | None:
        """What a subfield's text means. Only in a status subfield does an unknown one count."""
        if text == "0" and not is_status:  # a flag that is not set
            return None
        spellings = (text, _SAME_AS_SHELVING) if is_shelf else (text,)
        for row in self._statuses:
            applies = _is_for(row, system) and (code in row.codes if row.codes else is_status)
            if applies and any(map(row.values.fullmatch, spellings)):
                return ItemStatus(row.label or ("" if text == "0" else text), row.available)
        return ItemStatus(text, False) if is_status else None


def parse_holdings_table(texts: Mapping[str, str]) -> HoldingsSemantics:
    """Parse `HOLDINGS_TABLES`, given tables' texts by name. Raises `UserError` for a mistake."""
    layouts = read_rows(texts, FIELDS_TABLE, _FIELD_COLUMNS, _parse_layout)
    return HoldingsSemantics(
        layouts, read_rows(texts, STATUSES_TABLE, _STATUS_COLUMNS, _parse_status)
    )


@cache
def bundled_holdings_table() -> HoldingsSemantics:
    folder = files(__package__)
    return parse_holdings_table(
        {name: (folder / name).read_text("utf-8") for name in HOLDINGS_TABLES}
    )


def clean_subfields(text: str) -> Subfields:
    """The subfields of a data field's stored text that have something to show."""
    parts = text.split(SUBFIELD)[1:]
    return [(part[0], value) for part in parts if (value := clean_text(part[1:]))]


def _is_for(row: _StatusRow, system: str) -> bool:
    return not row.systems or system in row.systems


def _parse_layout(row: Row) -> FieldLayout:
    flavours = tuple(one_of(name, Flavour, "flavour") for name in row["flavours"].split())
    needs = tuple(
        tuple(
            (frozenset(_parse_codes(group.removeprefix("!"))), not group.startswith("!"))
            for group in alternative.split()
        )
        for alternative in row["needs"].split(" or ")
    )
    return FieldLayout(
        system=row["system"].casefold(),
        flavours=flavours or tuple(Flavour),
        tags=parse_tags(row["tags"]),
        indicators=parse_indicators(row["indicators"]),
        needs=needs,
        is_item=one_of(row["describes"], ("place", "item"), "kind of field") == "item",
        sources={
            part: tuple(map(_parse_source, row[part].split(" or "))) for part in _PARTS if row[part]
        },
    )


def _parse_source(text: str) -> _Source:
    codes, _, which = text.partition(":")
    spans = {"first": slice(1), "last": slice(-1, None)}
    span = spans[one_of(which, spans, "choice of subfield")] if which else slice(None)
    return _Source(_parse_codes(codes), span)


def _parse_codes(text: str) -> str:
    """Dollar signs may be written before the codes, so that a spreadsheet keeps digits as text."""
    codes = re.sub("[$ ]", "", text)
    require(codes.isascii() and codes.isalnum(), f"{text!r} is not subfield codes, such as abc")
    return codes


def _parse_status(row: Row) -> _StatusRow:
    values = _alternatives(row["values"])
    require(values, "the row has no value")
    return _StatusRow(
        frozenset(_alternatives(row["systems"].casefold())),
        row["subfields"] and _parse_codes(row["subfields"]),
        re.compile("|".join(map(_value_pattern, values)), re.IGNORECASE),
        row["label"],
        one_of(row["available"], ("yes", "no"), "value for available") == "yes",
    )


def _alternatives(cell: str) -> list[str]:
    return [text for part in cell.split("|") if (text := clean_text(part))]


def _value_pattern(value: str) -> str:
    """A space is any punctuation or none, but beside * it is the edge of a word."""

    def translate(token: re.Match[str]) -> str:
        if token["edge"]:
            return _SEPARATORS
        return (
            f"{_SEPARATORS}*" if token[0] == " " else _WILDCARDS.get(token[0], re.escape(token[0]))
        )

    return re.sub(r"(?P<edge>(?<=\*) | (?=\*))|.", translate, value) + r"\.?"
