"""Reading databases and records."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

from msgspec import Struct
from pyroaring import BitMap
from sqlalchemy import select

from common.catalogue.sql import schema
from common.catalogue.sql.schema import ITEMS_PER_QUERY, unpack_holdings, unpack_record
from common.catalogue.sql.statements import (
    SqlConnection,
    SqlStatement,
    in_list,
    join_list,
    json_list,
)
from common.catalogue.sql.stores import open_connection
from common.marc.stored import Flavour
from common.model.errors import UserError
from common.model.retrieval import Database, RecordType
from common.runtime.data_dir import DataDir

# The file is mapped, so that all the processes share one copy of its pages.
_PRAGMAS = ("mmap_size=1099511627776",)
_FLAVOURS = {flavour.value: flavour for flavour in Flavour}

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
    number: int
    database: str
    flavour: Flavour
    record: bytes
    holdings: Sequence[bytes]


class CatalogueReader:
    def __init__(self, data_dir: DataDir, connection: SqlConnection | None = None) -> None:
        self.data_dir = data_dir
        self.connection = connection or open_connection(data_dir, schema.STORE, *_PRAGMAS)
        self._names: dict[int, str] = {}

    def databases(self) -> list[Database]:
        return list(self.databases_by_id().values())

    def databases_by_id(self) -> dict[int, Database]:
        rows = self.connection.fetch_all(_DATABASES)
        return {key: Database(name, RecordType(kind), count) for key, name, kind, count in rows}

    def find(self, name: str) -> int | None:
        """A database's id. Names ignore case."""
        named = {each.name.casefold(): key for key, each in self.databases_by_id().items()}
        return named.get(name.casefold())

    def require(self, name: str) -> tuple[int, Database]:
        databases = self.databases_by_id()
        if (key := self.find(name)) is None:
            known = ", ".join(each.name for each in databases.values()) or "none"
            raise UserError(f"there is no database {name!r}; the catalogue has: {known}")
        return key, databases[key]

    def members(self) -> dict[str, BitMap]:
        return {
            name: BitMap.deserialize(members)
            for name, members in self.connection.fetch_all(_MEMBERS)
        }

    def items(self, numbers: Sequence[int]) -> list[CatalogueItem | None]:
        """Each record as it now is, or None if it has been deleted."""
        found = self._fetch(numbers)
        if len(found) < len(numbers):
            later = self.successors(number for number in numbers if number not in found)
            current = self._fetch(later.values())
            found |= {old: current[new] for old, new in later.items() if new in current}
        return [found.get(number) for number in numbers]

    def iter_items(self, numbers: Iterable[int]) -> Iterator[CatalogueItem]:
        """Just these versions, any number of them, in the order given."""
        remaining = iter(numbers)
        while some := list(islice(remaining, ITEMS_PER_QUERY)):
            found = self._fetch(some)
            yield from (found[number] for number in some if number in found)

    def successors(self, numbers: Iterable[int]) -> dict[int, int]:
        """The last version of each item that has been replaced."""
        last: dict[int, int] = dict(self.connection.fetch_all(_SUCCESSORS, json_list(numbers)))
        following = last
        while following := dict(
            self.connection.fetch_all(_SUCCESSORS, json_list(following.values()))
        ):
            last = {old: following.get(new, new) for old, new in last.items()}
        return last

    def close(self) -> None:
        self.connection.close()

    def _fetch(self, numbers: Iterable[int]) -> dict[int, CatalogueItem]:
        return {
            number: CatalogueItem(
                number,
                self._names.get(database) or self._name(database),
                _FLAVOURS[flavour],
                unpack_record(record),
                unpack_holdings(holdings) if holdings else (),
            )
            for number, database, flavour, record, holdings in self.connection.fetch_all(
                _ITEMS, json_list(numbers)
            )
        }

    def _name(self, database: int) -> str:
        self._names = {key: each.name for key, each in self.databases_by_id().items()}
        return self._names[database]
