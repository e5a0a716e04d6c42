"""A request in flight: the tasks that it has out, and the reply that they lead to."""

from collections.abc import Callable

from msgspec import Raw, Struct, msgpack
from msgspec.structs import astuple

from common.bus.jobs import Build, Discard, Enclosed, Evaluate, Job, Owner
from common.bus.messages import NOTHING, Explanation, Search, SubQuery, encode, raw
from common.retrieval.diagnostics import Condition, Diagnostic
from common.retrieval.model import ResultSet
from services.mir.analyser import Analysis
from services.mir.dispatcher import Clock, Dispatcher, Task
from services.mir.planner import plan, whole
from services.mir.states import PIQ_ASSIGNED, PIQ_LOST, Execution, QueryNode

CLEARING_SECONDS = 3_600

_decode_result = msgpack.Decoder(ResultSet | Enclosed[Raw] | Diagnostic).decode
_REFUSAL = encode(Diagnostic(0))[: 2 + len("Diagnostic")]


class Context(Struct, frozen=True):
    dispatcher: Dispatcher
    clock: Clock
    reply: Callable[["Operation", Raw, Raw, bool], None]  # the last is whether it is refused

    def discard(self, job: Discard, request: str) -> None:
        self.dispatcher.submit(Task("piq", job, request, self.clock() + CLEARING_SECONDS))


class Ticket(Struct, frozen=True):
    """Whom to answer, and by when."""

    peer: bytes
    number: int
    request: str  # its id in the logs
    kind: str
    started: float
    deadline: float


class Operation:
    def __init__(self, context: Context, ticket: Ticket) -> None:
        self.context = context
        self.ticket = ticket
        self.tasks: list[Task] = []
        self.over = False

    def relay(self, pool: str, job: Job) -> None:
        """Reply with this job's outcome."""
        ticket = self.ticket
        self._submit(_Relayed(pool, job, ticket.request, ticket.deadline, operation=self))

    def relayed(self, outcome: Raw) -> None:
        # A refusal is told from its tag alone, so that records need not be decoded.
        self.finish(outcome, NOTHING, memoryview(outcome)[: len(_REFUSAL)] == _REFUSAL)

    def finish(self, outcome: Raw, records: Raw, refused: bool) -> None:
        self.over = True
        self.context.reply(self, outcome, records, refused)

    def fail(self, diagnostic: Diagnostic) -> None:
        self.abandon()
        self.finish(raw(diagnostic), NOTHING, True)

    def abandon(self) -> None:
        self.over = True
        for task in self.tasks:
            self.context.dispatcher.withdraw(task)

    def _submit(self, task: Task) -> None:
        self.tasks.append(task)
        self.context.dispatcher.submit(task)


class _Relayed(Task, kw_only=True):
    operation: Operation

    def done(self, outcome: Raw) -> None:
        self.operation.tasks.remove(self)
        if not self.operation.over:
            self.operation.relayed(outcome)


class Searching(Operation):
    """Sub-queries until the root is complete, then any records that go with the reply."""

    def start(self, search: Search, analysis: Analysis, owner: Owner, max_bytes: int) -> None:
        self._search = search
        self._analysis = analysis
        self._owner = owner
        self._max_bytes = max_bytes
        self._piqs = self.context.dispatcher.pools["piq"]
        self._rows: list[int] = []  # that nobody else will discard
        self._found = NOTHING
        self._reports: dict[QueryNode, SubQuery] = {}
        # With no PIQs idle to take the branches side by side, cutting them apart only adds hops.
        if len(self._piqs.idle) > 1 or search.explain or not search.optimise:
            self._execution = Execution(plan(analysis.expression, search.optimise))
        else:
            self._execution = Execution(whole(analysis.expression))
        self._advance()

    def evaluated(self, task: "_Evaluation", outcome: Raw) -> None:
        self.tasks.remove(task)
        result = _decode_result(outcome)
        if isinstance(result, Diagnostic):
            if not self.over:
                self.fail(result)
            return
        records = None
        if isinstance(result, Enclosed):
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
            self._reports[node] = SubQuery(operator, operands, task.piq, result.count, waited, ran)
        if node.parent:
            self._advance()
        elif len(nodes) > 1 and len({each.result and each.result.generation for each in nodes}) > 1:
            # An update landed between the sub-queries. One PIQ sees one snapshot.
            self._execution = Execution(whole(self._analysis.expression))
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
                job = Evaluate(scope, expression, self._owner, False)
            else:
                job = Evaluate(scope, expression, self._owner, True, sort, rank, piggyback)
            ticket, now = self.ticket, self.context.clock()
            task = _Evaluation(
                "piq", job, ticket.request, ticket.deadline, searching=self, node=node, queued=now
            )
            self._submit(task)

    def _present(self, result: ResultSet, enclosed: Raw | None) -> None:
        search = self._search
        self._found = raw(self._explanation(result) if search.explain else result)
        if search.piggyback is None:
            self._conclude(NOTHING)
            return
        count, form = search.piggyback.wanted(result.count)
        if count > search.max_records:
            limit = Diagnostic(Condition.TOO_MANY_RECORDS_RETRIEVED.value, str(search.max_records))
            self._conclude(raw(limit))
        elif enclosed is not None:
            self._conclude(enclosed)
        elif count:
            self.relay("mire", Build(result, 1, count, form, self._max_bytes))
        else:
            self._conclude(NOTHING)

    def _conclude(self, records: Raw) -> None:
        self.finish(self._found, records, False)
        if self._rows and (final := self._execution.nodes[-1].result):
            self._rows = [row for row in self._rows if row != final.row]
            self._discard()

    def _explanation(self, result: ResultSet) -> Explanation:
        expression, sort, rank = astuple(self._analysis)
        reports = tuple(self._reports[node] for node in self._execution.nodes)
        seconds = self.context.clock() - self.ticket.started
        return Explanation(result, expression, sort, bool(rank), reports, seconds)

    def _is_clients(self, row: int) -> bool:
        return any(result.row == row for result in self._search.sets.values())

    def _discard(self) -> None:
        if self._rows:
            rows, self._rows = tuple(self._rows), []
            self.context.discard(Discard(rows), self.ticket.request)


class _Evaluation(Task, kw_only=True):
    searching: Searching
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
