"""A catalogue whose right answers are known, and clients that keep checking them."""

import asyncio
import threading
from contextlib import contextmanager
from itertools import count

from common.marc.stored import fields_of
from common.model.query import SortKey
from common.model.retrieval import Piggyback, RecordForm
from common.protocols.z3950.client import RemoteSession
from common.query import pqf
from tests.support.fleet import load
from tests.support.records import record
from tests.support.waiting import wait_until

RECORDS = 2_100
KINDS = 7
BY_TITLE = (SortKey(4),)  # with its order, a set of all the records needs a result row


def load_numbered(data):
    load(data, *(record(f"001 {n}", f"245 00 $aEvery kind{n % KINDS} {n}") for n in range(RECORDS)))


def connect(fleet):
    return RemoteSession.connect(fleet.host, fleet.port, timeout=120)


def find(session, query="every", name="default", **options):
    return session.search(["Default"], pqf.parse(query), name, **options)


def numbers(records):
    return [int(dict(fields_of(each.data))["001"]) for each in records]


class Traffic:
    """Each client keeps one connection and one early result set, whatever befalls the fleet."""

    def __init__(self, fleet, clients):
        self.fleet = fleet
        self.rounds = [0] * clients
        self.failure = None
        self.stopping = False

    def go_on(self):
        """Wait until every client has had right answers to requests made from now on."""
        goals = [done + 2 for done in self.rounds]
        wait_until(lambda: self.failure or all(map(int.__ge__, self.rounds, goals)), "the clients")
        if self.failure:
            raise self.failure

    def run(self):
        async def clients():
            await asyncio.gather(*map(self._client, range(len(self.rounds))))

        try:
            asyncio.run(clients())
        except BaseException as failure:
            self.failure = failure

    async def _client(self, me):
        async with await connect(self.fleet) as session:
            assert (await find(session, "every", "kept", sort=BY_TITLE)).count == RECORDS
            first = numbers(await session.present("kept", 1, 50, RecordForm()))
            for turn in count(me):
                if self.stopping:
                    return
                await self._search(session, turn % KINDS)
                at = turn % 45
                again = await session.present("kept", at + 1, 5, RecordForm())
                assert numbers(again) == first[at : at + 5]
                async with await connect(self.fleet) as visitor:
                    assert (await find(visitor, f"@attr 1=12 {turn % RECORDS}")).count == 1
                self.rounds[me] += 1
                await asyncio.sleep(0.01)

    async def _search(self, session, kind):
        query = f"@not @and @set kept @attr 1=4 kind{kind} @attr 1=12 {kind}"
        found = await find(session, query, piggyback=Piggyback.first(3, RecordForm()))
        assert found.count == RECORDS // KINDS - 1
        assert [number % KINDS for number in numbers(found.records)] == [kind] * 3


@contextmanager
def traffic_on(fleet, clients=4):
    traffic = Traffic(fleet, clients)
    thread = threading.Thread(target=traffic.run, daemon=True)
    thread.start()
    try:
        traffic.go_on()
        yield traffic
        traffic.go_on()
    finally:
        traffic.stopping = True
        thread.join(120)
    if traffic.failure:
        raise traffic.failure


async def until(condition, what="the condition"):
    """`wait_until`, while the event loop's clients go on."""
    return await asyncio.to_thread(wait_until, condition, what)
