"""MIR itself, with no I/O: messages and ticks come in, and messages go out through `send`."""

import traceback
from collections.abc import Callable, Mapping

from msgspec import Raw, msgpack

from common.bus.envelopes import (
    FRONT_END,
    PROBE,
    CancelNotice,
    InboundMessage,
    JobReplyEnvelope,
    PeerHello,
    ReplyEnvelope,
    RequestEnvelope,
    core_signal,
    encode,
    encode_raw,
    request_id,
)
from common.bus.health import FleetHealth
from common.bus.jobs import BuildJob, CountFacetsJob, DetachJob, DiscardJob, ScanJob, UpdateJob
from common.bus.requests import (
    HealthRequest,
    IndexListReply,
    IndexListRequest,
    MirRequest,
    MirScanRequest,
    MirSearchRequest,
)
from common.model.diagnostics import Condition, Diagnostic, DiagnosticError
from common.model.retrieval import ResultOwner
from common.runtime.logs import log_event
from common.runtime.settings.sections import Settings
from services.mir.analyser import AttributeResolver, analyse, check_length
from services.mir.dispatcher import Clock, Dispatcher, Send
from services.mir.huddle import Huddle
from services.mir.operations import MirOperation, OperationContext, RequestInfo, SearchOperation
from services.mir.statistics import LatencyHistogram

ABSENCE_SECONDS = 300  # after which a front end is taken to have gone for good
PROBE_SECONDS = 0.5

# What each request is called in the statistics, and the pool that it goes to first.
KINDS: Mapping[type, tuple[str, str]] = {
    MirSearchRequest: ("search", "piq"),
    BuildJob: ("present", "mire"),
    MirScanRequest: ("scan", "piq"),
    CountFacetsJob: ("facets", "piq"),
    DetachJob: ("detach", "piq"),
    DiscardJob: ("discard", "piq"),
    UpdateJob: ("update", "cat"),
}

_decode = msgpack.Decoder(MirRequest).decode


class RetrievalManager:
    def __init__(
        self,
        settings: Settings,
        meanings: AttributeResolver,
        send: Send,
        clock: Clock,
        move: Callable[[bool], int | None] | None = None,
    ) -> None:
        """`move` keeps MIR to its core and names that, or frees it. Across hosts there is none."""
        self.settings = settings
        self.learn(meanings)
        self.accepting = True  # if not, front ends keep their requests for the next MIR
        self.operations: dict[tuple[bytes, int], MirOperation] = {}
        self._send = send
        self._clock = clock
        self._dispatcher = Dispatcher(send, clock)
        self._context = OperationContext(self._dispatcher, clock, self._reply)
        self._move = move
        self._huddle = Huddle(self._gather)
        self._fronts: dict[bytes, PeerHello] = {}
        self._absent: dict[str, float] = {}  # front ends that have gone, and since when
        self._timings = {kind: LatencyHistogram(kind) for kind, _ in KINDS.values()}
        self._turned_away = 0
        self._started = self._probed = clock()

    def learn(self, meanings: AttributeResolver) -> None:
        self._indexes = encode_raw(IndexListReply(meanings.describe()))
        self._meanings = meanings

    def receive(self, peer: bytes, message: InboundMessage) -> None:
        if isinstance(message, JobReplyEnvelope):
            self._dispatcher.answered(peer, message.outcome)
        elif isinstance(message, RequestEnvelope):
            if self.accepting and (front := self._fronts.get(peer)):
                self._admit(peer, front, message)
        elif isinstance(message, CancelNotice):
            if operation := self.operations.pop((peer, message.id), None):
                operation.abandon()
        elif not isinstance(message, PeerHello):
            self._dispatcher.leave(peer)
        else:
            self._welcome(peer, message)

    def tick(self) -> None:
        self._dispatcher.tick()
        now = self._clock()
        for operation in [each for each in self.operations.values() if each.ticket.deadline < now]:
            operation.fail(self._overdue(operation))
        if not self.settings.fleet.huddle:
            self._huddle.spread()
        self._huddle.tick(now, self._oldest(now))
        if now - self._probed >= PROBE_SECONDS:
            self._probed = now
            self._watch_fronts(now)

    def health(self) -> FleetHealth:
        return FleetHealth(
            self._clock() - self._started,
            tuple(front.name for front in self._fronts.values() if front.name),
            len(self.operations),
            self._turned_away,
            self._dispatcher.health(),
            tuple(timings.health() for timings in self._timings.values()),
        )

    def _welcome(self, peer: bytes, hello: PeerHello) -> None:
        if hello.name:  # else it only asks for statistics
            self._huddle.spread()
        if hello.role == FRONT_END:
            self._fronts[peer] = hello
        else:
            self._dispatcher.join(peer, hello.role, hello.name)

    def _gather(self, together: bool) -> None:
        """CAT is left free, since it may start processes of its own."""
        if self._move:
            signal, pools = core_signal(self._move(together)), self._dispatcher.pools
            workers = (*pools["piq"].workers, *pools["mire"].workers)
            for peer in (*self._fronts, *(worker.peer for worker in workers)):
                self._send(peer, signal)

    def _oldest(self, now: float) -> float:
        """The age of the first request that is still in flight."""
        first = next(iter(self.operations.values()), None)
        return now - first.ticket.started if first else 0

    def _admit(self, peer: bytes, front: PeerHello, request: RequestEnvelope) -> None:
        now, kind = self._clock(), ""
        if self.operations:
            if (peer, request.id) in self.operations:
                return
            self._huddle.overlap(self._oldest(now))
        logged_as = request_id(front.instance, request.id)
        try:
            ask = _decode(request.body)
            if isinstance(ask, HealthRequest):
                self._send(peer, encode(ReplyEnvelope(request.id, encode_raw(self.health()))))
            elif isinstance(ask, IndexListRequest):
                self._send(peer, encode(ReplyEnvelope(request.id, self._indexes)))
            else:
                kind, pool = KINDS[type(ask)]
                ticket = RequestInfo(peer, request.id, logged_as, kind, now, now + request.seconds)
                self._check_room(pool, ask)
                self._begin(ticket, front, pool, ask)
            return
        except DiagnosticError as refusal:
            diagnostic = refusal.diagnostic
        except RecursionError:
            diagnostic = Diagnostic(Condition.TOO_MANY_BOOLEAN_OPERATORS.value, "nested too deeply")
        except Exception as error:
            log_event(
                "request_failed", "error", request=logged_as, traceback=traceback.format_exc(-30)
            )
            cause = f"{type(error).__name__} in request {logged_as}"
            diagnostic = Diagnostic(Condition.TEMPORARY_SYSTEM_ERROR.value, cause)
        if operation := self.operations.pop((peer, request.id), None):
            operation.abandon()
        self._send(peer, encode(ReplyEnvelope(request.id, encode_raw(diagnostic))))
        if kind:
            self._timings[kind].add(self._clock() - now, True)

    def _check_room(self, role: str, ask: MirRequest) -> None:
        pools, limit = self._dispatcher.pools, self.settings.limits.queued_requests
        if (
            len(pools["mire"].queue) >= limit
            and isinstance(ask, MirSearchRequest)
            and ask.piggyback
        ):
            role = "mire"
        pool = pools[role]
        if len(pool.queue) >= limit and not pool.idle and not isinstance(ask, DiscardJob):
            self._turned_away += 1
            cause = f"busy: {limit} requests are waiting for a {role.upper()}"
            raise DiagnosticError(Condition.TEMPORARY_SYSTEM_ERROR, cause)

    def _begin(self, ticket: RequestInfo, front: PeerHello, pool: str, ask: MirRequest) -> None:
        key, limits = (ticket.peer, ticket.number), self.settings.limits
        if isinstance(ask, MirSearchRequest):
            analysis = analyse(ask, self._meanings, limits)
            searching = self.operations[key] = SearchOperation(self._context, ticket)
            owner = ResultOwner(front.name, front.instance, ask.session)
            searching.start(ask, analysis, owner, limits.message_bytes)
            return
        assert not isinstance(ask, HealthRequest | IndexListRequest)
        job = self._scan(ask) if isinstance(ask, MirScanRequest) else ask
        operation = self.operations[key] = MirOperation(self._context, ticket)
        operation.relay(pool, job)

    def _scan(self, ask: MirScanRequest) -> ScanJob:
        check_length(ask.start, self.settings.limits)
        start = self._meanings.scan_start(ask.scope.record_type, ask.start)
        return ScanJob(ask.scope, start, ask.count, ask.position, ask.step)

    def _reply(self, operation: MirOperation, outcome: Raw, records: Raw, refused: bool) -> None:
        ticket = operation.ticket
        self._send(ticket.peer, encode(ReplyEnvelope(ticket.number, outcome, records)))
        del self.operations[ticket.peer, ticket.number]
        seconds = self._clock() - ticket.started
        self._timings[ticket.kind].add(seconds, refused)
        if level := self.settings.logging.level_for(seconds):
            request, kind = ticket.request, ticket.kind
            log_event(
                "request", level, request=request, kind=kind, seconds=seconds, refused=refused
            )

    def _overdue(self, operation: MirOperation) -> Diagnostic:
        for task in operation.tasks:
            if not self._dispatcher.pools[task.pool].workers:
                cause = f"no {task.pool.upper()} is running"
                return Diagnostic(Condition.TEMPORARY_SYSTEM_ERROR.value, cause)
        seconds = operation.ticket.deadline - operation.ticket.started
        cause = f"the time limit of {round(seconds, 3):g} s has passed"
        return Diagnostic(Condition.RESOURCES_EXHAUSTED.value, cause)

    def _watch_fronts(self, now: float) -> None:
        for peer in [peer for peer in self._fronts if not self._send(peer, PROBE)]:
            if name := self._fronts.pop(peer).name:
                self._absent[name] = now
            for key in [key for key in self.operations if key[0] == peer]:
                self.operations.pop(key).abandon()
        for front in self._fronts.values():
            self._absent.pop(front.name, None)
        for name in [name for name, since in self._absent.items() if now - since > ABSENCE_SECONDS]:
            del self._absent[name]
            self._context.discard(DiscardJob(restarted=ResultOwner(name, "", 0)), "")
