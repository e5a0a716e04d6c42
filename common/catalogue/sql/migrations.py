"""Bringing a store to this release's format, with Alembic."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sqlalchemy import Connection, Engine, column, inspect, select, table, text

from common.catalogue.sql.statements import advisory_lock_key
from common.model.errors import UserError


def migrate(engine: Engine, store: str, versions: Path, to: str = "head") -> None:
    """Apply the scripts in `versions` that the store lacks.

    A script is named `NNNN_what.py`, and NNNN is its revision. Call this with the store's writer
    lock held, or before any other process has the store open.
    """
    if is_current(engine, store, versions):
        return
    # Alembic takes a fifth of a second to import, and is seldom needed.
    from alembic import command
    from alembic.config import Config

    config = Config()
    config.set_main_option("script_location", _config_value(Path(__file__).parent / "alembic"))
    config.set_main_option("path_separator", "newline")
    config.set_main_option("version_locations", _config_value(versions))
    with ddl_transaction(engine) as connection:
        config.attributes.update(connection=connection, version_table=f"{store}_format")
        command.upgrade(config, to)


@contextmanager
def ddl_transaction(engine: Engine) -> Iterator[Connection]:
    """A transaction for DDL, under a lock, so that hosts that start together take turns."""
    with engine.begin() as connection:
        if engine.dialect.name == "postgresql":
            lock = text(f"SELECT pg_advisory_xact_lock({advisory_lock_key(':name')})")
            connection.execute(lock, {"name": "tables"})
        yield connection


def is_current(engine: Engine, store: str, versions: Path) -> bool:
    """Whether the store has the latest revision. Raises `UserError` if it has an unknown one."""
    revisions = sorted(script.name[:4] for script in versions.glob("[0-9]*.py"))
    current = revision_of(engine, store)
    if current is not None and current not in revisions:
        raise UserError(f"the {store} has format {current}, from a later amicus; upgrade amicus")
    return current == revisions[-1]


def revision_of(engine: Engine, store: str) -> str | None:
    """The store's Alembic revision, or None if it has never been migrated."""
    with engine.connect() as connection:
        if not inspect(connection).has_table(f"{store}_format"):
            return None
        return connection.scalar(
            select(column("version_num")).select_from(table(f"{store}_format"))
        )


def _config_value(path: Path) -> str:
    """Escape a path against ConfigParser's interpolation."""
    return str(path).replace("%", "%%")
