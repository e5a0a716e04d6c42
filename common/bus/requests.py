"""What front ends ask of MIR, and its replies."""

from common.bus.jobs import BuildJob, CountFacetsJob, DetachJob, DiscardJob, UpdateJob
from common.model.plan import Expression
from common.model.query import Operator, Query, SortKey, Term
from common.model.retrieval import (
    BusValue,
    IndexDescription,
    Piggyback,
    RecordType,
    ResultSet,
    Scope,
)


class MirSearchRequest(BusValue, frozen=True):
    """The answer is a `ResultSet`, or if `explain` is set an `SearchExplanation`."""

    session: int
    scope: Scope
    query: Query
    sets: dict[str, ResultSet]  # those that the query names
    sort: tuple[SortKey, ...] = ()
    piggyback: Piggyback | None = None
    max_records: int = 0  # if the piggyback rules call for more, none are built
    unindexed: bool = False  # the privilege
    optimise: bool = True
    explain: bool = False


class MirScanRequest(BusValue, frozen=True):
    """A scan, before its attributes are understood. The answer is `ScanResult`."""

    scope: Scope
    start: Term
    count: int
    position: int
    step: int


class IndexListRequest(BusValue, frozen=True):
    """The answer is `IndexListReply`."""


class IndexListReply(BusValue, frozen=True):
    indexes: tuple[IndexDescription, ...]

    def for_record_types(self, record_types: set[RecordType]) -> tuple[IndexDescription, ...]:
        return tuple(index for index in self.indexes if index.record_type in record_types)


class HealthRequest(BusValue, frozen=True):
    """The answer is `FleetHealth`."""


class SubQueryReport(BusValue, frozen=True):
    """One step of a search, as it ran."""

    operator: Operator  # of no account if there is one operand
    operands: tuple[int | Expression, ...]  # a number is an earlier sub-query, the first being 0
    worker: str
    hits: int
    waited: float  # seconds, for a PIQ
    ran: float


class SearchExplanation(BusValue, frozen=True):
    result: ResultSet
    expression: Expression
    sort: tuple[SortKey, ...]
    ranked: bool
    sub_queries: tuple[SubQueryReport, ...]
    seconds: float


MirRequest = (
    MirSearchRequest
    | MirScanRequest
    | BuildJob
    | CountFacetsJob
    | DetachJob
    | DiscardJob
    | UpdateJob
    | IndexListRequest
    | HealthRequest
)
