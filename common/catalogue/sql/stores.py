"""The data directory's stores: SQLite files, or the PostgreSQL database in `store.url`."""

import logging
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path

from filelock import FileLock, Timeout
from sqlalchemy import URL, Connection, Engine, create_engine, event

from common.catalogue.sql.statements import SqlConnection, raw_sql
from common.model.errors import WriterBusyError
from common.runtime.data_dir import DataDir

BUSY_SECONDS = 30

# The pool would print a traceback for a Ctrl-C that comes while a connection is closing.
logging.getLogger("sqlalchemy.pool").addHandler(logging.NullHandler())

_HAS_TABLE = raw_sql("name", "SELECT 1 WHERE to_regclass(:name) IS NOT NULL")


def uses_postgres(data_dir: DataDir) -> bool:
    """Whether the stores are in PostgreSQL, where other hosts may be using them."""
    return bool(data_dir.settings.store.url)


def store_engine(data_dir: DataDir, name: str, *pragmas: str) -> Engine:
    """The store of this name: its own SQLite file, or its tables in the one PostgreSQL database."""
    if uses_postgres(data_dir):
        from common.catalogue.sql.postgres import postgres_engine

        return postgres_engine(data_dir.settings.store.url)
    return sqlite_engine(data_dir.store / f"{name}.db", *pragmas)


def open_connection(data_dir: DataDir, name: str, *pragmas: str) -> SqlConnection:
    if uses_postgres(data_dir):
        from common.catalogue.sql.postgres import PostgresConnection

        return PostgresConnection(data_dir.settings.store)
    return SqlConnection(store_engine(data_dir, name, *pragmas))


@contextmanager
def writer_connection(
    data_dir: DataDir, name: str, wait: float, on_wait: Callable[[], None], *pragmas: str
) -> Iterator[SqlConnection]:
    """A link for the store's one writer, once the last has finished."""
    with ExitStack() as stack:
        if uses_postgres(data_dir):
            from common.catalogue.sql.postgres import PostgresConnection

            # The lock is the writing connection's own, so nothing can be written once it is lost.
            connection = stack.enter_context(closing(PostgresConnection(data_dir.settings.store)))
            _take(partial(connection.lock, f"{name} writer"), name, wait, on_wait)
            yield connection
        else:
            lock = FileLock(data_dir.store / "writer.lock", mode=0o600)
            _take(partial(_acquire, lock), name, wait, on_wait)
            stack.callback(lock.release)
            yield stack.enter_context(closing(open_connection(data_dir, name, *pragmas)))


def store_exists(data_dir: DataDir, name: str) -> bool:
    if uses_postgres(data_dir):
        with closing(open_connection(data_dir, name)) as connection:
            return bool(connection.fetch_all(_HAS_TABLE, f"{name}_format"))
    return (data_dir.store / f"{name}.db").exists()


def sqlite_engine(path: Path, *pragmas: str) -> Engine:
    with suppress(FileExistsError):  # its journal takes the same permissions
        path.touch(mode=0o600, exist_ok=False)
    url = URL.create("sqlite", database=str(path))
    engine = create_engine(url, connect_args={"timeout": BUSY_SECONDS})

    @event.listens_for(engine, "connect")
    def configure(connection: sqlite3.Connection, _record: object) -> None:
        connection.isolation_level = None  # the driver would not begin before a read, or DDL
        for pragma in ("journal_mode=WAL", *pragmas):
            connection.execute(f"PRAGMA {pragma}")

    @event.listens_for(engine, "begin")
    def begin(connection: Connection) -> None:
        connection.exec_driver_sql("BEGIN")

    return engine


def _take(
    lock: Callable[[float], bool], name: str, wait: float, on_wait: Callable[[], None]
) -> None:
    if not lock(0):
        on_wait()
        if not lock(wait):
            raise WriterBusyError(
                f"another command is changing the {name}; try again when it is done"
            )


def _acquire(lock: FileLock, seconds: float) -> bool:
    with suppress(Timeout):
        lock.acquire(timeout=seconds)
    return lock.is_locked
