"""SQL statements that are declared once for both dialects, and the helpers to write them.

SQLAlchemy compiles each statement once, and `SqlConnection` runs it on the driver's own cursor.
SQLAlchemy's execution layer costs more than SQLite takes to answer most of our statements, as
`python -m bench.storage` shows.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any

import msgspec
from sqlalchemy import (
    JSON,
    BigInteger,
    ClauseElement,
    Column,
    ColumnElement,
    Dialect,
    Integer,
    Table,
    any_,
    bindparam,
    cast,
    delete,
    func,
    insert,
    select,
    text,
)
from sqlalchemy.sql.compiler import SQLCompiler

if TYPE_CHECKING:
    from sqlalchemy.dialects import postgresql, sqlite


@dataclass(frozen=True)
class CompiledStatement:
    """A statement as SQL text with positional parameters, for one dialect."""

    sql: str
    # Turns a caller's values into the text's parameters. None if they are the same already.
    arrange: Callable[[Sequence[Any]], Sequence[Any]] | None


class SqlStatement:
    """A statement that `build` makes for a dialect.

    `names` lists its bound parameters, separated by spaces, in the order that callers pass them.
    """

    def __init__(self, names: str, build: Callable[[Dialect], ClauseElement]) -> None:
        self.names, self.build = names.split(), build

    def compile(self, dialect: Dialect) -> CompiledStatement:
        compiled = self.build(dialect).compile(dialect=dialect, column_keys=self.names)
        assert isinstance(compiled, SQLCompiler)
        order = compiled.positiontup or []
        # SQLAlchemy makes parameters of the statement's literals too.
        literal_names = [name for name in dict.fromkeys(order) if name not in self.names]
        literals = [compiled.params[name] for name in literal_names]
        positions = [[*self.names, *literal_names].index(name) for name in order]

        def arrange(values: Sequence[Any]) -> Sequence[Any]:
            available = [*values, *literals]
            return [available[position] for position in positions]

        return CompiledStatement(str(compiled), None if order == self.names else arrange)


class BulkInsert(SqlStatement):
    """A plain INSERT, which `execute_many` runs as a COPY on PostgreSQL."""

    def __init__(self, names: str, table: Table) -> None:
        super().__init__(names, lambda _: insert(table))
        self.table = table


def raw_sql(names: str, source: str) -> SqlStatement:
    """A statement for one dialect only, with its parameters written as `:name`."""
    return SqlStatement(names, lambda _: text(source))


def json_list(values: Iterable[int] | Iterable[str]) -> str:
    """Encode any number of values as one parameter, for `in_list` or `join_list`."""
    return msgspec.json.encode(list(values)).decode()


def list_elements(dialect: Dialect, name: str, like: ColumnElement[Any]) -> ColumnElement[Any]:
    """A column with a row for each value of the `json_list` parameter `name`."""
    if dialect.name == "sqlite":
        return func.json_each(bindparam(name)).table_valued("value").c.value
    texts = func.json_array_elements_text(cast(bindparam(name), JSON))
    return cast(texts, BigInteger) if isinstance(like.type, Integer) else texts


def in_list(dialect: Dialect, column: ColumnElement[Any], name: str) -> ColumnElement[bool]:
    """The condition `column IN (...)`, over the `json_list` parameter `name`."""
    values = select(list_elements(dialect, name, column))
    if dialect.name == "sqlite":
        return column.in_(values)
    return column == any_(func.array(values.scalar_subquery()))


def join_list(dialect: Dialect, key: ColumnElement[Any], name: str) -> ColumnElement[bool]:
    """Like `in_list`, for a SELECT by distinct values. SQLite then builds no temporary index."""
    is_sqlite = dialect.name == "sqlite"
    return key == list_elements(dialect, name, key) if is_sqlite else in_list(dialect, key, name)


def delete_by_key(key: Column[int]) -> SqlStatement:
    """A statement that deletes the rows whose `key` is in its one parameter, a `json_list`."""
    return SqlStatement(
        "numbers", lambda dialect: delete(key.table).where(in_list(dialect, key, "numbers"))
    )


def advisory_lock_key(name: str) -> str:
    """SQL for the key of a PostgreSQL advisory lock. Each schema has its own locks."""
    return f"hashtext(concat('amicus ', current_schema(), ' ', CAST({name} AS text)))"


def upsert(dialect: Dialect, table: Table) -> "sqlite.Insert | postgresql.Insert":
    """An INSERT that can take ON CONFLICT. Importing both dialects would slow every start."""
    module = import_module(f"sqlalchemy.dialects.{dialect.name}")
    return module.insert(table)  # type: ignore[no-any-return]
