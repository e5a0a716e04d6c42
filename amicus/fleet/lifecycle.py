"""`amicus serve`: one fleet, from its checks to its last process's end."""

import fcntl
import gc
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from threading import Thread

import psutil

from amicus.fleet import preflight
from amicus.fleet.banner import fleet_banner
from amicus.fleet.configuration import (
    CONFIGURATION,
    environment,
    output_file,
    publish,
    publish_semantics,
    published_plan,
)
from amicus.fleet.control import reload
from amicus.fleet.plan import Flags, FleetPlan, make_plan
from amicus.fleet.readiness import (
    last_output_line,
    notify_systemd,
    wait_until_joined,
    wait_until_serving,
)
from amicus.fleet.supervisor import (
    POLL_SECONDS,
    SupervisedProcess,
    SupervisorClient,
    SupervisorUnreachableError,
    supervisor_socket,
)
from amicus.fleet.watchdog import TICK_SECONDS, Watchdog
from common.bus.health import FleetHealth, fetch_health
from common.model.errors import UserError
from common.runtime.data_dir import DataDir
from common.runtime.logs import log_event, open_logs

Say = Callable[[str], None]
TICKS_PER_ROLL_CALL = 8
WIND_DOWN_SECONDS = 60


class StopRequested(BaseException):
    """SIGTERM or Ctrl-C."""


class FleetLostError(Exception):
    pass


def serve(
    data_dir: DataDir, flags: Flags, roles: tuple[str, ...] | None, say: Say, warn: Say
) -> None:
    os.umask(0o077)
    gc.disable()  # until the checks' libraries are imported, which is quicker without it
    hangups = _handle_signals()
    with suppress(StopRequested):
        data_dir.create()
        with _sole_server(data_dir) as lock:
            plan = make_plan(data_dir, flags, roles)
            data_dir.settings = plan.settings
            open_logs(data_dir, "serve")
            publish(data_dir, plan)
            preflight.check_ports(plan)
            preflight.check_bus(data_dir, plan)
            preflight.check_certificate(data_dir)
            publish_semantics(data_dir)
            databases = preflight.prepare_stores(data_dir)
            for doubt in preflight.configuration_warnings(data_dir):
                warn(doubt)
            gc.freeze()
            gc.enable()
            with _supervised(data_dir, plan, lock) as fleet:
                health = fleet.wait_until_ready(warn)
                log_event("fleet_ready", pid=os.getpid(), roles=plan.roles)
                say(fleet_banner(data_dir, plan, databases, health))
                notify_systemd()
                fleet.watch(hangups, warn)


class RunningFleet:
    def __init__(
        self, data_dir: DataDir, plan: FleetPlan, supervisord: "subprocess.Popen[bytes]"
    ) -> None:
        self.data_dir = data_dir
        self.plan = plan
        self.supervisord = supervisord
        self.supervisor = SupervisorClient(data_dir)
        self.members: list[SupervisedProcess] = []

    def wait_until_ready(self, warn: Say) -> FleetHealth | None:
        """Until every process serves, and MIR knows of every worker that was started here."""
        try:
            while not self._roll_call():
                if self.supervisord.poll() is not None:
                    cause = last_output_line(self.data_dir, "supervisord")
                    raise UserError(f"supervisord could not start: {cause}")
                time.sleep(POLL_SECONDS)
            mir_is_here, mir_address = "mir" in self.plan.roles, self.plan.settings.bus.mir
            if mir_address and not mir_is_here:
                self._wait_for_mir(warn)
            wait_until_serving(self.supervisor, list(self.plan.names()))
            return (
                wait_until_joined(self.data_dir, self.plan) if mir_is_here or mir_address else None
            )
        finally:
            self._roll_call()

    def watch(self, hangups: list[int], warn: Say) -> None:
        """Returns if supervisord is told to shut down."""
        watchdog = Watchdog(self.data_dir)
        for tick in count():
            time.sleep(TICK_SECONDS)
            if (code := self.supervisord.poll()) is not None:
                if code:
                    log_event("supervisord_lost", "error", status=code)
                    raise FleetLostError(
                        f"supervisord ended with status {code}, so the fleet stopped"
                    )
                return
            if hangups:
                hangups.clear()
                # It may have to wait for a hung process to be replaced.
                Thread(target=self._reload, args=[warn], daemon=True).start()
            with suppress(OSError, UserError):
                self.plan = published_plan(self.data_dir)
            # Being asked wakes supervisord, so it also restarts a process sooner.
            if not watchdog.all_healthy or not tick % TICKS_PER_ROLL_CALL:
                self._note_restarts(warn)
            seconds = self.plan.settings.fleet.hang_seconds
            for member in watchdog.kill_hung(self.members, seconds):
                log_event(
                    "process_hung", "error", name=member.name, pid=member.pid, seconds=seconds
                )
                warn(f"{member.name} showed no sign of life for {seconds:g} s, and was killed")

    def stop(self) -> None:
        processes = self._processes()
        if self.supervisord.poll() is None:
            self.supervisord.send_signal(signal.SIGCONT)
            try:
                self.supervisor.shut_down()
            except UserError:
                self.supervisord.terminate()
            with suppress(subprocess.TimeoutExpired):
                self.supervisord.wait(WIND_DOWN_SECONDS)
        else:  # orphans stop by themselves
            psutil.wait_procs(processes, self.plan.settings.fleet.shutdown_seconds)
        for process in {*processes, *self._processes()}:
            with suppress(psutil.Error):
                process.kill()
        self.supervisord.kill()
        self.supervisord.wait()

    def _wait_for_mir(self, warn: Say) -> None:
        """For as long as it takes, since hosts start in any order."""
        if fetch_health(self.data_dir, 2) is None:
            warn(f"waiting for MIR at {self.plan.settings.bus.mir}, with the same bus.keys")
            while fetch_health(self.data_dir, 1) is None and self.supervisord.poll() is None:
                time.sleep(TICK_SECONDS)

    def _processes(self) -> list[psutil.Process]:
        if self.supervisord.poll() is None:
            with suppress(psutil.Error):
                return psutil.Process(self.supervisord.pid).children(recursive=True)
        orphans = []
        for member in self.members:
            with suppress(psutil.Error):
                if member.pid and member.name in (it := psutil.Process(member.pid)).cmdline():
                    orphans.append(it)
        return orphans

    def _roll_call(self) -> bool:
        with suppress(SupervisorUnreachableError):
            self.members = self.supervisor.processes()
            return True
        return False

    def _note_restarts(self, warn: Say) -> None:
        before = {member.name: member.started for member in self.members}
        self._roll_call()
        for member in self.members:
            if before.get(member.name) not in (None, 0, member.started):
                log_event("process_restarted", "warning", name=member.name, pid=member.pid)
                warn(f"{member.name} was restarted")

    def _reload(self, warn: Say) -> None:
        try:
            warn("\n".join(reload(DataDir(self.data_dir.path))))
        except UserError as error:
            log_event("reload_failed", "error", cause=str(error))
            warn(f"not reloaded: {error}")


@contextmanager
def _supervised(data_dir: DataDir, plan: FleetPlan, lock: int) -> Iterator[RunningFleet]:
    # A power cut can leave any of these damaged, and none outlasts a fleet.
    for stale in (
        supervisor_socket(data_dir),
        *data_dir.run.glob("*.beat"),
        *data_dir.run.glob("results.db*"),
    ):
        stale.unlink(missing_ok=True)
    for name in ("supervisord", *plan.names()):  # so that its last line is from this run
        if (output := output_file(data_dir, name)).exists() and output.stat().st_size:
            output.replace(f"{output}.1")
    with output_file(data_dir, "supervisord").open("ab") as log:
        supervisord = subprocess.Popen(
            [sys.executable, "-P", "-m", "amicus.fleet.supervisord", "-c", str(CONFIGURATION)],
            cwd=data_dir.path,
            env=environment(data_dir),
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            pass_fds=[lock],  # the directory stays taken until it has gone, even if we go first
            start_new_session=True,  # Ctrl-C must reach only us, who know the order to stop in
        )
    fleet = RunningFleet(data_dir, plan, supervisord)
    try:
        yield fleet
    finally:
        _ignore_signals()
        fleet.stop()
        log_event("fleet_stopped")


@contextmanager
def _sole_server(data_dir: DataDir) -> Iterator[int]:
    """Hold the directory's lock, which has our process id in it."""
    try:
        lock = data_dir.serve_lock.open("a+b", buffering=0)
    except OSError as error:
        raise UserError(f"cannot write to {data_dir.run}: {error.strerror}") from None
    with lock:
        begun = time.monotonic()
        while not _take(lock.fileno()):
            # Others take it for a moment to look. With no id in it, its last fleet is winding down.
            owner = data_dir.serve_lock.read_text()
            if time.monotonic() - begun > (0.5 if owner else WIND_DOWN_SECONDS):
                whose = f" (process {owner})" if owner else ""
                raise UserError(
                    f"another fleet is running in {data_dir.path}{whose}; `amicus stop` stops it"
                )
            time.sleep(POLL_SECONDS)
        lock.truncate(0)
        lock.write(b"%d" % os.getpid())
        try:
            yield lock.fileno()
        finally:
            lock.truncate(0)


def _take(lock: int) -> bool:
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _handle_signals() -> list[int]:
    """SIGTERM and SIGINT raise `StopRequested`. SIGHUP, which asks for a reload, is added to the list."""
    hangups: list[int] = []
    on_terminal = os.isatty(1)
    deaf_until = 0.0

    def stop(_number: int, _frame: object) -> None:
        nonlocal deaf_until
        if time.monotonic() > deaf_until:  # a second signal must not interrupt the clearing up
            deaf_until = time.monotonic() + 1
            raise StopRequested

    def hang_up(number: int, frame: object) -> None:
        if on_terminal and not os.isatty(1):  # its window was closed
            stop(number, frame)
        hangups.append(number)

    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGQUIT):
        signal.signal(number, stop)
    signal.signal(signal.SIGHUP, hang_up)
    return hangups


def _ignore_signals() -> None:
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGQUIT, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
