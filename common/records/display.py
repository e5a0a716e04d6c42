"""Records for people to read: labelled lines, and a summary for lists of hits."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import NamedTuple

from common.marc.stored import Flavour
from common.model.retrieval import RecordType
from common.records.crosswalk import as_marc21
from common.records.fields import (
    FieldTable,
    ReadField,
    ReadRecord,
    clean_text,
    record_type_of,
    trim_punctuation,
)
from common.records.holdings import holdings_of
from common.records.tables import load_table

_MATERIALS = load_table("materials")
_YEAR = re.compile(r"(?<!\d)(?:1\d|20)\d\d(?!\d)")
_NO_LANGUAGE = ("und", "zxx")


def material_of(record: ReadRecord) -> dict[str, str]:
    """The row of the materials table."""
    return next(row for row in _MATERIALS if fnmatchcase(record.leader[6:8], row["leader"]))


def year_of(record: ReadRecord) -> str:
    imprints = [field.text("c") for field in record.tagged("260", "264")]
    found = _YEAR.search(" ".join([record.raw("008")[7:11], *imprints]))
    return found[0] if found else ""


def languages_of(record: ReadRecord) -> list[str]:
    """MARC's three-letter codes. Older records run several together in one subfield."""
    texts = [record.raw("008")[35:38]]
    texts += [text for field in record.tagged("041") for text in field.values("ad")]
    codes = dict.fromkeys(re.findall("[a-z]{3}", " ".join(texts).lower()))
    return [code for code in codes if code not in _NO_LANGUAGE]


@lru_cache(1024)
def language_name(code: str, language: str) -> str:
    # Babel is slow to import, and most processes never name a language.
    from babel.core import Locale, get_global

    known_as = str(get_global("language_aliases").get(code, code)).partition("_")[0]
    return str(Locale(language).languages.get(known_as, code))


LANGUAGES = ("en", "fr")

_ROWS = load_table("labels")
_BY_KEY = {(row["type"], row["key"]): row for row in _ROWS}
_PLACES = {key: place for place, key in enumerate(_BY_KEY)}
_TABLES = {
    kind: FieldTable((row["fields"], row) for row in _ROWS if row["type"] == kind)
    for kind in RecordType
}


class DisplayLine(NamedTuple):
    label: str
    text: str  # on one line, free of control characters
    tag: str  # in MARC 21; 880 for another script's form of the line before
    key: str  # the same in every language: title, author, subject, link...


@dataclass(frozen=True)
class RecordSummary:
    control_number: str
    title: str  # an authority record's heading
    original_title: str = ""  # in its own script, if the title is romanised
    author: str = ""
    edition: str = ""
    place: str = ""
    publisher: str = ""
    year: str = ""
    material: str = ""  # in the language asked for
    material_key: str = ""
    language: str = ""  # MARC's code
    isbn: str = ""
    issn: str = ""
    link: str = ""  # as the record gives it, whatever its scheme


def labelled_lines(
    stored: bytes,
    flavour: Flavour,
    language: str = "en",
    brief: bool = False,
    holdings: Sequence[bytes] | None = None,
) -> list[DisplayLine]:
    """Given the attached `holdings`, even none, a full display lists embedded ones as well."""
    language, kind = _known(language), record_type_of(stored, flavour)
    record = ReadRecord(as_marc21(stored, flavour))
    found = [
        (row["key"], text, "880" if field.parallel else field.tag)
        for row, field in _TABLES[kind].select(_paired(record.fields))
        for text in texts_of(field, row["subfields"], row["style"])
        if row["key"]
    ]
    if kind == RecordType.BIBLIOGRAPHIC and not brief:
        found.append(("material", material_of(record)[language], "LDR"))
        names = [language_name(code, language) for code in languages_of(record)]
        found.append(("language", ", ".join(names), "008"))
        if holdings is not None:
            found += [("holding", str(at), "852") for at in holdings_of(stored, flavour, holdings)]
    found.sort(key=lambda each: _PLACES[kind, each[0]])
    lines: list[DisplayLine] = []
    seen = set()
    for key, text, tag in found:
        row, said = _BY_KEY[kind, key], (key, text.rstrip("."))
        # The same subject often comes from several thesauri; like copies are still several.
        if text and (row["brief"] or not brief) and (said not in seen or key == "holding"):
            seen.add(said)
            lines.append(DisplayLine(row[language], text, tag, key))
    return lines


def summarise(stored: bytes, flavour: Flavour, language: str = "en") -> RecordSummary:
    record = ReadRecord(as_marc21(stored, flavour))
    number, material = clean_text(record.raw("001")), material_of(record)
    label = material[_known(language)]
    if record_type_of(stored, flavour) == RecordType.AUTHORITY:
        headings = (field.text("", True) for field in record.fields if field.tag[0] == "1")
        return RecordSummary(
            number, next(headings, ""), material=label, material_key=material["key"]
        )

    def first(fields: list[ReadField], codes: str) -> str:
        return trim_punctuation(next(filter(None, (field.text(codes) for field in fields)), ""))

    def value(fields: list[ReadField], code: str) -> str:
        return next(filter(None, (field.first(code) for field in fields)), "")

    names = record.tagged("100", "110", "111") or record.tagged("700", "710", "711")
    imprints = sorted(record.tagged("260", "264"), key=lambda field: field.indicators[1] > "1")
    originals = [field for field in record.fields if field.parallel and field.tag == "245"]
    return RecordSummary(
        control_number=number,
        title=_title(record.tagged("245")) or _title(originals),
        original_title=_title(originals),
        author=first(names, "abcdnq"),
        edition=first(record.tagged("250"), "a"),
        place=trim_punctuation(value(imprints, "a")),
        publisher=trim_punctuation(value(imprints, "b")),
        year=year_of(record),
        material=label,
        material_key=material["key"],
        language=next(iter(languages_of(record)), ""),
        isbn=value(record.tagged("020"), "a").partition(" ")[0],
        issn=value(record.tagged("022"), "a"),
        link=value(record.tagged("856"), "u"),
    )


def tag_set_g(kind: RecordType, key: str) -> int | None:
    """The number that GRS-1's general tag set has for a line's key."""
    return int(_BY_KEY[kind, key]["grs"] or 0) or None


def texts_of(field: ReadField, codes: str, style: str) -> list[str]:
    if style == "each":
        return (
            field.values(codes)
            if field.tag == "856"
            else list(map(trim_punctuation, field.values(codes)))
        )
    if style == "first word":
        return [text.split()[0] for text in field.values(codes)]
    if field.tag == "245":
        field = _without_medium(field)
    return [field.text(codes, style == "heading").rstrip(" ,:;/=")]


def _title(fields: list[ReadField]) -> str:
    return trim_punctuation(_without_medium(fields[0]).text("abfgknps")) if fields else ""


def _without_medium(title: ReadField) -> ReadField:
    """Of "[electronic resource] :", only the mark that leads to the next subfield is kept."""
    subfields = [
        ("a", value.rpartition("]")[2].strip(" ."))
        if code == "h" and "]" in value
        else (code, value)
        for code, value in title.subfields
    ]
    return title._replace(subfields=subfields)


def _paired(fields: list[ReadField]) -> list[ReadField]:
    """Each 880 straight after the field that it links to."""
    if not any(field.parallel for field in fields):
        return fields
    keys = [(field.tag, field.first("6")[4:6]) for field in fields]
    places = {key: at for at, key in enumerate(keys) if not fields[at].parallel}
    order = [places.get(key, at) if fields[at].parallel else at for at, key in enumerate(keys)]
    return [field for _, field in sorted(zip(order, fields, strict=True), key=lambda at: at[0])]


def _known(language: str) -> str:
    return language[:2].lower() if language[:2].lower() in LANGUAGES else LANGUAGES[0]
