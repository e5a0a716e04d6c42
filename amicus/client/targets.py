"""Opening the server that `--target` names: the local fleet, a profile or an address."""

from typing import Any

from msgspec.structs import replace

from amicus.client.connection import Connection
from amicus.client.link import open_local, open_remote
from amicus.client.session import run_blocking
from common.model.errors import UserError
from common.protocols.z3950.client import find_target, tls_for
from common.runtime.addresses import parse_address
from common.runtime.data_dir import DataDir
from common.runtime.settings.targets import TargetProfile

HEALTH_TIMEOUT_SECONDS = 10


def open_target(data_dir: DataDir, name: str | None, **options: Any) -> Connection:
    """Connect to a profile of amicus.toml or an address, or with no name to the local fleet.

    `options` override the profile's settings, except where they are None.
    """
    if name is None:
        return _open_fleet(DataDir(data_dir.path, as_served=True), _profile("localhost", options))
    if found := find_target(data_dir.settings.targets, name):
        name, target = found[0], _profile(found[1], options)
    else:
        if not set(name) & set(".:/") and name != "localhost":
            known = ", ".join(data_dir.settings.targets) or "none"
            raise UserError(
                f"{name!r} is neither an address such as host:210/Database, "
                f"nor a target in {data_dir.settings_file} (it has {known})"
            )
        target = _profile(name, options)
        name = parse_address(name).server
    tls = tls_for(target, data_dir.path)
    return Connection(run_blocking(open_remote(name, target, tls)))


def _open_fleet(data_dir: DataDir, target: TargetProfile) -> Connection:
    from common.bus.health import fetch_health  # slow, and needless for a remote server

    if not data_dir.is_serving() or fetch_health(data_dir, HEALTH_TIMEOUT_SECONDS) is None:
        raise UserError(
            f"no fleet is running in {data_dir.path}; start one with `amicus serve`, "
            "or name another server with --target"
        )
    return Connection(run_blocking(open_local(data_dir, target)))


def _profile(base: TargetProfile | str, options: dict[str, Any]) -> TargetProfile:
    overrides = {key: value for key, value in options.items() if value is not None}
    try:
        target = replace(TargetProfile(base) if isinstance(base, str) else base, **overrides)
        target.__post_init__()  # `replace` does not validate
    except ValueError as error:
        raise UserError(str(error)) from None
    return target
