"""What one job searches: a snapshot, some of its databases, and the cache of that generation."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sized
from typing import Any, TypeVar

from msgspec import Struct
from pyroaring import AbstractBitMap, BitMap

from common.catalogue.index.ordinals import SortOrdinals
from common.catalogue.snapshot import Snapshot
from common.model.diagnostics import Condition, DiagnosticError
from common.model.retrieval import Scope
from common.semantics.extraction import Extractor, FieldMapping, IndexText, indexed_fields
from common.semantics.indexes import IndexDefinition, IndexType

T = TypeVar("T", bound=Sized)

ENTRY_BYTES = 400
WORD_BYTES = 80
_SELF_MEASURING = (AbstractBitMap, SortOrdinals)


class GenerationCache:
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


# The position of a field in its record, what selected from it, and the text selected.
Passage = tuple[int, FieldMapping, IndexText]


class SearchContext(Struct):
    snapshot: Snapshot
    scope: Scope
    cache: GenerationCache
    check: Callable[[], None]

    @property
    def members(self) -> BitMap:
        return self.snapshot.members(self.scope)

    def parts(self, name: str) -> tuple[IndexDefinition, ...]:
        """An index, then those that it includes, as the catalogue was indexed."""
        try:
            return self.snapshot.config.semantics.parts(self.scope.record_type, name)
        except KeyError:
            waiting = f"{name} is not indexed until amicus reindex is run"
            raise DiagnosticError(Condition.UNSUPPORTED_USE_ATTRIBUTE, waiting) from None

    def names(self, name: str, types: frozenset[IndexType]) -> tuple[str, ...]:
        """Those of its parts that have one of these types."""
        return self.cache.get(
            ("names", self.scope.record_type, name, types),
            lambda: tuple(part.name for part in self.parts(name) if part.type in types),
        )

    def counted_once(self, items: BitMap) -> BitMap:
        return self.snapshot.without_duplicates(items) if len(self.scope.databases) > 1 else items

    def passages(
        self, items: Iterable[int], names: Iterable[str]
    ) -> Iterator[tuple[int, Extractor, list[Passage]]]:
        """Read each record for what it has in these indexes. This answers what no index can."""
        wanted = frozenset(names)
        extractors = self.snapshot.config.extractors_of(wanted)
        for item in self.snapshot.catalogue.iter_items(items):
            self.check()
            fields = indexed_fields(item.record, item.holdings)
            extractor = extractors.for_record(self.scope.record_type, item.flavour, fields)
            yield item.number, extractor, list(extractor.passages(fields, wanted))
