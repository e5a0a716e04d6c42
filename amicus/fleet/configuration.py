"""What a fleet has been given, under run/: supervisord's configuration, plan and tables."""

import fcntl
import math
import os
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path

import msgspec

from amicus.fleet.plan import ROLES, FleetPlan, role_of
from amicus.fleet.supervisor import supervisor_socket
from common.model.errors import UserError
from common.runtime import SUPERVISED
from common.runtime.data_dir import OTHER_VERSION, DataDir, write_private

CONFIGURATION = Path("run/supervisord.conf")
EXIT_SECONDS = 3  # for a process to send Close and exit, once its time for work is up


def publish(data_dir: DataDir, plan: FleetPlan) -> None:
    try:
        write_private(data_dir.served_settings, msgspec.json.encode(plan.settings))
        write_private(data_dir.run / "plan.json", msgspec.json.encode(plan))
        write_private(
            data_dir.path / CONFIGURATION, render(plan, supervisor_socket(data_dir)).encode()
        )
    except OSError as error:
        raise UserError(f"cannot write to {data_dir.run}: {error.strerror}") from None


def publish_semantics(data_dir: DataDir) -> None:
    """Check the operator's tables, and copy them to where the fleet's processes read them."""
    from common.semantics.tables import load_semantics

    load_semantics(data_dir)
    tables = {path.name: path for path in data_dir.semantics.glob("*.csv") if path.is_file()}
    try:
        data_dir.served_semantics.mkdir(mode=0o700, exist_ok=True)
        for name, path in tables.items():
            write_private(data_dir.served_semantics / name, path.read_bytes())
        for path in data_dir.served_semantics.iterdir():
            if path.name not in tables:
                path.unlink()
    except OSError as error:
        raise UserError(
            f"cannot copy {data_dir.semantics} to {data_dir.run}: {error.strerror}"
        ) from None


def published_plan(data_dir: DataDir) -> FleetPlan:
    try:
        return msgspec.json.decode((data_dir.run / "plan.json").read_bytes(), type=FleetPlan)
    except msgspec.DecodeError:
        raise UserError(OTHER_VERSION) from None


@contextmanager
def change_lock(data_dir: DataDir) -> Iterator[None]:
    """Let one command at a time change the fleet."""
    with (data_dir.run / "change.lock").open("wb") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def render(plan: FleetPlan, socket: Path) -> str:
    from jinja2 import StrictUndefined, Template

    source = files("deploy").joinpath("supervisord.conf.j2").read_text()
    programs = [
        {"name": name, "role": role_of(name), "tier": int(ROLES[role_of(name)].tier)}
        for name in plan.names()
    ]
    template: Template = Template(source, undefined=StrictUndefined)
    return template.render(programs=programs, socket=socket, stop_seconds=stop_seconds(plan))


def stop_seconds(plan: FleetPlan) -> int:
    return math.ceil(plan.settings.fleet.shutdown_seconds) + EXIT_SECONDS


def environment(data_dir: DataDir) -> dict[str, str]:
    return os.environ | {
        "AMICUS_PYTHON": shlex.quote(sys.executable),
        "AMICUS_HOME": shlex.quote(str(data_dir.path.resolve())),
        SUPERVISED: "1",
    }


def output_file(data_dir: DataDir, name: str) -> Path:
    return data_dir.logs / f"{name}.out"
