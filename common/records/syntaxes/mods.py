"""MODS 3.7 from a MARC 21 bibliographic record."""

import re
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

from common.marc.markup import element, escape, node, parent
from common.records.display import languages_of, material_of, year_of
from common.records.fields import FieldTable, ReadField, ReadRecord, clean_text, trim_punctuation
from common.records.tables import load_table

_NAMESPACE = "http://www.loc.gov/mods/v3"
_THESAURI = {"0": "lcsh", "1": "lcshac", "2": "mesh", "3": "nal", "5": "csh", "6": "rvm"}
_ISSUANCE = {"b": "serial", "s": "serial", "i": "integrating resource"}
_NON_FILING_INDICATOR = {"245": 1, "242": 1, "240": 1, "130": 0, "730": 0, "740": 0}
_KEEPS_PUNCTUATION = re.compile("abstract|note|tableOfContents|accessCondition|url|extent")

Path = list[tuple[str, dict[str, str]]]  # each step's name and attributes


class _ModsChild(NamedTuple):
    codes: str
    path: Path


class _ModsMapping(NamedTuple):
    place: int
    path: Path
    children: dict[str, _ModsChild]  # by subfield code


def to_mods(marc21: bytes) -> bytes:
    record = ReadRecord(marc21)
    mapped = sorted(_TABLE.select(record.fields), key=lambda pair: pair[0].place)
    elements = [_element(mapping, field) for mapping, field in mapped]
    elements += _coded(record)
    return node("mods", *dict.fromkeys(elements), xmlns=_NAMESPACE, version="3.7").encode()


def _element(mapping: _ModsMapping, field: ReadField) -> str:
    path, lead = mapping.path, ""
    if field.tag in _NON_FILING_INDICATOR and path:
        lead, field = _without_article(field)
    content = element("nonSort", lead) + "".join(_children(mapping, field))
    if field.tag[0] == "6" and field.tag != "653" and path:
        authority = field.first("2") or _THESAURI.get(field.indicators[1], "")
        path = [("subject", {"authority": authority})]
    return _wrapped(path, content)


def _children(mapping: _ModsMapping, field: ReadField) -> Iterator[str]:
    used = [(mapping.children[at], text) for at, text in field.subfields if at in mapping.children]
    for child, run in groupby(used, key=lambda pair: pair[0]):
        texts = [clean_text(text) for _, text in run]
        for text in texts if len(child.codes) == 1 else [" ".join(texts)]:
            keeps = _KEEPS_PUNCTUATION.match(child.path[-1][0])
            yield _wrapped(child.path, escape(text if keeps else trim_punctuation(text)))


def _without_article(field: ReadField) -> tuple[str, ReadField]:
    count = field.indicators[_NON_FILING_INDICATOR[field.tag]]
    for place, (code, text) in enumerate(field.subfields):
        if code == "a" and count in "123456789" and (article := text[: int(count)])[-1:] in " '’-":
            subfields = field.subfields.copy()
            subfields[place] = code, text[len(article) :]
            return article, field._replace(subfields=subfields)
    return "", field


def _coded(record: ReadRecord) -> Iterator[str]:
    manuscript = "yes" if record.leader[6] in "dft" else ""
    yield element("typeOfResource", material_of(record)["mods"], manuscript=manuscript)
    country = record.raw("008")[15:18].strip(" |")
    yield parent(
        "originInfo",
        parent("place", element("placeTerm", country, type="code", authority="marccountry")),
        element("dateIssued", year_of(record), encoding="marc"),
        element("issuance", _ISSUANCE.get(record.leader[7], "monographic")),
    )
    for code in languages_of(record):
        yield parent("language", element("languageTerm", code, type="code", authority="iso639-2b"))
    yield parent(
        "recordInfo",
        element("recordContentSource", clean_text(record.raw("040")), authority="marcorg"),
        element("recordChangeDate", clean_text(record.raw("005")), encoding="iso8601"),
        element(
            "recordIdentifier", clean_text(record.raw("001")), source=clean_text(record.raw("003"))
        ),
    )


def _wrapped(path: Path, content: str) -> str:
    for name, attributes in reversed(path):
        content = parent(name, content, **attributes)
    return content


def _path(text: str) -> Path:
    steps = [re.split(r"[\[\]]+", step.rstrip("]")) for step in text.split("/") if step]
    return [(name, dict(map(_attribute, attributes))) for name, *attributes in steps]


def _attribute(text: str) -> tuple[str, str]:
    name, value = text.split("=")
    return name, value.replace("_", " ").replace("|", "/")


def _mapping(place: int, row: dict[str, str]) -> _ModsMapping:
    pairs = [text.split("=", 1) for text in row["children"].split()]
    children = [_ModsChild(codes, _path(path)) for codes, path in pairs]
    by_code = {code: child for child in children for code in child.codes}
    return _ModsMapping(place, _path(row["element"]), by_code)


_TABLE = FieldTable(
    (row["fields"], _mapping(place, row)) for place, row in enumerate(load_table("mods"))
)
