"""What a PIQ remembers of one generation of the catalogue."""

from collections.abc import Callable, Hashable, Sized
from typing import Any, TypeVar

from pyroaring import AbstractBitMap

from common.catalogue.ordinals import Ordinals

T = TypeVar("T", bound=Sized)

ENTRY_BYTES = 400
WORD_BYTES = 80
_SELF_MEASURING = (AbstractBitMap, Ordinals)


class Cache:
    """Bounded in bytes. The entry unused for longest goes first."""

    def __init__(self, most_bytes: int) -> None:
        self._room = most_bytes
        self._entries: dict[Hashable, tuple[Any, int]] = {}

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        entries = self._entries
        if entry := entries.pop(key, None):
            entries[key] = entry
            known: T = entry[0]
            return known
        value = make()
        size = value.__sizeof__() if isinstance(value, _SELF_MEASURING) else len(value) * WORD_BYTES
        entries[key] = value, size + ENTRY_BYTES
        self._room -= size + ENTRY_BYTES
        while self._room < 0:
            self._room += entries.pop(next(iter(entries)))[1]
        return value
