"""The search log: who asked what, and what came of it."""

import asyncio
from collections.abc import Sequence
from itertools import islice

from msgspec import Struct
from msgspec.structs import astuple

from common.process.logs import event
from common.query.tree import Query, SetName, Term
from common.query.walking import leaves
from common.retrieval.diagnostics import Diagnostic
from common.retrieval.oids import BIB1
from common.retrieval.session import Client
from common.settings.home import Home

DELAY_SECONDS = 0.02
LOGGED_ITEMS = 50
LOGGED_CHARACTERS = 200


class Entry(Struct, frozen=True):
    request: str | None  # None if it was refused before it reached MIR
    account: str
    client: Client
    databases: Sequence[str]
    query: Query
    outcome: int | Diagnostic
    seconds: float


class SearchLog:
    """Entries are written a moment later, several at once, so that no answer waits for one."""

    def __init__(self, home: Home) -> None:
        self._home = home
        self._entries: list[Entry] = []

    def add(self, entry: Entry) -> None:
        if not self._entries:
            asyncio.get_running_loop().call_later(DELAY_SECONDS, self.flush)
        self._entries.append(entry)

    def flush(self) -> None:
        entries, self._entries = self._entries, []
        logging = self._home.settings.logging
        for entry in entries:
            if logging.searches:
                event("search", "info", **_fields(entry))
            if entry.seconds >= logging.slow_search_seconds:
                event("slow_search", "warning", **_fields(entry))


def _fields(entry: Entry) -> dict[str, object]:
    request, account, client, databases, query, outcome, seconds = astuple(entry)
    terms = [_describe(leaf) for leaf in islice(leaves(query), LOGGED_ITEMS)]
    fields: dict[str, object] = {
        "request": request,
        "account": account,
        "address": client.address,
        "software": client.software[:LOGGED_CHARACTERS],
        "databases": [name[:LOGGED_CHARACTERS] for name in databases[:LOGGED_ITEMS]],
        "terms": terms,
        "seconds": round(seconds, 6),
    }
    if isinstance(outcome, Diagnostic):
        fields["diagnostic"] = outcome.code
        fields["addinfo"] = outcome.addinfo[:LOGGED_CHARACTERS]
    else:
        fields["hits"] = outcome
    return fields


def _describe(leaf: Term | SetName) -> dict[str, object]:
    if isinstance(leaf, SetName):
        return {"set": leaf.name[:LOGGED_CHARACTERS]}
    attributes = []
    for attribute in leaf.attributes[:LOGGED_ITEMS]:
        value = attribute.value
        pair = attribute.type, value[:LOGGED_CHARACTERS] if isinstance(value, str) else value
        foreign = attribute.attribute_set != BIB1
        attributes.append((*pair, attribute.attribute_set[:LOGGED_CHARACTERS]) if foreign else pair)
    return {"text": leaf.text[:LOGGED_CHARACTERS], "attributes": attributes}
