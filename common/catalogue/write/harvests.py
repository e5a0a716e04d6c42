"""Where each database's next harvest of each provider starts."""

from datetime import datetime
from typing import NamedTuple

from sqlalchemy import and_, bindparam, delete, insert, select

from common.catalogue.sql.connection import SqlConnection
from common.catalogue.sql.schema import harvests
from common.catalogue.sql.statements import SqlStatement

_OF_SOURCE = and_(
    harvests.c.database == bindparam("database"), harvests.c.source == bindparam("source")
)
_READ = SqlStatement(
    "database source", lambda _: select(harvests.c.prefix, harvests.c.started).where(_OF_SOURCE)
)
_DELETE = SqlStatement("database source", lambda _: delete(harvests).where(_OF_SOURCE))
_DELETE_ALL = SqlStatement(
    "database", lambda _: delete(harvests).where(harvests.c.database == bindparam("database"))
)
_INSERT = SqlStatement("database source prefix started", lambda _: insert(harvests))


class HarvestState(NamedTuple):
    """A harvest that reached the end of its list."""

    prefix: str
    started: datetime  # by the provider's clock


def read_harvest(connection: SqlConnection, database: int, source: str) -> HarvestState | None:
    for prefix, started in connection.fetch_all(_READ, database, source):
        return HarvestState(prefix, datetime.fromisoformat(started))
    return None


def write_harvest(
    connection: SqlConnection, database: int, source: str, state: HarvestState
) -> None:
    connection.execute(_DELETE, database, source)
    connection.execute(_INSERT, database, source, state.prefix, state.started.isoformat())


def forget_harvests(connection: SqlConnection, database: int) -> None:
    """Make the database's next harvest of every provider a full one."""
    connection.execute(_DELETE_ALL, database)
