"""Whoosh's own segment files, written and read a whole posting list at a time.

Whoosh's writer and matchers take a Python call or more for each posting, which makes them several
times too slow here. The files are the standard ones: Whoosh's own searcher reads them.
"""

from array import array
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import accumulate
from typing import Any

from whoosh.codec.whoosh3 import W3Codec, W3FieldWriter, W3LeafMatcher, W3TermInfo
from whoosh.fields import TEXT
from whoosh.filedb.filestore import RamStorage
from whoosh.system import pack_ushort

INDEX_NAME = "MAIN"
ZONE = TEXT(phrase=True)
INLINE_POSTINGS = 16  # so few are kept in the term's own entry

# The documents that have a word, by their numbers in the segment, and its encoded places in each.
Postings = tuple[Sequence[int], Sequence[bytes]]
# A segment, whose `items` has each document's item number or 0 once removed, and its files.
Built = tuple[Any, dict[str, bytes]]

encode_places = lru_cache(maxsize=1 << 16)(ZONE.format.encode)
decode_places = lru_cache(maxsize=1 << 16)(ZONE.format.decode_positions)


def build_segment(items: Iterable[int], zones: Mapping[str, Mapping[str, Postings]]) -> Built:
    storage, codec = RamStorage(), W3Codec(compression=1)
    segment = codec.new_segment(storage, INDEX_NAME)
    segment.items = array("I", items)
    segment._fieldlengths = {}  # Whoosh's own scorer asks for them
    segment.set_doc_count(len(segment.items))
    writer = _ListWriter(codec, storage, segment)
    for zone in sorted(zones):
        writer.start_field(zone, ZONE)
        for word in sorted(zones[zone]):
            writer.add_list(word, *zones[zone][word])
        writer.finish_field()
    writer.close()
    return segment, storage.files


class _ListWriter(W3FieldWriter):  # type: ignore[misc]
    def add_list(self, word: str, documents: Sequence[int], places: Sequence[bytes]) -> None:
        info, postings = W3TermInfo(), self._postwriter
        weights = (1.0,) * len(documents)
        if len(documents) <= INLINE_POSTINGS:
            info._df, info._minid, info._maxid = len(documents), documents[0], documents[-1]
            info.set_inlined(documents, weights, places)
        else:
            postings.start_postings(self._format, info)
            postings._ids, postings._weights, postings._values = documents, weights, places
            postings.finish_postings()
        self._tindex.add(pack_ushort(self._fieldid) + word.encode(), info.to_bytes())


class WhooshSegmentReader:
    def __init__(self, storage: Any, segment: Any) -> None:
        self.items: Sequence[int] = segment.items
        self._terms = segment.codec().terms_reader(storage, segment)
        self.zones: Mapping[str, int] = self._terms._fieldmap

    def postings(self, zone: str, word: str) -> Postings:
        if zone not in self.zones:
            return (), ()
        entry = self._terms._tindex.get(pack_ushort(self.zones[zone]) + word.encode())
        return self.listed_by(entry) if entry else ((), ())

    def entries(self, zone: str, prefix: str) -> Iterator[tuple[str, bytes]]:
        """The words with this prefix, each with what `listed_by` takes."""
        if zone in self.zones:
            start = pack_ushort(self.zones[zone]) + prefix.encode()
            for key, entry in self._terms._tindex.items_from(start):
                if not key.startswith(start):
                    return
                yield key[2:].decode(), entry

    def listed_by(self, entry: bytes) -> Postings:
        info = W3TermInfo.from_bytes(entry)
        if info.is_inlined():
            documents, _, places = info.inlined_postings()
            return documents, places
        block = W3LeafMatcher(self._terms._postfile, *info.extent(), ZONE.format)
        block._read_data()
        gaps, _, places = block._data
        return list(accumulate(gaps)), places

    def close(self) -> None:
        self._terms.close()
