"""Analysing a batch of records into index entries. It does no I/O, so it can run in a worker."""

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
from common.semantics.extraction import Extractor, FieldMapping, HeadingKind, display_form
from common.semantics.indexes import STORED_SORTS

# At four bytes a character, this still fits in a PostgreSQL index entry.
MAX_SORT_FORM_LENGTH = 600


class PackedItem(NamedTuple):
    """An item whose record and holdings are still compressed, as in the `items` table."""

    number: int
    record_type: RecordType
    flavour: Flavour
    record: bytes
    holdings: bytes | None


class HeadingBatch(NamedTuple):
    """A batch's headings of one kind, as two JSON objects keyed and ordered by sort form.

    SQLite inserts straight from the JSON, so the writing process need not decode it.
    """

    size: int
    display_forms: str
    items: str  # each value is a list of item numbers, which may have duplicates

    def decode(self) -> Iterator[tuple[str, str, set[int]]]:
        """Each heading's sort form, display form and items."""
        display_forms = json.decode(self.display_forms)
        for sort_form, items in json.decode(self.items).items():
            yield sort_form, display_forms[sort_form], set(items)


class IndexEntries(NamedTuple):
    """Everything that the SQL indexes hold for a batch of items."""

    headings: dict[HeadingKind, HeadingBatch]
    limiters: dict[tuple[str, str], BitMap]  # by index and value
    sort_keys: list[tuple[Any, ...]]  # an item number, then a key for each of STORED_SORTS


# These are plain tuples, because a load makes millions of them.

# A distinct field: the items that have it, its text, and the (index, key) pairs it sorts by.
_FieldUse = tuple[list[int], str, list[tuple[str, str]]]
# For each distinct text that a mapping selects: its normal forms, and the items that have it.
_Passages = dict[str, tuple[list[str], list[int]]]
_NO_HEADING: tuple[str, list[int]] = "", []
_FIELD_SEPARATOR = f" {END_OF_FIELD} "


class _BatchAnalysis:
    """Collects a batch's fields, then analyses each distinct field and text only once.

    Most of them recur across records. Working by mapping, not by record, keeps the inner loops
    short.
    """

    def __init__(self) -> None:
        self._fields: dict[Extractor, dict[StoredField, _FieldUse]] = {}
        self._records: dict[int, list[_FieldUse]] = {}
        # By zone and item: the text of each field.
        self._zones: dict[str, dict[int, list[str]]] = defaultdict(lambda: defaultdict(list))
        # By kind and sort form: the display form, and the items.
        self._headings: dict[HeadingKind, dict[str, tuple[str, list[int]]]] = defaultdict(dict)
        # By whether it is a fallback, index and value: the items.
        self._limiters: dict[tuple[bool, str, str], list[int]] = defaultdict(list)

    def add(self, number: int, extractor: Extractor, fields: list[StoredField]) -> None:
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
            uses_by_mapping: dict[FieldMapping, list[_FieldUse]] = defaultdict(list)
            for (tag, text), use in fields.items():
                for mapping in extractor.mappings(tag, text):
                    uses_by_mapping[mapping].append(use)
            for mapping, uses in uses_by_mapping.items():
                if passages := _extract_passages(extractor, mapping, uses):
                    self._index(mapping, passages)
        entries = IndexEntries(self._ordered_headings(), self._limiter_bitmaps(), self._sort_keys())
        return entries, self._documents()

    def _index(self, mapping: FieldMapping, passages: _Passages) -> None:
        for zone in mapping.zones:
            texts = self._zones[zone]
            for normal_forms, items in passages.values():
                text = normal_forms[-1]  # with any non-filing article
                for item in items:
                    texts[item].append(text)
        for name in mapping.limiters:
            for normal_forms, items in passages.values():
                for value in normal_forms:
                    key = mapping.selection.fallback, name, value[:MAX_SORT_FORM_LENGTH]
                    self._limiters[key] += items
        if mapping.heading_kinds:
            self._index_headings(*mapping.heading_kinds, passages)

    def _index_headings(self, kind: HeadingKind, variant: HeadingKind, passages: _Passages) -> None:
        """A heading's display form comes from the first record that has it."""
        headings = self._headings[kind]
        for display, (normal_forms, items) in passages.items():
            sort_form = normal_forms[0][:MAX_SORT_FORM_LENGTH]
            chosen_display, others = headings.get(sort_form, _NO_HEADING)
            if not others or items[0] < others[0]:
                chosen_display = "" if display == sort_form else display_form(display)
                headings[sort_form] = chosen_display, items + others if others else items
            else:
                others += items
            for normal_form in normal_forms[1:]:
                variants = self._headings[variant]
                variants.setdefault(normal_form[:MAX_SORT_FORM_LENGTH], ("", []))[1].extend(items)

    def _ordered_headings(self) -> dict[HeadingKind, HeadingBatch]:
        headings = {}
        for kind, headings_of_kind in self._headings.items():
            sort_forms = sorted(headings_of_kind)
            columns = zip(*map(headings_of_kind.__getitem__, sort_forms), strict=True)
            displays, items = (
                json.encode(dict(zip(sort_forms, column, strict=True))) for column in columns
            )
            headings[kind] = HeadingBatch(len(headings_of_kind), displays.decode(), items.decode())
        return headings

    def _sort_keys(self) -> list[tuple[Any, ...]]:
        """Each item's sort keys. Each key comes from the first field that gives one."""
        rows = []
        for number, uses in self._records.items():
            first = dict([key for _, _, keys in uses if keys for key in keys][::-1])
            rows.append((number, *map(first.get, STORED_SORTS)))
        return rows

    def _documents(self) -> list[Document]:
        documents: dict[int, dict[str, str]] = {number: {} for number in self._records}
        for zone, texts in self._zones.items():
            for item, fields in texts.items():
                documents[item][zone] = _FIELD_SEPARATOR.join(fields) + _FIELD_SEPARATOR
        return list(documents.items())

    def _limiter_bitmaps(self) -> dict[tuple[str, str], BitMap]:
        """The items with each value. A fallback value counts only for items that have no other."""
        bitmaps: dict[tuple[str, str], BitMap] = defaultdict(BitMap)
        with_value: dict[str, BitMap] = defaultdict(BitMap)
        for (fallback, name, value), items in sorted(self._limiters.items()):
            members = BitMap(items)
            if fallback:
                members -= with_value[name]
            else:
                with_value[name] |= members
            if members:
                bitmaps[name, value] |= members
        return dict(bitmaps)


def _extract_passages(
    extractor: Extractor, mapping: FieldMapping, fields: list[_FieldUse]
) -> _Passages:
    """The indexable texts that a mapping selects. Also appends to each field's sort keys."""
    passages: _Passages = {}
    displays, normaliser, sorts = mapping.selection.displays, mapping.normaliser, mapping.sorts
    for items, text, sort_keys in fields:
        for selected in displays(text):
            display = extractor.unescape(mapping, selected) if "&" in selected else selected
            if seen := passages.get(display):
                normal_forms = seen[0]
                seen[1].extend(items)
            else:
                normal_forms = (
                    normaliser(display)
                    if normaliser
                    else extractor.normalise(mapping, text, display)
                )
                if not normal_forms:
                    continue
                passages[display] = normal_forms, items.copy()
            for name in sorts:
                sort_keys.append((name, normal_forms[0][:MAX_SORT_FORM_LENGTH]))
    return passages


def analyse(
    items: Sequence[PackedItem], config: IndexConfig
) -> tuple[IndexEntries, list[Document]]:
    """The SQL index entries and the full-text documents of these items."""
    extractors, batch = compile_config(config).extractors, _BatchAnalysis()
    for number, record_type, flavour, record, holdings in items:
        attached = unpack_holdings(holdings)
        batch.add(number, *extractors.read(record_type, flavour, unpack_record(record), attached))
    return batch.finish()


def analyse_for_engine(
    items: Sequence[PackedItem], version: IndexVersion
) -> tuple[IndexEntries, Any]:
    """Like `analyse`, with the documents prepared for the version's `FullTextWriter.add`."""
    entries, documents = analyse(items, version.config)
    return entries, engine_class(version.engine).prepare(documents)
