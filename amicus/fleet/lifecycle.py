"""`amicus serve`: the life of one fleet, from its checks to its last process's exit."""

import fcntl
import gc
import os
import re
import signal
import socket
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
    last_output_line,
    output_file,
    publish_plan,
    publish_semantics,
    published_plan,
    supervisor_environment,
    supervisor_socket,
)
from amicus.fleet.control import reload
from amicus.fleet.plan import ROLES, Flags, FleetPlan, Tier, make_plan, role_of
from amicus.fleet.supervisor import (
    POLL_SECONDS,
    START_SECONDS,
    SupervisedProcess,
    SupervisorClient,
    SupervisorUnreachableError,
)
from amicus.fleet.watchdog import TICK_SECONDS, Watchdog
from common.bus.health import FleetHealth, fetch_health
from common.model.errors import UserError
from common.runtime.data_dir import DataDir
from common.runtime.logs import log_event, open_logs

Output = Callable[[str], None]
TICKS_PER_REFRESH = 8
MAX_STOP_SECONDS = 60


class StopRequested(BaseException):
    """Raised by SIGTERM or Ctrl-C. Like `KeyboardInterrupt`, it is not an error."""


class FleetLostError(Exception):
    """supervisord died while the fleet was serving."""


def serve(
    data_dir: DataDir, flags: Flags, roles: tuple[str, ...] | None, say: Output, warn: Output
) -> None:
    """Run a fleet until it is stopped. `say` gets its banner, and `warn` everything else.

    Raises `UserError` if it cannot start, and `FleetLostError` if supervisord dies.
    """
    os.umask(0o077)
    gc.disable()  # the checks import many libraries, which is quicker without it
    reload_signals = _handle_signals()
    with suppress(StopRequested):
        data_dir.create()
        with _serve_lock(data_dir) as lock:
            plan = make_plan(data_dir, flags, roles)
            data_dir.settings = plan.settings
            open_logs(data_dir, "serve")
            publish_plan(data_dir, plan)
            preflight.check_ports(plan)
            preflight.check_bus(data_dir, plan)
            preflight.check_certificate(data_dir)
            publish_semantics(data_dir)
            databases = preflight.prepare_stores(data_dir)
            for warning in preflight.configuration_warnings(data_dir):
                warn(warning)
            gc.freeze()
            gc.enable()
            with _run_supervisord(data_dir, plan, lock) as fleet:
                health = fleet.wait_until_ready(warn)
                log_event("fleet_ready", pid=os.getpid(), roles=plan.roles)
                say(fleet_banner(data_dir, plan, databases, health))
                _notify_systemd()
                fleet.watch(reload_signals, warn)


class RunningFleet:
    """A supervisord that `serve` has started, and the processes under it."""

    def __init__(
        self, data_dir: DataDir, plan: FleetPlan, supervisord: "subprocess.Popen[bytes]"
    ) -> None:
        self.data_dir = data_dir
        self.plan = plan
        self.supervisord = supervisord
        self.supervisor = SupervisorClient(data_dir)
        self._supervised: list[SupervisedProcess] = []

    def wait_until_ready(self, warn: Output) -> FleetHealth | None:
        """Wait until every process serves, and MIR knows of every worker that was started here."""
        try:
            while not self._refresh_processes():
                if self.supervisord.poll() is not None:
                    cause = last_output_line(self.data_dir, "supervisord")
                    raise UserError(f"supervisord could not start: {cause}")
                time.sleep(POLL_SECONDS)
            mir_is_here, mir_address = "mir" in self.plan.roles, self.plan.settings.bus.mir
            if mir_address and not mir_is_here:
                self._wait_for_mir(warn)
            self.supervisor.wait_until_serving(list(self.plan.names()))
            return self._wait_for_workers() if mir_is_here or mir_address else None
        finally:
            self._refresh_processes()

    def watch(self, reload_signals: list[int], warn: Output) -> None:
        """Reload on SIGHUP, report restarts and kill hung processes, until supervisord exits."""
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
            if reload_signals:
                reload_signals.clear()
                # In a thread, since it may have to wait for this loop to replace a hung process.
                Thread(target=self._reload, args=[warn], daemon=True).start()
            with suppress(OSError, UserError):
                self.plan = published_plan(self.data_dir)
            # A call wakes supervisord, so it also restarts a process sooner.
            if not watchdog.all_healthy or not tick % TICKS_PER_REFRESH:
                self._report_restarts(warn)
            seconds = self.plan.settings.fleet.hang_seconds
            for process in watchdog.kill_hung(self._supervised, seconds):
                log_event(
                    "process_hung", "error", name=process.name, pid=process.pid, seconds=seconds
                )
                warn(f"{process.name} showed no sign of life for {seconds:g} s, and was killed")

    def stop(self) -> None:
        """Stop the processes in order if that is possible, and kill any that remain."""
        processes = self._live_processes()
        if self.supervisord.poll() is None:
            self.supervisord.send_signal(signal.SIGCONT)
            try:
                self.supervisor.shut_down()
            except UserError:
                self.supervisord.terminate()
            with suppress(subprocess.TimeoutExpired):
                self.supervisord.wait(MAX_STOP_SECONDS)
        else:  # orphans stop by themselves
            psutil.wait_procs(processes, self.plan.settings.fleet.shutdown_seconds)
        for process in {*processes, *self._live_processes()}:
            with suppress(psutil.Error):
                process.kill()
        self.supervisord.kill()
        self.supervisord.wait()

    def _wait_for_mir(self, warn: Output) -> None:
        """Wait for MIR on another host, with no time limit, since hosts start in any order."""
        if fetch_health(self.data_dir, 2) is None:
            warn(f"waiting for MIR at {self.plan.settings.bus.mir}, with the same bus.keys")
            while fetch_health(self.data_dir, 1) is None and self.supervisord.poll() is None:
                time.sleep(TICK_SECONDS)

    def _wait_for_workers(self) -> FleetHealth:
        expected = {name for name in self.plan.names() if ROLES[role_of(name)].tier is Tier.WORKER}
        deadline = time.monotonic() + START_SECONDS
        while time.monotonic() < deadline:
            health = fetch_health(self.data_dir, 1)
            pools = health.pools if health else ()
            if health and expected <= {worker.name for pool in pools for worker in pool.workers}:
                return health
            time.sleep(POLL_SECONDS)
        raise UserError(f"the workers did not all reach MIR within {START_SECONDS} seconds")

    def _live_processes(self) -> list[psutil.Process]:
        """supervisord's descendants or, if it has died, the orphans that it left."""
        if self.supervisord.poll() is None:
            with suppress(psutil.Error):
                return psutil.Process(self.supervisord.pid).children(recursive=True)
        orphans = []
        for process in self._supervised:
            with suppress(psutil.Error):
                orphan = psutil.Process(process.pid) if process.pid else None
                if orphan and process.name in orphan.cmdline():  # its pid may have been reused
                    orphans.append(orphan)
        return orphans

    def _refresh_processes(self) -> bool:
        """Ask supervisord for its processes, and return whether it answered."""
        with suppress(SupervisorUnreachableError):
            self._supervised = self.supervisor.processes()
            return True
        return False

    def _report_restarts(self, warn: Output) -> None:
        before = {process.name: process.started for process in self._supervised}
        self._refresh_processes()
        for process in self._supervised:
            if before.get(process.name) not in (None, 0, process.started):
                log_event("process_restarted", "warning", name=process.name, pid=process.pid)
                warn(f"{process.name} was restarted")

    def _reload(self, warn: Output) -> None:
        try:
            warn("\n".join(reload(DataDir(self.data_dir.path))))
        except UserError as error:
            log_event("reload_failed", "error", cause=str(error))
            warn(f"not reloaded: {error}")


@contextmanager
def _run_supervisord(data_dir: DataDir, plan: FleetPlan, lock: int) -> Iterator[RunningFleet]:
    # A power cut can leave any of these damaged, and a new fleet needs none of them.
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
            env=supervisor_environment(data_dir),
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            pass_fds=[lock],  # the directory stays locked until it exits, even if we die first
            start_new_session=True,  # Ctrl-C must reach only `serve`, which stops them in order
        )
    fleet = RunningFleet(data_dir, plan, supervisord)
    try:
        yield fleet
    finally:
        _ignore_signals()
        fleet.stop()
        log_event("fleet_stopped")


@contextmanager
def _serve_lock(data_dir: DataDir) -> Iterator[int]:
    """Hold the directory's lock file, with this process's id in it, and yield its descriptor."""
    try:
        lock = data_dir.serve_lock.open("a+b", buffering=0)
    except OSError as error:
        raise UserError(f"cannot write to {data_dir.run}: {error.strerror}") from None
    with lock:
        started = time.monotonic()
        while not _try_lock(lock.fileno()):
            # `is_serving` takes it briefly. With no pid in it, the last fleet is still stopping.
            owner = data_dir.serve_lock.read_text()
            if time.monotonic() - started > (0.5 if owner else MAX_STOP_SECONDS):
                holder = f" (process {owner})" if owner else ""
                raise UserError(
                    f"another fleet is running in {data_dir.path}{holder}; `amicus stop` stops it"
                )
            time.sleep(POLL_SECONDS)
        lock.truncate(0)
        lock.write(b"%d" % os.getpid())
        try:
            yield lock.fileno()
        finally:
            lock.truncate(0)


def _try_lock(lock: int) -> bool:
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _notify_systemd() -> None:
    """Say that the fleet is ready, if it runs as a service of `Type=notify`."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notifier:
            notifier.sendto(b"READY=1", re.sub("^@", "\0", address))


def _handle_signals() -> list[int]:
    """Make SIGTERM, SIGINT and SIGQUIT raise `StopRequested`. SIGHUP goes into the list."""
    reload_signals: list[int] = []
    on_terminal = os.isatty(1)
    ignore_until = 0.0

    def stop(_number: int, _frame: object) -> None:
        nonlocal ignore_until
        if time.monotonic() > ignore_until:  # a second signal must not interrupt the clean-up
            ignore_until = time.monotonic() + 1
            raise StopRequested

    def hang_up(number: int, frame: object) -> None:
        if on_terminal and not os.isatty(1):  # its window was closed
            stop(number, frame)
        reload_signals.append(number)

    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGQUIT):
        signal.signal(number, stop)
    signal.signal(signal.SIGHUP, hang_up)
    return reload_signals


def _ignore_signals() -> None:
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGQUIT, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
