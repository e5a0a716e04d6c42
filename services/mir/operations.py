"""A request in flight: the tasks that it has out, and the reply that they lead to."""

from collections.abc import Callable

from msgspec import Raw, Struct, msgpack
from msgspec.structs import astuple

from common.bus.envelopes import NO_RECORDS, encode, encode_raw
from common.bus.jobs import BuildJob, DiscardJob, EvaluateJob, Job, PiggybackReply
from common.bus.requests import MirSearchRequest, SearchExplanation, SubQueryReport
from common.model.diagnostics import Condition, Diagnostic
from common.model.retrieval import ResultOwner, ResultSet
from services.mir.analyser import QueryAnalysis
from services.mir.dispatcher import Clock, Dispatcher, Task
from services.mir.planner import plan, single_step
from services.mir.states import PIQ_ASSIGNED, PIQ_LOST, QueryExecution, QueryNode

CLEARING_SECONDS = 3_600

_decode_result = msgpack.Decoder(ResultSet | PiggybackReply[Raw] | Diagnostic).decode
_REFUSAL = encode(Diagnostic(0))[: 2 + len("Diagnostic")]


class OperationContext(Struct, frozen=True):
    dispatcher: Dispatcher
    clock: Clock
    reply: Callable[["MirOperation", Raw, Raw, bool], None]  # the last is whether it is refused

    def discard(self, job: DiscardJob, request: str) -> None:
        self.dispatcher.submit(Task("piq", job, request, self.clock() + CLEARING_SECONDS))


class RequestInfo(Struct, frozen=True):
    """Whom to answer, and by when."""

    peer: bytes
    number: int
    request: str  # its id in the logs
    kind: str
    started: float
    deadline: float


class MirOperation:
    def __init__(self, context: OperationContext, ticket: RequestInfo) -> None:
        self.context = context
        self.ticket = ticket
        self.tasks: list[Task] = []
        self.over = False

    def relay(self, pool: str, job: Job) -> None:
        """Reply with this job's outcome."""
        ticket = self.ticket
        self._submit(_RelayTask(pool, job, ticket.request, ticket.deadline, operation=self))

    def relayed(self, outcome: Raw) -> None:
        # A refusal is told from its tag alone, so that records need not be decoded.
        self.finish(outcome, NO_RECORDS, memoryview(outcome)[: len(_REFUSAL)] == _REFUSAL)

    def finish(self, outcome: Raw, records: Raw, refused: bool) -> None:
        self.over = True
        self.context.reply(self, outcome, records, refused)

    def fail(self, diagnostic: Diagnostic) -> None:
        self.abandon()
        self.finish(encode_raw(diagnostic), NO_RECORDS, True)

    def abandon(self) -> None:
        self.over = True
        for task in self.tasks:
            self.context.dispatcher.withdraw(task)

    def _submit(self, task: Task) -> None:
        self.tasks.append(task)
        self.context.dispatcher.submit(task)


class _RelayTask(Task, kw_only=True):
    operation: MirOperation

    def done(self, outcome: Raw) -> None:
        self.operation.tasks.remove(self)
        if not self.operation.over:
            self.operation.relayed(outcome)


class SearchOperation(MirOperation):
    """Sub-queries until the root is complete, then any records that go with the reply."""

    def start(
        self, search: MirSearchRequest, analysis: QueryAnalysis, owner: ResultOwner, max_bytes: int
    ) -> None:
        self._search = search
        self._analysis = analysis
        self._owner = owner
        self._max_bytes = max_bytes
        self._piqs = self.context.dispatcher.pools["piq"]
        self._rows: list[int] = []  # that nobody else will discard
        self._found = NO_RECORDS
        self._reports: dict[QueryNode, SubQueryReport] = {}
        # With no PIQs idle to take the branches side by side, cutting them apart only adds hops.
        if len(self._piqs.idle) > 1 or search.explain or not search.optimise:
            self._execution = QueryExecution(plan(analysis.expression, search.optimise))
        else:
            self._execution = QueryExecution(single_step(analysis.expression))
        self._advance()

    def evaluated(self, task: "_EvaluationTask", outcome: Raw) -> None:
        self.tasks.remove(task)
        result = _decode_result(outcome)
        if isinstance(result, Diagnostic):
            if not self.over:
                self.fail(result)
            return
        records = None
        if isinstance(result, PiggybackReply):
            records, result = result.records, result.result
        if result.row is not None and not self._is_clients(result.row):
            self._rows.append(result.row)
        if self.over:
            self._discard()
            return
        node, nodes = task.node, self._execution.nodes
        self._execution.complete(node, result)
        if self._search.explain:
            waited, ran = task.began - task.queued, self.context.clock() - task.began
            operator, operands = node.step.operator, node.step.operands
            self._reports[node] = SubQueryReport(
                operator, operands, task.piq, result.count, waited, ran
            )
        if node.parent:
            self._advance()
        elif len(nodes) > 1 and len({each.result and each.result.generation for each in nodes}) > 1:
            # An update landed between the sub-queries. One PIQ sees one snapshot.
            self._execution = QueryExecution(single_step(self._analysis.expression))
            self._advance()
        else:
            self._present(result, records)

    def relayed(self, outcome: Raw) -> None:
        self._conclude(outcome)

    def abandon(self) -> None:
        super().abandon()
        self._discard()

    def _advance(self) -> None:
        """Queue ready nodes, but never so many that other searches wait behind this one."""
        execution, sort, rank = self._execution, self._analysis.sort, self._analysis.rank
        piggyback = self._search.piggyback
        while execution.ready and (not self.tasks or self._piqs.idle):
            node = execution.ready.pop(0)
            scope, expression = self._search.scope, execution.expression(node)
            if node.parent:
                job = EvaluateJob(scope, expression, self._owner, False)
            else:
                job = EvaluateJob(scope, expression, self._owner, True, sort, rank, piggyback)
            ticket, now = self.ticket, self.context.clock()
            task = _EvaluationTask(
                "piq", job, ticket.request, ticket.deadline, searching=self, node=node, queued=now
            )
            self._submit(task)

    def _present(self, result: ResultSet, enclosed: Raw | None) -> None:
        search = self._search
        self._found = encode_raw(self._explanation(result) if search.explain else result)
        if search.piggyback is None:
            self._conclude(NO_RECORDS)
            return
        count, form = search.piggyback.records_for(result.count)
        if count > search.max_records:
            limit = Diagnostic(Condition.TOO_MANY_RECORDS_RETRIEVED.value, str(search.max_records))
            self._conclude(encode_raw(limit))
        elif enclosed is not None:
            self._conclude(enclosed)
        elif count:
            self.relay("mire", BuildJob(result, 1, count, form, self._max_bytes))
        else:
            self._conclude(NO_RECORDS)

    def _conclude(self, records: Raw) -> None:
        self.finish(self._found, records, False)
        if self._rows and (final := self._execution.nodes[-1].result):
            self._rows = [row for row in self._rows if row != final.row]
            self._discard()

    def _explanation(self, result: ResultSet) -> SearchExplanation:
        expression, sort, rank = astuple(self._analysis)
        reports = tuple(self._reports[node] for node in self._execution.nodes)
        seconds = self.context.clock() - self.ticket.started
        return SearchExplanation(result, expression, sort, bool(rank), reports, seconds)

    def _is_clients(self, row: int) -> bool:
        return any(result.row == row for result in self._search.sets.values())

    def _discard(self) -> None:
        if self._rows:
            rows, self._rows = tuple(self._rows), []
            self.context.discard(DiscardJob(rows), self.ticket.request)


class _EvaluationTask(Task, kw_only=True):
    searching: SearchOperation
    node: QueryNode
    queued: float
    piq: str = ""
    began: float = 0

    def assigned(self) -> None:
        assert self.worker
        self.node.on(PIQ_ASSIGNED)
        self.piq, self.began = self.worker.name, self.worker.since

    def unassigned(self) -> None:
        self.node.on(PIQ_LOST)

    def done(self, outcome: Raw) -> None:
        self.searching.evaluated(self, outcome)
