"""Which record each harvested OAI identifier stands for."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from sqlalchemy import bindparam, delete, select

from common.catalogue.sql.connection import SqlConnection
from common.catalogue.sql.schema import oai_identifiers
from common.catalogue.sql.statements import BulkInsert, SqlStatement, in_list, json_list
from common.marc.stages import RecordKind


class RecordIdentity(NamedTuple):
    """What tells a record from every other in its database."""

    kind: RecordKind
    control_number: str
    agency: str


_column = oai_identifiers.c
_IN_DATABASE = _column.database == bindparam("owner")
_ROWS = select(_column.identifier, _column.kind, _column.control_number, _column.agency)
_FIND = SqlStatement(
    "owner identifiers",
    lambda dialect: _ROWS.where(_IN_DATABASE, in_list(dialect, _column.identifier, "identifiers")),
)
_OF_NUMBERS = SqlStatement(
    "owner numbers",
    lambda dialect: _ROWS.where(_IN_DATABASE, in_list(dialect, _column.control_number, "numbers")),
)
_DELETE = SqlStatement(
    "owner identifiers",
    lambda dialect: delete(oai_identifiers).where(
        _IN_DATABASE, in_list(dialect, _column.identifier, "identifiers")
    ),
)
_ADD = BulkInsert("database identifier kind control_number agency", oai_identifiers)


class OaiIdentifierTable:
    """One database's identifiers. A record has at most one: the last that it came with."""

    def __init__(self, connection: SqlConnection, database: int) -> None:
        self._connection, self._database = connection, database

    def find(self, identifiers: Sequence[str]) -> dict[str, RecordIdentity]:
        return self._read(_FIND, identifiers) if identifiers else {}

    def of_records(self, identities: Iterable[RecordIdentity]) -> list[str]:
        return list(self._of_records(set(identities)))

    def put(self, identifiers: dict[RecordIdentity, str]) -> set[RecordIdentity]:
        """Give records these identifiers, and return those that had one before."""
        if not identifiers:
            return set()
        earlier = self._of_records(set(identifiers))
        self._delete([*identifiers.values(), *earlier])
        rows = [(self._database, name, *identity) for identity, name in identifiers.items()]
        self._connection.execute_many(_ADD, rows)
        return set(earlier.values())

    def move(self, old: RecordIdentity, new: RecordIdentity) -> None:
        """Hand on a record's identifier, unless the new record has one of its own."""
        if (identifiers := self.of_records([old])) and not self.of_records([new]):
            self.put({new: identifiers[0]})
        self.forget([old])

    def forget(self, identities: Iterable[RecordIdentity]) -> None:
        if identifiers := self.of_records(identities):
            self._delete(identifiers)

    def _of_records(self, wanted: set[RecordIdentity]) -> dict[str, RecordIdentity]:
        found = self._read(_OF_NUMBERS, {identity.control_number for identity in wanted})
        return {name: identity for name, identity in found.items() if identity in wanted}

    def _delete(self, identifiers: Iterable[str]) -> None:
        self._connection.execute(_DELETE, self._database, json_list(identifiers))

    def _read(self, statement: SqlStatement, values: Iterable[str]) -> dict[str, RecordIdentity]:
        rows = self._connection.fetch_all(statement, self._database, json_list(values))
        return {identifier: RecordIdentity(*identity) for identifier, *identity in rows}
