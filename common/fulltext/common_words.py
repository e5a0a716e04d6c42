"""Ready-made bitmaps of the commonest words, in one file that readers map.

Tantivy finds a word's items at once, but hands them to Python at 150 ns each. Items never change
and are numbered upwards, so a bitmap stays true of every item up to the last that it was made from.
"""

import mmap
from collections.abc import Iterable, Sequence
from pathlib import Path

import msgspec
from pyroaring import BitMap

from common.fulltext.folders import sync

OFFSET_BYTES = 8


class _Contents(msgspec.Struct):
    through: int = 0  # the last item
    words: dict[
        str, dict[str, tuple[int, int]]
    ] = {}  # each one's places, in every zone that has it


class CommonWords:
    """The file is the bitmaps, then its contents, then where the contents start."""

    def __init__(self, path: Path) -> None:
        contents = _Contents()
        if path.exists():
            with path.open("rb") as file:
                self._data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            start = int.from_bytes(self._data[-OFFSET_BYTES:])
            contents = msgspec.msgpack.decode(self._data[start:-OFFSET_BYTES], type=_Contents)
        self.words = contents.words
        self.through = contents.through if contents.words else 0

    def bitmaps(self, zones: Sequence[str], words: Iterable[str]) -> list[BitMap]:
        places = [self.words[word].get(zone) for word in words for zone in zones]
        return [BitMap.deserialize(self._data[start:end]) for start, end in filter(None, places)]


def write_common_words(path: Path, through: int, words: Iterable[tuple[str, str, bytes]]) -> None:
    """Each is a zone, a word and its bitmap, serialised."""
    contents, draft = _Contents(through), path.with_suffix(".draft")
    with draft.open("wb") as file:
        for zone, word, items in words:
            start = file.tell()
            contents.words.setdefault(word, {})[zone] = start, start + file.write(items)
        file.write(msgspec.msgpack.encode(contents) + file.tell().to_bytes(OFFSET_BYTES))
    sync(draft)
    draft.replace(path)
