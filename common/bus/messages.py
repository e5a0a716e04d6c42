"""The envelopes on the bus, and what front ends ask of MIR.

MIR and MISR each listen, and greet every new connection with an empty frame. The peer answers
`Hello` and sends again whatever it still awaits; anything before `Hello` is ignored. That one rule
covers a first start, a restart and a broken network alike.
"""

from typing import Generic

from msgspec import Raw, msgpack

from common.bus.jobs import Build, CountFacets, Detach, Discard, Job, T, Update
from common.query.plan import Expression
from common.query.tree import Operator, Query, SortKey, Term
from common.retrieval.model import (
    IndexDescription,
    Piggyback,
    RecordType,
    ResultSet,
    Scope,
    Value,
)

FRONT = "front"  # the role of every peer that asks, as against the pools that answer
POOLS = ("piq", "mire", "cat")

encode = msgpack.Encoder().encode
NOTHING = Raw(encode(None))

# Signals that need no envelope.
GREETING = b""
PROBE = b"?"  # needs no answer: sending it fails if the peer has gone
STOP = b"x"  # to a worker: give up the job in hand
DISMISS = b"."  # to a worker that asked to leave: no more jobs will come
CORE = b"@"  # run on the core whose number follows; with no number, on any
FIRST_ENVELOPE = b"\x90"  # every signal sorts before this, and no encoded message does


class Hello(Value, frozen=True):
    role: str
    name: str
    instance: str = ""  # of a front end: this run of it


class Request(Value, frozen=True):
    id: int
    seconds: float
    body: Raw  # decoded apart, so that even an unreadable body gets its reply


class Cancel(Value, frozen=True):
    id: int


class Reply(Value, frozen=True):
    id: int
    outcome: Raw
    records: Raw = NOTHING  # of a search: `Built`, or why not


class Assignment(Value, frozen=True):
    request: str  # its id in every process's log lines
    seconds: float
    job: Job


class Answer(Value, Generic[T], frozen=True):
    outcome: T


class Leave(Value, frozen=True):
    pass


Inbound = Hello | Request | Cancel | Answer[Raw] | Leave


class Search(Value, frozen=True):
    """The answer is a `ResultSet`, or if `explain` is set an `Explanation`."""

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


class Browse(Value, frozen=True):
    """A scan, before its attributes are understood. The answer is `Scanned`."""

    scope: Scope
    start: Term
    count: int
    position: int
    step: int


class ListIndexes(Value, frozen=True):
    """The answer is `Indexes`."""


class Indexes(Value, frozen=True):
    indexes: tuple[IndexDescription, ...]

    def of(self, record_types: set[RecordType]) -> tuple[IndexDescription, ...]:
        return tuple(index for index in self.indexes if index.record_type in record_types)


class CheckHealth(Value, frozen=True):
    """The answer is `Health`."""


class SubQuery(Value, frozen=True):
    """One step of a search, as it ran."""

    operator: Operator  # of no account if there is one operand
    operands: tuple[int | Expression, ...]  # a number is an earlier sub-query, the first being 0
    worker: str
    hits: int
    waited: float  # seconds, for a PIQ
    ran: float


class Explanation(Value, frozen=True):
    result: ResultSet
    expression: Expression
    sort: tuple[SortKey, ...]
    ranked: bool
    sub_queries: tuple[SubQuery, ...]
    seconds: float


Ask = Search | Browse | Build | CountFacets | Detach | Discard | Update | ListIndexes | CheckHealth


def request_id(instance: str, number: int) -> str:
    return f"{instance}-{number}"


def core_signal(core: int | None) -> bytes:
    return CORE if core is None else b"%b%d" % (CORE, core)


def raw(message: object) -> Raw:
    return Raw(encode(message))
