"""A consistent view of the catalogue at one generation, in SQL and the full text alike."""

from functools import cache, cached_property

from pyroaring import BitMap
from sqlalchemy import select

from common.catalogue.index.version import compile_config, read_heading_kinds, serving_index_version
from common.catalogue.reader import CatalogueReader
from common.catalogue.sql.schema import state, twins
from common.catalogue.sql.statements import SqlStatement
from common.model.retrieval import Scope

MAX_OPEN_ATTEMPTS = 5

_GENERATION = SqlStatement("", lambda _: select(state.c.generation))
_TWINS = SqlStatement("", lambda _: select(twins))


class Snapshot:
    """The index version, database members and full-text reader of one generation.

    `live` has the items of all databases, and `members(scope)` those of some. These bitmaps are
    shared, and must not be modified.
    """

    def __init__(self, catalogue: CatalogueReader, generation: int) -> None:
        self.catalogue, self.connection = catalogue, catalogue.connection
        self.generation = generation
        version = serving_index_version(self.connection)
        assert version, "the catalogue has not been prepared"
        self.index_version = version
        self.config = compile_config(version.config)
        self.heading_kinds = read_heading_kinds(self.connection, version.number)
        self._members = catalogue.members()
        self.live = BitMap().union(*self._members.values())
        self.fulltext = version.fulltext(catalogue.data_dir, self.connection).reader()
        self.members = cache(self._members_of)

    def without_duplicates(self, items: BitMap) -> BitMap:
        """The items, keeping only the first copy of a record that several databases hold."""
        copies, work_of = self._twins
        first_copy: dict[int, int] = {}
        duplicates = [
            item for item in items & copies if first_copy.setdefault(work_of[item], item) != item
        ]
        return items - BitMap(duplicates)

    def current_versions(self, items: BitMap) -> BitMap:
        """The latest versions of an earlier result's items, without those since deleted."""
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
    """A context manager that opens a read transaction and gives its `Snapshot`.

    No commit is visible inside the block. The `Snapshot` is reused until the generation changes.
    """

    def __init__(self, catalogue: CatalogueReader) -> None:
        self._catalogue, self._connection = catalogue, catalogue.connection
        self._snapshot: Snapshot | None = None

    def __enter__(self) -> Snapshot:
        try:
            return self._begin()
        except BaseException:
            self._connection.end_read()
            raise

    def __exit__(self, *_exception: object) -> None:
        self._connection.end_read()

    def _begin(self) -> Snapshot:
        # An item leaves the full text only after a later generation is published. So a new
        # snapshot is used only if a second transaction still sees the same generation, which
        # proves that the full-text reader, opened in between, has every item of it.
        failures = 0
        while True:
            generation = self._connection.begin_read(_GENERATION)
            if self._snapshot and self._snapshot.generation == generation:
                return self._snapshot
            self.close()
            try:
                self._snapshot = Snapshot(self._catalogue, generation)
            except OSError:  # a writer may just have deleted the index files
                if (failures := failures + 1) == MAX_OPEN_ATTEMPTS:
                    raise
            self._connection.end_read()

    def close(self) -> None:
        if self._snapshot:
            self._snapshot.fulltext.close()
            self._snapshot = None
