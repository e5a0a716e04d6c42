"""Reading databases and records."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

from msgspec import Struct
from pyroaring import BitMap
from sqlalchemy import select

from common.catalogue.sql import schema
from common.catalogue.sql.connection import SqlConnection
from common.catalogue.sql.schema import ITEMS_PER_QUERY, unpack_holdings, unpack_record
from common.catalogue.sql.statements import SqlStatement, in_list, join_list, json_list
from common.catalogue.sql.stores import open_connection
from common.marc.stored import Flavour
from common.model.errors import UserError
from common.model.retrieval import Database, RecordType
from common.runtime.data_dir import DataDir

# The file is memory-mapped, so that all the processes share one copy of its pages.
_PRAGMAS = ("mmap_size=1099511627776",)

_databases, _items = schema.databases.c, schema.items.c
_DATABASES = SqlStatement(
    "",
    lambda _: select(
        _databases.id, _databases.name, _databases.record_type, _databases.records
    ).order_by(_databases.id),
)
_MEMBERS = SqlStatement("", lambda _: select(_databases.name, _databases.members))
_ITEMS = SqlStatement(
    "numbers",
    lambda dialect: select(
        _items.number, _items.database, _items.flavour, _items.record, _items.holdings
    ).where(join_list(dialect, _items.number, "numbers")),
)
_SUCCESSORS = SqlStatement(
    "numbers",
    lambda dialect: select(schema.successors).where(
        in_list(dialect, schema.successors.c.item, "numbers")
    ),
)


class CatalogueItem(Struct, frozen=True, gc=False):
    """One version of a record in one database, with its holdings records, in the stored form."""

    number: int
    database: str
    flavour: Flavour
    record: bytes
    holdings: Sequence[bytes]


class CatalogueReader:
    """Reads databases and items, through `connection` or else a connection of its own."""

    def __init__(self, data_dir: DataDir, connection: SqlConnection | None = None) -> None:
        self.data_dir = data_dir
        self.connection = connection or open_connection(data_dir, schema.STORE, *_PRAGMAS)
        self._database_names: dict[int, str] = {}

    def databases(self) -> list[Database]:
        return list(self.databases_by_id().values())

    def databases_by_id(self) -> dict[int, Database]:
        rows = self.connection.fetch_all(_DATABASES)
        return {key: Database(name, RecordType(kind), count) for key, name, kind, count in rows}

    def find(self, name: str) -> int | None:
        """The id of the database with this name, ignoring case, or None."""
        named = {database.name.casefold(): key for key, database in self.databases_by_id().items()}
        return named.get(name.casefold())

    def require(self, name: str) -> tuple[int, Database]:
        """The id and description of the named database. Raises `UserError` if there is none."""
        databases = self.databases_by_id()
        if (key := self.find(name)) is None:
            known = ", ".join(database.name for database in databases.values()) or "none"
            raise UserError(f"there is no database {name!r}; the catalogue has: {known}")
        return key, databases[key]

    def members(self) -> dict[str, BitMap]:
        """Each database's published items, by its name."""
        return {
            name: BitMap.deserialize(members)
            for name, members in self.connection.fetch_all(_MEMBERS)
        }

    def items(self, numbers: Sequence[int]) -> list[CatalogueItem | None]:
        """The latest version of each item, or None where the record has been deleted."""
        found = self._fetch(numbers)
        if len(found) < len(numbers):
            successors = self.successors(number for number in numbers if number not in found)
            current = self._fetch(successors.values())
            found |= {old: current[new] for old, new in successors.items() if new in current}
        return [found.get(number) for number in numbers]

    def iter_items(self, numbers: Iterable[int]) -> Iterator[CatalogueItem]:
        """Exactly these versions, in the order given, skipping any that no longer exist."""
        remaining = iter(numbers)
        while batch := list(islice(remaining, ITEMS_PER_QUERY)):
            found = self._fetch(batch)
            yield from (found[number] for number in batch if number in found)

    def successors(self, numbers: Iterable[int]) -> dict[int, int]:
        """The latest version of each of these items that has been replaced."""
        latest = step = self._next_versions(numbers)
        while step := self._next_versions(step.values()):
            latest = {old: step.get(new, new) for old, new in latest.items()}
        return latest

    def close(self) -> None:
        self.connection.close()

    def _next_versions(self, numbers: Iterable[int]) -> dict[int, int]:
        return dict(self.connection.fetch_all(_SUCCESSORS, json_list(numbers)))

    def _fetch(self, numbers: Iterable[int]) -> dict[int, CatalogueItem]:
        rows = self.connection.fetch_all(_ITEMS, json_list(numbers))
        return {
            number: CatalogueItem(
                number,
                self._database_name(database),
                Flavour(flavour),
                unpack_record(record),
                unpack_holdings(holdings) if holdings else (),
            )
            for number, database, flavour, record, holdings in rows
        }

    def _database_name(self, database_id: int) -> str:
        if database_id not in self._database_names:
            databases = self.databases_by_id()
            self._database_names = {key: database.name for key, database in databases.items()}
        return self._database_names[database_id]
