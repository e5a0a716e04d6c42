"""A batch of records to everything that the indexes hold of them. No I/O, so any process can."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from msgspec import json
from pyroaring import BitMap

from common.catalogue.fulltext.engine import END_OF_FIELD, Document, engine_class
from common.catalogue.index.version import IndexConfig, IndexVersion, compile_config
from common.catalogue.sql.schema import unpack_holdings, unpack_record
from common.marc.stored import Flavour, StoredField
from common.model.retrieval import RecordType
from common.semantics.extraction import (
    Extractor,
    FieldMapping,
    HeadingKind,
    display_form,
    indexed_fields,
)
from common.semantics.indexes import STORED_SORTS

# At four bytes a character, this still fits in a PostgreSQL index entry.
MAX_SORT_FORM_LENGTH = 600


class PackedItem(NamedTuple):
    """An item, with its record and holdings still packed."""

    number: int
    record_type: RecordType
    flavour: Flavour
    record: bytes
    holdings: bytes | None


class HeadingBatch(NamedTuple):
    """One kind's, in order, as two JSON objects by sort form. That is what SQLite is given."""

    size: int
    display_forms: str
    items: str  # lists, in which an item may come twice

    def decode(self) -> Iterator[tuple[str, str, set[int]]]:
        """The sort form, the display form and the items."""
        shown = json.decode(self.display_forms)
        for sort_form, items in json.decode(self.items).items():
            yield sort_form, shown[sort_form], set(items)


class IndexEntries(NamedTuple):
    headings: dict[HeadingKind, HeadingBatch]
    limiters: dict[tuple[str, str], BitMap]  # by index and value
    sort_keys: list[tuple[Any, ...]]  # an item, then its STORED_SORTS


# Plain tuples, since millions are made.
_Use = tuple[list[int], str, list[tuple[str, str]]]  # a field's items, text and sort keys
_Passages = dict[str, tuple[list[str], list[int]]]  # by display form: normal forms, and items
_UNFILED: tuple[str, list[int]] = "", []
_AFTER_FIELD = f" {END_OF_FIELD} "


class _BatchAnalysis:
    """Most fields, and most passages of the others, recur, so each is analysed only once.

    The work goes feed by feed, not record by record, which keeps its loops short.
    """

    def __init__(self) -> None:
        self._fields: dict[Extractor, dict[StoredField, _Use]] = {}
        self._records: dict[int, list[_Use]] = {}
        self._zones: dict[str, dict[int, list[str]]] = defaultdict(lambda: defaultdict(list))
        self._headings: dict[HeadingKind, dict[str, tuple[str, list[int]]]] = defaultdict(dict)
        self._limiters: dict[tuple[bool, str, str], list[int]] = defaultdict(list)

    def add(self, number: int, fields: list[StoredField], extractor: Extractor) -> None:
        seen, tags = self._fields.setdefault(extractor, {}), extractor.tags
        uses = self._records[number] = []
        for field in fields:
            if field[0] in tags:
                if (use := seen.get(field)) is None:
                    use = seen[field] = [number], field[1], []
                else:
                    use[0].append(number)
                uses.append(use)

    def finish(self) -> tuple[IndexEntries, list[Document]]:
        for extractor, fields in self._fields.items():
            fed: dict[FieldMapping, list[_Use]] = defaultdict(list)
            for (tag, text), use in fields.items():
                for feed in extractor.mappings(tag, text):
                    fed[feed].append(use)
            for feed, uses in fed.items():
                if passages := _passages(extractor, feed, uses):
                    self._file(feed, passages)
        entries = IndexEntries(self._ordered_headings(), self._limiter_bitmaps(), self._sort_keys())
        return entries, self._documents()

    def _file(self, feed: FieldMapping, passages: _Passages) -> None:
        for zone in feed.zones:
            texts = self._zones[zone]
            for normals, items in passages.values():
                text = normals[-1]
                for item in items:
                    texts[item].append(text)
        for name in feed.limiters:
            for normals, items in passages.values():
                for value in normals:
                    key = feed.selection.fallback, name, value[:MAX_SORT_FORM_LENGTH]
                    self._limiters[key] += items
        if feed.heading_kinds:
            self._file_headings(*feed.heading_kinds, passages)

    def _file_headings(self, kind: HeadingKind, variant: HeadingKind, passages: _Passages) -> None:
        """A heading is shown as its first record has it."""
        filed = self._headings[kind]
        for display, (normals, items) in passages.items():
            sort_form = normals[0][:MAX_SORT_FORM_LENGTH]
            shown, others = filed.get(sort_form, _UNFILED)
            if not others or items[0] < others[0]:
                shown = "" if display == sort_form else display_form(display)
                filed[sort_form] = shown, items + others if others else items
            else:
                others += items
            for normal in normals[1:]:
                variants = self._headings[variant]
                variants.setdefault(normal[:MAX_SORT_FORM_LENGTH], ("", []))[1].extend(items)

    def _ordered_headings(self) -> dict[HeadingKind, HeadingBatch]:
        headings = {}
        for kind, filed in self._headings.items():
            sort_forms = sorted(filed)
            columns = zip(*map(filed.__getitem__, sort_forms), strict=True)
            shown, items = (json.encode(dict(zip(sort_forms, it, strict=True))) for it in columns)
            headings[kind] = HeadingBatch(len(filed), shown.decode(), items.decode())
        return headings

    def _sort_keys(self) -> list[tuple[Any, ...]]:
        """Each is from the first field that has one."""
        rows = []
        for number, uses in self._records.items():
            first = dict([key for _, _, keys in uses if keys for key in keys][::-1])
            rows.append((number, *map(first.get, STORED_SORTS)))
        return rows

    def _documents(self) -> list[Document]:
        documents: dict[int, dict[str, str]] = {number: {} for number in self._records}
        for zone, texts in self._zones.items():
            for item, fields in texts.items():
                documents[item][zone] = _AFTER_FIELD.join(fields) + _AFTER_FIELD
        return list(documents.items())

    def _limiter_bitmaps(self) -> dict[tuple[str, str], BitMap]:
        """A fallback counts only for the records that have no other value."""
        found: dict[tuple[str, str], BitMap] = defaultdict(BitMap)
        valued: dict[str, BitMap] = defaultdict(BitMap)
        for (fallback, name, value), items in sorted(self._limiters.items()):
            members = BitMap(items)
            if fallback:
                members -= valued[name]
            else:
                valued[name] |= members
            if members:
                found[name, value] |= members
        return dict(found)


def _passages(extractor: Extractor, feed: FieldMapping, fields: list[_Use]) -> _Passages:
    """Those that have anything to index. The fields are given their sort keys on the way."""
    passages: _Passages = {}
    displays, normaliser, sorts = feed.selection.displays, feed.normaliser, feed.sorts
    for items, text, sort_keys in fields:
        for display in displays(text):
            if seen := passages.get(display):
                normals = seen[0]
                seen[1].extend(items)
            else:
                normals = (
                    normaliser(display) if normaliser else extractor.normalise(feed, text, display)
                )
                if not normals:
                    continue
                passages[display] = normals, items.copy()
            for name in sorts:
                sort_keys.append((name, normals[0][:MAX_SORT_FORM_LENGTH]))
    return passages


def analyse(
    sources: Sequence[PackedItem], policy: IndexConfig
) -> tuple[IndexEntries, list[Document]]:
    extractors, batch = compile_config(policy).extractors, _BatchAnalysis()
    for number, record_type, flavour, record, holdings in sources:
        fields = indexed_fields(unpack_record(record), unpack_holdings(holdings))
        batch.add(number, fields, extractors.for_record(record_type, flavour, fields))
    return batch.finish()


def analyse_for_engine(
    sources: Sequence[PackedItem], edition: IndexVersion
) -> tuple[IndexEntries, Any]:
    """With the words prepared for the edition's full-text engine."""
    entries, documents = analyse(sources, edition.config)
    return entries, engine_class(edition.engine).prepare(documents)
