"""UNIMARC as MARC 21, and MARC 21 as UNIMARC, for the main fields.

A row's `indicators` are literal, `_` for a blank, but for these:

    < >  the first or second indicator of the source
    n    how many characters the source marks as not for sorting
    s    7 if the subject names its thesaurus in $2, else 4
    m    1 if the record has a main entry, else 0; it is settled once all fields are converted

Its `subfields` are steps. A subfield that has none is left out.

    a>b   $a becomes a new $b
    a+b   $a joins the field's $b, or starts it
    a<bc  $a is split at its first comma into $b and $c
    =a>b  the same as a>b, if the subfield before ended in "="

A step may end in the ISBD mark that leads to its text, or in the bracket to put round it.
A field is left out if it has none of the subfields under `needs`.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from common.marc.stored import SUBFIELD, Flavour, StoredField, assemble
from common.model.retrieval import RecordType
from common.records.fields import (
    FieldTable,
    ReadField,
    ReadRecord,
    clean_text,
    record_type_of,
    trim_punctuation,
)
from common.records.tables import load_table

_ROWS = load_table("equivalent-codes")[::-1]  # so that the first row for a value wins
_MARC21 = {(row["kind"], row["unimarc"]): row["marc21"] for row in _ROWS}
_UNIMARC = {(row["kind"], row["marc21"]): row["unimarc"] for row in _ROWS}


def marc21_code(kind: str, code: str, default: str = "") -> str:
    return _MARC21.get((kind, code), default)


def unimarc_code(kind: str, code: str, default: str = "") -> str:
    return _UNIMARC.get((kind, code), default)


def positions(text: str, length: int) -> str:
    """Fixed-length data, made safe to slice and to copy."""
    return "".join([each if " " <= each <= "~" else " " for each in text[:length]]).ljust(length)


_STEP = re.compile(r"(=?\w)([>+<])(\w\w?)(\W?)")
_NON_SORTING = re.compile("[\x88\x98]([^\x89\x9c]*)[\x89\x9c]")
_BRACKETS = {"(": ")", "[": "]"}


class _SubfieldStep(NamedTuple):
    action: str
    codes: str
    mark: str


class _FieldRule(NamedTuple):
    tag: str
    indicators: str
    steps: dict[str, _SubfieldStep]
    needs: str


@dataclass
class _ConvertedField:
    tag: str
    indicators: str
    subfields: list[tuple[str, str]]
    source: ReadField

    def field(self) -> StoredField:
        return self.tag, self.indicators + "".join(
            [f"{SUBFIELD}{code}{value}" for code, value in self.subfields]
        )


class _Crosswalk:
    def __init__(self, table: str, strip_punctuation: bool) -> None:
        self._strip = strip_punctuation
        self._tables = {
            kind: FieldTable(
                (row["from"], _rule(row)) for row in load_table(table) if row["type"] == kind
            )
            for kind in RecordType
        }

    def convert(self, fields: list[ReadField], kind: RecordType) -> Iterator[_ConvertedField]:
        for field in fields:
            for rule in self._tables[kind].rows_for(field.tag, field.indicators)[:1]:
                subfields = self._subfields(field, rule)
                if subfields and (not rule.needs or field.first(rule.needs)):
                    yield _ConvertedField(rule.tag, _indicators(field, rule), subfields, field)

    def _subfields(self, field: ReadField, rule: _FieldRule) -> list[tuple[str, str]]:
        made: list[tuple[str, str]] = []
        before = ""
        for code, value in field.subfields:
            text = clean_text(value)
            step = rule.steps.get(before + code) or rule.steps.get(code)
            before = "=" if text.endswith("=") else ""
            if self._strip and code != "u":  # an address may end in any character
                text = trim_punctuation(text)
            if step and text:
                if rule.tag == "245" and made and made[-1][0] == "c":  # nothing may follow its $c
                    step = _SubfieldStep("+", "c", step.mark)
                _take(step, text, made)
        return made


def _take(step: _SubfieldStep, text: str, made: list[tuple[str, str]]) -> None:
    if step.action == "<":
        parts = zip(step.codes, map(str.strip, text.split(",", 1)), strict=False)
        made += [(code, part) for code, part in parts if part]
        return
    mark = step.mark
    if closing := _BRACKETS.get(mark):
        text, mark = text if text.startswith(mark) else mark + text + closing, ""
    places = [place for place, (code, _) in enumerate(made) if code == step.codes]
    if step.action == "+" and places:
        made[places[-1]] = step.codes, f"{_marked(made[places[-1]][1], mark)} {text}"
        return
    if made:
        made[-1] = made[-1][0], _marked(made[-1][1], mark)
    made.append((step.codes, text))


def _marked(text: str, mark: str) -> str:
    if text.endswith(mark):
        return text
    return text + mark if mark in ",." else f"{text} {mark}"


def _indicators(field: ReadField, rule: _FieldRule) -> str:
    def value(symbol: str) -> str:
        match symbol:
            case "<" | ">":
                given = field.indicators["<>".index(symbol)]
                return given if given.isdigit() else " "
            case "s":
                return "7" if field.first("2") else "4"
            case "n":
                title = next((text for code, text in field.subfields if code in "at"), "")
                found = _NON_SORTING.match(title)
                return str(len(found[1])) if found and len(found[1]) < 10 else "0"
        return symbol.replace("_", " ")

    return "".join(map(value, rule.indicators))


def _rule(row: dict[str, str]) -> _FieldRule:
    steps = {}
    for text in row["subfields"].split():
        if not (found := _STEP.fullmatch(text)):
            raise ValueError(f"the crosswalk's row for {row['from']} has a bad step: {text}")
        steps[found[1]] = _SubfieldStep(found[2], found[3], found[4])
    return _FieldRule(row["to"], row["indicators"], steps, row["needs"])


_TO_MARC21 = _Crosswalk("unimarc-to-marc21", strip_punctuation=False)
# A linking field may hold whole fields, each after a $1. These are their plain equivalents.
_EMBEDDED = {
    **dict.fromkeys(["200a", "225a", "230a", "500a", "530a"], "t"),
    **dict.fromkeys(["700a", "700b", "710a", "710b"], "a"),
    "200v": "v",
    "225v": "v",
    "011a": "x",
    "010a": "y",
}
_UNREPEATABLE = ("040", "044")


def as_marc21(stored: bytes, flavour: Flavour) -> bytes:
    """The record itself if it is MARC 21 already."""
    if flavour == Flavour.MARC21:
        return stored
    record, kind = ReadRecord(stored), record_type_of(stored, flavour)
    converted = list(_TO_MARC21.convert([_flattened(field) for field in record.fields], kind))
    for each in converted:
        each.subfields = [_relator(each.tag, code, value) for code, value in each.subfields]
    converted = _settle_repeats(converted, kind)
    has_main_entry = any(each.tag[0] == "1" for each in converted)
    for each in converted:
        each.indicators = each.indicators.replace("m", str(int(has_main_entry)))
    leader, fixed = (_marc21_authority if kind == RecordType.AUTHORITY else _marc21_bibliographic)(
        record
    )
    fields: list[StoredField] = [(tag, text) for tag in ("001", "005") if (text := record.raw(tag))]
    fields += [("008", fixed), *(each.field() for each in converted)]
    return assemble(leader, sorted(fields, key=lambda field: field[0]))


def _flattened(field: ReadField) -> ReadField:
    if not field.first("1"):
        return field
    inner, subfields = "", []
    for code, value in field.subfields:
        if code == "1":
            inner = value[:3]
        elif plain := _EMBEDDED.get(inner + code) if inner else code:
            subfields.append((plain, value))
    return field._replace(subfields=subfields)


def _relator(tag: str, code: str, value: str) -> tuple[str, str]:
    """CNMARC gives a role in words, where UNIMARC gives a number."""
    if code != "4":
        return code, value
    if value.isdigit():
        return code, marc21_code("relator", value, "oth")
    return "j" if tag.endswith("11") else "e", value


def _settle_repeats(converted: list[_ConvertedField], kind: RecordType) -> list[_ConvertedField]:
    """UNIMARC repeats a field for each script, and MARC 21 moves the repeats to 880."""
    kept: list[_ConvertedField] = []
    firsts: dict[tuple[str, str], _ConvertedField] = {}
    links: dict[tuple[str, str], str] = {}
    for each in converted:
        single = each.tag == "245" or (kind == RecordType.AUTHORITY and each.tag[0] == "1")
        link = "single" if single else each.source.first("6")[:3]
        key = each.source.tag, link
        if link and (first := firsts.setdefault(key, each)) is not each:
            if key not in links:
                links[key] = f"{len(links) + 1:02}"
                first.subfields.insert(0, ("6", f"880-{links[key]}"))
            each.subfields.insert(0, ("6", f"{first.tag}-{links[key]}"))
            each.tag = "880"
        elif each.tag[0] == "1" and any(other.tag[0] == "1" for other in kept):
            each.tag = "7" + each.tag[1:]
        elif each.tag in _UNREPEATABLE and any(other.tag == each.tag for other in kept):
            continue
        kept.append(each)
    return kept


def _marc21_bibliographic(record: ReadRecord) -> tuple[str, str]:
    leader, general = record.leader, positions(record.raw("100"), 17)
    form = marc21_code("record type", leader[6], "a") + marc21_code("level", leader[7], "m")
    dates = marc21_code("date type", general[8], "|") + general[9:17]
    country = marc21_code("country", record.raw("102").upper(), "xx").ljust(3)
    language = positions(record.raw("101") or "und", 3)
    fixed = f"{general[2:8]}{dates}{country}{'|' * 17}{language} d"
    return f"00000{_marc21_status(leader)}{form} a2200000ui 4500", fixed


def _marc21_authority(record: ReadRecord) -> tuple[str, str]:
    kind = {"x": "a", "y": "c"}.get(record.leader[6], "|")
    fixed = f"{positions(record.raw('100'), 8)[2:]}|||{kind}".ljust(40, "|")
    return f"00000{_marc21_status(record.leader)}z  a2200000o  4500", fixed


def _marc21_status(leader: str) -> str:
    return leader[5] if leader[5] in "cdn" else "n"


_TO_UNIMARC = _Crosswalk("marc21-to-unimarc", strip_punctuation=True)
_THESAURI = {"0": "lc", "2": "mesh", "5": "cae", "6": "rvm"}
# The last letter of a MARC code for a state, province or nation names its country.
_FEDERAL = {"u": "xxu", "c": "xxc", "k": "xxk", "a": "at"}
_UNICODE = "50      "
_FIRST_YEAR_OF_MARC = "68"


def as_unimarc(stored: bytes, flavour: Flavour) -> bytes | None:
    """The record itself if it is UNIMARC already; None if it has no title or heading there."""
    if flavour != Flavour.MARC21:
        return stored
    record, kind = ReadRecord(stored), record_type_of(stored, flavour)
    converted = [_finished(each) for each in _TO_UNIMARC.convert(record.fields, kind)]
    is_authority = kind == RecordType.AUTHORITY
    if not any(each.tag[0] == "2" if is_authority else each.tag == "200" for each in converted):
        return None
    leader, coded = (_unimarc_authority if is_authority else _unimarc_bibliographic)(record)
    made = {each.tag for each in converted}
    fields: list[StoredField] = [(tag, text) for tag in ("001", "005") if (text := record.raw(tag))]
    fields += [(tag, text) for tag, text in coded if tag not in made]
    fields += [each.field() for each in converted]
    return assemble(leader, sorted(fields, key=lambda field: field[0]))


def _finished(each: _ConvertedField) -> _ConvertedField:
    source = each.source
    each.subfields = [
        (code, unimarc_code("relator", value, "570") if code == "4" else value)
        for code, value in each.subfields
    ]
    is_subject = source.tag[0] == "6" and each.tag[:2] == "60"
    if is_subject and (thesaurus := _THESAURI.get(source.indicators[1])) and not source.first("2"):
        each.subfields.append(("2", thesaurus))
    if (link := source.first("6")[4:6]).isdigit() and link != "00":
        each.subfields.insert(0, ("6", f"a{link}"))
    return each


def _unimarc_bibliographic(record: ReadRecord) -> tuple[str, list[StoredField]]:
    leader, fixed = record.leader, positions(record.raw("008"), 40)
    dates = unimarc_code("date type", fixed[6], "u") + fixed[7:15].replace("u", " ")
    general = f"{_entered(fixed)}{dates}|||||{_catalogued_in(record)}|{_UNICODE}  "
    fields = [_coded("100", general)]
    if fixed[35:38].isalpha():
        fields.append(_coded("101", fixed[35:38], "0 "))
    if country := unimarc_code("country", _FEDERAL.get(fixed[17], fixed[15:18].strip())):
        fields.append(_coded("102", country))
    form = unimarc_code("record type", leader[6], "a") + unimarc_code("level", leader[7], "m")
    return f"00000{_unimarc_status(leader)}{form}  22000003i 450 ", fields


def _unimarc_authority(record: ReadRecord) -> tuple[str, list[StoredField]]:
    fixed = positions(record.raw("008"), 40)
    heading = next((field.tag for field in record.fields if field.tag[0] == "1"), "")
    form = "y" if fixed[9] in "bc" else "x"
    leader = f"00000{_unimarc_status(record.leader)}{form}  {unimarc_code('entity', heading, ' ')}"
    general = f"{_entered(fixed)}a{_catalogued_in(record)}|{_UNICODE}  0"
    return f"{leader}22000003  450 ", [_coded("100", general)]


def _coded(tag: str, value: str, indicators: str = "  ") -> StoredField:
    return tag, f"{indicators}{SUBFIELD}a{value}"


def _entered(fixed: str) -> str:
    if not fixed[:6].isdigit():
        return " " * 8
    return ("19" if fixed[:2] >= _FIRST_YEAR_OF_MARC else "20") + fixed[:6]


def _catalogued_in(record: ReadRecord) -> str:
    return positions(record.raw("040", "b") or "und", 3)


def _unimarc_status(leader: str) -> str:
    return leader[5] if leader[5] in "cdn" else "c"
