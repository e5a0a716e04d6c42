"""Who holds a title: reading holdings from fields, and embedding attached ones in a record."""

import dataclasses
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from pymarc import Field, Indicators, Record, Subfield

from common.marc.stored import Flavour, to_pymarc
from common.model.retrieval import RecordType
from common.records.fields import (
    FieldTable,
    clean_text,
    control_data,
    first_text,
    is_alternate_script,
    joined_text,
    new_record,
    record_type_of,
    subfield_texts,
)
from common.records.tables import load_table

Unit = Literal["basic", "supplement", "index"]

_LOCATION_TABLES = {
    flavour: FieldTable(
        (row["fields"], row) for row in load_table("holdings") if flavour in row["flavours"].split()
    )
    for flavour in Flavour
}
# Attributes of `Holding` that come from a location field.
_LOCATION_PARTS = ("institution", "location", "shelving", "call_number", "copy", "note")
_CAPTION_TAGS = ("853", "854", "855")
_CODED_ISSUE_TAGS: dict[str, Unit] = {"863": "basic", "864": "supplement", "865": "index"}
_TEXTUAL_TAGS: dict[str, Unit] = {"866": "basic", "867": "supplement", "868": "index"}
_TEXTUAL_TAG_OF_UNIT = {unit: tag for tag, unit in _TEXTUAL_TAGS.items()}
_ITEM_TAGS = ("876", "877", "878")
_FIRST_TAG_AFTER_HOLDINGS = "880"
_UNAVAILABLE_STATUS = re.compile(
    r"checked.?out|charged|on.?loan|\bdue\b|lost|missing|withdrawn|discard|transit|on.?order"
    r"|bindery|repair|unavailable|not.available|in.?process|^holds?$",
    re.IGNORECASE,
)
_ENUMERATION_CODES, _CHRONOLOGY_CODES = "abcdef", "ijkl"
_MONTHS = "Jan. Feb. Mar. Apr. May June July Aug. Sept. Oct. Nov. Dec."
_SEASONS = "spring summer autumn winter"
_PERIOD_NAMES = dict([*enumerate(_MONTHS.split(), 1), *enumerate(_SEASONS.split(), 21)])


@dataclass(frozen=True)
class HoldingsStatement:
    """A run of volumes: "v.1(1990)-v.5(1994)"."""

    unit: Unit
    text: str
    note: str = ""

    def __str__(self) -> str:
        prefix = {"basic": "", "supplement": "Suppl.: ", "index": "Index: "}[self.unit]
        return prefix + self.text + (f" ({self.note})" if self.note else "")


@dataclass(frozen=True)
class HoldingItem:
    """One physical piece."""

    barcode: str = ""
    volume: str = ""
    available: bool = True  # unless the record says otherwise, as of when it was exported
    status: str = ""
    due: str = ""
    restrictions: str = ""
    temporary_location: str = ""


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
    # The rest come from a holdings record's leader, 001, 007 and 008.
    control_number: str = ""
    record_type: str = ""
    encoding_level: str = ""
    format: str = ""
    receipt_status: str = ""
    retention: str = ""
    completeness: str = ""
    date_of_report: str = ""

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


def holdings_of(record: Record, flavour: Flavour, attached: Sequence[bytes] = ()) -> list[Holding]:
    """A holding for each location of the attached stored records, then of the record itself."""
    if record_type_of(record.leader, flavour) == RecordType.AUTHORITY:
        return []
    return _read_attached(attached) + _read_fields(record, flavour, merge_locations=False)


def with_holdings(record: Record, flavour: Flavour, attached: Sequence[bytes]) -> Record:
    """A copy of the record, with the attached stored holdings records as fields of its own.

    This is level 0 of the Bath Profile's functional area B.
    """
    to_fields = _to_marc21_fields if flavour == Flavour.MARC21 else _to_unimarc_fields
    added = [
        field
        for holding in _read_attached(attached)
        for field in to_fields(holding)
        if field.subfields
    ]
    fields = record.fields
    earlier = [end for end, field in enumerate(fields, 1) if field.tag < _FIRST_TAG_AFTER_HOLDINGS]
    position = max(earlier, default=0)
    return new_record(record.leader, fields[:position] + added + fields[position:])


# Reading


def _read_attached(attached: Sequence[bytes]) -> list[Holding]:
    return [holding for stored in attached for holding in _read_holdings_record(to_pymarc(stored))]


def _read_holdings_record(record: Record) -> list[Holding]:
    """The locations of one MARC 21 holdings record, each with what the record says of them all."""
    fixed = control_data(record, "008")

    def code(text: str) -> str:
        return clean_text(text).strip("|")  # the fill character means "not coded"

    return [
        replace(
            holding,
            reproduction=" ".join(map(joined_text, record.get_fields("843"))),
            terms_of_use=" ".join(map(joined_text, record.get_fields("845"))),
            links=[url for field in record.get_fields("856") for url in subfield_texts(field, "u")],
            control_number=clean_text(control_data(record, "001")),
            record_type=code(record.leader.type_of_record),
            encoding_level=code(record.leader.encoding_level),
            format=code(control_data(record, "007")[:2]),
            receipt_status=code(fixed[6:7]),
            retention=code(fixed[12:13]),
            completeness=code(fixed[16:17]),
            date_of_report=code(fixed[26:32]),
        )
        for holding in _read_fields(record, Flavour.MARC21, merge_locations=True) or [Holding()]
    ]


def _read_fields(record: Record, flavour: Flavour, merge_locations: bool) -> list[Holding]:
    """Statements and items belong to the location field that they follow."""
    holdings: list[Holding] = []
    captions = {_caption_key(field): field for field in record.get_fields(*_CAPTION_TAGS)}
    for field in record.fields:
        if is_alternate_script(field):
            continue
        for holding in _read_location(field, flavour):
            if not (merge_locations and holdings and _merge_if_disjoint(holdings[-1], holding)):
                holdings.append(holding)
        if flavour != Flavour.MARC21 or not (detail := _read_detail(field, captions)):
            continue
        holdings = holdings or [Holding()]
        if isinstance(detail, HoldingItem):
            holdings[-1].items.append(detail)
        else:
            holdings[-1].statements.append(detail)
    return holdings


def _read_location(field: Field, flavour: Flavour) -> list[Holding]:
    """A holding for each institution that a location field names; none for any other field."""
    for row in _LOCATION_TABLES[flavour].rows_for(field):
        if all(first_text(field, codes) for codes in row["needs"].split()):
            break
    else:
        return []
    items = _read_location_items(field, row)
    holdings = [
        Holding(
            institution=institution,
            location=_distinct_text(field, row["location"]),
            shelving=_distinct_text(field, row["shelving"]),
            call_number=_distinct_text(field, row["call_number"]),
            copy=_distinct_text(field, row["copy"]),
            note=_distinct_text(field, row["note"]),
            items=items.copy(),
        )
        for institution in dict.fromkeys(subfield_texts(field, row["institution"])) or [""]
    ]
    return [holding for holding in holdings if holding != Holding()]


def _read_location_items(field: Field, row: dict[str, str]) -> list[HoldingItem]:
    """An item for each barcode, or one without if the field says anything else of an item."""
    status = _distinct_text(field, row["status"])
    withheld = any(text != "0" for text in subfield_texts(field, row["withheld"]))
    item = HoldingItem(
        volume=_distinct_text(field, row["volume"]),
        available=not (withheld or _UNAVAILABLE_STATUS.search(status)),
        status=status,
        due=_distinct_text(field, row["due"]),
    )
    items = [replace(item, barcode=barcode) for barcode in subfield_texts(field, row["barcode"])]
    return items or ([item] if item != HoldingItem() else [])


def _distinct_text(field: Field, codes: str) -> str:
    return " ".join(dict.fromkeys(subfield_texts(field, codes)))


def _merge_if_disjoint(holding: Holding, other: Holding) -> bool:
    """Some systems spread one location over several 852s. Returns whether `other` was merged."""
    if any(getattr(holding, name) and getattr(other, name) for name in _LOCATION_PARTS):
        return False
    for name in _LOCATION_PARTS:
        setattr(holding, name, getattr(holding, name) or getattr(other, name))
    holding.items += other.items
    return True


def _read_detail(
    field: Field, captions: dict[tuple[str, str], Field]
) -> HoldingsStatement | HoldingItem | None:
    """The statement in an 863 to 868, or the item in an 876 to 878."""
    if field.tag in _ITEM_TAGS:
        status = joined_text(field, "j")
        return HoldingItem(
            barcode=first_text(field, "p") or first_text(field, "a"),
            volume=joined_text(field, "3"),
            available=not _UNAVAILABLE_STATUS.search(status),
            status=status,
            restrictions=joined_text(field, "h"),
            temporary_location=joined_text(field, "l"),
        )
    if unit := _CODED_ISSUE_TAGS.get(field.tag):
        text = _describe_issues(field, captions.get(_caption_key(field)))
    elif unit := _TEXTUAL_TAGS.get(field.tag):
        text = joined_text(field, "a")
    else:
        return None
    note = joined_text(field, "z")
    if text:
        return HoldingsStatement(unit, text, note)
    return HoldingsStatement(unit, note) if note else None


# Coded enumeration and chronology (863 to 865), put into words by its captions (853 to 855)


def _caption_key(field: Field) -> tuple[str, str]:
    """What issues share with their captions: the tag's last digit, and the link number in $8."""
    return field.tag[2], re.split(r"[.\\]", first_text(field, "8"))[0]


def _describe_issues(issues: Field, captions: Field | None) -> str:
    """For example "v.1:no.1(1990:Jan.)-v.5:no.12(1994:Dec.)", or "v.6(1995)-" if still open."""
    codes = _ENUMERATION_CODES + _CHRONOLOGY_CODES
    ranges = {code: first_text(issues, code).partition("-") for code in codes}
    start = _describe_issue({code: first for code, (first, _, _) in ranges.items()}, captions)
    if not any(dash for _, dash, _ in ranges.values()):
        return start
    if not any(last for _, _, last in ranges.values()):
        return f"{start}-"
    end = {code: last if dash else first for code, (first, dash, last) in ranges.items()}
    return f"{start}-{_describe_issue(end, captions)}"


def _describe_issue(values: dict[str, str], captions: Field | None) -> str:
    def levels(codes: str) -> str:
        return ":".join(
            _describe_level(values[code], first_text(captions, code) if captions else "")
            for code in codes
            if values[code]
        )

    enumeration, chronology = levels(_ENUMERATION_CODES), levels(_CHRONOLOGY_CODES)
    if enumeration and chronology:
        return f"{enumeration}({chronology})"
    return enumeration or chronology


def _describe_level(value: str, caption: str) -> str:
    if caption.lower() in ("(month)", "(season)"):
        return "/".join(map(_period_name, value.split("/")))
    if not caption or caption.startswith("("):  # a caption in parentheses is not for display
        return value
    return caption + value if caption.endswith(".") else f"{caption} {value}"


def _period_name(code: str) -> str:
    return _PERIOD_NAMES.get(int(code), code) if code.isdecimal() and len(code) < 3 else code


# Embedding


def _to_marc21_fields(holding: Holding) -> Iterator[Field]:
    """Coded issues are put into words, since each record numbers its links to captions from 1."""
    yield _data_field(
        "852",
        ("a", holding.institution),
        ("b", holding.location),
        ("c", holding.shelving),
        ("h", holding.call_number),
        ("t", holding.copy),
        *(("u", link) for link in holding.links),
        ("z", holding.note),
    )
    for statement in holding.statements:
        tag = _TEXTUAL_TAG_OF_UNIT[statement.unit]
        yield _data_field(tag, ("a", statement.text), ("z", statement.note), second_indicator="0")
    for item in holding.items:
        yield _data_field(
            "876",
            ("3", item.volume),
            ("h", item.restrictions),
            ("j", item.status),
            ("l", item.temporary_location),
            ("p", item.barcode),
        )


def _to_unimarc_fields(holding: Holding) -> Iterator[Field]:
    for barcode in [item.barcode for item in holding.items] or [""]:
        yield _data_field(
            "852",
            ("a", holding.institution),
            ("b", holding.location),
            ("b", holding.shelving),
            ("j", holding.call_number),
            ("m", barcode),
            ("t", holding.copy),
            ("y", holding.extent),
            ("y", holding.note),
        )


def _data_field(tag: str, *subfields: tuple[str, str], second_indicator: str = " ") -> Field:
    """A field of those subfields that are not empty."""
    filled = [Subfield(code, value) for code, value in subfields if value]
    return Field(tag, Indicators(" ", second_indicator), filled)
