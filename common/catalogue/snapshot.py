"""The whole catalogue at one moment: SQL and full text alike."""

from functools import cache, cached_property

from pyroaring import BitMap
from sqlalchemy import select, union_all

from common.catalogue.editions import interpret, read_kinds, serving_edition
from common.catalogue.reader import Catalogue
from common.catalogue.schema import state, twins
from common.retrieval.model import Scope
from common.storage.statements import Statement

ATTEMPTS = 5

_GENERATION = Statement("", lambda _: union_all(*[select(state.c.generation)] * 2))
_TWINS = Statement("", lambda _: select(twins))


class Snapshot:
    """All that holds for one generation. Its bitmaps are shared, and are not to be changed."""

    def __init__(self, catalogue: Catalogue, generation: int) -> None:
        self.catalogue, self.link, self.generation = catalogue, catalogue.link, generation
        edition = serving_edition(self.link)
        assert edition, "the catalogue has not been prepared"
        self.edition = edition
        self.policy = interpret(edition.policy)
        self.kinds = read_kinds(self.link, edition.number)
        self._members = catalogue.members()
        self.live = BitMap().union(*self._members.values())
        self.fulltext = edition.fulltext(catalogue.home, self.link).reader()
        self.members = cache(self._members_of)

    def one_of_each(self, items: BitMap) -> BitMap:
        """Keep the first copy of a record that several databases hold."""
        copies, work_of = self._twins
        seen: dict[int, int] = {}
        later = [item for item in items & copies if seen.setdefault(work_of[item], item) != item]
        return items - BitMap(later)

    def current(self, items: BitMap) -> BitMap:
        """An earlier result's records as they are now, without those since deleted."""
        if retired := items - self.live:
            items = items | BitMap(self.catalogue.successors(retired).values())
        return items & self.live

    def _members_of(self, scope: Scope) -> BitMap:
        return BitMap().union(*(self._members.get(name, BitMap()) for name in scope.databases))

    @cached_property
    def _twins(self) -> tuple[BitMap, dict[int, int]]:
        work_of: dict[int, int] = dict(self.link.all(_TWINS))
        return BitMap(work_of), work_of


class Snapshots:
    """`with` this gives the current one, which is kept for as long as it is current."""

    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue, self._link = catalogue, catalogue.link
        self._last: Snapshot | None = None

    def __enter__(self) -> Snapshot:
        try:
            return self._begin()
        except BaseException:
            self._link.end_reading()
            raise

    def __exit__(self, *_exception: object) -> None:
        self._link.end_reading()

    def _begin(self) -> Snapshot:
        # The full text forgets an item only once a later generation is published. So an index
        # opened between two readings of the same generation has every item of that generation.
        failures = 0
        while True:
            generation = self._link.begin_reading(_GENERATION)
            if self._last and self._last.generation == generation:
                return self._last
            self.close()
            try:
                self._last = Snapshot(self._catalogue, generation)
            except OSError:  # a writer may just have tidied its files away
                if (failures := failures + 1) == ATTEMPTS:
                    raise
            self._link.end_reading()

    def close(self) -> None:
        if self._last:
            self._last.fulltext.close()
            self._last = None
