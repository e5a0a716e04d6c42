"""The target's state machine: bytes in, events out.

    NEW --Init--> INITIALISING --accepted--> OPEN --Close, a fault or `leave`--> LEAVING --> ENDED

Requests start in the order they came. Each waits for the one before it to be answered, unless
concurrent operations were agreed and its reference id is free. The machine reads only a little
way ahead of them, far enough to see a cancel. Once it is leaving it reads nothing more, and sends
Close when the requests that it had taken are answered.
"""

from dataclasses import dataclass
from enum import Enum, auto

from msgspec import Struct

from common.retrieval.diagnostics import Condition, Diagnostic
from common.z3950.ber.elements import Malformed, TooLarge
from common.z3950.ber.framing import Framer
from common.z3950.codec import Fields
from common.z3950.target import moulds
from common.z3950.target.association import Association
from common.z3950.target.report import figures_of
from common.z3950.target.services import SERVICES, Service
from common.z3950.vocabulary import APDU, CANCEL, CloseReason, Option, close_apdu

MOST_CONCURRENT = 8
MOST_WAITING = 16
WAITING_BYTES = 65_536
ELEMENTS_PER_TERM = 50  # of BER; a term with six attributes and its operator has about 30
FEWEST_ELEMENTS = 50_000

CANCELLED = Diagnostic(Condition.TERMINATED_AT_ORIGIN_REQUEST, "cancelled")
_SEARCH = SERVICES["searchRequest"]


class State(Enum):
    NEW = auto()
    INITIALISING = auto()
    OPEN = auto()
    LEAVING = auto()
    ENDED = auto()


class Wait(Enum):
    """Why there is no event."""

    NEED_DATA = auto()
    PAUSED = auto()  # until a request is answered
    BUSY = auto()  # an APDU was taken in; ask again


# To look a member up in its class for each request is measurably slower.
NEED_DATA, PAUSED, BUSY = Wait
_OPEN, _DEAF = State.OPEN, (State.LEAVING, State.ENDED)


class Request(Struct, eq=False):
    """Perform this, and pass the outcome to `Target.answer` or `Target.refuse`."""

    service: Service
    fields: Fields
    reference: bytes | None
    size: int
    cancelled: bool = False


@dataclass(slots=True)
class Cancel:
    """Stop work on this request, if it has begun, and refuse it with `CANCELLED`."""

    request: Request


@dataclass(slots=True)
class End:
    """Send these last bytes, and hang up."""

    farewell: bytes


Event = Request | Cancel | End | Wait


class Target:
    def __init__(self, association: Association) -> None:
        self.association = association
        self.state = State.NEW
        self.active: list[Request] = []
        self._waiting: list[Request] = []
        self._framer = Framer()
        self._farewell = b""

    def receive(self, data: bytes) -> None:
        if self.state not in _DEAF:
            self._framer.feed(data)

    def next_event(self) -> Event:
        waiting = self._waiting
        if waiting and self._may_start(waiting[0]):
            return self._start(waiting.pop(0))
        if self.state in _DEAF:
            if self.state is State.LEAVING and not self.active:
                return self.end()
            return NEED_DATA  # which is thrown away, but shows a disconnection
        if waiting and (len(waiting) >= MOST_WAITING or _bytes_of(waiting) >= WAITING_BYTES):
            return PAUSED
        try:
            return self._read() if self._framer.held else NEED_DATA
        except Malformed as fault:
            self.fault(fault)
            return BUSY

    def answer(self, request: Request, response: Fields) -> bytes:
        if request.reference is not None:
            response["referenceId"] = request.reference
            self.association.note(request.reference, figures_of(response))
        encoded = APDU.encode((request.service.response, response))
        self.active.remove(request)
        if request.service.response == "initResponse":
            if not response["result"]:
                self._waiting.clear()
                self.state, self._farewell = State.LEAVING, b""
            elif self.state is State.INITIALISING:
                self.state = State.OPEN
        return encoded

    def refuse(self, request: Request, diagnostic: Diagnostic) -> bytes:
        return self.answer(
            request, request.service.refuse(self.association, request.fields, diagnostic)
        )

    def fault(self, fault: Malformed, request: Request | None = None) -> None:
        """Leave over bytes that make no sense, such as those found inside this request."""
        if request is not None:
            self.active.remove(request)
            self._waiting.clear()
        too_large = isinstance(fault, TooLarge)
        self.leave(CloseReason.RESOURCES if too_large else CloseReason.PROTOCOL_ERROR, str(fault))

    def leave(self, reason: CloseReason, message: str = "", reference: bytes | None = None) -> None:
        if self.state not in _DEAF:
            self.state = State.LEAVING
            self._farewell = close_apdu(reason, message, reference)
            self._framer.clear()

    def end(self) -> End:
        """Stop now, whatever is unanswered."""
        self.state = State.ENDED
        self.active, self._waiting = [], []
        self._framer.clear()
        return End(self._farewell)

    def _read(self) -> Event:
        limits, held = self.association.limits, self._framer.held
        size = len(held)
        if self.state is _OPEN and size <= moulds.LONGEST <= limits.apdu_bytes:
            known = moulds.recognise(bytes(held), limits.ber_depth, self.association.negotiated)
            if known:
                self._framer.clear()
                return self._take(Request(_SEARCH, known, known["referenceId"], size))
        if held[0] >> 5 != 0b101:  # every APDU is context-tagged and constructed
            raise Malformed("this is not a Z39.50 APDU")
        elements = max(FEWEST_ELEMENTS, ELEMENTS_PER_TERM * limits.query_terms)
        data = self._framer.next(limits.apdu_bytes, limits.ber_depth, elements)
        if data is None:
            return NEED_DATA
        kind, fields = APDU.decode(data, limits.ber_depth, elements)
        reference = fields.get("referenceId")
        if kind == "close":
            self.leave(CloseReason.FINISHED, reference=reference)
            return BUSY
        if self.state is State.NEW:
            if kind != "initRequest":
                raise Malformed(f"{kind} came before Init")
            self.state = State.INITIALISING
        elif kind == "initRequest":
            raise Malformed("a second Init")
        if kind == "triggerResourceControlRequest":
            return self._cancel(reference) if fields["requestedAction"] == CANCEL else BUSY
        if kind not in SERVICES:
            raise Malformed(f"{kind} is not a request")
        return self._take(Request(SERVICES[kind], fields, reference, len(data)))

    def _take(self, request: Request) -> Event:
        if not self._waiting and self._may_start(request):
            return self._start(request)
        self._waiting.append(request)
        return BUSY

    def _may_start(self, request: Request) -> bool:
        return not self.active or (
            self._is_concurrent()
            and len(self.active) < MOST_CONCURRENT
            and _bytes_of(self.active) < self.association.limits.apdu_bytes
            and all(
                other.reference != request.reference and other.service.response != "initResponse"
                for other in self.active
            )
        )

    def _is_concurrent(self) -> bool:
        return bool(self.association.options & Option.CONCURRENT_OPERATIONS)

    def _start(self, request: Request) -> Event:
        self.active.append(request)
        if request.reference is not None and "opId" not in request.fields:
            self.association.note(request.reference, None)
        return Cancel(request) if request.cancelled else request

    def _cancel(self, reference: bytes | None) -> Event:
        """A cancel that comes too late is ignored. In serial order it needs no reference id."""
        whichever = reference is None and not self._is_concurrent()
        for request in (*self.active, *self._waiting):
            if (
                request.service.cancellable
                and not request.cancelled
                and (whichever or request.reference == reference)
            ):
                request.cancelled = True
                return Cancel(request) if request in self.active else BUSY
        return BUSY


def _bytes_of(requests: list[Request]) -> int:
    return sum(request.size for request in requests)
