"""UNIMARC as MARC 21, and MARC 21 as UNIMARC, for the main fields.

Each direction has a table with a row for each field. A row's `indicators` are literal, with `_`
for a blank, except for these:

    < >  the first or second indicator of the source
    n    how many characters the source marks as not for sorting
    s    7 if the subject names its thesaurus in $2, else 4
    m    as the first indicator, 1 if the converted record has a main entry, else 0

Its `subfields` are steps. A subfield that has none is left out.

    a>b   $a becomes a new $b
    a+b   $a joins the field's $b, or starts it
    a<bc  $a is split at its first comma into $b and $c
    =a>b  the same as a>b, if the subfield before ended in "="

A step may end in the ISBD mark that leads to its text, or in the bracket to put round it.
A field is left out if it has none of the subfields under `needs`.
"""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from pymarc import Field, Indicators, Record, Subfield

from common.marc.stored import Flavour
from common.marc.text import clean_text
from common.model.retrieval import RecordType
from common.records.fields import (
    FieldTable,
    coded_data,
    control_data,
    first_text,
    linked_tag,
    new_record,
    occurrence_number,
    record_type_of,
    trim_punctuation,
    with_subfields,
)
from common.records.tables import load_table

_STEP = re.compile(r"(=?\w)([>+<])(\w\w?)(\W?)")
_NON_SORTING_TEXT = re.compile("[\x88\x98]([^\x89\x9c]*)[\x89\x9c]")
_CLOSING_BRACKETS = {"(": ")", "[": "]"}

_CODE_ROWS = load_table("equivalent-codes")[::-1]  # so that the first row for a value wins
_MARC21_CODES = {(row["kind"], row["unimarc"]): row["marc21"] for row in _CODE_ROWS}
_UNIMARC_CODES = {(row["kind"], row["marc21"]): row["unimarc"] for row in _CODE_ROWS}

# A UNIMARC linking field may embed whole fields, each after a $1. By embedded tag and code, these
# are the standard subfields that say the same.
_EMBEDDED_SUBFIELDS = {
    **dict.fromkeys(["200a", "225a", "230a", "500a", "530a"], "t"),
    **dict.fromkeys(["700a", "700b", "710a", "710b"], "a"),
    "200v": "v",
    "225v": "v",
    "011a": "x",
    "010a": "y",
}
_UNREPEATABLE_IN_MARC21 = ("040", "044")
_THESAURI = {"0": "lc", "2": "mesh", "5": "cae", "6": "rvm"}  # by a subject's second indicator
# The last letter of a MARC code for a state, province or nation names its country.
_FEDERAL_COUNTRIES = {"u": "xxu", "c": "xxc", "k": "xxk", "a": "at"}
_UNICODE_CHARSET_CODES = "50      "
_FIRST_YEAR_OF_MARC = "68"


def as_marc21(record: Record, flavour: Flavour) -> Record:
    """A new MARC 21 record, or the record itself if it is MARC 21 already."""
    if flavour == Flavour.MARC21:
        return record
    record_type = record_type_of(record.leader, flavour)
    conversions = list(_TO_MARC21.convert(map(_flatten_embedded, record.fields), record_type))
    for _, field in conversions:
        field.subfields = [_marc21_relator(field.tag, subfield) for subfield in field.subfields]
    fields = _resolve_repeats(conversions, record_type)
    has_main_entry = "1" if any(field.tag[0] == "1" for field in fields) else "0"
    for field in fields:
        if field.indicator1 == "m":
            field.indicator1 = has_main_entry
    is_authority = record_type == RecordType.AUTHORITY
    leader, fixed = (_marc21_authority if is_authority else _marc21_bibliographic)(record)
    return _converted_record(record, leader, [Field("008", data=fixed), *fields])


def as_unimarc(record: Record, flavour: Flavour) -> Record | None:
    """A new UNIMARC record, or the record itself if it is UNIMARC or CNMARC already.

    Returns None if the result would have no title or heading.
    """
    if flavour != Flavour.MARC21:
        return record
    record_type = record_type_of(record.leader, flavour)
    fields = [_finish_unimarc(*pair) for pair in _TO_UNIMARC.convert(record.fields, record_type)]
    tags = {field.tag for field in fields}
    is_authority = record_type == RecordType.AUTHORITY
    if not any(tag.startswith("2" if is_authority else "200") for tag in tags):
        return None
    leader, coded_fields = (_unimarc_authority if is_authority else _unimarc_bibliographic)(record)
    missing = [field for field in coded_fields if field.tag not in tags]
    return _converted_record(record, leader, missing + fields)


def _converted_record(source: Record, leader: str, fields: list[Field]) -> Record:
    """These fields in tag order, with the source's 001 and 005."""
    copied = [
        Field(tag, data=data) for tag in ("001", "005") if (data := control_data(source, tag))
    ]
    return new_record(leader, sorted(copied + fields, key=lambda field: field.tag))


def _fixed_length(text: str, length: int) -> str:
    """Fixed-length data as exactly `length` ASCII characters, so that it is safe to slice."""
    return "".join([char if " " <= char <= "~" else " " for char in text[:length]]).ljust(length)


# Applying a table


class _SubfieldStep(NamedTuple):
    action: str  # one of > + <
    codes: str
    mark: str


class _FieldRule(NamedTuple):
    tag: str
    indicators: str
    steps: dict[str, _SubfieldStep]  # by source code, perhaps after "="
    needs: str


class _Conversion(NamedTuple):
    source: Field
    field: Field


class _Crosswalk:
    """One direction's table."""

    def __init__(self, table: str, strip_punctuation: bool) -> None:
        self._strip_punctuation = strip_punctuation
        rows = load_table(table)
        self._tables = {
            record_type: FieldTable(
                (row["from"], _parse_rule(row)) for row in rows if row["type"] == record_type
            )
            for record_type in RecordType
        }

    def convert(self, fields: Iterable[Field], record_type: RecordType) -> Iterator[_Conversion]:
        """Each field that has a rule and something to convert, with the new field made of it."""
        for source in fields:
            for rule in self._tables[record_type].rows_for(source)[:1]:
                subfields = self._convert_subfields(source, rule)
                if subfields and (not rule.needs or first_text(source, rule.needs)):
                    indicators = [_indicator(symbol, source) for symbol in rule.indicators]
                    yield _Conversion(source, Field(rule.tag, Indicators(*indicators), subfields))

    def _convert_subfields(self, source: Field, rule: _FieldRule) -> list[Subfield]:
        subfields: list[Subfield] = []
        preceding_mark = ""
        for code, value in source.subfields:
            text = clean_text(value)
            step = rule.steps.get(preceding_mark + code) or rule.steps.get(code)
            preceding_mark = "=" if text.endswith("=") else ""
            if self._strip_punctuation and code != "u":  # a URL may end in any character
                text = trim_punctuation(text)
            if step and text:
                if rule.tag == "245" and subfields and subfields[-1].code == "c":
                    step = _SubfieldStep("+", "c", step.mark)  # no subfield may follow 245 $c
                _apply_step(step, text, subfields)
        return subfields


def _parse_rule(row: dict[str, str]) -> _FieldRule:
    steps = {}
    for text in row["subfields"].split():
        if not (match := _STEP.fullmatch(text)):
            raise ValueError(f"the crosswalk's row for {row['from']} has a bad step: {text}")
        steps[match[1]] = _SubfieldStep(match[2], match[3], match[4])
    return _FieldRule(row["to"], row["indicators"], steps, row["needs"])


def _apply_step(step: _SubfieldStep, text: str, subfields: list[Subfield]) -> None:
    if step.action == "<":
        parts = zip(step.codes, map(str.strip, text.split(",", 1)), strict=False)
        subfields += [Subfield(code, part) for code, part in parts if part]
        return
    mark = step.mark
    if closing := _CLOSING_BRACKETS.get(mark):
        text, mark = text if text.startswith(mark) else mark + text + closing, ""
    same_code = [index for index, (code, _) in enumerate(subfields) if code == step.codes]
    if step.action == "+" and same_code:
        start = _punctuate(subfields[same_code[-1]].value, mark)
        subfields[same_code[-1]] = Subfield(step.codes, f"{start} {text}")
        return
    if subfields:
        code, value = subfields[-1]
        subfields[-1] = Subfield(code, _punctuate(value, mark))
    subfields.append(Subfield(step.codes, text))


def _punctuate(text: str, mark: str) -> str:
    if text.endswith(mark):
        return text
    return text + mark if mark in ",." else f"{text} {mark}"


def _indicator(symbol: str, source: Field) -> str:
    match symbol:
        case "<" | ">":
            indicator = source.indicator1 if symbol == "<" else source.indicator2
            return indicator if indicator.isdigit() else " "
        case "s":
            return "7" if first_text(source, "2") else "4"
        case "n":
            title = next(iter(source.get_subfields("a", "t")), "")
            article = _NON_SORTING_TEXT.match(title)
            return str(len(article[1])) if article and len(article[1]) < 10 else "0"
    return symbol.replace("_", " ")


_TO_MARC21 = _Crosswalk("unimarc-to-marc21", strip_punctuation=False)
_TO_UNIMARC = _Crosswalk("marc21-to-unimarc", strip_punctuation=True)


# What the table cannot say, from UNIMARC to MARC 21


def _flatten_embedded(field: Field) -> Field:
    """A linking field with standard subfields in place of its embedded fields."""
    if not first_text(field, "1"):
        return field
    embedded_tag, subfields = "", []
    for code, value in field.subfields:
        if code == "1":
            embedded_tag = value[:3]
        elif standard := _EMBEDDED_SUBFIELDS.get(embedded_tag + code) if embedded_tag else code:
            subfields.append(Subfield(standard, value))
    return with_subfields(field, subfields)


def _marc21_relator(tag: str, subfield: Subfield) -> Subfield:
    """UNIMARC's numeric $4 becomes a relator code, and CNMARC's in words a relator term."""
    if subfield.code != "4":
        return subfield
    if subfield.value.isdigit():
        return Subfield("4", _MARC21_CODES.get(("relator", subfield.value), "oth"))
    return Subfield("j" if tag.endswith("11") else "e", subfield.value)


def _resolve_repeats(conversions: list[_Conversion], record_type: RecordType) -> list[Field]:
    """The new fields, without the repeats that MARC 21 forbids.

    UNIMARC repeats a field for each script, where MARC 21 has 880s. A second main entry becomes an
    added entry.
    """
    fields: list[Field] = []
    originals: dict[tuple[str, str], Field] = {}
    occurrences: dict[tuple[str, str], str] = {}
    for source, field in conversions:
        group = _script_group(source, field, record_type)
        if group and (original := originals.setdefault(group, field)) is not field:
            if group not in occurrences:
                occurrences[group] = f"{len(occurrences) + 1:02}"
                original.add_subfield("6", f"880-{occurrences[group]}", pos=0)
            field.add_subfield("6", f"{original.tag}-{occurrences[group]}", pos=0)
            field.tag = "880"
        elif field.tag[0] == "1" and any(other.tag[0] == "1" for other in fields):
            field.tag = "7" + field.tag[1:]
        elif field.tag in _UNREPEATABLE_IN_MARC21 and field.tag in [other.tag for other in fields]:
            continue
        fields.append(field)
    return fields


def _script_group(source: Field, field: Field, record_type: RecordType) -> tuple[str, str] | None:
    """A key shared by the forms of one field in several scripts, or None if it is not linked."""
    is_heading = record_type == RecordType.AUTHORITY and field.tag[0] == "1"
    # A record has one title or heading, so its repeats are linked even without a $6.
    link = "unrepeatable" if field.tag == "245" or is_heading else first_text(source, "6")[:3]
    return (linked_tag(source), link) if link else None


def _marc21_bibliographic(unimarc: Record) -> tuple[str, str]:
    """The leader and the 008."""
    leader, general = unimarc.leader, _fixed_length(coded_data(unimarc, "100"), 17)
    record_type = _MARC21_CODES.get(("record type", leader.type_of_record), "a")
    level = _MARC21_CODES.get(("level", leader.bibliographic_level), "m")
    dates = _MARC21_CODES.get(("date type", general[8]), "|") + general[9:17]
    country = _MARC21_CODES.get(("country", coded_data(unimarc, "102").upper()), "xx").ljust(3)
    language = _fixed_length(coded_data(unimarc, "101") or "und", 3)
    fixed = f"{general[2:8]}{dates}{country}{'|' * 17}{language} d"
    return f"00000{_status(unimarc, 'n')}{record_type}{level} a2200000ui 4500", fixed


def _marc21_authority(unimarc: Record) -> tuple[str, str]:
    """The leader and the 008."""
    kind = {"x": "a", "y": "c"}.get(unimarc.leader.type_of_record, "|")
    fixed = f"{_fixed_length(coded_data(unimarc, '100'), 8)[2:]}|||{kind}".ljust(40, "|")
    return f"00000{_status(unimarc, 'n')}z  a2200000o  4500", fixed


def _status(record: Record, default: str) -> str:
    """Leader/05, if both formats have its value: corrected, deleted or new."""
    status = record.leader.record_status
    return status if status in "cdn" else default


# What the table cannot say, from MARC 21 to UNIMARC


def _finish_unimarc(source: Field, field: Field) -> Field:
    """Convert a new field's relator codes, and add its thesaurus and its link to other scripts."""
    field.subfields = [
        Subfield(code, _UNIMARC_CODES.get(("relator", value), "570") if code == "4" else value)
        for code, value in field.subfields
    ]
    is_subject = linked_tag(source)[0] == "6" and field.tag[:2] == "60"
    thesaurus = _THESAURI.get(source.indicator2)
    if is_subject and thesaurus and not first_text(source, "2"):
        field.add_subfield("2", thesaurus)
    if (occurrence := occurrence_number(source)).isdigit() and occurrence != "00":
        field.add_subfield("6", f"a{occurrence}", pos=0)
    return field


def _unimarc_bibliographic(marc21: Record) -> tuple[str, list[Field]]:
    """The leader and the coded fields 100 to 102."""
    leader, fixed = marc21.leader, _fixed_length(control_data(marc21, "008"), 40)
    dates = _UNIMARC_CODES.get(("date type", fixed[6]), "u") + fixed[7:15].replace("u", " ")
    language = _cataloguing_language(marc21)
    general = f"{_date_entered(fixed)}{dates}|||||{language}|{_UNICODE_CHARSET_CODES}  "
    fields = [_coded_field("100", general)]
    if fixed[35:38].isalpha():
        fields.append(_coded_field("101", fixed[35:38], "0"))
    place = _FEDERAL_COUNTRIES.get(fixed[17], fixed[15:18].strip())
    if country := _UNIMARC_CODES.get(("country", place)):
        fields.append(_coded_field("102", country))
    record_type = _UNIMARC_CODES.get(("record type", leader.type_of_record), "a")
    level = _UNIMARC_CODES.get(("level", leader.bibliographic_level), "m")
    return f"00000{_status(marc21, 'c')}{record_type}{level}  22000003i 450 ", fields


def _unimarc_authority(marc21: Record) -> tuple[str, list[Field]]:
    """The leader and the coded field 100."""
    fixed = _fixed_length(control_data(marc21, "008"), 40)
    heading_tag = next((tag for tag in map(linked_tag, marc21.fields) if tag[0] == "1"), "")
    record_type = "y" if fixed[9] in "bc" else "x"
    entity = _UNIMARC_CODES.get(("entity", heading_tag), " ")
    leader = f"00000{_status(marc21, 'c')}{record_type}  {entity}22000003  450 "
    language = _cataloguing_language(marc21)
    general = f"{_date_entered(fixed)}a{language}|{_UNICODE_CHARSET_CODES}  0"
    return leader, [_coded_field("100", general)]


def _coded_field(tag: str, value: str, first_indicator: str = " ") -> Field:
    return Field(tag, Indicators(first_indicator, " "), [Subfield("a", value)])


def _date_entered(fixed: str) -> str:
    """008/00-05, with its century."""
    if not fixed[:6].isdigit():
        return " " * 8
    return ("19" if fixed[:2] >= _FIRST_YEAR_OF_MARC else "20") + fixed[:6]


def _cataloguing_language(marc21: Record) -> str:
    return _fixed_length(coded_data(marc21, "040", "b") or "und", 3)
