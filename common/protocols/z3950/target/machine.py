"""The target's state machine: bytes in, events out.

NEW --Init--> INITIALISING --accepted--> OPEN --Close, a fault or `leave`--> LEAVING --> ENDED

Requests start in the order they came. Each waits for the one before it to be answered, unless
concurrent operations were agreed and its reference id is free. The machine reads only a little
way ahead of them, far enough to see a cancel. Once it is leaving it reads nothing more, and sends
Close when the requests that it had taken are answered.
"""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from msgspec import Struct

from common.asn1.ber import BerError, BerFramer, BerLimitError
from common.asn1.codec import Fields
from common.model.diagnostics import Condition, Diagnostic
from common.protocols.z3950.target import init, moulds, report, scan, search, sets, update
from common.protocols.z3950.target.association import Association
from common.protocols.z3950.target.report import figures_of
from common.protocols.z3950.vocabulary import APDU, CANCEL, CloseReason, Option, close_apdu


class TargetService(NamedTuple):
    response: str
    perform: Callable[[Association, Fields], Awaitable[Fields]]  # may raise Refusal or Malformed
    refuse: Callable[[Association, Fields, Diagnostic], Fields]
    cancellable: bool = False  # a change may already have been made, so it runs to its end


SERVICES = {
    "initRequest": TargetService("initResponse", init.init, init.init_refused),
    "searchRequest": TargetService("searchResponse", search.search, search.search_refused, True),
    "presentRequest": TargetService(
        "presentResponse", search.present, search.present_refused, True
    ),
    "scanRequest": TargetService("scanResponse", scan.scan, scan.scan_refused, True),
    "sortRequest": TargetService("sortResponse", sets.sort, sets.sort_refused, True),
    "deleteResultSetRequest": TargetService(
        "deleteResultSetResponse", sets.delete, sets.delete_refused
    ),
    "extendedServicesRequest": TargetService(
        "extendedServicesResponse", update.update, update.update_refused
    ),
    "resourceReportRequest": TargetService(
        "resourceReportResponse", report.report, report.report_refused
    ),
}


MAX_CONCURRENT = 8
MAX_WAITING = 16
MAX_WAITING_BYTES = 65_536
ELEMENTS_PER_TERM = 50  # of BER; a term with six attributes and its operator has about 30
MIN_ELEMENT_LIMIT = 50_000

CANCELLED = Diagnostic(Condition.TERMINATED_AT_ORIGIN_REQUEST, "cancelled")
_SEARCH = SERVICES["searchRequest"]


class AssociationState(Enum):
    NEW = auto()
    INITIALISING = auto()
    OPEN = auto()
    LEAVING = auto()
    ENDED = auto()


class NoEvent(Enum):
    """Why there is no event."""

    NEED_DATA = auto()
    PAUSED = auto()  # until a request is answered
    BUSY = auto()  # an APDU was taken in; ask again


# To look a member up in its class for each request is measurably slower.
NEED_DATA, PAUSED, BUSY = NoEvent
_OPEN, _DEAF = AssociationState.OPEN, (AssociationState.LEAVING, AssociationState.ENDED)


class ServiceRequest(Struct, eq=False):
    """Perform this, and pass the outcome to `TargetMachine.answer` or `TargetMachine.refuse`."""

    service: TargetService
    fields: Fields
    reference: bytes | None
    size: int
    cancelled: bool = False


@dataclass(slots=True)
class CancelService:
    """Stop work on this request, if it has begun, and refuse it with `CANCELLED`."""

    request: ServiceRequest


@dataclass(slots=True)
class EndAssociation:
    """Send these last bytes, and hang up."""

    farewell: bytes


TargetEvent = ServiceRequest | CancelService | EndAssociation | NoEvent


class TargetMachine:
    def __init__(self, association: Association) -> None:
        self.association = association
        self.state = AssociationState.NEW
        self.active: list[ServiceRequest] = []
        self._waiting: list[ServiceRequest] = []
        self._framer = BerFramer()
        self._farewell = b""

    def receive(self, data: bytes) -> None:
        if self.state not in _DEAF:
            self._framer.feed(data)

    def next_event(self) -> TargetEvent:
        waiting = self._waiting
        if waiting and self._may_start(waiting[0]):
            return self._start(waiting.pop(0))
        if self.state in _DEAF:
            if self.state is AssociationState.LEAVING and not self.active:
                return self.end()
            return NEED_DATA  # which is thrown away, but shows a disconnection
        if waiting and (len(waiting) >= MAX_WAITING or _bytes_of(waiting) >= MAX_WAITING_BYTES):
            return PAUSED
        try:
            return self._read() if self._framer.buffer else NEED_DATA
        except BerError as fault:
            self.fault(fault)
            return BUSY

    def answer(self, request: ServiceRequest, response: Fields) -> bytes:
        if request.reference is not None:
            response["referenceId"] = request.reference
            self.association.note(request.reference, figures_of(response))
        encoded = APDU.encode((request.service.response, response))
        self.active.remove(request)
        if request.service.response == "initResponse":
            if not response["result"]:
                self._waiting.clear()
                self.state, self._farewell = AssociationState.LEAVING, b""
            elif self.state is AssociationState.INITIALISING:
                self.state = AssociationState.OPEN
        return encoded

    def refuse(self, request: ServiceRequest, diagnostic: Diagnostic) -> bytes:
        return self.answer(
            request, request.service.refuse(self.association, request.fields, diagnostic)
        )

    def fault(self, fault: BerError, request: ServiceRequest | None = None) -> None:
        """Leave over bytes that make no sense, such as those found inside this request."""
        if request is not None:
            self.active.remove(request)
            self._waiting.clear()
        too_large = isinstance(fault, BerLimitError)
        self.leave(CloseReason.RESOURCES if too_large else CloseReason.PROTOCOL_ERROR, str(fault))

    def leave(self, reason: CloseReason, message: str = "", reference: bytes | None = None) -> None:
        if self.state not in _DEAF:
            self.state = AssociationState.LEAVING
            self._farewell = close_apdu(reason, message, reference)
            self._framer.clear()

    def end(self) -> EndAssociation:
        """Stop now, whatever is unanswered."""
        self.state = AssociationState.ENDED
        self.active, self._waiting = [], []
        self._framer.clear()
        return EndAssociation(self._farewell)

    def _read(self) -> TargetEvent:
        limits, held = self.association.limits, self._framer.buffer
        size = len(held)
        if self.state is _OPEN and size <= moulds.LONGEST <= limits.apdu_bytes:
            known = moulds.recognise(bytes(held), limits.ber_depth, self.association.negotiated)
            if known:
                self._framer.clear()
                return self._take(ServiceRequest(_SEARCH, known, known["referenceId"], size))
        if held[0] >> 5 != 0b101:  # every APDU is context-tagged and constructed
            raise BerError("this is not a Z39.50 APDU")
        elements = max(MIN_ELEMENT_LIMIT, ELEMENTS_PER_TERM * limits.query_terms)
        data = self._framer.next(limits.apdu_bytes, limits.ber_depth, elements)
        if data is None:
            return NEED_DATA
        kind, fields = APDU.decode(data, limits.ber_depth, elements)
        reference = fields.get("referenceId")
        if kind == "close":
            self.leave(CloseReason.FINISHED, reference=reference)
            return BUSY
        if self.state is AssociationState.NEW:
            if kind != "initRequest":
                raise BerError(f"{kind} came before Init")
            self.state = AssociationState.INITIALISING
        elif kind == "initRequest":
            raise BerError("a second Init")
        if kind == "triggerResourceControlRequest":
            return self._cancel(reference) if fields["requestedAction"] == CANCEL else BUSY
        if kind not in SERVICES:
            raise BerError(f"{kind} is not a request")
        return self._take(ServiceRequest(SERVICES[kind], fields, reference, len(data)))

    def _take(self, request: ServiceRequest) -> TargetEvent:
        if not self._waiting and self._may_start(request):
            return self._start(request)
        self._waiting.append(request)
        return BUSY

    def _may_start(self, request: ServiceRequest) -> bool:
        return not self.active or (
            self._is_concurrent()
            and len(self.active) < MAX_CONCURRENT
            and _bytes_of(self.active) < self.association.limits.apdu_bytes
            and all(
                other.reference != request.reference and other.service.response != "initResponse"
                for other in self.active
            )
        )

    def _is_concurrent(self) -> bool:
        return bool(self.association.options & Option.CONCURRENT_OPERATIONS)

    def _start(self, request: ServiceRequest) -> TargetEvent:
        self.active.append(request)
        if request.reference is not None and "opId" not in request.fields:
            self.association.note(request.reference, None)
        return CancelService(request) if request.cancelled else request

    def _cancel(self, reference: bytes | None) -> TargetEvent:
        """A cancel that comes too late is ignored. In serial order it needs no reference id."""
        whichever = reference is None and not self._is_concurrent()
        for request in (*self.active, *self._waiting):
            if (
                request.service.cancellable
                and not request.cancelled
                and (whichever or request.reference == reference)
            ):
                request.cancelled = True
                return CancelService(request) if request in self.active else BUSY
        return BUSY


def _bytes_of(requests: list[ServiceRequest]) -> int:
    return sum(request.size for request in requests)
