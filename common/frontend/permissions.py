"""What one account may do: the databases that its names reach, and the limits that bind it."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

from msgspec import Struct

from common.bus.accounts import Grant, Privilege
from common.model.diagnostics import Condition, DiagnosticError
from common.model.retrieval import Database, RecordType, Scope
from common.runtime.settings.sections import DatabaseAlias, Settings

ANY = "any"
MAX_DATABASES = 1_000
MAX_CACHED_SELECTIONS = 64

Number = TypeVar("Number", int, float)


class Principal(NamedTuple):
    name: str
    privileges: frozenset[Privilege]


class DatabaseSelection(Struct, frozen=True):
    """The databases of one request, as the client named them."""

    scope: Scope
    labels: dict[str, str]  # the alias that was asked for, by stored name
    charset: str | None = None


def find_alias(settings: Settings, name: str) -> tuple[str, DatabaseAlias] | None:
    folded = name.casefold()
    return next((item for item in settings.aliases.items() if item[0].casefold() == folded), None)


def means_any(settings: Settings, name: str) -> bool:
    found = find_alias(settings, name)
    return (found[1].database if found else name).casefold() == ANY


class Permissions:
    """A grant under the server's settings. It is replaced whenever either changes."""

    def __init__(self, grant: Grant, settings: Settings) -> None:
        own, server = grant.limits, settings.limits
        self.grant = grant
        self.settings = settings
        self.account = Principal(grant.name, grant.privileges)
        self.unindexed = Privilege.UNINDEXED in grant.privileges
        self.result_sets = _least(own.result_sets, server.result_sets)
        self.records_per_present = _least(own.records_per_present, server.records_per_present)
        self.search_seconds = _least(own.search_seconds, float(server.search_seconds))
        self.result_set_bytes = server.result_set_megabytes * 2**20
        self._visible = {database.name.casefold(): database for database in grant.databases}
        self._known: dict[tuple[str, ...], DatabaseSelection] = {}

    def known(self, names: Sequence[str]) -> DatabaseSelection | None:
        """The selection, if these names have been resolved and no load could change them."""
        return self._known.get(tuple(names))

    def select(self, names: Sequence[str]) -> DatabaseSelection:
        if len(names) > MAX_DATABASES:
            raise DiagnosticError(Condition.TOO_MANY_DATABASES, MAX_DATABASES)
        if not names:
            raise DiagnosticError(Condition.DATABASE_DOES_NOT_EXIST, "no database was named")
        chosen: dict[str, RecordType] = {}
        labels: dict[str, str] = {}
        charsets: set[str | None] = set()
        for name in names:
            label, alias = find_alias(self.settings, name) or (None, None)
            charsets.add(alias.charset if alias else None)
            for database in self._reach(alias.database if alias else name, name):
                if label and database.name not in chosen:
                    labels[database.name] = name
                chosen[database.name] = database.record_type
        record_types = set(chosen.values())
        if len(record_types) > 1 or len(charsets) > 1:
            raise DiagnosticError(
                Condition.COMBINATION_OF_DATABASES_NOT_SUPPORTED, ", ".join(names)
            )
        selection = DatabaseSelection(
            Scope(record_types.pop(), tuple(chosen)), labels, charsets.pop()
        )
        if len(self._known) < MAX_CACHED_SELECTIONS and not self.includes_any(names):
            self._known[tuple(names)] = selection
        return selection

    def includes_any(self, names: Sequence[str]) -> bool:
        return any(means_any(self.settings, name) for name in names[:MAX_DATABASES])

    def covers(self, scope: Scope) -> bool:
        return all(name.casefold() in self._visible for name in scope.databases)

    def _reach(self, name: str, asked_as: str) -> list[Database]:
        if name.casefold() == ANY:
            kind = RecordType.BIBLIOGRAPHIC
            found = [each for each in self.grant.databases if each.record_type is kind]
        else:
            found = [database] if (database := self._visible.get(name.casefold())) else []
        if not found:  # hidden or absent: the client cannot tell which
            raise DiagnosticError(Condition.DATABASE_DOES_NOT_EXIST, asked_as)
        return found


def _least(own: Number | None, server: Number) -> Number:
    return server if own is None else min(own, server)
