"""The one writer: whoever holds it may change the catalogue."""

import os
import re
import sqlite3
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress

from pyroaring import BitMap
from sqlalchemy import insert
from sqlalchemy.exc import DatabaseError

from common.catalogue.fulltext.engine import POSTGRES, default_engine
from common.catalogue.index.indexer import Indexer
from common.catalogue.index.ordinals import renewing_ordinals
from common.catalogue.index.pipeline import BatchPool
from common.catalogue.index.version import (
    NEXT_GENERATION,
    IndexVersion,
    read_index_versions,
    serving_index_version,
)
from common.catalogue.reader import CatalogueReader
from common.catalogue.sql import schema
from common.catalogue.sql.migrations import is_current, migrate
from common.catalogue.sql.schema import pack_bitmap
from common.catalogue.sql.statements import SqlStatement
from common.catalogue.sql.stores import store_exists, uses_postgres, writer_connection
from common.catalogue.write import journal
from common.catalogue.write.changes import ChangeSet
from common.catalogue.write.reindex import drop_other_versions, rebuild_indexes
from common.model.errors import UserError
from common.model.errors import WriterBusyError as WriterBusyError
from common.model.retrieval import RecordType
from common.runtime.data_dir import DataDir

RESERVED_NAMES = ("any", "ir-explain-1")
# The cache is a ceiling, reached only by large loads. The journal gives its space back.
_PRAGMAS = (
    "synchronous=FULL",
    "cache_size=-500000",
    "journal_size_limit=4000000",
    "temp_store=MEMORY",
)

_ADD_DATABASE = SqlStatement(
    "id name record_type records members", lambda _: insert(schema.databases)
)


class CatalogueWriter:
    """Changes are seen, and are safe, once `commit` returns. Those left uncommitted are undone."""

    def __init__(self, catalogue: CatalogueReader, workers: BatchPool, engine: str | None) -> None:
        self.catalogue, self.pool = catalogue, workers
        self._connection = catalogue.connection
        self._revisions: dict[int, ChangeSet] = {}
        self.has_committed = False  # a change to a record, even if it is not yet published
        self._indexer = self._recover(engine)
        self._connection.begin()

    @property
    def index_version(self) -> IndexVersion:
        return self._indexer.index_version

    @property
    def uncommitted(self) -> int:
        return sum(len(each.added) + len(each.retired) for each in self._revisions.values())

    def create_database(self, name: str, record_type: RecordType) -> int:
        check_database_name(name)
        key = max(self.catalogue.databases_by_id(), default=0) + 1
        self._connection.execute(
            _ADD_DATABASE, key, name, record_type.value, 0, pack_bitmap(BitMap())
        )
        self._connection.execute(NEXT_GENERATION)
        return key

    def change_set(self, database: int, *, dry_run: bool = False) -> ChangeSet:
        """A rehearsal indexes nothing, and so must not be committed."""
        if database not in self._revisions:
            record_type = self.catalogue.databases_by_id()[database].record_type
            index = (lambda *_: None) if dry_run else self._indexer.add
            self._revisions[database] = ChangeSet(self._connection, database, record_type, index)
        return self._revisions[database]

    def commit(self, *, ends_load: bool = False) -> None:
        """Ordinals take too long to make at every commit, so only a load's last renews them."""
        self._indexer.flush()
        for database, revision in self._revisions.items():
            if revision.added or revision.retired:
                journal.write_entry(self._connection, database, revision.added, revision.retired)
        self._connection.commit()
        self.has_committed |= bool(self._revisions)
        self._revisions.clear()
        renewing = renewing_ordinals(
            self.catalogue.data_dir, self._connection, self.index_version.number, self.pool
        )
        with renewing if ends_load else nullcontext():
            journal.complete_change(self._connection, self._indexer, words_added=True)
        self._connection.begin()

    def reindex(self, engine: str | None, advance: Callable[[int], None] = lambda _: None) -> None:
        self.commit()
        self.close()
        old = self.index_version
        self._indexer = self._indexer_for(
            rebuild_indexes(self.catalogue, old.number, engine or old.engine, self.pool, advance)
        )
        self._connection.begin()

    def close(self) -> None:
        self._connection.rollback()
        self._indexer.close()

    def _recover(self, engine: str | None) -> Indexer:
        """Finish whatever the last writer left undone."""
        catalogue, connection = self.catalogue, self._connection
        edition = serving_index_version(connection)
        if edition is None:
            edition = rebuild_indexes(
                catalogue, 0, engine or default_engine(catalogue.data_dir), self.pool
            )
        elif not edition.fulltext(catalogue.data_dir, connection).exists():
            replacement = _replacement(catalogue.data_dir, edition.engine, engine)
            edition = rebuild_indexes(catalogue, edition.number, replacement, self.pool)
        drop_other_versions(catalogue, edition.number)
        indexer = self._indexer_for(edition)
        try:
            journal.complete_change(connection, indexer, words_added=False)
        finally:
            indexer.close()
        return indexer

    def _indexer_for(self, edition: IndexVersion) -> Indexer:
        return Indexer(self.catalogue.data_dir, self._connection, edition, self.pool)


@contextmanager
def open_writer(
    data_dir: DataDir,
    engine: str | None = None,
    wait: float | None = None,
    on_wait: Callable[[], None] = lambda: None,
) -> Iterator[CatalogueWriter]:
    """Wait for the other writer, if there is one. `engine` is for a catalogue that is new."""
    data_dir.create()
    wait = data_dir.settings.store.writer_wait_seconds if wait is None else wait
    with storage_errors_explained(), ExitStack() as stack:
        stack.callback(os.umask, os.umask(0o077))  # the engines make files of their own
        connection = stack.enter_context(
            writer_connection(data_dir, schema.STORE, wait, on_wait, *_PRAGMAS)
        )
        migrate(connection.engine, schema.STORE, schema.VERSIONS)
        catalogue = CatalogueReader(data_dir, connection)
        workers = stack.enter_context(closing(BatchPool()))
        yield stack.enter_context(closing(CatalogueWriter(catalogue, workers, engine)))


@contextmanager
def open_reader(data_dir: DataDir) -> Iterator[CatalogueReader]:
    """The catalogue at one moment, repaired first if a crash left it behind."""
    require_catalogue(data_dir)
    prepare_catalogue(data_dir)
    with (
        storage_errors_explained(),
        closing(CatalogueReader(data_dir)) as catalogue,
        catalogue.connection.transaction(),
    ):
        yield catalogue


def require_catalogue(data_dir: DataDir) -> None:
    if not store_exists(data_dir, schema.STORE):
        place = "the database that store.url names" if uses_postgres(data_dir) else data_dir.path
        raise UserError(f"there is no catalogue in {place}; make one with: amicus load FILE")


def prepare_catalogue(data_dir: DataDir) -> None:
    """Create, migrate and repair. A writer that is at work has done that already."""
    if not _is_sound(data_dir):
        with suppress(WriterBusyError), open_writer(data_dir, wait=0):
            return
        if not is_readable(data_dir):
            with open_writer(data_dir):
                return


def check_database_name(name: str) -> None:
    if not re.fullmatch(r"\w[\w.-]{0,63}", name):
        raise UserError(
            f"{name!r} cannot name a database: use up to 64 letters, digits, hyphens, "
            "underscores and full stops"
        )
    if name.casefold() in RESERVED_NAMES:
        raise UserError(f"{name!r} cannot name a database: the name has a meaning of its own")


def is_readable(data_dir: DataDir) -> bool:
    if not store_exists(data_dir, schema.STORE):
        return False
    with storage_errors_explained(), closing(CatalogueReader(data_dir)) as catalogue:
        current = is_current(catalogue.connection.engine, schema.STORE, schema.VERSIONS)
        return current and serving_index_version(catalogue.connection) is not None


def _is_sound(data_dir: DataDir) -> bool:
    if not is_readable(data_dir):
        return False
    with closing(CatalogueReader(data_dir)) as catalogue:
        edition, *others = read_index_versions(catalogue.connection).values()
        fulltext = edition.fulltext(data_dir, catalogue.connection)
        return (
            not (others or journal.has_pending_change(catalogue.connection)) and fulltext.exists()
        )


def _replacement(data_dir: DataDir, missing: str, asked: str | None) -> str:
    """The engine for an index that is not there. One on another host must not be taken from it."""
    if not uses_postgres(data_dir):
        return missing
    if POSTGRES in (missing, asked):
        return POSTGRES
    raise UserError(
        f"the catalogue's {missing} index is not in {data_dir.fulltext}, and may be on another host; "
        f"for one that every host can use, run: amicus reindex --fulltext {POSTGRES}"
    )


@contextmanager
def storage_errors_explained() -> Iterator[None]:
    """A full disk or a damaged file becomes a one-line error."""
    try:
        yield
    except BrokenPipeError:
        raise
    except (OSError, sqlite3.DatabaseError, DatabaseError, BrokenExecutor) as error:
        cause = str(getattr(error, "orig", error)).partition("\n")[0]
        raise UserError(
            f"cannot use the catalogue: {cause}. What was committed is safe, and the same "
            "command will finish the job once that is put right"
        ) from error
