"""What `amicus status` shows: each process, each pool, and which pool to grow."""

import os
import time
from collections.abc import Sequence
from contextlib import suppress

import psutil
from msgspec import Struct

from amicus.fleet.plan import ROLES
from amicus.fleet.readiness import last_output_line
from amicus.fleet.supervisor import SupervisedProcess, running_supervisor
from amicus.terminal import format_table
from common.bus.health import FleetHealth, PoolHealth, fetch_health
from common.runtime.data_dir import DataDir
from common.runtime.settings.sections import MAX_WORKERS

MIR_SECONDS = 3
CROWDED = 0.75  # of its workers' time; beyond this, requests wait noticeably for a worker


class ProcessStatus(Struct):
    name: str
    role: str
    pid: int | None
    state: str
    uptime_seconds: int | None = None
    memory_bytes: int | None = None  # resident
    fault: str | None = None  # why it keeps failing


class PoolStatus(Struct):
    role: str
    workers: int  # on every host
    busy: int
    queued: int
    busy_fraction: float
    retried: int


class FleetStatus(Struct):
    running: bool = False
    processes: list[ProcessStatus] = []
    pools: list[PoolStatus] = []  # empty, like the figures below, if MIR does not answer
    in_flight: int | None = None
    turned_away: int | None = None
    grow: str | None = None
    advice: str | None = None


def gather_status(data_dir: DataDir) -> FleetStatus:
    if not data_dir.is_serving():
        return FleetStatus()
    processes = [_process(data_dir, member) for member in running_supervisor(data_dir).processes()]
    return summarise(processes, fetch_health(data_dir, MIR_SECONDS), os.cpu_count() or 1)


def summarise(
    processes: list[ProcessStatus], health: FleetHealth | None, cores: int
) -> FleetStatus:
    if health is None:
        return FleetStatus(True, processes, advice="MIR does not answer, so the pools are unknown.")
    pools = [_pool(pool) for pool in health.pools]
    crowded = [pool for pool in pools if ROLES[pool.role].pooled and _is_crowded(pool)]
    neediest = max(crowded, key=_need, default=None)
    advice = _advice(neediest, processes, cores) if neediest else "No pool needs to grow."
    grow = neediest.role if neediest else None
    return FleetStatus(True, processes, pools, health.in_flight, health.turned_away, grow, advice)


def format_status(report: FleetStatus) -> str:
    rows = (
        (it.name, it.state, it.pid, _span(it.uptime_seconds), _size(it.memory_bytes), it.fault)
        for it in report.processes
    )
    processes = [[str(cell or "") for cell in row] for row in rows]  # a pid takes no commas
    parts = [format_table(("PROCESS", "STATE", "PID", "UP", "MEMORY", ""), processes), ""]
    if report.pools:
        pools = [
            (it.role, it.workers, it.busy, it.queued, f"{it.busy_fraction:.0%}", it.retried)
            for it in report.pools
        ]
        parts += [
            format_table(("POOL", "WORKERS", "BUSY", "QUEUED", "LAST 10 S", "REDONE"), pools),
            "",
        ]
        parts += [f"In flight: {report.in_flight}. Turned away as busy: {report.turned_away}."]
    return "\n".join([*parts, report.advice or ""])


def _process(data_dir: DataDir, member: SupervisedProcess) -> ProcessStatus:
    report = ProcessStatus(member.name, member.role, member.pid, member.state)
    if member.pid:
        report.uptime_seconds = max(0, int(time.time()) - member.started)
        with suppress(psutil.Error):
            report.memory_bytes = psutil.Process(member.pid).memory_info().rss
    elif member.state in ("BACKOFF", "FATAL"):
        report.fault = last_output_line(data_dir, member.name)
    return report


def _pool(pool: PoolHealth) -> PoolStatus:
    fraction = round(pool.busy_fraction, 3)
    return PoolStatus(pool.role, len(pool.workers), pool.busy, pool.queued, fraction, pool.retried)


def _is_crowded(pool: PoolStatus) -> bool:
    return pool.busy_fraction >= CROWDED or pool.queued > pool.workers or not pool.workers


def _need(pool: PoolStatus) -> tuple[bool, float, float]:
    return not pool.workers, pool.queued / max(1, pool.workers), pool.busy_fraction


def _advice(pool: PoolStatus, processes: Sequence[ProcessStatus], cores: int) -> str:
    name, here = pool.role.upper(), sum(it.role == pool.role for it in processes)
    if not pool.workers:
        return f"No {name} has joined, so requests that need one are waiting."
    if not 0 < here < min(2 * cores, MAX_WORKERS):
        return f"Grow the {name} pool on another host; this one runs {here} on {cores} cores."
    more = min(here + max(1, here // 2), MAX_WORKERS)
    return f"Grow the {name} pool: amicus scale --{pool.role} {more}"


def _span(seconds: int | None) -> str | None:
    if seconds is None:
        return None
    units = ((86_400, "d"), (3_600, "h"), (60, "min"))
    size, unit = next((it for it in units if seconds >= 2 * it[0]), (1, "s"))
    return f"{seconds // size} {unit}"


def _size(size: int | None) -> str | None:
    return None if size is None else f"{size / 2**20:.0f} MB"
