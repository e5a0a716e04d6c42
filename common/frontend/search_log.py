"""The search log: who asked what, and what came of it."""

import asyncio
from collections.abc import Sequence
from itertools import islice

from msgspec import Struct
from msgspec.structs import astuple

from common.model.diagnostics import Diagnostic
from common.model.oids import BIB1
from common.model.query import Query, SetName, Term, leaves
from common.model.session import ClientIdentity
from common.runtime.data_dir import DataDir
from common.runtime.logs import log_event

DELAY_SECONDS = 0.02
MAX_LOGGED_ITEMS = 50
MAX_LOGGED_CHARACTERS = 200


class SearchEvent(Struct, frozen=True):
    request: str | None  # None if it was refused before it reached MIR
    account: str
    client: ClientIdentity
    databases: Sequence[str]
    query: Query
    outcome: int | Diagnostic
    seconds: float


class SearchLogger:
    """Entries are written a moment later, several at once, so that no answer waits for one."""

    def __init__(self, data_dir: DataDir) -> None:
        self._data_dir = data_dir
        self._entries: list[SearchEvent] = []

    def add(self, entry: SearchEvent) -> None:
        if not self._entries:
            asyncio.get_running_loop().call_later(DELAY_SECONDS, self.flush)
        self._entries.append(entry)

    def flush(self) -> None:
        entries, self._entries = self._entries, []
        logging = self._data_dir.settings.logging
        for entry in entries:
            if logging.searches:
                log_event("search", "info", **_fields(entry))
            if entry.seconds >= logging.slow_search_seconds:
                log_event("slow_search", "warning", **_fields(entry))


def _fields(entry: SearchEvent) -> dict[str, object]:
    request, account, client, databases, query, outcome, seconds = astuple(entry)
    terms = [_describe(leaf) for leaf in islice(leaves(query), MAX_LOGGED_ITEMS)]
    fields: dict[str, object] = {
        "request": request,
        "account": account,
        "address": client.address,
        "software": client.software[:MAX_LOGGED_CHARACTERS],
        "databases": [name[:MAX_LOGGED_CHARACTERS] for name in databases[:MAX_LOGGED_ITEMS]],
        "terms": terms,
        "seconds": round(seconds, 6),
    }
    if isinstance(outcome, Diagnostic):
        fields["diagnostic"] = outcome.code
        fields["addinfo"] = outcome.addinfo[:MAX_LOGGED_CHARACTERS]
    else:
        fields["hits"] = outcome
    return fields


def _describe(leaf: Term | SetName) -> dict[str, object]:
    if isinstance(leaf, SetName):
        return {"set": leaf.name[:MAX_LOGGED_CHARACTERS]}
    attributes = []
    for attribute in leaf.attributes[:MAX_LOGGED_ITEMS]:
        value = attribute.value
        pair = attribute.type, value[:MAX_LOGGED_CHARACTERS] if isinstance(value, str) else value
        foreign = attribute.attribute_set != BIB1
        attributes.append(
            (*pair, attribute.attribute_set[:MAX_LOGGED_CHARACTERS]) if foreign else pair
        )
    return {"text": leaf.text[:MAX_LOGGED_CHARACTERS], "attributes": attributes}
