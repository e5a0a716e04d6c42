"""The roles in a fleet, and the plan of which processes it is to have and with what settings."""

from collections.abc import Iterator
from enum import IntEnum
from functools import reduce
from typing import Any, NamedTuple

import msgspec
from msgspec import Struct

from common.model.errors import UserError
from common.runtime.data_dir import DataDir
from common.runtime.settings.outline import dotted_paths, outline
from common.runtime.settings.parsing import convert_settings
from common.runtime.settings.sections import Settings


class Tier(IntEnum):
    """The highest stops first, so that what it has in flight can still be answered."""

    HUB = 1
    WORKER = 2
    FRONT = 3


class Role(NamedTuple):
    tier: Tier
    ports: tuple[str, ...] = ()  # the settings that hold its public ports
    pooled: bool = False  # the setting of its name in [fleet] says how many run


ROLES = {
    "eit": Role(Tier.FRONT, ("server.port",)),
    "apm": Role(Tier.FRONT, ("server.apm_port",)),
    "web": Role(Tier.FRONT, ("server.http_port",)),
    "proxy": Role(Tier.FRONT, ("proxy.port", "proxy.http_port")),
    "misr": Role(Tier.HUB),
    "mir": Role(Tier.HUB),
    "cat": Role(Tier.WORKER),
    "piq": Role(Tier.WORKER, pooled=True),
    "mire": Role(Tier.WORKER, pooled=True),
}


def default_roles(settings: Settings) -> tuple[str, ...]:
    return tuple(role for role in ROLES if role != "proxy" or settings.proxy.enabled)


def parse_roles(text: str) -> tuple[str, ...]:
    named = text.lower().replace(",", " ").split()
    unknown = [role for role in named if role not in ROLES]
    if unknown or not named:
        fault = f"there is no role {unknown[0]!r}" if unknown else "it names no role"
        raise UserError(f"--roles: {fault}; choose from {', '.join(ROLES)}")
    return tuple(role for role in ROLES if role in named)


def role_of(name: str) -> str:
    """Of a process, such as `piq-2`."""
    return name.partition("-")[0]


Flags = dict[str, Any]  # values from the command line, by dotted name


class FleetPlan(Struct, frozen=True):
    settings: Settings  # with the flags applied
    flags: Flags
    roles: tuple[str, ...]

    def names(self) -> Iterator[str]:
        for role in self.roles:
            if ROLES[role].pooled:
                size = getattr(self.settings.fleet, role)
                yield from (f"{role}-{number}" for number in range(1, size + 1))
            else:
                yield role

    def with_flags(self, flags: Flags) -> "FleetPlan":
        return FleetPlan(override_settings(self.settings, flags), self.flags | flags, self.roles)

    def reloaded(self, written: Settings) -> tuple["FleetPlan", list[str]]:
        """The plan under new settings, and the names of the changes that must await a restart."""
        wanted = override_settings(written, self.flags)
        fixed = [path for path, setting in dotted_paths(outline()) if setting.restart]
        held = {
            path: value_at(self.settings, path)
            for path in fixed
            if value_at(wanted, path) != value_at(self.settings, path)
        }
        return FleetPlan(override_settings(wanted, held), self.flags, self.roles), list(held)


def make_plan(data_dir: DataDir, flags: Flags, roles: tuple[str, ...] | None) -> FleetPlan:
    settings = override_settings(data_dir.settings, flags)
    return FleetPlan(settings, flags, roles or default_roles(settings))


def override_settings(settings: Settings, values: Flags) -> Settings:
    document = msgspec.to_builtins(settings)
    for path, value in values.items():
        *tables, name = path.split(".")
        reduce(dict.__getitem__, tables, document)[name] = msgspec.to_builtins(value)
    return convert_settings(document, "the command line")


def value_at(settings: Settings, path: str) -> Any:
    return reduce(getattr, path.split("."), settings)
