"""A `Link` to PostgreSQL: it reconnects, copies in bulk, and reads from replicas."""

import random
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from time import monotonic, sleep
from typing import Any, TypeVar

from common.process.logs import event
from common.settings.sections import Store
from common.storage.failures import ReplicaLost, StoreFailure
from common.storage.postgres import (
    Connection,
    cause_of,
    connect,
    parameters,
    postgres_engine,
    psycopg,
)
from common.storage.statements import Append, Link, Statement, lock_key, sql

T = TypeVar("T")

REST_SECONDS = 30  # before a replica that failed is tried again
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
_TRY_LOCK = sql("name", f"SELECT pg_try_advisory_lock({lock_key(':name')})")
_UNLOCK = sql("", "SELECT pg_advisory_unlock_all()")


@dataclass
class _Server:
    where: dict[str, Any]
    connection: Connection | None = None
    rests_until: float = 0

    def run(self, action: Callable[[Connection], T], may_connect: bool) -> T:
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


class PostgresLink(Link):
    def __init__(self, store: Store) -> None:
        self.engine = postgres_engine(store.url)
        self._dialect = type(self.engine.dialect)(paramstyle="numeric_dollar")  # type: ignore[call-arg]
        self._compiled = {}
        self._server = self._primary = _Server(parameters(store.url))
        self._replicas = [
            _Server(parameters(url, "store.replicas") | {"target_session_attrs": "standby"})
            for url in random.sample(store.replicas, len(store.replicas))
        ]
        # A transaction and a lock both end with their connection, so it must not be replaced.
        self._in_transaction = self._locked = False

    def rows(self, statement: Statement, *values: object) -> Any:
        compiled = self._compiled.get(statement) or self._compile(statement)
        arranged = compiled.arrange(values) if compiled.arrange else values
        return self._run(lambda on: on.execute(compiled.sql, arranged, prepare=True, binary=True))

    def many(self, statement: Statement, rows: Iterable[Sequence[Any]]) -> None:
        if not (every := list(rows)):
            return
        if isinstance(statement, Append):
            self._run(lambda on: _copy(on, statement, every))
            return
        compiled = self._compiled.get(statement) or self._compile(statement)
        arranged = list(map(compiled.arrange, every)) if compiled.arrange else every
        self._run(lambda on: on.cursor().executemany(compiled.sql, arranged))

    def begin(self) -> None:
        self._run(lambda on: on.execute("BEGIN ISOLATION LEVEL REPEATABLE READ"))
        self._in_transaction = True

    def begin_reading(self, version: Statement) -> int:
        if rested := [each for each in self._replicas if each.rests_until <= monotonic()]:
            latest: int = self.all(version)[0][0]
            for self._server in rested:
                with suppress(ReplicaLost):
                    if self._begin_at(version) == latest:
                        return latest
                self.end_reading()
        return self._begin_at(version)

    def end_reading(self) -> None:
        # A rollback would make the driver forget its prepared statements.
        with suppress(StoreFailure):
            self.commit()

    def commit(self) -> None:
        self._end(psycopg.Connection.commit)

    def rollback(self) -> None:
        with suppress(StoreFailure):  # the server undoes what a lost connection left
            self._end(psycopg.Connection.rollback)

    def lock(self, name: str, seconds: float) -> bool:
        """Take a lock that holds across hosts, until this link is closed or lost."""
        deadline = monotonic() + seconds
        while self.all(_TRY_LOCK, name) != [(True,)]:
            if monotonic() >= deadline:
                return False
            sleep(LOCK_POLL_SECONDS)
        self._locked = True
        return True

    def close(self) -> None:
        if self._locked:  # closing would free it too, but a moment later
            self.rollback()
            with suppress(StoreFailure):
                self.rows(_UNLOCK)
        for server in (self._primary, *self._replicas):
            if server.connection:
                server.connection.close()
        self.engine.dispose()

    def _begin_at(self, version: Statement) -> int:
        self.begin()
        return int(self.all(version)[0][0])

    def _end(self, ending: Callable[[Connection], None]) -> None:
        try:
            if self._in_transaction:
                self._run(ending)
        finally:
            self._in_transaction, self._server = False, self._primary

    def _run(self, action: Callable[[Connection], T]) -> T:
        server = self._server
        try:
            return server.run(action, not (self._in_transaction or self._locked))
        except psycopg.Error as error:
            cause = f"cannot use PostgreSQL: {cause_of(error)}"
        except StoreFailure as failure:
            cause = str(failure)
        if server is self._primary:
            raise StoreFailure(cause)
        if server.rests_until <= monotonic():
            event("replica_failed", "warning", cause=cause)
        server.rests_until = monotonic() + REST_SECONDS
        raise ReplicaLost(cause)


def _copy(connection: Connection, statement: Append, rows: Iterable[Sequence[Any]]) -> None:
    columns = ", ".join(f'"{name}"' for name in statement.names)
    with connection.cursor().copy(f'COPY "{statement.table.name}" ({columns}) FROM STDIN') as copy:
        for row in rows:
            copy.write_row(row)
