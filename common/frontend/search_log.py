"""The search log: each search's client, terms and outcome."""

import asyncio
from collections.abc import Sequence
from itertools import islice

from msgspec import Struct
from msgspec.structs import astuple

from common.model.diagnostics import Diagnostic
from common.model.oids import BIB1
from common.model.query import Attribute, Query, SetName, Term, leaves
from common.model.session import ClientIdentity
from common.runtime.data_dir import DataDir
from common.runtime.logs import log_event

FLUSH_DELAY_SECONDS = 0.02
MAX_LOGGED_ITEMS = 50
MAX_LOGGED_CHARACTERS = 200


class SearchEvent(Struct, frozen=True):
    """One finished search, whether it succeeded or not."""

    request: str | None  # None if it was refused before it reached MIR
    account: str
    client: ClientIdentity
    databases: Sequence[str]
    query: Query
    outcome: int | Diagnostic  # the number of hits, or why it failed
    seconds: float


class SearchLogger:
    """Writes searches to the log in batches, a moment later, so that no response waits for it."""

    def __init__(self, data_dir: DataDir) -> None:
        self._data_dir = data_dir
        self._pending: list[SearchEvent] = []

    def add(self, event: SearchEvent) -> None:
        if not self._pending:
            asyncio.get_running_loop().call_later(FLUSH_DELAY_SECONDS, self.flush)
        self._pending.append(event)

    def flush(self) -> None:
        events, self._pending = self._pending, []
        logging = self._data_dir.settings.logging
        for event in events:
            if logging.searches:
                log_event("search", "info", **_log_fields(event))
            if event.seconds >= logging.slow_search_seconds:
                log_event("slow_search", "warning", **_log_fields(event))


def _log_fields(event: SearchEvent) -> dict[str, object]:
    request, account, client, databases, query, outcome, seconds = astuple(event)
    terms = [_describe_operand(leaf) for leaf in islice(leaves(query), MAX_LOGGED_ITEMS)]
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


def _describe_operand(leaf: Term | SetName) -> dict[str, object]:
    if isinstance(leaf, SetName):
        return {"set": leaf.name[:MAX_LOGGED_CHARACTERS]}
    attributes = [
        _describe_attribute(attribute) for attribute in leaf.attributes[:MAX_LOGGED_ITEMS]
    ]
    return {"text": leaf.text[:MAX_LOGGED_CHARACTERS], "attributes": attributes}


def _describe_attribute(attribute: Attribute) -> tuple[int | str, ...]:
    """Its type and value, and then its attribute set unless that is Bib-1."""
    value = attribute.value
    if isinstance(value, str):
        value = value[:MAX_LOGGED_CHARACTERS]
    if attribute.attribute_set == BIB1:
        return attribute.type, value
    return attribute.type, value, attribute.attribute_set[:MAX_LOGGED_CHARACTERS]
