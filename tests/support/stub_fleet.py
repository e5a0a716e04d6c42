"""A real MIR and MISR over real sockets, with stub workers and no supervisor."""

import asyncio
import subprocess
import sys
from contextlib import contextmanager

import msgspec
import pytest

from common.bus.health import fetch_health
from common.bus.jobs import DiscardJob
from common.model.diagnostics import DiagnosticError
from common.model.query import Attribute, Term
from common.model.retrieval import Database, RecordType
from common.runtime.data_dir import DataDir, write_private
from tests.support.needs import ROOT, slow
from tests.support.waiting import wait_until

MANY = " ".join(map(str, range(1, 21)))  # enough records to need a row


def title(text):
    return Term(text, (Attribute(1, 4),))


def heading(text):
    return Term(text, (Attribute(1, 21), Attribute(3, 1)))


async def refusal(call):
    with pytest.raises(DiagnosticError) as caught:
        await call
    return caught.value.diagnostic


async def until(condition, what="the condition"):
    """`wait_until`, with the event loop still running."""
    return await asyncio.to_thread(wait_until, condition, what)


class StubFleet:
    def __init__(self, path):
        slow("fleets")
        self.data_dir = DataDir(path)
        self.processes = {}
        self._started = []

    def start(self, name):
        role = name.partition("-")[0]
        module = ["services.mir"] if role == "mir" else ["tests.support.stub_process", role]
        command = [sys.executable, "-m", *module, "--data", self.data_dir.path, "--name", name]
        self.processes[name] = subprocess.Popen(command, cwd=ROOT)
        self._started.append(self.processes[name])

    def kill(self, name):
        self.processes[name].kill()
        self.processes[name].wait()

    def set_databases(self, *bibliographic):
        databases = [Database(name, RecordType.BIBLIOGRAPHIC, 20) for name in bibliographic]
        databases.append(Database("Names", RecordType.AUTHORITY, 5))
        write_private(self.data_dir.path / "databases", msgspec.json.encode(databases))

    def health(self):
        return wait_until(lambda: fetch_health(self.data_dir, 5), "MIR")

    def workers(self):
        return {worker.name for pool in self.health().pools for worker in pool.workers}

    def waiting_on(self, gate):
        """The names of the workers that have begun the search "wait GATE", in order."""
        path = self.data_dir.path / f"{gate}.begun"
        names = {str(process.pid): name for name, process in self.processes.items()}
        return [names.get(pid) for pid in path.read_text().split()] if path.exists() else []

    def release(self, gate):
        (self.data_dir.path / gate).touch()

    def discards(self):
        path = self.data_dir.path / "discards"
        lines = path.read_bytes().splitlines() if path.exists() else []
        return [msgspec.json.decode(line, type=DiscardJob) for line in lines]

    def close(self):
        for process in self._started:
            process.kill()
            process.wait()


@contextmanager
def stub_fleet(path, *workers, settings=""):
    fleet = StubFleet(path)
    fleet.data_dir.create()
    fleet.data_dir.settings_file.write_text(settings)
    fleet.set_databases("Default", "Private")
    try:
        for name in ("mir", "misr", *workers):
            fleet.start(name)
        wait_until(lambda: fleet.workers() == set(workers), "the workers")
        yield fleet
    finally:
        fleet.close()
