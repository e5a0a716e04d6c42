"""The jobs that MIR hands to PIQs, MIREs and CAT, each followed by its answer.

A job that fails is answered with a `Diagnostic` instead.
"""

from typing import Generic, TypeVar

from common.query.plan import Expression, Match
from common.query.tree import SortKey
from common.retrieval.model import (
    Facet,
    Piggyback,
    RecordForm,
    ResultSet,
    Retrieved,
    Scanned,
    Scope,
    UpdateAction,
    Updated,
    Value,
)

T = TypeVar("T")  # what its sender wrote, which is `Raw` to MIR if it passes through unread


class Owner(Value, frozen=True):
    """Whose result rows these are, so that they can be cleared when the owner goes."""

    front: str  # the front end's name, which outlives its restarts
    instance: str  # this run of it
    session: int


class Evaluate(Value, frozen=True):
    """PIQ: run a sub-query on one snapshot of the catalogue. The answer is a `ResultSet`."""

    scope: Scope
    expression: Expression
    owner: Owner
    final: bool = True  # the root of its query: a record held by several databases counts once
    sort: tuple[SortKey, ...] = ()  # each key's `use` is an index's name
    rank: tuple[Match, ...] = ()  # order by relevance to these terms, unless sorted
    piggyback: Piggyback | None = None  # if its records need no building, the answer is `Enclosed`


class Enclosed(Value, Generic[T], frozen=True):
    result: ResultSet
    records: T


class Scan(Value, frozen=True):
    """PIQ: list an index's terms around a start. The answer is `Scanned`."""

    scope: Scope
    start: Match
    count: int
    position: int
    step: int = 0


class CountFacets(Value, frozen=True):
    """PIQ: count a set's commonest values in these indexes."""

    result: ResultSet
    indexes: tuple[str, ...]
    limit: int


class Facets(Value, frozen=True):
    facets: tuple[Facet, ...]  # an index that is too costly to count for this set is left out


class Detach(Value, frozen=True):
    """PIQ: answer with a `ResultSet` that holds all its members itself, fit to be saved."""

    result: ResultSet


class Discard(Value, frozen=True):
    """PIQ: remove result rows."""

    rows: tuple[int, ...] = ()
    sessions: tuple[Owner, ...] = ()  # every row of these sessions
    restarted: Owner | None = None  # every row of this front end's earlier runs


class Done(Value, frozen=True):
    pass


class Build(Value, frozen=True):
    """MIRE: build the records at these positions of a set, the first being 1."""

    result: ResultSet
    start: int
    count: int
    form: RecordForm
    max_bytes: int  # stop after the record that passes this


class Built(Value, frozen=True):
    records: tuple[Retrieved, ...]


class Update(Value, frozen=True):
    """CAT: change one record. The answer, `Updated`, comes once the change is searchable."""

    database: str
    action: UpdateAction
    record: bytes
    control_number: str | None = None


Job = Evaluate | Scan | CountFacets | Detach | Discard | Build | Update
Outcome = ResultSet | Enclosed[Built] | Scanned | Facets | Done | Built | Updated
