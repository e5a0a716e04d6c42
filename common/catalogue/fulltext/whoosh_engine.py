"""Full text on Whoosh. Each batch becomes a segment, in whichever process prepares it."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import closing
from functools import cache, partial, reduce
from itertools import count
from operator import and_
from pathlib import Path
from typing import Any

from pyroaring import AbstractBitMap, BitMap
from whoosh.fields import Schema
from whoosh.filedb.filestore import FileStorage
from whoosh.index import TOC, clean_files

from common.catalogue.fulltext.engine import Document, FileEngine, ParallelMap, fsync_path
from common.catalogue.fulltext.whoosh_segments import (
    INDEX_NAME,
    ZONE,
    Built,
    Postings,
    WhooshSegmentReader,
    build_segment,
    decode_places,
    encode_places,
)

MERGE_FACTOR = 8  # this many segments of about one size become one
LARGEST_MERGED = 4_096  # beyond this many documents, a merge takes longer than an update should

_Inverted = dict[str, dict[str, tuple[list[int], list[bytes]]]]


class WhooshEngine(FileEngine):
    batch_size = 12_500

    @staticmethod
    def prepare(documents: Sequence[Document]) -> Built:
        inverted = _inverted()
        for number, (_, zones) in enumerate(documents):
            for zone, text in zones.items():
                places: dict[str, list[int]] = {}
                for place, word in enumerate(text.split()):
                    places.setdefault(word, []).append(place)
                lists = inverted[zone]
                for word, where in places.items():
                    numbers, encoded = lists[word]
                    numbers.append(number)
                    encoded.append(encode_places(tuple(where)))
        return build_segment((item for item, _ in documents), inverted)

    def create(self) -> None:
        self.make_folder()
        schema = Schema(**dict.fromkeys(self.zones, ZONE))
        TOC(schema, [], 0).write(_DurableStorage(str(self.folder)), INDEX_NAME)

    def exists(self) -> bool:
        return any(self.folder.glob("*.toc"))

    def reader(self) -> "WhooshReader":
        return WhooshReader(self.folder)

    def writer(self) -> "WhooshWriter":
        return WhooshWriter(self.folder)


class WhooshReader:
    def __init__(self, folder: Path) -> None:
        storage = FileStorage(str(folder), readonly=True)
        self._segments = [
            WhooshSegmentReader(storage, each) for each in _contents(storage).segments
        ]

    def with_words(self, zones: Sequence[str], words: Sequence[str]) -> BitMap:
        return _items(
            (segment, segment.postings(zone, word)[0])
            for segment in self._segments
            for zone in zones
            for word in words
        )

    def with_prefix(self, zones: Sequence[str], prefix: str) -> BitMap:
        return _items(
            (segment, segment.listed_by(entry)[0])
            for segment in self._segments
            for zone in zones
            for _, entry in segment.entries(zone, prefix)
        )

    def with_phrases(self, zones: Sequence[str], phrases: Sequence[Sequence[str]]) -> BitMap:
        return _items(
            (segment, _with_phrases(segment, zone, phrases))
            for segment in self._segments
            for zone in zones
        )

    def vocabulary(self, zone: str, prefix: str) -> set[str]:
        return {word for segment in self._segments for word, _ in segment.entries(zone, prefix)}

    def items(self) -> BitMap:
        return _items((segment, range(len(segment.items))) for segment in self._segments)

    def close(self) -> None:
        for segment in self._segments:
            segment.close()


class WhooshWriter:
    def __init__(self, folder: Path) -> None:
        self._storage = _DurableStorage(str(folder))
        self._contents = _contents(self._storage)

    def add(self, prepared: Built) -> None:
        segment, files = prepared
        for name, data in files.items():
            path = Path(self._storage.folder, name)
            path.write_bytes(data)
            fsync_path(path)
        self._contents.segments.append(segment)

    def remove(self, items: AbstractBitMap) -> None:
        for segment in self._contents.segments:
            if BitMap(segment.items).intersect(items):
                for number, item in enumerate(segment.items):
                    if item in items:
                        segment.items[number] = 0
                        segment.delete_document(number)

    def commit(self, parallel_map: ParallelMap = map) -> None:
        contents = self._contents
        contents.segments = [segment for segment in contents.segments if segment.doc_count()]
        while crowded := _worth_merging(contents.segments):
            contents.segments = [segment for segment in contents.segments if segment not in crowded]
            self.add(self._merged(crowded))
        contents.generation += 1
        contents.write(self._storage, INDEX_NAME)
        clean_files(self._storage, INDEX_NAME, contents.generation, contents.segments)

    def close(self) -> None:
        """Files that were never committed go at the next commit."""

    def _merged(self, segments: Sequence[Any]) -> Built:
        inverted, following = _inverted(), count()
        for segment in segments:
            renumbered = [next(following) if item else None for item in segment.items]
            with closing(WhooshSegmentReader(self._storage, segment)) as reader:
                for zone in reader.zones:
                    for word, entry in reader.entries(zone, ""):
                        for old, places in zip(*reader.listed_by(entry), strict=True):
                            if (new := renumbered[old]) is not None:
                                inverted[zone][word][0].append(new)
                                inverted[zone][word][1].append(places)
        return build_segment((item for each in segments for item in each.items if item), inverted)


class _DurableStorage(FileStorage):  # type: ignore[misc]
    """Whoosh commits by renaming its table of contents, but does not wait for the disk."""

    def rename_file(self, oldname: str, newname: str, safe: bool = False) -> None:
        fsync_path(Path(self.folder, oldname))
        super().rename_file(oldname, newname, safe)
        fsync_path(Path(self.folder))


def _contents(storage: Any) -> Any:
    return TOC.read(storage, INDEX_NAME)


def _inverted() -> _Inverted:
    return defaultdict(lambda: defaultdict(lambda: ([], [])))


def _items(found: Iterable[tuple[WhooshSegmentReader, Iterable[int]]]) -> BitMap:
    items: list[int] = []
    for segment, documents in found:
        items += map(segment.items.__getitem__, documents)
    result = BitMap(items)
    result.discard(0)
    return result


def _with_phrases(
    segment: WhooshSegmentReader, zone: str, phrases: Sequence[Sequence[str]]
) -> set[int]:
    places_of = cache(partial(_places_by_document, segment, zone))
    found: set[int] = set()
    for words in phrases:
        if all(map(places_of, words)):
            each_word = list(map(places_of, words))
            rarest, *others = sorted(each_word, key=len)
            for document in reduce(and_, map(dict.keys, others), rarest.keys() - found):
                if _run_together(*[places[document] for places in each_word]):
                    found.add(document)
    return found


def _places_by_document(segment: WhooshSegmentReader, zone: str, word: str) -> dict[int, bytes]:
    postings: Postings = segment.postings(zone, word)
    return dict(zip(*postings, strict=True))


def _run_together(first: bytes, *others: bytes) -> bool:
    ends = decode_places(first)
    for places in map(decode_places, others):
        ends = {end + 1 for end in ends}.intersection(places)
    return bool(ends)


def _worth_merging(segments: Sequence[Any]) -> list[Any]:
    tiers: dict[int, list[Any]] = defaultdict(list)
    for segment in segments:
        if segment.deleted_count() > segment.doc_count():
            return [segment]
        if segment.doc_count() < LARGEST_MERGED:
            tiers[len(f"{segment.doc_count():o}")].append(segment)
    return next((tier for tier in tiers.values() if len(tier) >= MERGE_FACTOR), [])


ENGINE = WhooshEngine
