"""Statements that SQLAlchemy compiles once, and that then run on the driver's own cursor.

SQLAlchemy's execution layer costs more than SQLite takes to answer most of our statements.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any, Self

import msgspec
from sqlalchemy import (
    JSON,
    BigInteger,
    ClauseElement,
    ColumnElement,
    Dialect,
    Engine,
    Integer,
    Table,
    any_,
    bindparam,
    cast,
    func,
    insert,
    select,
    text,
)
from sqlalchemy.sql.compiler import SQLCompiler

if TYPE_CHECKING:
    from sqlalchemy.dialects import postgresql, sqlite

Row = tuple[Any, ...]


class SqlStatement:
    """`build` makes it for a dialect. It is run with values for the parameters `names`."""

    def __init__(self, names: str, build: Callable[[Dialect], ClauseElement]) -> None:
        self.names, self.build = names.split(), build


class BulkInsert(SqlStatement):
    """A plain INSERT, which for many rows can be a COPY."""

    def __init__(self, names: str, table: Table) -> None:
        super().__init__(names, lambda _: insert(table))
        self.table = table


def raw_sql(names: str, source: str) -> SqlStatement:
    """A statement for one kind of store only, with its parameters written as in `:name`."""
    return SqlStatement(names, lambda _: text(source))


@dataclass(frozen=True)
class _CompiledStatement:
    sql: str
    arrange: Callable[[Sequence[Any]], Sequence[Any]] | None  # when the SQL's order is another


class SqlConnection:
    """One connection. Outside `transaction`, each statement commits itself.

    This is SQLite's. `open_link` gives the right kind for a data directory.
    """

    def __init__(self, engine: Engine) -> None:
        self.engine, self._dialect = engine, engine.dialect
        self._pooled = engine.raw_connection()
        self.driver: Any = self._pooled.driver_connection
        self._compiled: dict[SqlStatement, _CompiledStatement] = {}
        self._unfinished: Any = None

    def execute(self, statement: SqlStatement, *values: object) -> Any:
        """Run it, and return the cursor."""
        compiled = self._compiled.get(statement) or self._compile(statement)
        arranged = compiled.arrange(values) if compiled.arrange else values
        return self.driver.execute(compiled.sql, arranged)

    def fetch_all(self, statement: SqlStatement, *values: object) -> list[Row]:
        rows: list[Row] = self.execute(statement, *values).fetchall()
        return rows

    def execute_many(self, statement: SqlStatement, rows: Iterable[Sequence[Any]]) -> None:
        compiled = self._compiled.get(statement) or self._compile(statement)
        arranged = map(compiled.arrange, rows) if compiled.arrange else rows
        self.driver.cursor().executemany(compiled.sql, arranged)

    def begin(self) -> None:
        """From here, every read sees the store at one moment."""
        self.driver.execute("BEGIN")

    def begin_reading(self, version: SqlStatement) -> int:
        """Begin, on any copy of the store whose `version` is the latest, and return that.

        It must give two rows. SQLite keeps to one moment while a statement is unfinished, which
        is much quicker than BEGIN and ROLLBACK.
        """
        self._unfinished = self.execute(version)
        latest: int = self._unfinished.fetchone()[0]
        return latest

    def end_reading(self) -> None:
        if self._unfinished:
            self._unfinished.close()

    def commit(self) -> None:
        self.driver.commit()

    def rollback(self) -> None:
        self.driver.rollback()

    @contextmanager
    def transaction(self) -> Iterator[Self]:
        self.begin()
        try:
            yield self
            self.commit()
        finally:
            self.rollback()

    def close(self) -> None:
        self._pooled.close()
        self.engine.dispose()

    def _compile(self, statement: SqlStatement) -> _CompiledStatement:
        dialect = self._dialect
        compiled = statement.build(dialect).compile(dialect=dialect, column_keys=statement.names)
        assert isinstance(compiled, SQLCompiler)
        order, names = compiled.positiontup or [], statement.names
        constants = [name for name in dict.fromkeys(order) if name not in names]
        fixed = [compiled.params[name] for name in constants]
        places = [[*names, *constants].index(name) for name in order]

        def arrange(values: Sequence[Any]) -> Sequence[Any]:
            every = [*values, *fixed]
            return [every[place] for place in places]

        result = _CompiledStatement(str(compiled), None if order == names else arrange)
        self._compiled[statement] = result
        return result


def json_list(values: Iterable[int] | Iterable[str]) -> str:
    """Any number of values as one parameter, for `elements` or `among`."""
    return msgspec.json.encode(list(values)).decode()


def list_elements(dialect: Dialect, name: str, like: ColumnElement[Any]) -> ColumnElement[Any]:
    """The column of a table that has a row for each value of a `listed` parameter."""
    if dialect.name == "sqlite":
        return func.json_each(bindparam(name)).table_valued("value").c.value
    texts = func.json_array_elements_text(cast(bindparam(name), JSON))
    return cast(texts, BigInteger) if isinstance(like.type, Integer) else texts


def in_list(dialect: Dialect, column: ColumnElement[Any], name: str) -> ColumnElement[bool]:
    values = select(list_elements(dialect, name, column))
    if dialect.name == "sqlite":
        return column.in_(values)
    return column == any_(func.array(values.scalar_subquery()))


def join_list(dialect: Dialect, key: ColumnElement[Any], name: str) -> ColumnElement[bool]:
    """As `among`, for a SELECT by distinct values. It spares SQLite making an index of them."""
    is_sqlite = dialect.name == "sqlite"
    return key == list_elements(dialect, name, key) if is_sqlite else in_list(dialect, key, name)


def advisory_lock_key(name: str) -> str:
    """SQL for the number of a PostgreSQL advisory lock. Each schema has its own locks."""
    return f"hashtext(concat('amicus ', current_schema(), ' ', CAST({name} AS text)))"


def upsert(dialect: Dialect, table: Table) -> "sqlite.Insert | postgresql.Insert":
    """An INSERT that can take ON CONFLICT. To import the other dialect would slow every start."""
    module = import_module(f"sqlalchemy.dialects.{dialect.name}")
    return module.insert(table)  # type: ignore[no-any-return]
