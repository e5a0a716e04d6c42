"""Who holds a title: reading holdings from fields, and embedding attached ones in a record."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from common.marc.stored import SUBFIELD, Flavour, StoredField, assemble, fields_of, leader_of
from common.model.retrieval import RecordType
from common.records.fields import FieldTable, ReadField, ReadRecord, clean_text, record_type_of
from common.records.tables import load_table

Unit = Literal["basic", "supplement", "index"]


@dataclass(frozen=True)
class HoldingsStatement:
    """A run of volumes: "v.1(1990)-v.5(1994)"."""

    unit: Unit
    text: str
    note: str = ""

    def __str__(self) -> str:
        lead = {"basic": "", "supplement": "Suppl.: ", "index": "Index: "}[self.unit]
        return lead + self.text + (f" ({self.note})" if self.note else "")


@dataclass(frozen=True)
class HoldingItem:
    barcode: str = ""
    volume: str = ""
    available: bool = True  # unless the record says otherwise, as of when it was exported
    status: str = ""
    due: str = ""
    restrictions: str = ""
    temporary_location: str = ""


@dataclass
class Holding:
    institution: str = ""
    location: str = ""
    shelving: str = ""
    call_number: str = ""
    copy: str = ""
    note: str = ""  # public; notes for staff are never read
    reproduction: str = ""
    terms_of_use: str = ""
    statements: list[HoldingsStatement] = field(default_factory=list)
    items: list[HoldingItem] = field(default_factory=list)
    links: list[str] = field(default_factory=list)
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
        """From the institution down to the shelf."""
        return list(dict.fromkeys(filter(None, (self.institution, self.location, self.shelving))))

    @property
    def extent(self) -> str:
        return "; ".join(map(str, self.statements))

    def __str__(self) -> str:
        volumes = ", ".join([item.volume for item in self.items if item.volume])
        copy = self.copy and f"c.{self.copy.removeprefix('c.')}"
        parts = (", ".join(self.places), self.call_number, copy, self.extent or volumes, self.note)
        return " | ".join(filter(None, parts))


_ENUMERATION, _CHRONOLOGY = "abcdef", "ijkl"
_NAMES = "Jan. Feb. Mar. Apr. May June July Aug. Sept. Oct. Nov. Dec. spring summer autumn winter"
_PERIODS = dict(zip([*range(1, 13), *range(21, 25)], _NAMES.split(), strict=True))


def describe_issues(issues: ReadField, captions: ReadField | None) -> str:
    """For example "v.1:no.1(1990:Jan.)-v.5:no.12(1994:Dec.)", or "v.6(1995)-" if still open."""
    ranges = {code: issues.first(code).partition("-") for code in _ENUMERATION + _CHRONOLOGY}
    start = _issue({code: first for code, (first, _, _) in ranges.items()}, captions)
    if not any(dash for _, dash, _ in ranges.values()):
        return start
    if not any(last for _, _, last in ranges.values()):
        return f"{start}-"
    end = {code: last if dash else first for code, (first, dash, last) in ranges.items()}
    return f"{start}-{_issue(end, captions)}"


def _issue(values: dict[str, str], captions: ReadField | None) -> str:
    enumeration, chronology = (
        ":".join(
            _level(values[code], captions.first(code) if captions else "")
            for code in codes
            if values[code]
        )
        for codes in (_ENUMERATION, _CHRONOLOGY)
    )
    return (
        f"{enumeration}({chronology})" if enumeration and chronology else enumeration + chronology
    )


def _level(value: str, caption: str) -> str:
    if caption.lower() in ("(month)", "(season)"):
        return "/".join(map(_period, value.split("/")))
    if not caption or caption.startswith("("):  # a caption in parentheses is not for display
        return value
    return caption + value if caption.endswith(".") else f"{caption} {value}"


def _period(code: str) -> str:
    return _PERIODS.get(int(code), code) if code.isdecimal() and len(code) < 3 else code


_TABLES = {
    flavour: FieldTable(
        (row["fields"], row) for row in load_table("holdings") if flavour in row["flavours"].split()
    )
    for flavour in Flavour
}
_PARTS = ("institution", "location", "shelving", "call_number", "copy", "note")
_UNITS: tuple[Unit, ...] = ("basic", "supplement", "index")
_CODED = dict(zip(("863", "864", "865"), _UNITS, strict=True))
_TEXTUAL = dict(zip(("866", "867", "868"), _UNITS, strict=True))
_ITEM_TAGS = ("876", "877", "878")
_NOT_ON_THE_SHELF = re.compile(
    r"checked.?out|charged|on.?loan|\bdue\b|lost|missing|withdrawn|discard|transit|on.?order"
    r"|bindery|repair|unavailable|not.available|in.?process|^holds?$",
    re.IGNORECASE,
)


def holdings_of(stored: bytes, flavour: Flavour, holdings: Sequence[bytes] = ()) -> list[Holding]:
    """One for each location of the attached records, then one for each embedded field."""
    if record_type_of(stored, flavour) == RecordType.AUTHORITY:
        return []
    found = [holding for attached in holdings for holding in attached_holdings(attached)]
    return found + _read(ReadRecord(stored), flavour, attached=False)


def attached_holdings(stored: bytes) -> list[Holding]:
    """What one MARC 21 holdings record says."""
    record = ReadRecord(stored)
    fixed = record.raw("008")

    def coded(text: str) -> str:
        return clean_text(text).strip("|")

    return [
        replace(
            holding,
            reproduction=" ".join(field.text("") for field in record.tagged("843")),
            terms_of_use=" ".join(field.text("") for field in record.tagged("845")),
            links=[link for field in record.tagged("856") for link in field.values("u")],
            control_number=clean_text(record.raw("001")),
            record_type=coded(record.leader[6]),
            encoding_level=coded(record.leader[17]),
            format=coded(record.raw("007")[:2]),
            receipt_status=coded(fixed[6:7]),
            retention=coded(fixed[12:13]),
            completeness=coded(fixed[16:17]),
            date_of_report=coded(fixed[26:32]),
        )
        for holding in _read(record, Flavour.MARC21, attached=True) or [Holding()]
    ]


def _read(record: ReadRecord, flavour: Flavour, attached: bool) -> list[Holding]:
    """Statements and items belong to the location field that they follow."""
    found: list[Holding] = []
    captions = {(at.tag[2], _link(at)): at for at in record.tagged("853", "854", "855")}
    for field in record.fields:
        if field.parallel:
            continue
        for holding in _located(field, flavour):
            if not (attached and found and _completed(found[-1], holding)):
                found.append(holding)
        if flavour != Flavour.MARC21 or not (detail := _detail(field, captions)):
            continue
        found = found or [Holding()]
        if isinstance(detail, HoldingItem):
            found[-1].items.append(detail)
        else:
            found[-1].statements.append(detail)
    return found


def _located(field: ReadField, flavour: Flavour) -> list[Holding]:
    fitting = _TABLES[flavour].rows_for(field.tag, field.indicators)
    row = next((row for row in fitting if all(map(field.first, row["needs"].split()))), None)
    if row is None:
        return []

    def part(name: str) -> str:
        return " ".join(dict.fromkeys(field.values(row[name])))

    status = part("status")
    withheld = any(value != "0" for value in field.values(row["withheld"]))
    item = HoldingItem(
        volume=part("volume"),
        available=not (withheld or _NOT_ON_THE_SHELF.search(status)),
        status=status,
        due=part("due"),
    )
    items = [replace(item, barcode=barcode) for barcode in field.values(row["barcode"])]
    items = items or ([item] if item != HoldingItem() else [])
    holdings = [
        Holding(
            institution=institution,
            location=part("location"),
            shelving=part("shelving"),
            call_number=part("call_number"),
            copy=part("copy"),
            note=part("note"),
            items=items.copy(),
        )
        for institution in dict.fromkeys(field.values(row["institution"])) or [""]
    ]
    return [holding for holding in holdings if holding != Holding()]


def _completed(holding: Holding, more: Holding) -> bool:
    """Some systems spread one location over several 852s. Join them if they do not overlap."""
    if any(getattr(holding, name) and getattr(more, name) for name in _PARTS):
        return False
    for name in _PARTS:
        setattr(holding, name, getattr(holding, name) or getattr(more, name))
    holding.items += more.items
    return True


def _detail(
    field: ReadField, captions: dict[tuple[str, str], ReadField]
) -> HoldingsStatement | HoldingItem | None:
    if field.tag in _ITEM_TAGS:
        return HoldingItem(
            barcode=field.first("p") or field.first("a"),
            volume=field.text("3"),
            available=not _NOT_ON_THE_SHELF.search(field.text("j")),
            status=field.text("j"),
            restrictions=field.text("h"),
            temporary_location=field.text("l"),
        )
    if unit := _CODED.get(field.tag):
        text = describe_issues(field, captions.get((field.tag[2], _link(field))))
    elif unit := _TEXTUAL.get(field.tag):
        text = field.text("a")
    else:
        return None
    note = field.text("z")
    return HoldingsStatement(unit, text or note, text and note) if text or note else None


def _link(field: ReadField) -> str:
    return re.split(r"[.\\]", field.first("8"))[0]


_STATEMENT_TAGS = {"basic": "866", "supplement": "867", "index": "868"}
_AFTER_HOLDINGS = "880"


def with_holdings(stored: bytes, flavour: Flavour, holdings: Sequence[bytes]) -> bytes:
    write = _marc21 if flavour == Flavour.MARC21 else _unimarc
    added = [
        field
        for attached in holdings
        for holding in attached_holdings(attached)
        for field in write(holding)
        if SUBFIELD in field[1]
    ]
    fields = fields_of(stored)
    place = max((at for at, (tag, _) in enumerate(fields, 1) if tag < _AFTER_HOLDINGS), default=0)
    return assemble(leader_of(stored), fields[:place] + added + fields[place:])


def _marc21(at: Holding) -> Iterator[StoredField]:
    """Coded issues are put into words, since each record numbers its links to captions from 1."""
    place = _subfields(a=at.institution, b=at.location, c=at.shelving, h=at.call_number)
    links = "".join(_subfields(u=link) for link in at.links)
    yield "852", f"  {place}{_subfields(t=at.copy)}{links}{_subfields(z=at.note)}"
    for statement in at.statements:
        yield _STATEMENT_TAGS[statement.unit], " 0" + _subfields(a=statement.text, z=statement.note)
    for item in at.items:
        state = _subfields(h=item.restrictions, j=item.status, l=item.temporary_location)
        yield "876", f"  {_subfields(**{'3': item.volume})}{state}{_subfields(p=item.barcode)}"


def _unimarc(at: Holding) -> Iterator[StoredField]:
    place = _subfields(a=at.institution, b=at.location) + _subfields(b=at.shelving)
    notes = _subfields(y=at.extent) + _subfields(y=at.note)
    for barcode in [item.barcode for item in at.items] or [""]:
        yield "852", f"  {place}{_subfields(j=at.call_number, m=barcode, t=at.copy)}{notes}"


def _subfields(**values: str) -> str:
    return "".join([f"{SUBFIELD}{code}{value}" for code, value in values.items() if value])
