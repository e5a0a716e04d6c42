import asyncio
import os
import threading
from contextlib import asynccontextmanager, closing

import psutil
import pytest
from msgspec import msgpack

from common.bus.link import Link
from common.bus.listener import LoopListener
from common.bus.messages import FRONT, Cancel, Hello, Reply, Request, encode
from common.bus.sockets import bound, connected
from common.settings.home import Home
from tests.support.stub_fleet import until

FOR_EVER = 3_600


@pytest.fixture
def home(tmp_path):
    made = Home(tmp_path)
    made.create()
    return made


@asynccontextmanager
async def polling_link(home):
    """The other end is on the same loop, so it can answer only if polling gives it a turn."""
    heard = []
    with bound(home, "mir") as listening, connected(home, "mir") as socket:
        listener = LoopListener(listening)
        listener.start(lambda peer, message: heard.append((peer, message)), lambda: None)

        async def hear(kind, count=1):
            await until(lambda: sum(isinstance(each, kind) for _, each in heard) >= count)
            return [each for _, each in heard if isinstance(each, kind)]

        def echo(request):
            listener.send(heard[0][0], encode(Reply(request.id, request.body)))

        with closing(Link(socket, "mir", Hello(FRONT, "eit"))) as link:
            link.poll_seconds = FOR_EVER
            yield link, hear, echo
        listener.stop()


def test_polling_for_a_reply_lets_other_requests_overtake(home):
    async def scenario():
        async with polling_link(home) as (link, hear, echo):
            slow = asyncio.create_task(link.ask("slow", 60))
            await hear(Request)
            quick = asyncio.create_task(link.ask("quick", 60))
            first, second = await hear(Request, 2)
            echo(second)
            assert msgpack.decode((await quick).outcome) == "quick"
            assert not slow.done()
            echo(first)
            assert msgpack.decode((await slow).outcome) == "slow"

    asyncio.run(scenario())


def test_a_request_that_is_cancelled_while_polled_for_is_withdrawn(home):
    async def scenario():
        async with polling_link(home) as (link, hear, _):
            asking = asyncio.create_task(link.ask("anything", 60))
            [request] = await hear(Request)
            asking.cancel()
            assert await hear(Cancel) == [Cancel(request.id)]

    asyncio.run(scenario())


def test_a_reply_is_heard_after_polling_has_given_up(home):
    async def scenario():
        async with polling_link(home) as (link, hear, echo):
            for number, seconds in enumerate([FOR_EVER, 0, FOR_EVER, 0.000_1], 1):
                link.poll_seconds = seconds
                asking = asyncio.create_task(link.ask(number, 60))
                echo((await hear(Request, number))[-1])
                await until(asking.done)
                assert msgpack.decode(asking.result().outcome) == number

    asyncio.run(scenario())


@pytest.mark.skipif(not hasattr(os, "SCHED_BATCH"), reason="needs Linux")
def test_only_zeromqs_own_threads_wait_their_turn(home):
    def threads():
        return {each.id for each in psutil.Process().threads()}

    before = threads()
    with connected(home, "mir"):
        assert {os.sched_getscheduler(each) for each in threads() - before} == {os.SCHED_BATCH}
        assert os.sched_getscheduler(threading.get_native_id()) == os.SCHED_OTHER
