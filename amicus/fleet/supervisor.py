"""Talking to a fleet's supervisord, as supervisorctl does."""

import hashlib
import os
import re
import signal
import socket
import stat
import time
import xmlrpc.client
from collections.abc import Collection
from contextlib import suppress
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from typing import Any, NamedTuple

from amicus.fleet.plan import ROLES, Tier, role_of
from common.model.errors import UserError
from common.runtime.data_dir import DataDir
from common.runtime.heartbeat import read_heartbeat

POLL_SECONDS = 0.05
ANSWER_SECONDS = 20
ALIVE = ("STARTING", "RUNNING", "STOPPING")
# A socket's path holds about 100 bytes, to which supervisord adds its pid, and stands unquoted.
_USABLE_PATH = re.compile(r"[A-Za-z0-9_./-]{1,92}")


class SupervisorUnreachableError(UserError):
    """supervisord is not there, does not answer, or is shutting down."""


class SupervisedProcess(NamedTuple):
    name: str
    role: str
    pid: int | None
    state: str  # supervisord's, but RUNNING means serving, and STARTING not yet
    started: int  # by the calendar clock; 0 if it never has


def supervisor_socket(data_dir: DataDir) -> Path:
    """In run/ if that path will do, and otherwise in a private directory under /tmp."""
    usual = data_dir.run.resolve() / "supervisord.sock"
    if _USABLE_PATH.fullmatch(str(usual)):
        return usual
    # Not $TMPDIR, which differs between a service and a shell, and may be long itself.
    mine = Path(f"/tmp/amicus-{os.getuid()}")
    try:
        mine.mkdir(mode=0o700, exist_ok=True)
        facts = mine.lstat()
    except OSError as error:
        raise UserError(f"cannot make {mine} for a socket: {error.strerror}") from None
    if not stat.S_ISDIR(facts.st_mode) or facts.st_uid != os.getuid() or facts.st_mode & 0o077:
        raise UserError(f"{mine} is not a directory private to you; remove it")
    return mine / f"{hashlib.sha256(bytes(usual)).hexdigest()[:24]}.sock"


class SupervisorClient:
    def __init__(self, data_dir: DataDir) -> None:
        self.data_dir = data_dir
        self._socket = str(supervisor_socket(data_dir))

    def processes(self) -> list[SupervisedProcess]:
        members = map(self._member, self._call("getAllProcessInfo"))
        return sorted(members, key=_usual_order)

    def update(self) -> None:
        """Start what the configuration has gained, and retire what it has lost."""
        [[added, _changed, removed]] = self._call("reloadConfig")
        for name in added:
            self._call("addProcessGroup", name, despite="ALREADY_ADDED")
        self.stop(removed)
        for name in removed:
            self._call("removeProcessGroup", name, despite="BAD_NAME")

    def start(self, names: Collection[str]) -> None:
        for name in names:
            self._call("startProcess", name, False, despite="ALREADY_STARTED")

    def stop(self, names: Collection[str]) -> None:
        """Stop these together, and wait. supervisord kills any that outstays its time."""
        unstopped = (*ALIVE, "BACKOFF", "EXITED")  # the last two are about to be started again
        while left := [it for it in self.processes() if it.name in names and it.state in unstopped]:
            for member in left:
                if member.state != "STOPPING":
                    self._call("stopProcess", member.name, False, despite="NOT_RUNNING")
                    _wake(member)
            time.sleep(POLL_SECONDS)

    def shut_down(self) -> None:
        """In supervisord's own order, but a whole tier at a time."""
        names = [member.name for member in self.processes()]
        for tier in sorted(Tier, reverse=True):
            self.stop([name for name in names if ROLES[role_of(name)].tier == tier])
        self._call("shutdown")

    def _member(self, info: dict[str, Any]) -> SupervisedProcess:
        name, pid, state = info["name"], info["pid"], info["statename"]
        if state in ("STARTING", "RUNNING"):
            pulse = read_heartbeat(self.data_dir, name, pid)
            state = "RUNNING" if pulse and pulse.ready else "STARTING"
        return SupervisedProcess(name, role_of(name), pid or None, state, info["start"])

    def _call(self, method: str, *arguments: str | bool, despite: str = "") -> Any:
        link = socket.socket(socket.AF_UNIX)
        try:
            link.settimeout(ANSWER_SECONDS)
            link.connect(self._socket)
            proxy = xmlrpc.client.ServerProxy("http://localhost", _UnixSocketTransport(link))
            return getattr(proxy.supervisor, method)(*arguments)
        except xmlrpc.client.Fault as fault:
            kind = fault.faultString.partition(":")[0]
            if kind == despite:
                return None
            if kind == "SHUTDOWN_STATE":
                raise SupervisorUnreachableError(
                    f"the fleet in {self.data_dir.path} is stopping"
                ) from None
            raise UserError(f"supervisord refused {method}: {fault.faultString}") from None
        except (OSError, HTTPException, xmlrpc.client.Error):
            raise SupervisorUnreachableError(
                f"the fleet in {self.data_dir.path} does not answer; it may be starting or stopping"
            ) from None
        finally:
            link.close()


def running_supervisor(data_dir: DataDir) -> SupervisorClient:
    if not data_dir.is_serving():
        raise UserError(f"no fleet is running in {data_dir.path}; `amicus serve` starts one")
    supervisor = SupervisorClient(data_dir)
    supervisor.processes()
    return supervisor


class _UnixSocketTransport(xmlrpc.client.Transport):
    """XML-RPC over a socket that is already connected."""

    def __init__(self, link: socket.socket) -> None:
        super().__init__()
        self._http = HTTPConnection("localhost")
        self._http.sock = link
        self._http.auto_open = 0

    def make_connection(self, host: object) -> HTTPConnection:
        return self._http


def _wake(member: SupervisedProcess) -> None:
    """A suspended process would not see its SIGTERM."""
    if member.pid:
        with suppress(ProcessLookupError):
            os.kill(member.pid, signal.SIGCONT)


def _usual_order(member: SupervisedProcess) -> tuple[int, int, str]:
    return list(ROLES).index(member.role), len(member.name), member.name
