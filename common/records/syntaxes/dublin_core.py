"""Simple Dublin Core from MARC 21, as SRU wraps it and as the Bath Profile's DTD does."""

from common.marc.markup import element, node
from common.marc.stored import Flavour
from common.model.retrieval import RecordType
from common.records.display import languages_of, material_of, texts_of, year_of
from common.records.fields import FieldTable, ReadRecord, record_type_of, trim_punctuation
from common.records.tables import load_table

# In the order that Bath's DTD requires.
_ELEMENTS = (
    *("title", "creator", "subject", "description", "publisher", "contributor", "date", "type"),
    *("format", "identifier", "source", "language", "relation", "coverage", "rights"),
)
_AS_GIVEN = ("description", "identifier", "rights", "format")
_NAMESPACES = {
    "xmlns:srw_dc": "info:srw/schema/1/dc-schema",
    "xmlns:dc": "http://purl.org/dc/elements/1.1/",
}
_TABLES = {
    kind: FieldTable(
        (row["fields"], row) for row in load_table("dublin-core") if row["type"] == kind
    )
    for kind in RecordType
}


def to_srw_dc(marc21: bytes) -> bytes:
    children = [element(f"dc:{name}", text) for name, text in _elements(marc21)]
    return node("srw_dc:dc", *children, **_NAMESPACES).encode()


def to_bath_dc(marc21: bytes) -> bytes:
    children = [element(name, text) for name, text in _elements(marc21)]
    return node("record-list", node("dc-record", *children)).encode()


def _elements(marc21: bytes) -> list[tuple[str, str]]:
    record, kind = ReadRecord(marc21), record_type_of(marc21, Flavour.MARC21)
    found: dict[str, list[str]] = {name: [] for name in _ELEMENTS}
    found["type"].append(material_of(record)["dublin_core"])
    for row, field in _TABLES[kind].select(record.fields):
        if name := row["element"]:
            for text in filter(None, texts_of(field, row["subfields"], row["style"])):
                found[name].append(
                    row["prefix"] + (text if name in _AS_GIVEN else trim_punctuation(text))
                )
    if kind == RecordType.BIBLIOGRAPHIC:
        found["language"] = languages_of(record)
        if year := year_of(record):
            found["date"] = [year]
    return [(name, text) for name, texts in found.items() for text in dict.fromkeys(texts)]
