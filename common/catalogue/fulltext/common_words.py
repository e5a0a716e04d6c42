"""Ready-made bitmaps of the commonest words, in one file that readers map.

Tantivy finds a word's items at once, but hands them to Python at 150 ns each. Items never change
and are numbered upwards, so a bitmap stays true of every item up to the last that it was made from.
"""

import mmap
from collections.abc import Iterable, Sequence
from pathlib import Path

import msgspec
from msgspec.msgpack import encode
from pyroaring import BitMap

from common.catalogue.fulltext.engine import fsync_path

OFFSET_BYTES = 8


_Places = dict[str, tuple[int, int]]  # of a word's bitmaps, for every zone that has it
_places = msgspec.msgpack.Decoder(_Places).decode


class _Contents(msgspec.Struct):
    through: int = 0  # the last item
    # Each one's places, decoded only when it is asked for. A file of format 0001 has none.
    words: dict[str, msgspec.Raw] | None = None


class CommonWords:
    """The file is the bitmaps, then its contents, then where the contents start."""

    def __init__(self, path: Path) -> None:
        contents = _Contents()
        if path.exists():
            with path.open("rb") as file:
                self._data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            start = int.from_bytes(self._data[-OFFSET_BYTES:])
            contents = msgspec.msgpack.decode(self._data[start:-OFFSET_BYTES], type=_Contents)
        self.words = contents.words or {}
        self.through = 0 if contents.words is None else contents.through

    def bitmaps(self, zones: Sequence[str], words: Iterable[str]) -> list[BitMap]:
        return [
            BitMap.deserialize(self._data[slice(*places[zone])])
            for places in (_places(self.words[word]) for word in words)
            for zone in zones
            if zone in places
        ]


def write_common_words(path: Path, through: int, words: Iterable[tuple[str, str, bytes]]) -> None:
    """Each is a zone, a word and its bitmap, serialised."""
    places: dict[str, _Places] = {}
    draft = path.with_suffix(".draft")
    with draft.open("wb") as file:
        for zone, word, items in words:
            start = file.tell()
            places.setdefault(word, {})[zone] = start, start + file.write(items)
        packed = {word: msgspec.Raw(encode(each)) for word, each in places.items()}
        file.write(encode(_Contents(through, packed)) + file.tell().to_bytes(OFFSET_BYTES))
    fsync_path(draft)
    draft.replace(path)
