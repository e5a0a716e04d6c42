"""Fleets that share nothing but PostgreSQL and the bus, as they would on several hosts."""

import asyncio
import shutil

import psutil
import pytest

from common.model.diagnostics import Condition, DiagnosticError
from common.model.retrieval import RecordForm
from common.protocols.z3950.client import RemoteSession
from common.protocols.z3950.origin.requests import Proposal
from tests.support.admin import Library, book
from tests.support.fleet import running_fleet
from tests.support.postgres import PASSWORD, data_directory
from tests.support.traffic import (
    BY_TITLE,
    RECORDS,
    connect,
    find,
    load_numbered,
    numbers,
    traffic_on,
    until,
)
from tests.support.waiting import free_port, wait_until
from tests.support.yaz import diagnostics, hits, yaz_client

SMALL = "--piq", 1, "--mire", 1
CATALOGUER = "authentication cat/a-long-secret"


@pytest.fixture(scope="module")
def url(postgres, tmp_path_factory):
    library, made = Library(tmp_path_factory.mktemp("loader")), postgres.new_database()
    data_directory(library.data, made)
    load_numbered(library.data)
    add = "user", "add", "cat", "--password-stdin", "--privilege", "catalogue"
    library.run(*add, input="a-long-secret")
    return made


@pytest.fixture(scope="module")
def front(url, tmp_path_factory):
    """A whole fleet, which others can join."""
    library = Library(tmp_path_factory.mktemp("front"))
    bus = f'[bus]\nmir = "tcp://127.0.0.1:{free_port()}"\nkeys = "bus.keys"\n'
    data_directory(library.data, url, more=bus)
    library.run("keys")
    with running_fleet(library.data, "--roles", "eit,misr,mir,cat,piq,mire", *SMALL) as running:
        yield running


def workers(fleet):
    return {pool.role: len(pool.workers) for pool in fleet.health().pools if pool.role != "cat"}


def update(fleet, tmp_path, action, number, title, *then):
    file = Library(tmp_path).file(book(number, title))
    commands = f"update {action} {number} <{file}", *then
    return yaz_client(fleet.target(), *commands, before=[CATALOGUER])


def test_workers_on_another_host_join_serve_and_leave(front, tmp_path):
    for name in ("amicus.toml", "bus.keys"):
        shutil.copy(front.data / name, tmp_path)
    with traffic_on(front, clients=2) as traffic:
        with running_fleet(tmp_path, "--roles", "piq,mire", *SMALL):
            assert workers(front) == {"piq": 2, "mire": 2}
            front.supervisorctl("stop", "piq-1", "mire-1")
            traffic.go_on()
            front.supervisorctl("start", "piq-1", "mire-1")
            wait_until(lambda: workers(front) == {"piq": 2, "mire": 2}, "the workers")
        wait_until(lambda: workers(front) == {"piq": 1, "mire": 1}, "the others to leave")
    assert not [*tmp_path.rglob("*.db"), *tmp_path.glob("fulltext/*")]


def test_two_fleets_share_a_catalogue_but_not_their_result_sets(front, url, postgres, tmp_path):
    def fronts():
        return postgres.sql("SELECT count(DISTINCT front) FROM results", url)[0][0]

    async def run(second):
        async with await connect(front) as mine, await connect(second) as theirs:
            for session in (mine, theirs):
                await find(session, "every", "kept", sort=BY_TITLE)
            assert fronts() == 2
            psutil.Process(second.members()["eit"]).kill()
            await until(lambda: fronts() == 1, "the restarted EIT to clear its sets")
            return numbers(await mine.present("kept", 1, 2, RecordForm()))

    data_directory(tmp_path, url)
    with running_fleet(tmp_path, "--roles", "eit,misr,mir,piq,mire", *SMALL) as second:
        for action, title, expected in (("insert", "Seal", [1, 0]), ("replace", "Orca", [0, 1])):
            update(front, tmp_path, action, "es", title)
            assert hits(yaz_client(second.target(), "find seal", "find orca")) == expected
        assert asyncio.run(run(second)) == [0, 1001]


def test_a_restart_of_postgres_gives_diagnostics_and_then_right_answers(front, postgres, tmp_path):
    def log_in():
        proposal = Proposal(user="cat", password="a-long-secret")
        return RemoteSession.connect(front.host, front.port, proposal, timeout=120)

    async def run():
        async with await log_in() as session:
            await find(session, "every", "kept", sort=BY_TITLE)
            with postgres.stopped():
                for request in (
                    lambda: find(session),
                    lambda: session.present("kept", 1, 1, RecordForm()),
                    lambda: session.update("Default", "insert", book("down")),
                    log_in,
                ):
                    with pytest.raises(DiagnosticError) as refused:
                        await request()
                    assert refused.value.diagnostic.code == Condition.TEMPORARY_SYSTEM_ERROR
                    assert str(postgres.port) not in refused.value.diagnostic.addinfo
            assert (await find(session)).count == RECORDS
            assert numbers(await session.present("kept", 1, 2, RecordForm())) == [0, 1001]

    before = front.members()
    asyncio.run(run())
    output = update(front, tmp_path, "insert", "up", "Beluga", "find beluga", "show 1")
    assert (hits(output), diagnostics(output)) == ([1], []) and "Beluga" in output
    assert front.members() == before
    assert "PostgreSQL" in front.events("store_failed")[0]["cause"]
    wait_until(lambda: "cat" in front.amicus("usage").stdout, "the usage")
    arguments = [each for process in front.descendants() for each in process.cmdline()]
    logs = [path.read_text() for path in (front.data / "logs").iterdir()]
    assert PASSWORD not in "".join([*arguments, *logs, front.output(), str(front.status())])
