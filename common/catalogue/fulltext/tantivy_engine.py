"""Full text on Tantivy."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain
from operator import itemgetter
from pathlib import Path

import msgspec
from pyroaring import AbstractBitMap, BitMap
from tantivy import FieldType, Index, Occur, Order, Query, SchemaBuilder

from common.catalogue.fulltext.common_words import CommonWords, write_common_words
from common.catalogue.fulltext.engine import END_OF_FIELD, Document, FileEngine, ParallelMap
from common.catalogue.sql.schema import pack_bitmap

ITEM = "item_number"  # no zone's name has an underscore
COMMON_WORDS = "common-words"
# A word is common if, in some zone, one item in this many has it, and at least this many do.
COMMON = 250
MOST_COMMON_WORDS = 2_000  # of each zone
FEWEST_NEW_ITEMS = 20_000  # or a tenth of the index, before its common words are made again
SHARES = 12  # of the common words, for processes to take in turn
WRITER_BYTES = 256_000_000
WORTH_A_SET = 100  # of words; one takes 300 µs to build
FEW_HITS = 1_000  # to ask for more than this takes 20 µs longer, however few there are
HITS_AT_A_TIME = 200_000  # each is three Python objects


@contextmanager
def _file_errors() -> Iterator[None]:
    """Tantivy reports a full disk or a damaged file as a ValueError."""
    try:
        yield
    except ValueError as error:
        raise OSError(f"in the full-text index: {error}") from error


class TantivyEngine(FileEngine):
    batch_size = 5_000

    @staticmethod
    def prepare(documents: Sequence[Document]) -> list[str]:
        return [msgspec.json.encode({ITEM: item, **zones}).decode() for item, zones in documents]

    @_file_errors()
    def create(self) -> None:
        self.make_folder()
        schema = SchemaBuilder().add_unsigned_field(ITEM, indexed=True, fast=True)
        for zone in self.zones:
            schema.add_text_field(zone, tokenizer_name="whitespace")
        Index(schema.build(), str(self.folder))

    def exists(self) -> bool:
        return (self.folder / "meta.json").exists()

    @_file_errors()
    def reader(self) -> "TantivyReader":
        return TantivyReader(_open(self.folder), self.folder)

    @_file_errors()
    def writer(self) -> "TantivyWriter":
        return TantivyWriter(self.folder, self.zones)


class TantivyReader:
    def __init__(self, index: Index, folder: Path) -> None:
        self._schema, self._searcher = index.schema, index.searcher()
        self._common = CommonWords(folder / COMMON_WORDS)
        self._newer = self._after(self._common.through)
        self.new_items: int = self._searcher.search(self._newer, 1).count  # type: ignore[attr-defined]

    def with_words(self, zones: Sequence[str], words: Sequence[str]) -> BitMap:
        return self._with([(zones, words)])

    def with_prefix(self, zones: Sequence[str], prefix: str) -> BitMap:
        return self._with([([zone], self.vocabulary(zone, prefix)) for zone in zones])

    def with_phrases(self, zones: Sequence[str], phrases: Sequence[Sequence[str]]) -> BitMap:
        schema = self._schema
        return self._any(
            [Query.phrase_query(schema, zone, list(words)) for zone in zones for words in phrases]
        )

    def vocabulary(self, zone: str, prefix: str) -> set[str]:
        return {word for word, _ in self._searcher.terms_with_prefix(zone, prefix)}

    def items(self) -> BitMap:
        return self._any([Query.all_query()])

    def close(self) -> None:
        del self._searcher

    def common_words(self, zones: Sequence[str]) -> list[str]:
        least = max(COMMON, self._searcher.num_docs // COMMON)
        listed = (
            self._searcher.terms_with_prefix(each, "", limit=MOST_COMMON_WORDS) for each in zones
        )
        return sorted({word for word, count in chain(*listed) if count >= least} - {END_OF_FIELD})

    def by_zone(self, zones: Sequence[str], word: str) -> Iterator[tuple[str, BitMap]]:
        """Each zone that has a word, with its items there."""
        for zone in zones:
            count = self._searcher.doc_freq(zone, word)
            if count and word in self._common.words:
                yield zone, self.with_words([zone], [word])
            elif count:
                yield zone, self._any(self._terms([zone], [word]), min(count + 1, HITS_AT_A_TIME))

    def _with(self, wanted: list[tuple[Sequence[str], Collection[str]]]) -> BitMap:
        ready: list[BitMap] = []
        queries: list[Query] = []
        for zones, words in wanted:
            if common := self._common.words.keys() & words:
                ready += self._common.bitmaps(zones, common)
                if self.new_items:
                    queries += map(self._newer.and_must_match, self._terms(zones, list(common)))
            if rare := [word for word in words if word not in common]:
                queries += self._terms(zones, rare)
        return BitMap.union(self._any(queries, FEW_HITS) if queries else BitMap(), *ready)

    def _after(self, item: int) -> Query:
        return Query.range_query(self._schema, ITEM, FieldType.Unsigned, item + 1)

    def _terms(self, zones: Sequence[str], words: Sequence[str]) -> list[Query]:
        schema = self._schema
        if len(words) > WORTH_A_SET:
            return [Query.term_set_query(schema, zone, words) for zone in zones]
        return [Query.term_query(schema, zone, word, "basic") for zone in zones for word in words]

    def _any(self, queries: list[Query], most: int = HITS_AT_A_TIME) -> BitMap:
        if len(queries) == 1:
            [whole] = queries
        else:
            whole = Query.boolean_query([(Occur.Should, query) for query in queries])
        found, rest = BitMap(), whole
        while True:
            hits = self._searcher.search(rest, most, False, ITEM, 0, Order.Asc).hits
            found.update(map(itemgetter(0), hits))
            if len(hits) < most:
                return found
            rest, most = whole.and_must_match(self._after(found.max())), HITS_AT_A_TIME


class TantivyWriter:
    def __init__(self, folder: Path, zones: Sequence[str]) -> None:
        self._folder, self._zones = folder, zones
        self._index = index = _open(folder)
        self._schema = index.schema
        self._writer = index.writer(WRITER_BYTES, num_threads=1)

    @_file_errors()
    def add(self, prepared: list[str]) -> None:
        for document in prepared:
            self._writer.add_json(document)

    def remove(self, items: AbstractBitMap) -> None:
        self._writer.delete_documents_by_query(
            Query.term_set_query(self._schema, ITEM, list(items))
        )

    @_file_errors()
    def commit(self, parallel_map: ParallelMap = map) -> None:
        self._writer.commit()
        self._index.reload()
        reader = TantivyReader(self._index, self._folder)
        if reader.new_items >= max(FEWEST_NEW_ITEMS, self._index.searcher().num_docs // 10):
            items, words = reader.items(), reader.common_words(self._zones)
            shares = [words[at::SHARES] for at in range(SHARES)]
            bitmaps = parallel_map(partial(_bitmaps, self._folder, self._zones, items), shares)
            write_common_words(
                self._folder / COMMON_WORDS, items.max(), chain.from_iterable(bitmaps)
            )

    def close(self) -> None:
        with suppress(ValueError):  # a merge that fails leaves its segments as they were
            self._writer.wait_merging_threads()


def _open(folder: Path) -> Index:
    index = Index.open(str(folder))
    index.config_reader("manual")
    return index


def _bitmaps(
    folder: Path, zones: Sequence[str], among: BitMap, words: list[str]
) -> list[tuple[str, str, bytes]]:
    reader = TantivyReader(_open(folder), folder)
    return [
        (zone, word, pack_bitmap(items & among))
        for word in words
        for zone, items in reader.by_zone(zones, word)
    ]


ENGINE = TantivyEngine
