"""What `amicus status` shows: each process, each pool, and which pool to grow."""

import os
import time
from collections.abc import Sequence
from contextlib import suppress

import psutil
from msgspec import Struct

from amicus.fleet.configuration import last_output_line
from amicus.fleet.plan import ROLES
from amicus.fleet.supervisor import SupervisedProcess, running_supervisor
from amicus.terminal import format_table
from common.bus.health import FleetHealth, PoolHealth, fetch_health
from common.runtime.data_dir import DataDir
from common.runtime.settings.sections import MAX_WORKERS

MIR_TIMEOUT_SECONDS = 3
MAX_BUSY_FRACTION = 0.75  # beyond this, requests wait noticeably for a worker


class ProcessStatus(Struct):
    """One process on this host."""

    name: str
    role: str
    pid: int | None
    state: str
    uptime_seconds: int | None = None
    memory_bytes: int | None = None  # resident
    fault: str | None = None  # why it keeps failing


class PoolStatus(Struct):
    """One of MIR's pools of workers."""

    role: str
    workers: int  # on every host
    busy: int
    queued: int
    busy_fraction: float
    retried: int


class FleetStatus(Struct):
    """The fleet's status. Its field names, and its parts', are the keys of `status --json`."""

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
    processes = [
        _process_status(data_dir, process) for process in running_supervisor(data_dir).processes()
    ]
    return summarise(processes, fetch_health(data_dir, MIR_TIMEOUT_SECONDS), os.cpu_count() or 1)


def summarise(
    processes: list[ProcessStatus], health: FleetHealth | None, cores: int
) -> FleetStatus:
    """Add MIR's statistics to the processes, and advise which pool to grow."""
    if health is None:
        return FleetStatus(True, processes, advice="MIR does not answer, so the pools are unknown.")
    pools = [_pool_status(pool) for pool in health.pools]
    overloaded = [pool for pool in pools if ROLES[pool.role].pooled and _is_overloaded(pool)]
    worst = max(overloaded, key=_overload_rank, default=None)
    advice = _advice(worst, processes, cores) if worst else "No pool needs to grow."
    grow = worst.role if worst else None
    return FleetStatus(True, processes, pools, health.in_flight, health.turned_away, grow, advice)


def format_status(status: FleetStatus) -> str:
    processes = [_process_row(process) for process in status.processes]
    parts = [format_table(("PROCESS", "STATE", "PID", "UP", "MEMORY", ""), processes), ""]
    if status.pools:
        pools = [_pool_row(pool) for pool in status.pools]
        headings = "POOL", "WORKERS", "BUSY", "QUEUED", "LAST 10 S", "REDONE"
        parts += [format_table(headings, pools), ""]
        parts += [f"In flight: {status.in_flight}. Turned away as busy: {status.turned_away}."]
    return "\n".join([*parts, status.advice or ""])


def _process_row(process: ProcessStatus) -> list[str]:
    """A row of strings, so that the pid gets no thousands separator."""
    uptime = _format_duration(process.uptime_seconds)
    memory = _format_megabytes(process.memory_bytes)
    cells = process.name, process.state, process.pid, uptime, memory, process.fault
    return [str(cell or "") for cell in cells]


def _pool_row(pool: PoolStatus) -> tuple[str | int, ...]:
    fraction = f"{pool.busy_fraction:.0%}"
    return pool.role, pool.workers, pool.busy, pool.queued, fraction, pool.retried


def _process_status(data_dir: DataDir, process: SupervisedProcess) -> ProcessStatus:
    status = ProcessStatus(process.name, process.role, process.pid, process.state)
    if process.pid:
        status.uptime_seconds = max(0, int(time.time()) - process.started)
        with suppress(psutil.Error):
            status.memory_bytes = psutil.Process(process.pid).memory_info().rss
    elif process.state in ("BACKOFF", "FATAL"):
        status.fault = last_output_line(data_dir, process.name)
    return status


def _pool_status(pool: PoolHealth) -> PoolStatus:
    fraction = round(pool.busy_fraction, 3)
    return PoolStatus(pool.role, len(pool.workers), pool.busy, pool.queued, fraction, pool.retried)


def _is_overloaded(pool: PoolStatus) -> bool:
    return pool.busy_fraction >= MAX_BUSY_FRACTION or pool.queued > pool.workers or not pool.workers


def _overload_rank(pool: PoolStatus) -> tuple[bool, float, float]:
    return not pool.workers, pool.queued / max(1, pool.workers), pool.busy_fraction


def _advice(pool: PoolStatus, processes: Sequence[ProcessStatus], cores: int) -> str:
    name, local = pool.role.upper(), sum(process.role == pool.role for process in processes)
    if not pool.workers:
        return f"No {name} has joined, so requests that need one are waiting."
    if not 0 < local < min(2 * cores, MAX_WORKERS):
        return f"Grow the {name} pool on another host; this one runs {local} on {cores} cores."
    suggested = min(local + max(1, local // 2), MAX_WORKERS)
    return f"Grow the {name} pool: amicus scale --{pool.role} {suggested}"


def _format_duration(seconds: int | None) -> str | None:
    if seconds is None:
        return None
    units = ((86_400, "d"), (3_600, "h"), (60, "min"))
    size, unit = next(((size, unit) for size, unit in units if seconds >= 2 * size), (1, "s"))
    return f"{seconds // size} {unit}"


def _format_megabytes(size: int | None) -> str | None:
    return None if size is None else f"{size / 2**20:.0f} MB"
