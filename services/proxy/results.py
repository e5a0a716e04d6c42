"""Result sets apart from any connection, and the cache of their records."""

import time
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from itertools import count, groupby
from typing import NamedTuple

from common.model.diagnostics import Condition, DiagnosticError
from common.model.query import Query, SortKey
from common.model.retrieval import RecordForm, RecordOrDiagnostic, RetrievedRecord

MAX_FINGERPRINTS = 100
MAX_ANCESTORS = 200

_serials = count()


class SearchRecipe(NamedTuple):
    databases: tuple[str, ...]
    query: Query
    sort: tuple[SortKey, ...]
    operands: tuple[str, ...] = ()  # what the query calls each of the result's sources


class SortRecipe(NamedTuple):
    keys: tuple[SortKey, ...]


class ProxyResult:
    """Its records and their order never change, so clients with one account can share it."""

    def __init__(
        self, recipe: SearchRecipe | SortRecipe, sources: Sequence["ProxyResult"] = ()
    ) -> None:
        self.recipe = recipe
        self.sources = tuple(sources)
        self.ancestors: frozenset[ProxyResult] = frozenset(sources).union(
            *(source.ancestors for source in sources)
        )
        if len(self.ancestors) > MAX_ANCESTORS:
            raise DiagnosticError(
                Condition.RESOURCES_EXHAUSTED,
                f"a set may be built on at most {MAX_ANCESTORS} earlier ones",
            )
        self.serial = next(_serials)
        self.asked = time.monotonic()
        self.is_made = False
        self.size = 0
        self.claims = 0  # clients' names for it, and for sets that are built on it
        self._witnesses: dict[int, tuple[RecordForm, int]] = {}  # by position, the latest last

    def claim(self, change: int) -> None:
        for result in (self, *self.ancestors):
            result.claims += change

    def witness(self, start: int, form: RecordForm, records: Sequence[RecordOrDiagnostic]) -> None:
        """Remember these records, by which to know the set if it has to be made again."""
        for position, record in list(enumerate(records, start))[-MAX_FINGERPRINTS:]:
            if isinstance(record, RetrievedRecord):
                self._witnesses.setdefault(position, (form, hash(record.data)))
        while len(self._witnesses) > MAX_FINGERPRINTS:
            del self._witnesses[next(iter(self._witnesses))]

    def evidence(self) -> Iterator[tuple[int, RecordForm, list[int]]]:
        """Each run of remembered records: its start, its form, and their hashes."""
        ranked = enumerate(sorted(self._witnesses.items()))
        rows = [(at - rank, form, at, digest) for rank, (at, (form, digest)) in ranked]
        for (_, form), group in groupby(rows, key=lambda row: (row[0], row[1])):
            run = list(group)
            yield run[0][2], form, [row[3] for row in run]


def hashes(records: Sequence[RecordOrDiagnostic]) -> list[int | None]:
    return [hash(each.data) if isinstance(each, RetrievedRecord) else None for each in records]


ENTRY_BYTES = 500  # what Python needs to keep a record, beyond its data


class RecordCache:
    """A record is found only through its result, and a result belongs to one set of credentials."""

    def __init__(self, most_bytes: int) -> None:
        self.most_bytes = most_bytes
        self.bytes = 0
        self._entries: OrderedDict[tuple[int, RecordForm, int], tuple[float, RetrievedRecord]] = (
            OrderedDict()
        )

    def run_from(
        self, result: ProxyResult, form: RecordForm, start: int, count: int
    ) -> list[RecordOrDiagnostic]:
        """The records from `start` on, up to the first that is not here."""
        now, records = time.monotonic(), list[RecordOrDiagnostic]()
        for position in range(start, start + count):
            entry = self._entries.get((result.serial, form, position))
            if entry is None or entry[0] <= now:
                break
            records.append(entry[1])
        return records

    def keep(
        self,
        result: ProxyResult,
        form: RecordForm,
        start: int,
        records: Sequence[RecordOrDiagnostic],
        seconds: float,
    ) -> None:
        expires = time.monotonic() + seconds
        for position, record in enumerate(records, start):
            if seconds and isinstance(record, RetrievedRecord) and _size(record) <= self.most_bytes:
                key = result.serial, form, position
                if earlier := self._entries.pop(key, None):
                    self.bytes -= _size(earlier[1])
                self._entries[key] = expires, record
                self.bytes += _size(record)
        self.trim()

    def trim(self) -> None:
        """Drop the oldest while they have expired or the cache is too large."""
        now, entries = time.monotonic(), self._entries
        while entries and (self.bytes > self.most_bytes or next(iter(entries.values()))[0] <= now):
            self.bytes -= _size(entries.popitem(last=False)[1][1])


def _size(record: RetrievedRecord) -> int:
    return len(record.data) + len(record.database) + ENTRY_BYTES
