"""The envelopes on the bus, and what front ends ask of MIR.

MIR and MISR each listen, and greet every new connection with an empty frame. The peer answers
`PeerHello` and sends again whatever it still awaits; anything before `PeerHello` is ignored. That one rule
covers a first start, a restart and a broken network alike.
"""

from typing import Generic

from msgspec import Raw, msgpack

from common.bus.jobs import Job, T
from common.model.retrieval import BusValue

FRONT_END = "front"  # the role of every peer that asks, as against the pools that answer
POOLS = ("piq", "mire", "cat")

encode = msgpack.Encoder().encode
NO_RECORDS = Raw(encode(None))

# Signals that need no envelope.
GREETING = b""
PROBE = b"?"  # needs no answer: sending it fails if the peer has gone
STOP = b"x"  # to a worker: give up the job in hand
DISMISS = b"."  # to a worker that asked to leave: no more jobs will come
CORE = b"@"  # run on the core whose number follows; with no number, on any
FIRST_ENVELOPE = b"\x90"  # every signal sorts before this, and no encoded message does


class PeerHello(BusValue, frozen=True):
    role: str
    name: str
    instance: str = ""  # of a front end: this run of it


class RequestEnvelope(BusValue, frozen=True):
    id: int
    seconds: float
    body: Raw  # decoded apart, so that even an unreadable body gets its reply


class CancelNotice(BusValue, frozen=True):
    id: int


class ReplyEnvelope(BusValue, frozen=True):
    id: int
    outcome: Raw
    records: Raw = NO_RECORDS  # of a search: `Built`, or why not


class JobEnvelope(BusValue, frozen=True):
    request: str  # its id in every process's log lines
    seconds: float
    job: Job


class JobReplyEnvelope(BusValue, Generic[T], frozen=True):
    outcome: T


class LeaveNotice(BusValue, frozen=True):
    pass


InboundMessage = PeerHello | RequestEnvelope | CancelNotice | JobReplyEnvelope[Raw] | LeaveNotice


def request_id(instance: str, number: int) -> str:
    return f"{instance}-{number}"


def core_signal(core: int | None) -> bytes:
    return CORE if core is None else b"%b%d" % (CORE, core)


def encode_raw(message: object) -> Raw:
    return Raw(encode(message))
