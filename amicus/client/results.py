"""Result sets: their names on the server, and their records as a lazy sequence.

A search reuses the name of a set that nobody holds, so a loop of any length stays within a
server's limit on sets.
"""

import gc
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import count
from operator import index as as_index
from typing import TYPE_CHECKING, NamedTuple, overload
from weakref import WeakValueDictionary, finalize

import pymarc

from amicus.client.errors import RecordUnavailable
from amicus.client.queries import Sort
from common.marc.formats import read_record
from common.marc.sources import split_bytes
from common.marc.stages import RawRecord, Reject
from common.marc.stored import Flavour, to_pymarc
from common.model.diagnostics import Condition, Diagnostic
from common.model.oids import Syntax
from common.model.query import Query
from common.model.retrieval import RecordOrDiagnostic
from common.query.syntax import excerpt

_NOT_MARC = {Syntax.SUTRS, Syntax.GRS1, Syntax.OPAC, Syntax.EXPLAIN}
_MARKUP = {Syntax.XML, Syntax.APPLICATION_XML, Syntax.JSON}


class Hit(NamedTuple):
    position: int  # from 1
    database: str
    stored: bytes
    flavour: Flavour


def read_hit(position: int, sent: RecordOrDiagnostic, charset: str | None) -> Hit:
    """Raises `RecordUnavailable`."""
    if isinstance(sent, Diagnostic):
        raise RecordUnavailable(sent.code, sent.addinfo, sent.diagnostic_set)
    if sent.syntax in _NOT_MARC:
        raise _unreadable(f"the server sent {Syntax(sent.syntax).name}, which is not MARC")
    piece: RawRecord | Reject | None = RawRecord("the server", position, 0, "iso2709", sent.data)
    if sent.syntax in _MARKUP:
        piece, charset = next(split_bytes(sent.data, "the server", None), None), None
    reading = read_record(piece, charset) if isinstance(piece, RawRecord) else piece
    if reading is None or isinstance(reading, Reject):
        cause = reading.cause if reading else "it holds no MARC record"
        raise _unreadable(cause.replace("--encoding", "the charset option"))
    return Hit(position, sent.database, reading.record, reading.flavour)


def _unreadable(cause: str) -> RecordUnavailable:
    return RecordUnavailable(Condition.SYSTEM_ERROR_IN_PRESENTING_RECORDS, cause)


if TYPE_CHECKING:
    from amicus.client.connection import Connection

PAGE = 10  # records fetched around one that is asked for by its index
BATCH = 100  # records fetched at once for a slice or an iteration

OnError = Callable[[int, RecordUnavailable], object]


class Results(Sequence[pymarc.Record]):
    """The records that a search found. `number` is 3 for the set that CCL calls `s3`.

    It keeps only the last batch, and gives a new `pymarc.Record` each time.
    """

    def __init__(
        self,
        connection: "Connection",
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
        self._tree: Query | None = None  # a search that would find them again
        self._batch: tuple[int, Sequence[RecordOrDiagnostic]] = 0, ()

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
        """Iterate past records that cannot be had, calling `on_error(index, error)` for each."""
        return (to_pymarc(hit.stored) for hit in iter_hits(self, range(self._size), on_error))

    def sort(self, *keys: Sort) -> "Results":
        """The same records as a new set, ordered by the server: `sort("-date", "title")`."""
        listed = [[key] if isinstance(key, str | int) else key for key in keys]
        return self._connection._sort(self, [each for key in listed for each in key])

    def _hit(self, index: int, until: int | None = None) -> Hit:
        """`until` is where a caller that is reading on will stop."""
        first, batch = self._batch
        if not first <= index < first + len(batch):
            first = index if until else index - index % PAGE
            end = min(until or first + PAGE, first + BATCH, self._size)
            batch = self._connection._present(self, first, end - first)
            if index >= first + len(batch):  # the server sent fewer
                first, batch = index, self._connection._present(self, index, end - index)
            self._batch = first, batch
        return read_hit(index + 1, batch[index - first], self._connection._line.profile.charset)


def iter_hits(results: Results, indexes: range, on_error: OnError | None = None) -> Iterator[Hit]:
    """Records in the stored form, for the commands."""
    until = indexes.stop if 0 < indexes.step < PAGE else None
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


KEPT = 25  # the latest sets last even if the caller drops them, for `s3` in a later query
ONLY_NAME = "default"  # on a server that has no named sets


class ClientResultSets:
    def __init__(self, single: bool) -> None:
        self.single = single
        self.latest: deque[Results] = deque(maxlen=1 if single else KEPT)
        self._live: WeakValueDictionary[int, Results] = WeakValueDictionary()
        self._free: list[str] = []
        self._names = map(str, count(1))
        self._numbers = count(1)

    def live(self) -> dict[str, Results]:
        """By what CCL calls them."""
        return {str(number): results for number, results in self._live.items()}

    def holds(self, results: Results) -> bool:
        return self._live.get(results.number) is results

    def take_name(self) -> str:
        if self.single:
            self._live.clear()
            self.latest.clear()
            return ONLY_NAME
        return self._free.pop() if self._free else next(self._names)

    def give_back(self, name: str) -> None:
        """One that the server may never have made, so it goes behind those that it has."""
        if not self.single:
            self._free.insert(0, name)

    def next_number(self) -> int:
        return next(self._numbers)

    def add(self, results: Results, name: str) -> None:
        self._live[results.number] = results
        self.latest.append(results)
        if not self.single:
            finalize(results, self._free.append, name).atexit = False

    def make_room(self) -> bool:
        """Let go of the oldest sets until a name comes free, and say whether one did."""
        before = len(self._free)
        while self.latest and len(self._free) == before:
            self.latest.popleft()
        if len(self._free) == before:
            gc.collect()  # an exception's frames can hold a set that is otherwise dropped
        return len(self._free) > before
