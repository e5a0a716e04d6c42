"""The whole catalogue at one moment: SQL and full text alike."""

from functools import cache, cached_property

from pyroaring import BitMap
from sqlalchemy import select, union_all

from common.catalogue.index.version import compile_config, read_heading_kinds, serving_index_version
from common.catalogue.reader import CatalogueReader
from common.catalogue.sql.schema import state, twins
from common.catalogue.sql.statements import SqlStatement
from common.model.retrieval import Scope

MAX_OPEN_ATTEMPTS = 5

_GENERATION = SqlStatement("", lambda _: union_all(*[select(state.c.generation)] * 2))
_TWINS = SqlStatement("", lambda _: select(twins))


class Snapshot:
    """All that holds for one generation. Its bitmaps are shared, and are not to be changed."""

    def __init__(self, catalogue: CatalogueReader, generation: int) -> None:
        self.catalogue, self.connection, self.generation = (
            catalogue,
            catalogue.connection,
            generation,
        )
        edition = serving_index_version(self.connection)
        assert edition, "the catalogue has not been prepared"
        self.index_version = edition
        self.config = compile_config(edition.config)
        self.heading_kinds = read_heading_kinds(self.connection, edition.number)
        self._members = catalogue.members()
        self.live = BitMap().union(*self._members.values())
        self.fulltext = edition.fulltext(catalogue.data_dir, self.connection).reader()
        self.members = cache(self._members_of)

    def without_duplicates(self, items: BitMap) -> BitMap:
        """Keep the first copy of a record that several databases hold."""
        copies, work_of = self._twins
        seen: dict[int, int] = {}
        later = [item for item in items & copies if seen.setdefault(work_of[item], item) != item]
        return items - BitMap(later)

    def current_versions(self, items: BitMap) -> BitMap:
        """An earlier result's records as they are now, without those since deleted."""
        if retired := items - self.live:
            items = items | BitMap(self.catalogue.successors(retired).values())
        return items & self.live

    def _members_of(self, scope: Scope) -> BitMap:
        return BitMap().union(*(self._members.get(name, BitMap()) for name in scope.databases))

    @cached_property
    def _twins(self) -> tuple[BitMap, dict[int, int]]:
        work_of: dict[int, int] = dict(self.connection.fetch_all(_TWINS))
        return BitMap(work_of), work_of


class SnapshotCache:
    """`with` this gives the current one, which is kept for as long as it is current."""

    def __init__(self, catalogue: CatalogueReader) -> None:
        self._catalogue, self._connection = catalogue, catalogue.connection
        self._last: Snapshot | None = None

    def __enter__(self) -> Snapshot:
        try:
            return self._begin()
        except BaseException:
            self._connection.end_reading()
            raise

    def __exit__(self, *_exception: object) -> None:
        self._connection.end_reading()

    def _begin(self) -> Snapshot:
        # The full text forgets an item only once a later generation is published. So an index
        # opened between two readings of the same generation has every item of that generation.
        failures = 0
        while True:
            generation = self._connection.begin_reading(_GENERATION)
            if self._last and self._last.generation == generation:
                return self._last
            self.close()
            try:
                self._last = Snapshot(self._catalogue, generation)
            except OSError:  # a writer may just have tidied its files away
                if (failures := failures + 1) == MAX_OPEN_ATTEMPTS:
                    raise
            self._connection.end_reading()

    def close(self) -> None:
        if self._last:
            self._last.fulltext.close()
            self._last = None
