"""Records for people to read: labelled lines, and a summary for lists of hits."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import NamedTuple

from pymarc import Field, Record, Subfield

from common.marc.holdings_table import HoldingsSemantics
from common.marc.stored import Flavour, to_pymarc
from common.marc.text import clean_text
from common.model.retrieval import RecordType
from common.records.crosswalk import as_marc21
from common.records.fields import (
    FieldTable,
    control_data,
    first_text,
    is_alternate_script,
    joined_text,
    linked_tag,
    occurrence_number,
    record_type_of,
    subfield_texts,
    trim_punctuation,
    with_subfields,
)
from common.records.holdings import holdings_of
from common.records.tables import load_table

LANGUAGES = ("en", "fr")

_LABEL_ROWS = load_table("labels")
_LABELS = {(row["type"], row["key"]): row for row in _LABEL_ROWS}
_LABEL_ORDER = {key: position for position, key in enumerate(_LABELS)}
_LABEL_TABLES = {
    record_type: FieldTable(
        (row["fields"], row) for row in _LABEL_ROWS if row["type"] == record_type
    )
    for record_type in RecordType
}
_MATERIALS = load_table("materials")
_YEAR = re.compile(r"(?<!\d)(?:1\d|20)\d\d(?!\d)")
_NO_LANGUAGE = ("und", "zxx")  # undetermined, and no linguistic content

_UnlabelledLine = tuple[str, str, str]  # a `DisplayLine`'s key, text and tag


class DisplayLine(NamedTuple):
    """One line of a labelled display."""

    label: str
    text: str  # on one line, free of control characters
    tag: str  # in MARC 21; 880 for another script's form of the line before
    key: str  # the same in every language: title, author, subject, link...


@dataclass(frozen=True)
class RecordSummary:
    """What a list of hits shows of a record, without ISBD punctuation."""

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
    table: HoldingsSemantics | None = None,
) -> list[DisplayLine]:
    """A record's labelled display, in the order of labels.csv.

    A full display lists holdings, attached and embedded, unless `holdings` is None. They are read
    by `table`, or else by the bundled one.
    """
    record = to_pymarc(stored)
    marc21, record_type = as_marc21(record, flavour), record_type_of(record.leader, flavour)
    language = _supported_language(language)
    lines = list(_field_lines(marc21, record_type))
    if record_type == RecordType.BIBLIOGRAPHIC and not brief:
        names = [language_name(code, language) for code in languages_of(marc21)]
        lines.append(("material", material_of(marc21)[language], "LDR"))
        lines.append(("language", ", ".join(names), "008"))
        if holdings is not None:
            lines += [
                ("holding", str(holding), "852")
                for holding in holdings_of(stored, flavour, holdings, table)
            ]
    lines.sort(key=lambda line: _LABEL_ORDER[record_type, line[0]])
    return [
        DisplayLine(_LABELS[record_type, key][language], text, tag, key)
        for key, text, tag in _without_duplicates(lines)
        if not brief or _LABELS[record_type, key]["brief"]
    ]


def summarise(stored: bytes, flavour: Flavour, language: str = "en") -> RecordSummary:
    """The summary of a record of any flavour, with its material named in `language`."""
    record = as_marc21(to_pymarc(stored), flavour)
    number, material = clean_text(control_data(record, "001")), material_of(record)
    label = material[_supported_language(language)]
    if record_type_of(record.leader, Flavour.MARC21) == RecordType.AUTHORITY:
        headings = (field for field in record.fields if linked_tag(field)[0] == "1")
        heading = next((joined_text(field, subdivided=True) for field in headings), "")
        return RecordSummary(number, heading, material=label, material_key=material["key"])
    names = record.get_fields("100", "110", "111") or record.get_fields("700", "710", "711")
    # Publication comes before distribution, manufacture and copyright.
    imprints = sorted(record.get_fields("260", "264"), key=lambda field: field.indicator2 > "1")
    original_titles = [field for field in record.get_fields("880") if linked_tag(field) == "245"]
    return RecordSummary(
        control_number=number,
        title=_title(record.get_fields("245")) or _title(original_titles),
        original_title=_title(original_titles),
        author=_first_phrase(names, "abcdnq"),
        edition=_first_phrase(record.get_fields("250"), "a"),
        place=trim_punctuation(_first_subfield(imprints, "a")),
        publisher=trim_punctuation(_first_subfield(imprints, "b")),
        year=year_of(record),
        material=label,
        material_key=material["key"],
        language=next(iter(languages_of(record)), ""),
        isbn=_first_subfield(record.get_fields("020"), "a").partition(" ")[0],
        issn=_first_subfield(record.get_fields("022"), "a"),
        link=_first_subfield(record.get_fields("856"), "u"),
    )


def tag_set_g_number(record_type: RecordType, key: str) -> int | None:
    """The element of GRS-1's general tag set for a line's key, if it has one."""
    return int(_LABELS[record_type, key]["grs"] or 0) or None


def styled_texts(field: Field, codes: str, style: str) -> list[str]:
    """A field's texts in one of the styles that labels.csv describes. Some may be empty."""
    tag = linked_tag(field)
    if style == "each":
        texts = subfield_texts(field, codes)
        return texts if tag == "856" else list(map(trim_punctuation, texts))
    if style == "first word":
        return [text.split()[0] for text in subfield_texts(field, codes)]
    if tag == "245":
        field = _without_medium(field)
    return [joined_text(field, codes, subdivided=style == "heading").rstrip(" ,:;/=")]


def material_of(marc21: Record) -> dict[str, str]:
    """The row of materials.csv for the record's type and bibliographic level."""
    return next(row for row in _MATERIALS if fnmatchcase(marc21.leader[6:8], row["leader"]))


def year_of(marc21: Record) -> str:
    """The year of publication, from the 008 or else the imprint, or an empty string."""
    dates = [joined_text(field, "c") for field in marc21.get_fields("260", "264")]
    match = _YEAR.search(" ".join([control_data(marc21, "008")[7:11], *dates]))
    return match[0] if match else ""


def languages_of(marc21: Record) -> list[str]:
    """The three-letter codes in the 008 and 041. Older records run several together."""
    texts = [control_data(marc21, "008")[35:38]]
    texts += [text for field in marc21.get_fields("041") for text in subfield_texts(field, "ad")]
    codes = dict.fromkeys(re.findall("[a-z]{3}", " ".join(texts).lower()))
    return [code for code in codes if code not in _NO_LANGUAGE]


@lru_cache(1024)
def language_name(code: str, language: str) -> str:
    """The name in `language` for a MARC language code, or the code itself if it is unknown."""
    # Babel is slow to import, and most processes never name a language.
    from babel.core import Locale, get_global

    cldr_code = str(get_global("language_aliases").get(code, code)).partition("_")[0]
    return str(Locale(language).languages.get(cldr_code, code))


def _field_lines(marc21: Record, record_type: RecordType) -> Iterator[_UnlabelledLine]:
    for row, field in _LABEL_TABLES[record_type].select(_pair_scripts(marc21.fields)):
        if row["key"]:
            for text in styled_texts(field, row["subfields"], row["style"]):
                yield row["key"], text, field.tag


def _without_duplicates(lines: Iterable[_UnlabelledLine]) -> Iterator[_UnlabelledLine]:
    """Drop empty lines and repeats, such as one subject from several thesauri.

    Identical holdings stay, since they are separate copies.
    """
    seen = set()
    for key, text, tag in lines:
        content = key, text.rstrip(".")
        if text and (content not in seen or key == "holding"):
            seen.add(content)
            yield key, text, tag


def _pair_scripts(fields: list[Field]) -> list[Field]:
    """The fields, with each 880 moved next to the field that it links to."""
    if not any(map(is_alternate_script, fields)):
        return fields
    links = [(linked_tag(field), occurrence_number(field)) for field in fields]
    regular = {
        link: index for index, link in enumerate(links) if not is_alternate_script(fields[index])
    }

    def position(index: int) -> int:
        return regular.get(links[index], index) if is_alternate_script(fields[index]) else index

    return [fields[index] for index in sorted(range(len(fields)), key=position)]


def _title(fields: list[Field]) -> str:
    return trim_punctuation(joined_text(_without_medium(fields[0]), "abfgknps")) if fields else ""


def _without_medium(title: Field) -> Field:
    """A 245 without its $h, such as "[electronic resource] :", but with the mark that ends it."""
    subfields = [
        Subfield("a", subfield.value.rpartition("]")[2].strip(" ."))
        if subfield.code == "h" and "]" in subfield.value
        else subfield
        for subfield in title.subfields
    ]
    return with_subfields(title, subfields)


def _first_phrase(fields: list[Field], codes: str) -> str:
    phrases = (joined_text(field, codes) for field in fields)
    return trim_punctuation(next(filter(None, phrases), ""))


def _first_subfield(fields: list[Field], code: str) -> str:
    return next(filter(None, (first_text(field, code) for field in fields)), "")


def _supported_language(language: str) -> str:
    """One of `LANGUAGES`, for a language tag such as fr-CA."""
    code = language[:2].lower()
    return code if code in LANGUAGES else LANGUAGES[0]
