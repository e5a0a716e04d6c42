"""Real signals to a real fleet, while clients check its answers."""

import asyncio
import os
import signal
import sqlite3
from contextlib import closing

import pytest

from common.model.diagnostics import Condition, DiagnosticError
from common.model.retrieval import RecordForm
from common.protocols.z3950.channel import ConnectionFailedError
from common.semantics.tables import bundled_tables
from tests.support.fleet import running_fleet
from tests.support.traffic import BY_TITLE, RECORDS, connect, find, load_numbered, traffic_on, until
from tests.support.waiting import is_listening, wait_until
from tests.support.yaz import yaz_client

PATIENT = "[fleet]\nhang_seconds = 600\nshutdown_seconds = 60\n"


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    data = tmp_path_factory.mktemp("faults")
    load_numbered(data)
    (data / "amicus.toml").write_text(PATIENT)
    with running_fleet(data) as fleet:
        yield fleet


@pytest.fixture
def changed(fleet):
    """The fleet, for a test that changes its settings."""
    yield fleet
    fleet.reload(PATIENT)


def wait_for_successors(fleet, old):
    def replaced():
        now = fleet.members()
        return all(now.get(name) not in (None, pid) for name, pid in old.items())

    wait_until(replaced, f"successors to {old}")


def result_rows(fleet):
    with closing(sqlite3.connect(fleet.data / "run/results.db")) as results:
        return results.execute("SELECT count(*) FROM results").fetchone()[0]


def holder_of_a_job(fleet, role, other_than=()):
    workers = fleet.health().pool(role).workers
    return next((it.name for it in workers if it.busy_seconds and it.name not in other_than), None)


@pytest.mark.parametrize("role", ["piq", "mire"])
def test_the_job_of_a_killed_worker_is_done_again(fleet, role):
    retried = fleet.health().pool(role).retried
    with traffic_on(fleet):
        with fleet.suspended(role):
            wait_until(lambda: fleet.health().pool(role).queued, "both workers to hold a job")
            victim = {f"{role}-1": fleet.members()[f"{role}-1"]}
            os.kill(*victim.values(), signal.SIGKILL)
        wait_for_successors(fleet, victim)
    assert fleet.health().pool(role).retried == retried + 1


@pytest.mark.parametrize("name", ["mir", "misr", "cat", "web"])
def test_clients_do_not_notice_the_death_of(fleet, name):
    with traffic_on(fleet):
        victim = {name: fleet.members()[name]}
        with fleet.suspended("piq"):
            wait_until(lambda: fleet.health().pool("piq").queued, "work in flight")
            os.kill(victim[name], signal.SIGKILL)
        wait_for_successors(fleet, victim)


def test_hung_processes_are_replaced_and_no_others(changed):
    fleet = changed
    fleet.reload(PATIENT.replace("600", "2"))
    before = fleet.members()
    hung = {name: before[name] for name in ("piq-1", "mire-2", "cat", "mir", "misr", "apm")}
    with traffic_on(fleet):
        for pid in hung.values():
            os.kill(pid, signal.SIGSTOP)
        wait_for_successors(fleet, hung)
    hung["eit"] = before["eit"]  # this one takes its clients with it
    os.kill(hung["eit"], signal.SIGSTOP)
    wait_for_successors(fleet, hung)
    assert {name for name, pid in fleet.members().items() if pid != before[name]} == set(hung)
    assert {entry["name"] for entry in fleet.events("process_hung")} == set(hung)


def test_a_query_that_kills_workers_is_tried_twice_and_then_refused(fleet):
    victims = {}

    async def scenario():
        async with await connect(fleet) as session:
            await until(lambda: not fleet.health().in_flight)
            with fleet.suspended("piq"):
                search = asyncio.create_task(find(session))
                for _ in range(2):
                    name = await until(lambda: holder_of_a_job(fleet, "piq", victims))
                    victims[name] = fleet.members()[name]
                    os.kill(victims[name], signal.SIGKILL)
                with pytest.raises(DiagnosticError, match="ended 2 PIQ processes") as refusal:
                    await search
            assert refusal.value.diagnostic.code == Condition.PERMANENT_SYSTEM_ERROR
            assert (await find(session)).count == RECORDS

    asyncio.run(scenario())
    wait_for_successors(fleet, victims)


def test_a_killed_eit_costs_its_connections_and_their_sets_are_cleared(fleet):
    async def scenario():
        async with await connect(fleet) as session:
            await until(lambda: not result_rows(fleet), "earlier sets to be cleared")
            await find(session, sort=BY_TITLE)
            assert result_rows(fleet)
            before = fleet.members()
            os.kill(before["eit"], signal.SIGKILL)
            with pytest.raises(ConnectionFailedError):
                await session.present("default", 1, 1, RecordForm())
        return before

    before = asyncio.run(scenario())
    wait_for_successors(fleet, {"eit": before["eit"]})
    wait_until(lambda: not result_rows(fleet), "its sets to be cleared")
    assert {name for name, pid in fleet.members().items() if pid != before[name]} == {"eit"}
    assert f"Number of hits: {RECORDS}" in yaz_client(fleet.target(), "find every")


def test_scaling_drops_no_request_and_leaves_other_workers_alone(fleet):
    before = fleet.members()
    with traffic_on(fleet, clients=6) as traffic:
        for piq, mire in ((4, 3), (1, 1), (2, 2)):
            fleet.amicus("scale", "--piq", piq, "--mire", mire)
            assert (len(fleet.pids("piq")), len(fleet.pids("mire"))) == (piq, mire)
            traffic.go_on()
            assert [len(fleet.health().pool(it).workers) for it in ("piq", "mire")] == [piq, mire]
    retired = {name for name, pid in fleet.members().items() if pid != before[name]}
    assert retired == {"piq-2", "mire-2"}


def test_supervisorctl_drops_no_request(fleet):
    old = {name: fleet.members()[name] for name in ("mir", "misr", "piq-1", "piq-2", "mire-1")}
    with traffic_on(fleet):
        fleet.supervisorctl("stop", *old)
        assert not set(old) & set(fleet.members())
        fleet.supervisorctl("start", "mir", "misr", "mire-1")
        fleet.amicus("scale", "--piq", "2")
        wait_for_successors(fleet, old)


def test_reload_takes_new_settings_and_names_those_that_need_a_restart(changed):
    fleet, before = changed, changed.members()
    with traffic_on(fleet):
        said = fleet.reload(
            f'{PATIENT}[aliases.Books]\ndatabase = "Default"\n[index]\ncache_megabytes = 1\n'
            '[aliases.Lost]\ndatabase = "Nowhere"\n'
        )
    assert "need a restart: index.cache_megabytes" in said
    assert "aliases.Lost names 'Nowhere', but the databases are Default" in said
    assert "reindex" not in said
    assert f"Number of hits: {RECORDS}" in yaz_client(fleet.target("books"), "find every")
    fleet.reload(f"{PATIENT}[access]\nanonymous = false\n")
    assert "Number of hits" not in yaz_client(fleet.target(), "find every")
    assert fleet.members() == before


def test_reload_takes_new_semantics_but_not_bad_ones(changed):
    fleet, name = changed, "bibliographic-indexes.csv"
    table = fleet.data / "semantics" / name
    table.parent.mkdir(exist_ok=True)
    find_by_new_number = (fleet.target(), "find @attr 1=9004 every")
    assert "[114]" in yaz_client(*find_by_new_number)
    try:
        table.write_text(bundled_tables()[name].replace("\ntitle,Title,4", "\ntitle,Title,4 9004"))
        assert "`amicus reindex` applies them" in fleet.amicus("reload").stdout
        assert f"Number of hits: {RECORDS}" in yaz_client(*find_by_new_number)
        table.write_text("nonsense\n1\n")
        assert name in fleet.amicus("reload", check=False).stderr
        victim = {"mir": fleet.members()["mir"]}
        os.kill(victim["mir"], signal.SIGKILL)
        wait_for_successors(fleet, victim)
        assert f"Number of hits: {RECORDS}" in yaz_client(*find_by_new_number)
    finally:
        table.unlink()
    fleet.amicus("reload")
    assert "[114]" in yaz_client(*find_by_new_number)


def test_a_half_edited_file_harms_neither_a_reload_nor_a_restart(changed):
    fleet = changed
    (fleet.data / "amicus.toml").write_text("[fleet\n")
    with traffic_on(fleet):
        assert "amicus.toml: line 1" in fleet.amicus("reload", check=False).stderr
        fleet.serve.send_signal(signal.SIGHUP)
        wait_until(lambda: "not reloaded" in fleet.output())
        victim = {"misr": fleet.members()["misr"]}
        os.kill(victim["misr"], signal.SIGKILL)
        wait_for_successors(fleet, victim)
        assert fleet.status()["pools"]


def test_shutdown_finishes_what_is_in_flight_and_sends_close(tmp_path):
    async def scenario(fleet):
        async with await connect(fleet) as busy, await connect(fleet) as idle:
            with fleet.suspended("piq"):
                search = asyncio.create_task(find(busy, "kind3"))
                await until(lambda: holder_of_a_job(fleet, "piq"))
                fleet.serve.terminate()
                await until(lambda: not is_listening(fleet.port))
            assert (await search).count == 300
            for session in (busy, idle):
                with pytest.raises(ConnectionFailedError, match=r"closed the session \(shutdown"):
                    await find(session)

    load_numbered(tmp_path)
    (tmp_path / "amicus.toml").write_text(PATIENT)
    with running_fleet(tmp_path, "--piq", "1", "--mire", "1") as fleet:
        asyncio.run(scenario(fleet))
        assert fleet.serve.wait() == 0
