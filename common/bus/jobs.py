"""The jobs that MIR hands to PIQs, MIREs and CAT, each followed by its answer.

A job that fails is answered with a `Diagnostic` instead.
"""

from typing import Generic, TypeVar

from common.model.plan import Expression, TermMatch
from common.model.query import SortKey
from common.model.retrieval import (
    BusValue,
    Facet,
    Piggyback,
    RecordForm,
    RecordOrDiagnostic,
    ResultOwner,
    ResultSet,
    ScanResult,
    Scope,
    UpdateAction,
    UpdateResult,
)

T = TypeVar("T")  # what its sender wrote, which is `Raw` to MIR if it passes through unread


class EvaluateJob(BusValue, frozen=True):
    """PIQ: run a sub-query on one snapshot of the catalogue. The answer is a `ResultSet`."""

    scope: Scope
    expression: Expression
    owner: ResultOwner
    final: bool = True  # the root of its query: a record held by several databases counts once
    sort: tuple[SortKey, ...] = ()  # each key's `use` is an index's name
    rank: tuple[TermMatch, ...] = ()  # order by relevance to these terms, unless sorted
    piggyback: Piggyback | None = (
        None  # if its records need no building, the answer is `PiggybackReply`
    )


class PiggybackReply(BusValue, Generic[T], frozen=True):
    result: ResultSet
    records: T


class ScanJob(BusValue, frozen=True):
    """PIQ: list an index's terms around a start. The answer is `ScanResult`."""

    scope: Scope
    start: TermMatch
    count: int
    position: int
    step: int = 0


class CountFacetsJob(BusValue, frozen=True):
    """PIQ: count a set's commonest values in these indexes."""

    result: ResultSet
    indexes: tuple[str, ...]
    limit: int


class FacetsReply(BusValue, frozen=True):
    facets: tuple[Facet, ...]  # an index that is too costly to count for this set is left out


class DetachJob(BusValue, frozen=True):
    """PIQ: answer with a `ResultSet` that holds all its members itself, fit to be saved."""

    result: ResultSet


class DiscardJob(BusValue, frozen=True):
    """PIQ: remove result rows."""

    rows: tuple[int, ...] = ()
    sessions: tuple[ResultOwner, ...] = ()  # every row of these sessions
    restarted: ResultOwner | None = None  # every row of this front end's earlier runs


class DoneReply(BusValue, frozen=True):
    pass


class BuildJob(BusValue, frozen=True):
    """MIRE: build the records at these positions of a set, the first being 1."""

    result: ResultSet
    start: int
    count: int
    form: RecordForm
    max_bytes: int  # stop after the record that passes this


class RecordsReply(BusValue, frozen=True):
    records: tuple[RecordOrDiagnostic, ...]


class UpdateJob(BusValue, frozen=True):
    """CAT: change one record. The answer, `UpdateResult`, comes once the change is searchable."""

    database: str
    action: UpdateAction
    record: bytes
    control_number: str | None = None


Job = EvaluateJob | ScanJob | CountFacetsJob | DetachJob | DiscardJob | BuildJob | UpdateJob
JobReply = (
    ResultSet
    | PiggybackReply[RecordsReply]
    | ScanResult
    | FacetsReply
    | DoneReply
    | RecordsReply
    | UpdateResult
)
