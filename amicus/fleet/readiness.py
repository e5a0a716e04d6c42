"""Waiting for processes to serve, and saying why one does not."""

import os
import re
import socket
import time
from collections.abc import Collection
from contextlib import suppress

from amicus.fleet.configuration import output_file
from amicus.fleet.plan import ROLES, FleetPlan, Tier, role_of
from amicus.fleet.supervisor import POLL_SECONDS, SupervisedProcess, SupervisorClient
from common.bus.health import FleetHealth, fetch_health
from common.model.errors import UserError
from common.runtime.data_dir import DataDir
from common.runtime.logs import lines_newest_first

START_SECONDS = 180


def wait_until_serving(supervisor: SupervisorClient, names: Collection[str]) -> None:
    """Raises `UserError` as soon as one of them ends instead."""
    deadline = time.monotonic() + START_SECONDS
    first_start: dict[str, int] = {}
    served: set[str] = set()
    while True:
        for member in supervisor.processes():
            if member.name not in names or member.name in served or not member.started:
                continue
            if member.state == "RUNNING":
                served.add(member.name)
            elif _has_failed(member, first_start.setdefault(member.name, member.started)):
                cause = last_output_line(supervisor.data_dir, member.name)
                raise UserError(f"{member.name} could not start: {cause}")
        if not (late := [name for name in names if name not in served]):
            return
        if time.monotonic() > deadline:
            raise UserError(f"{late[0]} did not start within {START_SECONDS} seconds")
        time.sleep(2 * POLL_SECONDS)


def wait_until_joined(data_dir: DataDir, plan: FleetPlan) -> FleetHealth:
    workers = {name for name in plan.names() if ROLES[role_of(name)].tier is Tier.WORKER}
    deadline = time.monotonic() + START_SECONDS
    while time.monotonic() < deadline:
        health = fetch_health(data_dir, 1)
        if health and workers <= {it.name for pool in health.pools for it in pool.workers}:
            return health
        time.sleep(POLL_SECONDS)
    raise UserError(f"the workers did not all reach MIR within {START_SECONDS} seconds")


def notify_systemd() -> None:
    """That the fleet is ready, if it is a service of `Type=notify`."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
            link.sendto(b"READY=1", re.sub("^@", "\0", address))


def last_output_line(data_dir: DataDir, name: str) -> str:
    line = (
        next(lines_newest_first(output_file(data_dir, name)), b"").decode(errors="replace").strip()
    )
    return "".join(filter(str.isprintable, line)) or f"see {data_dir.logs / 'supervisord.log'}"


def _has_failed(member: SupervisedProcess, first_start: int) -> bool:
    return member.state != "STARTING" or member.started != first_start
