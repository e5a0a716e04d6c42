"""Result sets: their records as a lazy sequence, and their names on the server."""

import gc
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import count
from operator import index as as_index
from typing import NamedTuple, Protocol, overload
from weakref import WeakValueDictionary, finalize

import pymarc

from amicus.client.errors import RecordUnavailable
from amicus.client.queries import Sort
from common.marc.formats import read_record
from common.marc.sources import split_bytes
from common.marc.stages import ParsedRecord, RawRecord, Reject
from common.marc.stored import Flavour, to_pymarc
from common.model.diagnostics import Condition, Diagnostic
from common.model.oids import Syntax
from common.model.query import Query
from common.model.retrieval import RecordOrDiagnostic
from common.query.syntax import excerpt

PAGE_SIZE = 10  # records fetched around one that is asked for by its index
MAX_BATCH = 100  # records fetched at once for a slice or an iteration
RECENT_SETS = 25  # these outlive the caller's references, so that a later query can say `s3`
DEFAULT_SET_NAME = "default"  # the only name on a server that has no named result sets

OnError = Callable[[int, RecordUnavailable], object]

_NOT_MARC = {Syntax.SUTRS, Syntax.GRS1, Syntax.OPAC, Syntax.EXPLAIN}
_MARKUP = {Syntax.XML, Syntax.APPLICATION_XML, Syntax.JSON}


class Hit(NamedTuple):
    """One record of a result set, in the stored form."""

    position: int  # from 1
    database: str
    stored: bytes
    flavour: Flavour


def read_hit(position: int, retrieved: RecordOrDiagnostic, charset: str | None) -> Hit:
    """Decode and repair a retrieved record, as a load would. Raises `RecordUnavailable`."""
    if isinstance(retrieved, Diagnostic):
        raise RecordUnavailable(retrieved.code, retrieved.addinfo, retrieved.diagnostic_set)
    if retrieved.syntax in _NOT_MARC:
        raise _unreadable(f"the server sent {Syntax(retrieved.syntax).name}, which is not MARC")
    parsed: ParsedRecord | Reject | None
    if retrieved.syntax in _MARKUP:
        raw = next(split_bytes(retrieved.data, "the server", None), None)
        parsed = read_record(raw, None, option=None) if isinstance(raw, RawRecord) else raw
    else:
        raw = RawRecord("the server", position, 0, "iso2709", retrieved.data)
        parsed = read_record(raw, charset, option="the charset option")
    if parsed is None or isinstance(parsed, Reject):
        raise _unreadable(parsed.cause if parsed else "it holds no MARC record")
    return Hit(position, retrieved.database, parsed.record, parsed.flavour)


def _unreadable(cause: str) -> RecordUnavailable:
    return RecordUnavailable(Condition.SYSTEM_ERROR_IN_PRESENTING_RECORDS, cause)


class ResultSource(Protocol):
    """What `Results` needs of the connection that made it."""

    @property
    def charset(self) -> str | None:
        """The character set of the server's records, or None to detect it."""

    def present(self, results: "Results", first: int, count: int) -> Sequence[RecordOrDiagnostic]:
        """Fetch 1 to `count` records, starting at the index `first`."""

    def sort(self, results: "Results", sort: Sort) -> "Results":
        """Make a new set of the same records, in this order."""


class Results(Sequence[pymarc.Record]):
    """The records that a search found. `number` is 3 for the set that CCL calls `s3`.

    It keeps only the last batch, and gives a new `pymarc.Record` each time.
    """

    def __init__(
        self,
        connection: ResultSource,
        set_name: str,
        size: int,
        number: int,
        query: str,
        databases: tuple[str, ...],
    ) -> None:
        self.number = number
        self.query = query
        self.databases = databases
        self._connection = connection
        self._set_name = set_name
        self._size = size
        self._tree: Query | None = None  # a self-contained query that would find them again
        self._batch: tuple[int, Sequence[RecordOrDiagnostic]] = 0, ()  # first index, records

    def __len__(self) -> int:
        return self._size

    def __repr__(self) -> str:
        return f"<Results s{self.number}: {self._size:,} for {excerpt(self.query)}>"

    @overload
    def __getitem__(self, index: int) -> pymarc.Record: ...

    @overload
    def __getitem__(self, index: slice) -> list[pymarc.Record]: ...

    def __getitem__(self, index: int | slice) -> pymarc.Record | list[pymarc.Record]:
        if isinstance(index, slice):
            return [to_pymarc(hit.stored) for hit in iter_hits(self, range(self._size)[index])]
        if not -self._size <= as_index(index) < self._size:
            raise IndexError(f"there is no record {index} in a set of {self._size}")
        return to_pymarc(self._hit(as_index(index) % self._size).stored)

    def __iter__(self) -> Iterator[pymarc.Record]:
        return (to_pymarc(hit.stored) for hit in iter_hits(self, range(self._size)))

    def available(self, on_error: OnError) -> Iterator[pymarc.Record]:
        """Iterate, skipping unavailable records and calling `on_error(index, error)` for each."""
        return (to_pymarc(hit.stored) for hit in iter_hits(self, range(self._size), on_error))

    def sort(self, *keys: Sort) -> "Results":
        """The same records as a new set, ordered by the server: `sort("-date", "title")`."""
        groups = [[key] if isinstance(key, str | int) else key for key in keys]
        return self._connection.sort(self, [key for group in groups for key in group])

    def _hit(self, index: int, until: int | None = None) -> Hit:
        """One record. A caller that reads in sequence gives `until`, the limit of read-ahead."""
        first, batch = self._batch
        if not first <= index < first + len(batch):
            first = index if until else index - index % PAGE_SIZE
            end = min(until or first + PAGE_SIZE, first + MAX_BATCH, self._size)
            batch = self._connection.present(self, first, end - first)
            if index >= first + len(batch):  # the server sent fewer
                first, batch = index, self._connection.present(self, index, end - index)
            self._batch = first, batch
        return read_hit(index + 1, batch[index - first], self._connection.charset)


def iter_hits(results: Results, indexes: range, on_error: OnError | None = None) -> Iterator[Hit]:
    """The records at `indexes`. An unavailable one goes to `on_error`, or else is raised."""
    until = indexes.stop if 0 < indexes.step < PAGE_SIZE else None
    for index in indexes:
        try:
            hit = results._hit(index, until)
        except RecordUnavailable as error:
            if on_error is None:
                error.add_note(f"It is record {index + 1} of {len(results)}.")
                raise
            on_error(index, error)
        else:
            yield hit


def is_repeatable(results: Results) -> bool:
    """Whether its query would find the records again: it named no set, and was not restored."""
    return results._tree is not None


class ClientResultSets:
    """A connection's live result sets, and the names that they have on the server.

    A name is reused once its `Results` is garbage collected, so a loop of any length stays within
    a server's limit on sets. With `single`, each new set replaces the last.
    """

    def __init__(self, single: bool) -> None:
        self._single = single
        self._recent: deque[Results] = deque(maxlen=1 if single else RECENT_SETS)
        self._live: WeakValueDictionary[int, Results] = WeakValueDictionary()
        self._free_names: list[str] = []
        self._new_names = map(str, count(1))
        self._numbers = count(1)

    def live(self) -> dict[str, Results]:
        """The sets by number: "3" is the one that CCL calls `s3`."""
        return {str(number): results for number, results in self._live.items()}

    def is_live(self, results: Results) -> bool:
        return self._live.get(results.number) is results

    def allocate_name(self) -> str:
        """A name on the server for a new set. With `single`, the earlier set is forgotten."""
        if self._single:
            self._live.clear()
            self._recent.clear()
            return DEFAULT_SET_NAME
        return self._free_names.pop() if self._free_names else next(self._new_names)

    def release_name(self, name: str) -> None:
        """Free the name of a failed search. The server may not have it, so it is reused last."""
        if not self._single:
            self._free_names.insert(0, name)

    def next_number(self) -> int:
        return next(self._numbers)

    def add(self, results: Results, name: str) -> None:
        self._live[results.number] = results
        self._recent.append(results)
        if not self._single:
            finalize(results, self._free_names.append, name).atexit = False

    def make_room(self) -> bool:
        """Drop the oldest recent sets until a name is freed, and return whether one was."""
        before = len(self._free_names)
        while self._recent and len(self._free_names) == before:
            self._recent.popleft()
        if len(self._free_names) == before:
            gc.collect()  # a traceback's reference cycle may be all that keeps a set alive
        return len(self._free_names) > before
