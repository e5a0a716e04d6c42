"""What one job searches: a snapshot, some of its databases, and a way to notice it should stop."""

from collections.abc import Callable, Iterable, Iterator

from msgspec import Struct
from pyroaring import BitMap

from common.catalogue.snapshot import Snapshot
from common.retrieval.diagnostics import Condition, Refusal
from common.retrieval.model import Scope
from common.semantics.extraction import Extractor, Feed, Form, indexed_fields
from common.semantics.indexes import Index, IndexType
from services.piq.cache import Cache

# The position of a field in its record, what selected from it, and the text selected.
Passage = tuple[int, Feed, Form]


class Context(Struct):
    snapshot: Snapshot
    scope: Scope
    cache: Cache
    check: Callable[[], None]

    @property
    def members(self) -> BitMap:
        return self.snapshot.members(self.scope)

    def parts(self, name: str) -> tuple[Index, ...]:
        """An index, then those that it includes, as the catalogue was indexed."""
        try:
            return self.snapshot.policy.semantics.parts(self.scope.record_type, name)
        except KeyError:
            waiting = f"{name} is not indexed until amicus reindex is run"
            raise Refusal(Condition.UNSUPPORTED_USE_ATTRIBUTE, waiting) from None

    def names(self, name: str, types: frozenset[IndexType]) -> tuple[str, ...]:
        """Those of its parts that have one of these types."""
        return self.cache.get(
            ("names", self.scope.record_type, name, types),
            lambda: tuple(part.name for part in self.parts(name) if part.type in types),
        )

    def counted_once(self, items: BitMap) -> BitMap:
        return self.snapshot.one_of_each(items) if len(self.scope.databases) > 1 else items

    def passages(
        self, items: Iterable[int], names: Iterable[str]
    ) -> Iterator[tuple[int, Extractor, list[Passage]]]:
        """Read each record for what it has in these indexes. This answers what no index can."""
        wanted = frozenset(names)
        extractors = self.snapshot.policy.extractors_of(wanted)
        for item in self.snapshot.catalogue.each_item(items):
            self.check()
            fields = indexed_fields(item.record, item.holdings)
            extractor = extractors.of(self.scope.record_type, item.flavour, fields)
            yield item.number, extractor, list(extractor.in_indexes(fields, wanted))
