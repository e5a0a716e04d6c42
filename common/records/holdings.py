"""Holdings for displays: putting their extent into words, and embedding them in a record."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from pymarc import Field, Indicators, Record, Subfield

from common.marc.holdings import Holding, HoldingItem, HoldingsStatement, Unit, read_holdings
from common.marc.holdings_table import HoldingsSemantics, bundled_holdings_table, clean_subfields
from common.marc.stored import (
    Flavour,
    fields_of,
    from_pymarc_field,
    leader_of,
    to_pymarc,
    to_pymarc_field,
)
from common.marc.text import clean_text
from common.model.retrieval import RecordType
from common.records.fields import (
    control_data,
    first_text,
    joined_text,
    new_record,
    record_type_of,
    subfield_texts,
    with_subfields,
)

_CAPTION_TAGS = ("853", "854", "855")
_CODED_ISSUE_TAGS: dict[str, Unit] = {"863": "basic", "864": "supplement", "865": "index"}
_TEXTUAL_TAGS: dict[str, Unit] = {"866": "basic", "867": "supplement", "868": "index"}
_TEXTUAL_TAG_OF_UNIT = {unit: tag for tag, unit in _TEXTUAL_TAGS.items()}
_FIRST_TAG_AFTER_HOLDINGS = "880"
_ENUMERATION_CODES, _CHRONOLOGY_CODES = "abcdef", "ijkl"
_MONTHS = "Jan. Feb. Mar. Apr. May June July Aug. Sept. Oct. Nov. Dec."
_SEASONS = "spring summer autumn winter"
_PERIOD_NAMES = dict([*enumerate(_MONTHS.split(), 1), *enumerate(_SEASONS.split(), 21)])


def holdings_of(
    stored: bytes,
    flavour: Flavour,
    attached: Sequence[bytes] = (),
    table: HoldingsSemantics | None = None,
) -> list[Holding]:
    """A holding for each location of the attached holdings records, then of the record itself."""
    if record_type_of(leader_of(stored), flavour) == RecordType.AUTHORITY:
        return []
    table = table or bundled_holdings_table()
    own = read_holdings(fields_of(stored), flavour, table)
    return _read_attached(attached, table) + _with_statements(own)


def with_holdings(
    record: Record, flavour: Flavour, attached: Sequence[bytes], table: HoldingsSemantics
) -> Record:
    """A copy of the record, with the attached stored holdings records as fields of its own.

    This is level 0 of the Bath Profile's functional area B.
    """
    holdings = _read_attached(attached, table)
    if flavour == Flavour.MARC21:
        added = [field for holding in holdings for field in _to_marc21_fields(holding, table)]
    else:
        added = [field for holding in holdings for field in _to_unimarc_fields(holding)]
    added = [field for field in added if field.subfields]
    fields = record.fields
    earlier = [end for end, field in enumerate(fields, 1) if field.tag < _FIRST_TAG_AFTER_HOLDINGS]
    position = max(earlier, default=0)
    return new_record(record.leader, fields[:position] + added + fields[position:])


def with_standard_locations(record: Record, table: HoldingsSemantics) -> Record:
    """A MARC 21 record in which each vendor's own use of 852 is rewritten as the standard's."""
    fields = []
    for field in record.fields:
        if field.tag != "852":
            fields.append(field)
            continue
        tag, text = from_pymarc_field(field)
        layout = table.layout_for(Flavour.MARC21, tag, text[:2], clean_subfields(text))
        if layout is None or layout.is_standard:
            fields.append(field)
            continue
        for holding in read_holdings([(tag, text)], Flavour.MARC21, table):
            fields.append(_location_field(holding, [item.barcode for item in holding.items]))
    return new_record(record.leader, fields)


def with_statuses(record: Record, flavour: Flavour, holdings: Iterable[Holding]) -> Record:
    """A record from the crosswalk, made to say which barcodes in its 852s are not available.

    `holdings` are those of the record that it was converted from.
    """
    items = {
        item.barcode: item for holding in holdings for item in holding.items if not item.available
    }
    code = "p" if flavour == Flavour.MARC21 else "m"
    fields: list[Field] = []
    for field in record.fields:
        fields.append(field)
        barcodes = subfield_texts(field, code) if field.tag == "852" else []
        for item in filter(None, map(items.get, barcodes)):
            if flavour == Flavour.MARC21:
                fields.append(_data_field("876", ("j", item.unavailable_note), ("p", item.barcode)))
            else:
                note = Subfield("y", item.unavailable_note)
                fields[-1] = with_subfields(field, [*field.subfields, note])
    return new_record(record.leader, fields)


# Reading


def _read_attached(attached: Sequence[bytes], table: HoldingsSemantics) -> list[Holding]:
    return [holding for stored in attached for holding in _read_holdings_record(stored, table)]


def _read_holdings_record(stored: bytes, table: HoldingsSemantics) -> list[Holding]:
    """The locations of one MARC 21 holdings record, each with what the record says of them all."""
    record = to_pymarc(stored)
    holdings = read_holdings(fields_of(stored), Flavour.MARC21, table, merge_locations=True)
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
        for holding in _with_statements(holdings) or [Holding()]
    ]


def _with_statements(holdings: list[Holding]) -> list[Holding]:
    """Fill in each holding's statements. Its own captions come before those of the others."""
    extents = [[to_pymarc_field(*field) for field in holding.extent_fields] for holding in holdings]
    shared = _captions_in(field for fields in extents for field in fields)
    for holding, fields in zip(holdings, extents, strict=True):
        captions = shared | _captions_in(fields) if fields else shared
        holding.statements = [
            found for field in fields if (found := _read_statement(field, captions))
        ]
    return [holding for holding in holdings if holding != Holding()]


def _read_statement(
    field: Field, captions: dict[tuple[str, str], Field]
) -> HoldingsStatement | None:
    """The statement in an 863 to 868."""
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


def _captions_in(fields: Iterable[Field]) -> dict[tuple[str, str], Field]:
    return {_caption_key(field): field for field in fields if field.tag in _CAPTION_TAGS}


def _caption_key(field: Field) -> tuple[str, str]:
    """What issues share with their captions: the tag's last digit, and the link number in $8."""
    numbers = [re.split(r"[.\\]", link)[0] for link in subfield_texts(field, "8")]
    return field.tag[2], min(numbers, key=len, default="")  # a longer one names Alma's holding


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


def _to_marc21_fields(holding: Holding, table: HoldingsSemantics) -> Iterator[Field]:
    """Coded issues are put into words, since each record numbers its links to captions from 1."""
    yield _location_field(holding)
    for statement in holding.statements:
        tag = _TEXTUAL_TAG_OF_UNIT[statement.unit]
        yield _data_field(tag, ("a", statement.text), ("z", statement.note), second_indicator="0")
    for item in holding.items:
        yield _data_field(
            "876",
            ("3", item.volume),
            ("h", item.restrictions),
            ("j", _standard_status(item, table)),
            ("l", item.temporary_location),
            ("p", item.barcode),
        )


def _location_field(holding: Holding, barcodes: Iterable[str] = ()) -> Field:
    return _data_field(
        "852",
        ("a", holding.institution),
        ("b", holding.location),
        ("c", holding.shelving),
        ("h", holding.call_number),
        *(("p", barcode) for barcode in barcodes),
        ("t", holding.copy),
        *(("u", link) for link in holding.links),
        ("z", holding.note),
    )


def _standard_status(item: HoldingItem, table: HoldingsSemantics) -> str:
    """The item's status, in words that leave it just as available when they are read from 876."""
    if not item.status or (
        table.reads_as_available(item.status) == item.available and not item.due
    ):
        return item.status
    return item.unavailable_note or "Available"


def _to_unimarc_fields(holding: Holding) -> Iterator[Field]:
    for item in holding.items or [HoldingItem()]:
        yield _data_field(
            "852",
            ("a", holding.institution),
            ("b", holding.location),
            ("b", holding.shelving),
            ("j", holding.call_number),
            ("m", item.barcode),
            ("t", holding.copy),
            ("y", holding.extent),
            ("y", holding.note),
            ("y", item.unavailable_note),
        )


def _data_field(tag: str, *subfields: tuple[str, str], second_indicator: str = " ") -> Field:
    """A field of those subfields that are not empty."""
    filled = [Subfield(code, value) for code, value in subfields if value]
    return Field(tag, Indicators(" ", second_indicator), filled)
