"""From the database names that a client gives to a configured target. A name is never a host."""

import re
from collections.abc import Iterable, Sequence

from common.model.diagnostics import Condition, DiagnosticError
from common.model.query import AttributeType
from common.model.retrieval import Database, IndexDescription, RecordType, ServerDescription
from common.query.cql.context_sets import INDEXES
from common.runtime.addresses import parse_address
from common.runtime.settings.proxy import ANY_DATABASE
from services.proxy.upstream import Upstream

# A server behind us may itself be a gateway, which would take such a name for an address.
_LIKE_AN_ADDRESS = re.compile(r"[:/@\\]|%[0-9a-f]{2}", re.I)

Route = tuple[Upstream, tuple[str, ...]]  # with the databases' names there


class RoutingTable:
    def __init__(self, upstreams: Iterable[Upstream] = ()) -> None:
        self.upstreams = {upstream.name: upstream for upstream in upstreams}
        self._named: dict[str, Route] = {}
        self._spellings: dict[str, str] = {}
        self._rest: Upstream | None = None
        for upstream in self.upstreams.values():
            settings = upstream.settings
            offered: dict[str, tuple[str, ...]] = {name: (name,) for name in settings.databases}
            offered[upstream.name] = parse_address(settings.addresses[0]).databases
            if offered.pop(ANY_DATABASE, None):
                self._rest = upstream
            for name, databases in offered.items():
                self._named[name.casefold()] = upstream, databases
                self._spellings[name.casefold()] = name

    def find(self, name: str) -> Route | None:
        if route := self._named.get(name.casefold()):
            return route
        return (self._rest, (name,)) if self._rest and not _LIKE_AN_ADDRESS.search(name) else None

    def route(self, names: Sequence[str]) -> Route:
        chosen, databases = None, list[str]()
        for name in names:
            if (route := self.find(name)) is None:
                raise DiagnosticError(Condition.DATABASE_DOES_NOT_EXIST, name)
            if chosen not in (None, route[0]):
                raise DiagnosticError(Condition.COMBINATION_OF_DATABASES_NOT_SUPPORTED, name)
            chosen = route[0]
            databases += route[1]
        if chosen is None:
            raise DiagnosticError(Condition.DATABASE_DOES_NOT_EXIST, "none was named")
        return chosen, tuple(dict.fromkeys(databases))

    def describe(self) -> ServerDescription:
        """What the proxy passes on. Few servers can say what they do with it."""
        kind, indexes = RecordType.BIBLIOGRAPHIC, dict[int, IndexDescription]()
        screens = [upstream.screen for upstream in self.upstreams.values()]
        for index in INDEXES:
            use = index.attributes.get(AttributeType.USE)
            if isinstance(use, int) and any(it.allows(AttributeType.USE, use) for it in screens):
                described = IndexDescription(
                    index.name, index.name, kind, (use,), {}, True, True, False
                )
                indexes.setdefault(use, described)
        databases = tuple(Database(name, kind, 0) for name in self._spellings.values())
        return ServerDescription(databases, tuple(indexes.values()))
