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

from common.catalogue import journal, schema
from common.catalogue.editions import Edition, read_editions, serving_edition
from common.catalogue.indexer import Indexer
from common.catalogue.ordinals import renewing_ordinals
from common.catalogue.packing import pack_bitmap
from common.catalogue.reader import Catalogue
from common.catalogue.reindexing import drop_other_editions, rebuild
from common.catalogue.revision import Revision
from common.catalogue.workers import Workers
from common.errors import UserError
from common.fulltext.engine import POSTGRES, default_engine
from common.retrieval.model import RecordType
from common.settings.home import Home
from common.storage.engines import is_shared, store_exists, writing_link
from common.storage.failures import Busy as Busy
from common.storage.migrations import is_current, migrate
from common.storage.statements import Statement

RESERVED_NAMES = ("any", "ir-explain-1")
# The cache is a ceiling, reached only by large loads. The journal gives its space back.
_PRAGMAS = (
    "synchronous=FULL",
    "cache_size=-500000",
    "journal_size_limit=4000000",
    "temp_store=MEMORY",
)

_ADD_DATABASE = Statement("id name record_type records members", lambda _: insert(schema.databases))


class CatalogueWriter:
    """Changes are seen, and are safe, once `commit` returns. Those left uncommitted are undone."""

    def __init__(self, catalogue: Catalogue, workers: Workers, engine: str | None) -> None:
        self.catalogue, self.workers = catalogue, workers
        self._link = catalogue.link
        self._revisions: dict[int, Revision] = {}
        self.has_committed = False  # a change to a record, even if it is not yet published
        self._indexer = self._recover(engine)
        self._link.begin()

    @property
    def edition(self) -> Edition:
        return self._indexer.edition

    @property
    def uncommitted(self) -> int:
        return sum(len(each.added) + len(each.retired) for each in self._revisions.values())

    def create_database(self, name: str, record_type: RecordType) -> int:
        check_database_name(name)
        key = max(self.catalogue.databases_by_id(), default=0) + 1
        self._link.rows(_ADD_DATABASE, key, name, record_type.value, 0, pack_bitmap(BitMap()))
        self._link.rows(journal.NEXT_GENERATION)
        return key

    def revision(self, database: int, *, rehearsal: bool = False) -> Revision:
        """A rehearsal indexes nothing, and so must not be committed."""
        if database not in self._revisions:
            record_type = self.catalogue.databases_by_id()[database].record_type
            index = (lambda *_: None) if rehearsal else self._indexer.add
            self._revisions[database] = Revision(self._link, database, record_type, index)
        return self._revisions[database]

    def commit(self, *, ends_load: bool = False) -> None:
        """Ordinals take too long to make at every commit, so only a load's last renews them."""
        self._indexer.flush()
        for database, revision in self._revisions.items():
            if revision.added or revision.retired:
                journal.write_entry(self._link, database, revision.added, revision.retired)
        self._link.commit()
        self.has_committed |= bool(self._revisions)
        self._revisions.clear()
        renewing = renewing_ordinals(
            self.catalogue.home, self._link, self.edition.number, self.workers
        )
        with renewing if ends_load else nullcontext():
            journal.follow(self._link, self._indexer, words_added=True)
        self._link.begin()

    def reindex(self, engine: str | None, advance: Callable[[int], None] = lambda _: None) -> None:
        self.commit()
        self.close()
        old = self.edition
        self._indexer = self._indexer_for(
            rebuild(self.catalogue, old.number, engine or old.engine, self.workers, advance)
        )
        self._link.begin()

    def close(self) -> None:
        self._link.rollback()
        self._indexer.close()

    def _recover(self, engine: str | None) -> Indexer:
        """Finish whatever the last writer left undone."""
        catalogue, link = self.catalogue, self._link
        edition = serving_edition(link)
        if edition is None:
            edition = rebuild(catalogue, 0, engine or default_engine(catalogue.home), self.workers)
        elif not edition.fulltext(catalogue.home, link).exists():
            replacement = _replacement(catalogue.home, edition.engine, engine)
            edition = rebuild(catalogue, edition.number, replacement, self.workers)
        drop_other_editions(catalogue, edition.number)
        indexer = self._indexer_for(edition)
        try:
            journal.follow(link, indexer, words_added=False)
        finally:
            indexer.close()
        return indexer

    def _indexer_for(self, edition: Edition) -> Indexer:
        return Indexer(self.catalogue.home, self._link, edition, self.workers)


@contextmanager
def open_writer(
    home: Home,
    engine: str | None = None,
    wait: float | None = None,
    on_wait: Callable[[], None] = lambda: None,
) -> Iterator[CatalogueWriter]:
    """Wait for the other writer, if there is one. `engine` is for a catalogue that is new."""
    home.create()
    wait = home.settings.store.writer_wait_seconds if wait is None else wait
    with explained_failures(), ExitStack() as stack:
        stack.callback(os.umask, os.umask(0o077))  # the engines make files of their own
        link = stack.enter_context(writing_link(home, schema.STORE, wait, on_wait, *_PRAGMAS))
        migrate(link.engine, schema.STORE, schema.VERSIONS)
        catalogue = Catalogue(home, link)
        workers = stack.enter_context(closing(Workers()))
        yield stack.enter_context(closing(CatalogueWriter(catalogue, workers, engine)))


@contextmanager
def open_reader(home: Home) -> Iterator[Catalogue]:
    """The catalogue at one moment, repaired first if a crash left it behind."""
    require_catalogue(home)
    prepare_catalogue(home)
    with explained_failures(), closing(Catalogue(home)) as catalogue, catalogue.link.transaction():
        yield catalogue


def require_catalogue(home: Home) -> None:
    if not store_exists(home, schema.STORE):
        place = "the database that store.url names" if is_shared(home) else home.path
        raise UserError(f"there is no catalogue in {place}; make one with: amicus load FILE")


def prepare_catalogue(home: Home) -> None:
    """Create, migrate and repair. A writer that is at work has done that already."""
    if not _is_sound(home):
        with suppress(Busy), open_writer(home, wait=0):
            return
        if not is_readable(home):
            with open_writer(home):
                return


def check_database_name(name: str) -> None:
    if not re.fullmatch(r"\w[\w.-]{0,63}", name):
        raise UserError(
            f"{name!r} cannot name a database: use up to 64 letters, digits, hyphens, "
            "underscores and full stops"
        )
    if name.casefold() in RESERVED_NAMES:
        raise UserError(f"{name!r} cannot name a database: the name has a meaning of its own")


def is_readable(home: Home) -> bool:
    if not store_exists(home, schema.STORE):
        return False
    with explained_failures(), closing(Catalogue(home)) as catalogue:
        current = is_current(catalogue.link.engine, schema.STORE, schema.VERSIONS)
        return current and serving_edition(catalogue.link) is not None


def _is_sound(home: Home) -> bool:
    if not is_readable(home):
        return False
    with closing(Catalogue(home)) as catalogue:
        edition, *others = read_editions(catalogue.link).values()
        fulltext = edition.fulltext(home, catalogue.link)
        return not (others or journal.is_behind(catalogue.link)) and fulltext.exists()


def _replacement(home: Home, missing: str, asked: str | None) -> str:
    """The engine for an index that is not there. One on another host must not be taken from it."""
    if not is_shared(home):
        return missing
    if POSTGRES in (missing, asked):
        return POSTGRES
    raise UserError(
        f"the catalogue's {missing} index is not in {home.fulltext}, and may be on another host; "
        f"for one that every host can use, run: amicus reindex --fulltext {POSTGRES}"
    )


@contextmanager
def explained_failures() -> Iterator[None]:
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
