"""Changing a running fleet from outside: `scale`, `reload` and `stop`."""

import os
import signal
import time
from contextlib import suppress
from datetime import UTC, datetime
from itertools import takewhile

from amicus.fleet.configuration import change_lock, publish, publish_semantics, published_plan
from amicus.fleet.plan import FleetPlan, value_at
from amicus.fleet.preflight import configuration_warnings
from amicus.fleet.readiness import wait_until_serving
from amicus.fleet.supervisor import (
    POLL_SECONDS,
    SupervisedProcess,
    SupervisorClient,
    running_supervisor,
)
from common.model.errors import UserError
from common.runtime.data_dir import DataDir
from common.runtime.heartbeat import read_heartbeat
from common.runtime.logs import read_log
from common.runtime.settings.sections import Settings


def scale(data_dir: DataDir, sizes: dict[str, int]) -> None:
    supervisor = running_supervisor(data_dir)
    with change_lock(data_dir):
        before = published_plan(data_dir)
        for role in sizes:
            if role not in before.roles:
                raise UserError(f"this fleet's --roles leave out {role}, so it has none to scale")
        plan = before.with_flags({f"fleet.{role}": size for role, size in sizes.items()})
        _adopt(supervisor, before, plan)
        members = supervisor.processes()
        idle = [it.name for it in members if it.role in sizes and it.state == "STOPPED"]
        supervisor.start(idle)  # someone has stopped them with supervisorctl
        wait_until_serving(supervisor, idle)


def reload(data_dir: DataDir) -> list[str]:
    """Give the fleet the present settings and semantics, if they are sound; say what happened."""
    supervisor = running_supervisor(data_dir)
    with change_lock(data_dir):
        before, written = published_plan(data_dir), data_dir.settings
        plan, held = before.reloaded(written)
        data_dir.settings = plan.settings
        publish_semantics(data_dir)
        _adopt(supervisor, before, plan)
        _signal_reload(supervisor, plan.settings.limits.search_seconds)
    notes = ["Reloaded the settings and the semantics tables."]
    if held:
        notes.append(f"These changes need a restart: {', '.join(held)}.")
    for path, value in plan.flags.items():
        if value_at(written, path) not in (value, value_at(Settings(), path)):
            notes.append(f"{path} stays {value}, as set on the command line.")
    return notes + configuration_warnings(data_dir)


def stop(data_dir: DataDir) -> bool:
    """Return once every process has gone. False if none was running."""
    if not data_dir.is_serving():
        return False
    told = None
    while data_dir.is_serving():
        owner = data_dir.serve_lock.read_text()
        if owner.isdigit() and told is None:
            told = int(owner)
            try:
                os.kill(told, signal.SIGTERM)
                os.kill(told, signal.SIGCONT)
            except ProcessLookupError:
                pass
            except PermissionError:
                raise UserError(f"the fleet (process {told}) belongs to another user") from None
        elif owner.isdigit() and int(owner) != told:
            break  # whatever runs it has already started it again
        time.sleep(POLL_SECONDS)
    return True


def _adopt(supervisor: SupervisorClient, before: FleetPlan, plan: FleetPlan) -> None:
    """Start and retire workers to match the plan. If one cannot start, go back."""
    added = set(plan.names()) - set(before.names())
    publish(supervisor.data_dir, plan)
    supervisor.update()
    try:
        wait_until_serving(supervisor, added)
    except UserError:
        publish(supervisor.data_dir, before)
        supervisor.update()
        raise


def _signal_reload(supervisor: SupervisorClient, patience: float) -> None:
    """A worker reloads between jobs, so this may take as long as one search."""
    data_dir, begun = supervisor.data_dir, datetime.now(UTC)
    reloads = {it: _reloads(data_dir, it) for it in supervisor.processes() if it.pid}
    for member in reloads:
        with suppress(ProcessLookupError):
            os.kill(member.pid or 0, signal.SIGHUP)
    deadline = time.monotonic() + patience + 30
    while late := [
        it.name
        for it in supervisor.processes()
        if it.state == "RUNNING" and reloads.get(it) == _reloads(data_dir, it)
    ]:
        if time.monotonic() > deadline:
            raise UserError(f"{', '.join(late)} did not reload; the other processes did")
        time.sleep(POLL_SECONDS)
    for entry in takewhile(
        lambda it: datetime.fromisoformat(it["time"]) >= begun, read_log(data_dir)
    ):
        if entry["event"] == "reload_failed":
            raise UserError(f"{entry['process']} could not reload: {entry['cause']}")


def _reloads(data_dir: DataDir, member: SupervisedProcess) -> int:
    pulse = read_heartbeat(data_dir, member.name, member.pid or 0)
    return pulse.reloads if pulse else 0
