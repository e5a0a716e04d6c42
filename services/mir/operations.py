"""A request in flight: the tasks that it has out, and the reply that they lead to."""

from collections.abc import Callable
from typing import NamedTuple

from msgspec import Raw, Struct, msgpack

from common.bus.jobs import Build, Discard, Enclosed, Evaluate, Job, Owner
from common.bus.messages import NOTHING, Explanation, Search, SubQuery, encode, raw
from common.retrieval.diagnostics import Condition, Diagnostic
from common.retrieval.model import ResultSet
from services.mir.analyser import Analysis
from services.mir.dispatcher import Clock, Dispatcher, Task
from services.mir.planner import plan, whole
from services.mir.states import Event, Execution, QueryNode

CLEARING_SECONDS = 3_600

_decode_result = msgpack.Decoder(ResultSet | Enclosed | Diagnostic).decode
_DIAGNOSTIC_HEAD = encode(Diagnostic(0))[: 2 + len("Diagnostic")]


def is_refusal(outcome: Raw) -> bool:
    """Told from the tag alone, so that records need not be decoded."""
    return memoryview(outcome)[: len(_DIAGNOSTIC_HEAD)] == _DIAGNOSTIC_HEAD


class Context(NamedTuple):
    dispatcher: Dispatcher
    clock: Clock
    reply: Callable[["Operation", Raw, Raw], None]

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
        self._submit(_Relayed(self, pool, job))

    def relayed(self, outcome: Raw) -> None:
        self.finish(outcome)

    def finish(self, outcome: Raw, records: Raw = NOTHING) -> None:
        self.over = True
        self.context.reply(self, outcome, records)

    def fail(self, diagnostic: Diagnostic) -> None:
        self.abandon()
        self.finish(raw(diagnostic))

    def abandon(self) -> None:
        self.over = True
        for task in self.tasks:
            self.context.dispatcher.withdraw(task)

    def _submit(self, task: Task) -> None:
        self.tasks.append(task)
        self.context.dispatcher.submit(task)


class _Relayed(Task):
    __slots__ = ("operation",)

    def __init__(self, operation: Operation, pool: str, job: Job) -> None:
        super().__init__(pool, job, operation.ticket.request, operation.ticket.deadline)
        self.operation = operation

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
            self._reports[node] = SubQuery(*node.step, task.piq, result.count, waited, ran)
        if node.parent:
            self._advance()
        elif len(nodes) > 1 and any(each.result.generation != result.generation for each in nodes):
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
        execution, (_, sort, rank) = self._execution, self._analysis
        piggyback = self._search.piggyback
        while execution.ready and (not self.tasks or self._piqs.idle):
            node = execution.ready.pop(0)
            scope, expression = self._search.scope, execution.expression(node)
            if node.parent:
                job = Evaluate(scope, expression, self._owner, False)
            else:
                job = Evaluate(scope, expression, self._owner, True, sort, rank, piggyback)
            self._submit(_Evaluation(self, node, job))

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
        self.finish(self._found, records)
        if self._rows:
            final = self._execution.nodes[-1].result.row
            self._rows = [row for row in self._rows if row != final]
            self._discard()

    def _explanation(self, result: ResultSet) -> Explanation:
        expression, sort, rank = self._analysis
        reports = tuple(self._reports[node] for node in self._execution.nodes)
        seconds = self.context.clock() - self.ticket.started
        return Explanation(result, expression, sort, bool(rank), reports, seconds)

    def _is_clients(self, row: int) -> bool:
        return any(result.row == row for result in self._search.sets.values())

    def _discard(self) -> None:
        if self._rows:
            rows, self._rows = tuple(self._rows), []
            self.context.discard(Discard(rows), self.ticket.request)


class _Evaluation(Task):
    __slots__ = ("began", "node", "piq", "queued", "searching")

    def __init__(self, searching: Searching, node: QueryNode, job: Evaluate) -> None:
        super().__init__("piq", job, searching.ticket.request, searching.ticket.deadline)
        self.searching = searching
        self.node = node
        self.queued = searching.context.clock()

    def assigned(self) -> None:
        assert self.worker
        self.node.on(Event.PIQ_ASSIGNED)
        self.piq, self.began = self.worker.name, self.worker.since

    def unassigned(self) -> None:
        self.node.on(Event.PIQ_LOST)

    def done(self, outcome: Raw) -> None:
        self.searching.evaluated(self, outcome)
