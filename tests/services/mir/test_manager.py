from collections import defaultdict

import pytest
from msgspec import Raw, msgpack

from common.bus.envelopes import (
    DISMISS,
    FRONT_END,
    PROBE,
    STOP,
    CancelNotice,
    JobEnvelope,
    JobReplyEnvelope,
    LeaveNotice,
    PeerHello,
    ReplyEnvelope,
    RequestEnvelope,
    encode_raw,
)
from common.bus.jobs import BuildJob, DiscardJob, DoneReply, PiggybackReply, RecordsReply
from common.bus.requests import MirSearchRequest
from common.model.diagnostics import Diagnostic
from common.model.plan import Combination, TermMatch
from common.model.query import Boolean, SetName
from common.model.retrieval import (
    Piggyback,
    RecordForm,
    RecordType,
    ResultOwner,
    ResultSet,
    RetrievedRecord,
    Scope,
)
from common.runtime.settings.sections import LimitSettings, Settings
from common.semantics.tables import bundled_semantics
from services.mir.huddle import OVERLAPS
from services.mir.manager import ABSENCE_SECONDS, RetrievalManager
from tests.support.stub_fleet import heading, title

SCOPE = Scope(RecordType.BIBLIOGRAPHIC, ("Default",))
MIXED = Boolean("and", title("cats"), heading("pets"))


def result(count=1, row=None, generation=1):
    return ResultSet(SCOPE, count, generation, row)


class World:
    """A manager, with peers that are only mailboxes and a clock that is set by hand."""

    def __init__(self, *workers, move=None, **limits):
        self.now = 100.0
        self.dead = set()
        self.mail = defaultdict(list)
        settings = Settings(limits=LimitSettings(**limits))
        self.manager = RetrievalManager(
            settings, bundled_semantics(), self._send, lambda: self.now, move
        )
        self.tell("front", PeerHello(FRONT_END, "eit", "run"))
        for name in reversed(workers):
            self.join(name)

    def _send(self, peer, data):
        if peer.decode() in self.dead:
            return False
        if data != PROBE:
            self.mail[peer.decode()].append(data)
        return True

    def tell(self, peer, message):
        self.manager.receive(peer.encode(), message)

    def join(self, name):
        self.tell(name, PeerHello(name.rstrip("0123456789"), name))

    def search(self, number, query, sets=None, **options):
        search = MirSearchRequest(7, SCOPE, query, sets or {}, **options)
        self.tell("front", RequestEnvelope(number, 60, encode_raw(search)))

    def job(self, worker):
        return msgpack.decode(self.mail[worker].pop(0), type=JobEnvelope).job

    def answer(self, worker, outcome):
        self.tell(worker, JobReplyEnvelope(encode_raw(outcome)))

    def do(self, worker, outcome):
        job = self.job(worker)
        self.answer(worker, outcome)
        return job

    def reply(self):
        reply = msgpack.decode(self.mail["front"].pop(0), type=ReplyEnvelope)
        self.records = msgpack.decode(reply.records, type=RecordsReply | Diagnostic | None)
        return reply.id, msgpack.decode(reply.outcome, type=ResultSet | Diagnostic)

    def wait(self, seconds):
        self.now += seconds
        self.manager.tick()

    def is_quiet(self):
        return not any(self.mail.values()) and not self.manager.operations


def test_a_one_engine_search_with_records_is_one_piq_call_and_one_mire_call():
    world = World("piq1", "piq2", "mire1")
    query = Boolean("or", title("cats"), title("dogs"))
    world.search(1, query, piggyback=Piggyback.first(10, RecordForm()), max_records=10)
    evaluate = world.do("piq1", result(25, row=4))
    assert (evaluate.final, evaluate.owner) == (True, ResultOwner("eit", "run", 7))
    built = RecordsReply((RetrievedRecord("Default", "marc", b"record"),))
    assert world.do("mire1", built) == BuildJob(result(25, 4), 1, 10, RecordForm(), 16_777_216)
    assert (world.reply(), world.records) == ((1, result(25, 4)), built)
    assert world.is_quiet()


@pytest.mark.parametrize(("allowed", "refusal"), [(2, None), (1, Diagnostic(12, "1"))])
def test_records_that_a_piq_encloses_need_no_mire_but_obey_the_accounts_limit(allowed, refusal):
    world, piggyback = World("piq1", "mire1"), Piggyback.first(10, RecordForm())
    world.search(1, title("cats"), piggyback=piggyback, max_records=allowed)
    built = RecordsReply((RetrievedRecord("Default", "marc", b"record"),) * 2)
    assert world.do("piq1", PiggybackReply(result(2), built)).piggyback == piggyback
    assert (world.reply(), world.records) == ((1, result(2)), refusal or built)
    assert world.is_quiet()


def test_the_search_path_is_told_when_to_share_a_core_and_when_to_spread_out():
    world = World("piq1", "mire1", "cat1", move=lambda together: 3 if together else None)
    world.wait(0.1)
    world.wait(0.1)
    assert world.mail == {peer: [b"@3"] for peer in ("front", "piq1", "mire1")}
    for number in range(OVERLAPS + 1):
        world.search(number, title("cats"))
    assert [mail[-1] for mail in world.mail.values()] == [b"@"] * 3


def test_branches_run_side_by_side_and_their_rows_are_discarded():
    world = World("piq1", "piq2")
    world.search(1, MIXED)
    branches = world.job("piq1"), world.job("piq2")
    assert [(job.expression.text, job.final) for job in branches] == [
        ("cats", False),
        ("pets", False),
    ]
    world.answer("piq2", result(row=2))
    world.answer("piq1", result(row=1))
    root = world.do("piq1", result(row=3))
    assert [operand.result.row for operand in root.expression.operands] == [1, 2]
    assert world.reply() == (1, result(row=3))
    assert world.do("piq1", DoneReply()) == DiscardJob((2, 1))
    assert world.is_quiet()


def test_with_one_piq_idle_a_query_is_not_cut_apart():
    world = World("piq1")
    world.search(1, MIXED)
    assert isinstance(world.do("piq1", result()).expression, Combination)
    assert world.reply() == (1, result())


def test_an_update_between_sub_queries_makes_the_search_run_again_whole():
    world = World("piq1", "piq2")
    world.search(1, MIXED)
    world.do("piq2", result(row=1, generation=1))
    world.do("piq1", result(row=2, generation=2))
    world.do("piq1", result(row=3, generation=2))
    again = world.do("piq1", result(5, row=4, generation=2))
    assert [type(operand) for operand in again.expression.operands] == [TermMatch, TermMatch]
    assert world.reply() == (1, result(5, 4, 2))
    assert world.job("piq1") == DiscardJob((1, 2, 3))


def test_a_clients_own_set_is_never_discarded():
    world = World("piq1")
    world.search(1, SetName("old"), {"old": result(row=9)})
    world.job("piq1")
    world.tell("front", CancelNotice(1))
    world.answer("piq1", result(row=9))
    assert world.mail["piq1"] == [STOP]


def test_a_slow_search_holds_up_nothing_while_a_piq_is_free():
    world = World("piq1", "piq2")
    world.search(1, title("slow"))
    for number in range(2, 6):
        world.search(number, title("quick"))
    for number in range(2, 6):
        world.do("piq2", result())
        assert world.reply()[0] == number


def test_a_search_of_many_branches_takes_turns_with_the_others():
    world = World("piq1")
    world.search(1, Boolean("or", MIXED, MIXED), optimise=False)
    world.search(2, title("quick"))
    world.do("piq1", result())
    assert world.job("piq1").expression.text == "quick"


def test_a_failed_branch_stops_its_sibling_and_nothing_is_left_behind():
    world = World("piq1", "piq2")
    world.search(1, MIXED)
    world.job("piq2")
    world.do("piq1", Diagnostic(7, "cats"))
    assert world.reply() == (1, Diagnostic(7, "cats"))
    assert world.mail["piq2"].pop() == STOP
    world.answer("piq2", result(row=8))
    assert world.do("piq2", DoneReply()) == DiscardJob((8,))
    assert world.is_quiet()


def test_a_full_queue_says_busy_until_there_is_room():
    world = World("piq1", queued_requests=2)
    for number in range(1, 5):
        world.search(number, title("cats"))
    number, diagnostic = world.reply()
    assert (number, diagnostic.code, diagnostic.addinfo[:4]) == (4, 2, "busy")
    world.tell("front", CancelNotice(3))
    world.search(5, title("cats"))
    assert not world.mail["front"]
    health = world.manager.health()
    assert (health.turned_away, health.pool("piq").queued, health.in_flight) == (1, 2, 3)


def test_a_deadline_stops_the_worker_and_answers_the_client():
    world = World("piq1")
    world.search(1, title("slow"))
    world.job("piq1")
    world.wait(59)
    assert not world.mail["front"]
    world.wait(2)
    assert world.reply() == (1, Diagnostic(31, "the time limit of 60 s has passed"))
    assert world.mail["piq1"] == [STOP]


def test_a_request_with_no_worker_waits_for_one_but_not_for_ever():
    world = World()
    world.search(1, title("cats"))
    world.wait(30)
    world.search(2, title("dogs"))
    world.wait(31)
    assert world.reply() == (1, Diagnostic(2, "no PIQ is running"))
    world.join("piq1")
    assert world.job("piq1").expression.text == "dogs"


def test_a_job_that_kills_workers_is_tried_twice():
    world = World("piq1", "piq2", "piq3")
    world.search(1, title("poison"))
    for name in ("piq1", "piq2"):
        assert world.job(name).expression.text == "poison"
        world.dead.add(name)
        world.wait(0.1)
    assert world.reply() == (1, Diagnostic(1, "request run-1 ended 2 PIQ processes"))
    assert world.is_quiet()


def test_workers_that_died_idle_do_not_count_as_tries():
    world = World("piq1", "piq2", "piq3")
    world.dead = {"piq1", "piq2"}
    world.search(1, title("cats"))
    world.do("piq3", result())
    assert world.reply() == (1, result())


def test_a_leaving_worker_finishes_its_job_and_gets_no_more():
    world = World("piq1")
    world.search(1, title("cats"))
    world.search(2, title("dogs"))
    world.tell("piq1", LeaveNotice())
    world.do("piq1", result())
    assert world.mail["piq1"] == [DISMISS]
    assert world.reply() == (1, result())


@pytest.mark.parametrize("returns", [False, True])
def test_a_front_end_that_goes_has_its_searches_stopped_and_at_last_its_rows_cleared(returns):
    world = World("piq1")
    world.search(1, title("slow"))
    world.job("piq1")
    world.dead.add("front")
    world.wait(1)
    assert world.mail["piq1"].pop() == STOP
    world.answer("piq1", Diagnostic(31))
    if returns:
        world.tell("again", PeerHello(FRONT_END, "eit", "run"))
    world.wait(ABSENCE_SECONDS + 1)
    if not returns:
        assert world.job("piq1") == DiscardJob(restarted=ResultOwner("eit", "", 0))
    assert world.is_quiet()


def test_more_piggybacked_records_than_allowed_leave_the_search_standing():
    world = World("piq1", "mire1")
    world.search(1, title("cats"), piggyback=Piggyback.first(10, RecordForm()), max_records=5)
    world.do("piq1", result(6))
    assert (world.reply(), world.records) == ((1, result(6)), Diagnostic(12, "5"))


def test_a_request_before_hello_is_ignored_and_an_unreadable_one_is_answered():
    world = World("piq1")
    world.tell(
        "stranger",
        RequestEnvelope(1, 60, encode_raw(MirSearchRequest(1, SCOPE, title("cats"), {}))),
    )
    assert world.is_quiet()
    world.tell("front", RequestEnvelope(2, 60, Raw(b"\x01")))
    assert world.reply()[1].code == 2


def test_statistics_count_time_refusals_and_how_busy_a_pool_is():
    world = World("piq1", "piq2")
    world.wait(0)
    for number, outcome in enumerate([result(), Diagnostic(7)]):
        world.search(number, title("cats"))
        world.wait(2)
        world.do("piq1", outcome)
    world.wait(4)
    health = world.manager.health()
    search = health.operations[0]
    assert (search.name, search.count, search.refused, search.seconds) == ("search", 2, 1, 4)
    assert search.buckets[-4:] == (0, 2, 2, 2)
    assert health.pool("piq").busy_fraction == 0.25
    world.wait(5)
    world.wait(5)
    assert world.manager.health().pool("piq").busy_fraction == 0
