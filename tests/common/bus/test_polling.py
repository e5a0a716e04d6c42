import asyncio
from contextlib import asynccontextmanager, closing
from types import SimpleNamespace

import pytest
from msgspec import msgpack

from common.bus import polling
from common.bus.client import BusClient
from common.bus.envelopes import (
    FRONT_END,
    CancelNotice,
    PeerHello,
    ReplyEnvelope,
    RequestEnvelope,
    encode,
)
from common.bus.listener import AsyncBusListener
from common.bus.polling import REST_SECONDS, Poller
from common.bus.sockets import bound_socket, connected_socket
from common.runtime.data_dir import DataDir
from tests.support.stub_fleet import until

FOR_EVER = 3_600


@pytest.fixture
def data_dir(tmp_path):
    made = DataDir(tmp_path)
    made.create()
    return made


@asynccontextmanager
async def polling_link(data_dir):
    """The other end is on the same loop, so it can answer only if polling gives it a turn."""
    heard = []
    with bound_socket(data_dir, "mir") as listening, connected_socket(data_dir, "mir") as socket:
        listener = AsyncBusListener(listening)
        listener.start(lambda peer, message: heard.append((peer, message)), lambda: None)

        async def hear(kind, count=1):
            await until(lambda: sum(isinstance(each, kind) for _, each in heard) >= count)
            return [each for _, each in heard if isinstance(each, kind)]

        def echo(request):
            listener.send(heard[0][0], encode(ReplyEnvelope(request.id, request.body)))

        with closing(BusClient(socket, "mir", PeerHello(FRONT_END, "eit"))) as link:
            link.poll_seconds = FOR_EVER
            first = asyncio.create_task(link.request("the first is never polled for", 60))
            echo(*await hear(RequestEnvelope))
            await first
            del heard[1:]
            yield link, hear, echo
        listener.stop()


def test_polling_for_a_reply_lets_other_requests_overtake(data_dir):
    async def scenario():
        async with polling_link(data_dir) as (link, hear, echo):
            slow = asyncio.create_task(link.request("slow", 60))
            await hear(RequestEnvelope)
            quick = asyncio.create_task(link.request("quick", 60))
            first, second = await hear(RequestEnvelope, 2)
            echo(second)
            assert msgpack.decode((await quick).outcome) == "quick"
            assert not slow.done()
            echo(first)
            assert msgpack.decode((await slow).outcome) == "slow"

    asyncio.run(scenario())


def test_a_request_that_is_cancelled_while_polled_for_is_withdrawn(data_dir):
    async def scenario():
        async with polling_link(data_dir) as (link, hear, _):
            asking = asyncio.create_task(link.request("anything", 60))
            [request] = await hear(RequestEnvelope)
            asking.cancel()
            assert await hear(CancelNotice) == [CancelNotice(request.id)]

    asyncio.run(scenario())


def test_a_reply_is_heard_after_polling_has_given_up(data_dir):
    async def scenario():
        async with polling_link(data_dir) as (link, hear, echo):
            for number, seconds in enumerate([FOR_EVER, 0, FOR_EVER, 0.000_1], 1):
                link.poll_seconds = seconds
                asking = asyncio.create_task(link.request(number, 60))
                echo((await hear(RequestEnvelope, number))[-1])
                await until(asking.done)
                assert msgpack.decode(asking.result().outcome) == number

    asyncio.run(scenario())


class Core:
    """A clock that moves only when it is told to, or when the poller gives way."""

    def __init__(self, monkeypatch):
        self.now = self.turn = self.stolen = 0.0
        self.by_the_host = False
        self.poller = Poller(None)
        monkeypatch.setattr(polling, "monotonic", lambda: self.now)
        monkeypatch.setattr(polling, "stolen_seconds", lambda: self.stolen)
        monkeypatch.setattr(polling, "os", SimpleNamespace(sched_yield=self._give_way))

    def _give_way(self):
        self.now += self.turn
        self.stolen += self.turn * self.by_the_host

    def jobs(self, count, gap, turn=0.0):
        """Whether the poller would poll, at each of them."""
        self.turn, polled = turn, []
        for _ in range(count):
            self.now += gap
            polled.append(self.poller.is_worthwhile(self.now, 0.01))
            if polled[-1]:
                self.poller.give_way()
            self.poller.finish()
        return polled


def test_only_work_that_comes_close_together_is_polled_for(monkeypatch):
    core = Core(monkeypatch)
    assert core.jobs(3, gap=0.001) == [False, True, True]
    assert core.jobs(3, gap=0.5) == [False] * 3


def test_a_poller_rests_while_other_work_keeps_the_core_and_tries_again_later(monkeypatch):
    core = Core(monkeypatch)
    beside_a_load = core.jobs(1_000, gap=0.001, turn=0.004)
    assert 0 < sum(beside_a_load) < 50
    core.jobs(int(REST_SECONDS / 0.001), gap=0.001)
    assert all(core.jobs(100, gap=0.001))


def test_a_long_turn_now_and_then_does_not_stop_the_polling(monkeypatch):
    core = Core(monkeypatch)
    core.jobs(1, gap=0.001)
    for _ in range(100):
        assert all(core.jobs(20, gap=0.001, turn=0.000_3) + core.jobs(1, gap=0.001, turn=0.004))


def test_time_that_the_host_takes_does_not_stop_the_polling(monkeypatch):
    core = Core(monkeypatch)
    core.by_the_host = True
    assert all(core.jobs(1_000, gap=0.001, turn=0.004)[1:])
