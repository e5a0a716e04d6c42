"""Connections to PostgreSQL. No other module imports its driver."""

import random
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from time import monotonic, sleep
from typing import Any, TypeVar

from sqlalchemy import Engine, create_engine

from common.catalogue.sql.statements import (
    BulkInsert,
    SqlConnection,
    SqlStatement,
    advisory_lock_key,
    raw_sql,
)
from common.model.errors import ReplicaLostError, StoreError, UserError
from common.runtime.logs import log_event
from common.runtime.settings.sections import StoreSettings

try:
    import psycopg as psycopg
    from psycopg.conninfo import conninfo_to_dict
    from psycopg.types.string import StrDumperUnknown
except ImportError:
    raise UserError(
        "store.url needs the package psycopg; "
        "install amicus with its extra, as in: pip install '.[postgres]'"
    ) from None

DriverConnection = psycopg.Connection[Any]

# A host that loses power closes nothing. A URL's own parameters replace these.
_PATIENCE = {
    "connect_timeout": 3,
    "keepalives_idle": 5,
    "keepalives_interval": 2,
    "keepalives_count": 3,
    "tcp_user_timeout": 15_000,
}


class _WithoutNul(StrDumperUnknown):
    """PostgreSQL's text cannot hold a NUL."""

    def dump(self, obj: str) -> bytes:
        return obj.replace("\0", "\N{REPLACEMENT CHARACTER}").encode()


def postgres_engine(url: str) -> Engine:
    # libpq reads the URL, so it means what it does to psql, and SQLAlchemy never sees a password.
    return create_engine(
        "postgresql+psycopg://",
        creator=partial(connect, parameters(url)),
        pool_pre_ping=True,
        use_native_hstore=False,
    )


def parameters(url: str, setting: str = "store.url") -> dict[str, Any]:
    """libpq's complaints about a URL quote it, password and all, so none is passed on."""
    try:
        given = conninfo_to_dict(url) if url.startswith(("postgresql://", "postgres://")) else None
    except (psycopg.Error, UnicodeError):
        given = None
    if given is None or any("@" in str(given.get(part)) for part in ("host", "port", "dbname")):
        raise UserError(
            f'{setting} must look like "postgresql://USER@HOST:PORT/DATABASE"; '
            "in a password, write @ as %40, / as %2F and % as %25"
        )
    return {"application_name": "amicus", **_PATIENCE, **given, "client_encoding": "UTF8"}


def connect(where: dict[str, Any], **options: Any) -> DriverConnection:
    try:
        connection = psycopg.connect(**where, **options)
    except psycopg.Error as error:
        raise StoreError(f"cannot connect to PostgreSQL: {cause_of(error)}") from None
    if (encoding := connection.info.parameter_status("server_encoding")) != "UTF8":
        connection.close()
        raise StoreError(f"the PostgreSQL database is in {encoding}; make one in UTF8")
    connection.adapters.register_dumper(str, _WithoutNul)
    return connection


def cause_of(error: psycopg.Error) -> str:
    return " ".join(str(error).partition("\n")[0].removeprefix("connection failed:").split())


T = TypeVar("T")

REPLICA_RETRY_SECONDS = 30  # before a replica that failed is tried again
LOCK_POLL_SECONDS = 0.05

_SESSION = {
    # Every statement is written to follow an index. These keep it to that plan, even in the
    # middle of a first load, when the statistics say that the tables are empty.
    "enable_seqscan": "off",
    "enable_hashjoin": "off",
    "enable_mergejoin": "off",
    "enable_sort": "off",
    "plan_cache_mode": "force_generic_plan",
    "jit": "off",
    "max_parallel_workers_per_gather": "0",
    "work_mem": "'32MB'",
    # The server must notice that a writer's host has gone, to free its lock.
    "tcp_keepalives_idle": "30",
    "tcp_keepalives_interval": "10",
    "tcp_keepalives_count": "3",
}
_TRY_LOCK = raw_sql("name", f"SELECT pg_try_advisory_lock({advisory_lock_key(':name')})")
_UNLOCK = raw_sql("", "SELECT pg_advisory_unlock_all()")


@dataclass
class _PostgresServer:
    where: dict[str, Any]
    connection: DriverConnection | None = None
    rests_until: float = 0

    def run(self, action: Callable[[DriverConnection], T], may_connect: bool) -> T:
        """A connection that died while it was idle is replaced, and nobody need know."""
        if self.connection:
            try:
                return action(self.connection)
            except psycopg.OperationalError:
                if not (may_connect and self.connection.closed):
                    raise
        self.connection = connect(self.where, autocommit=True, cursor_factory=psycopg.RawCursor)
        self.connection.execute(";".join(f"SET {name} = {to}" for name, to in _SESSION.items()))
        return action(self.connection)


class PostgresConnection(SqlConnection):
    def __init__(self, store: StoreSettings) -> None:
        self.engine = postgres_engine(store.url)
        self._dialect = type(self.engine.dialect)(paramstyle="numeric_dollar")  # type: ignore[call-arg]
        self._compiled = {}
        self._server = self._primary = _PostgresServer(parameters(store.url))
        self._replicas = [
            _PostgresServer(parameters(url, "store.replicas") | {"target_session_attrs": "standby"})
            for url in random.sample(store.replicas, len(store.replicas))
        ]
        # A transaction and a lock both end with their connection, so it must not be replaced.
        self._in_transaction = self._locked = False

    def execute(self, statement: SqlStatement, *values: object) -> Any:
        compiled = self._compiled.get(statement) or self._compile(statement)
        arranged = compiled.arrange(values) if compiled.arrange else values
        return self._run(lambda on: on.execute(compiled.sql, arranged, prepare=True, binary=True))

    def execute_many(self, statement: SqlStatement, rows: Iterable[Sequence[Any]]) -> None:
        if not (every := list(rows)):
            return
        if isinstance(statement, BulkInsert):
            self._run(lambda on: _copy(on, statement, every))
            return
        compiled = self._compiled.get(statement) or self._compile(statement)
        arranged = list(map(compiled.arrange, every)) if compiled.arrange else every
        self._run(lambda on: on.cursor().executemany(compiled.sql, arranged))

    def begin(self) -> None:
        self._run(lambda on: on.execute("BEGIN ISOLATION LEVEL REPEATABLE READ"))
        self._in_transaction = True

    def begin_reading(self, version: SqlStatement) -> int:
        if rested := [each for each in self._replicas if each.rests_until <= monotonic()]:
            latest: int = self.fetch_all(version)[0][0]
            for self._server in rested:
                with suppress(ReplicaLostError):
                    if self._begin_at(version) == latest:
                        return latest
                self.end_reading()
        return self._begin_at(version)

    def end_reading(self) -> None:
        # A rollback would make the driver forget its prepared statements.
        with suppress(StoreError):
            self.commit()

    def commit(self) -> None:
        self._end(psycopg.Connection.commit)

    def rollback(self) -> None:
        with suppress(StoreError):  # the server undoes what a lost connection left
            self._end(psycopg.Connection.rollback)

    def lock(self, name: str, seconds: float) -> bool:
        """Take a lock that holds across hosts, until this link is closed or lost."""
        deadline = monotonic() + seconds
        while self.fetch_all(_TRY_LOCK, name) != [(True,)]:
            if monotonic() >= deadline:
                return False
            sleep(LOCK_POLL_SECONDS)
        self._locked = True
        return True

    def close(self) -> None:
        if self._locked:  # closing would free it too, but a moment later
            self.rollback()
            with suppress(StoreError):
                self.execute(_UNLOCK)
        for server in (self._primary, *self._replicas):
            if server.connection:
                server.connection.close()
        self.engine.dispose()

    def _begin_at(self, version: SqlStatement) -> int:
        self.begin()
        return int(self.fetch_all(version)[0][0])

    def _end(self, ending: Callable[[DriverConnection], None]) -> None:
        try:
            if self._in_transaction:
                self._run(ending)
        finally:
            self._in_transaction, self._server = False, self._primary

    def _run(self, action: Callable[[DriverConnection], T]) -> T:
        server = self._server
        try:
            return server.run(action, not (self._in_transaction or self._locked))
        except psycopg.Error as error:
            cause = f"cannot use PostgreSQL: {cause_of(error)}"
        except StoreError as failure:
            cause = str(failure)
        if server is self._primary:
            raise StoreError(cause)
        if server.rests_until <= monotonic():
            log_event("replica_failed", "warning", cause=cause)
        server.rests_until = monotonic() + REPLICA_RETRY_SECONDS
        raise ReplicaLostError(cause)


def _copy(
    connection: DriverConnection, statement: BulkInsert, rows: Iterable[Sequence[Any]]
) -> None:
    columns = ", ".join(f'"{name}"' for name in statement.names)
    with connection.cursor().copy(f'COPY "{statement.table.name}" ({columns}) FROM STDIN') as copy:
        for row in rows:
            copy.write_row(row)
