"""A front end's connection to the fleet."""

import asyncio
import hashlib
import os
import secrets
import socket
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, closing, suppress
from itertools import count
from typing import Self

from common.bus.accounts import OWNER
from common.bus.client import BusClient, decode_outcome
from common.bus.envelopes import FRONT_END, PeerHello
from common.bus.health import FleetHealth
from common.bus.requests import HealthRequest
from common.bus.sockets import HubName, connected_socket
from common.frontend.accounts import AccountRegistry, ActiveAccount
from common.frontend.permissions import find_alias
from common.frontend.result_sets import ResultSweeper
from common.frontend.search_log import SearchLogger
from common.frontend.session import FleetSession, FrontendContext
from common.model.diagnostics import DiagnosticError
from common.model.retrieval import ResultOwner
from common.model.session import ClientIdentity
from common.runtime.data_dir import DataDir
from common.runtime.logs import log_event

CHORE_SECONDS = 0.5
FAREWELL_SECONDS = 2
HEALTH_SECONDS = 0.5


class FleetBackend:
    """Use it as `async with FleetBackend(home, name) as backend`. It follows `home.settings`."""

    def __init__(self, data_dir: DataDir, name: str) -> None:
        self._data_dir = data_dir
        # Fleets that share a result table must not take each other's rows for their own.
        place = hashlib.sha256(os.fsencode(data_dir.path)).hexdigest()[:8]
        self._hello = PeerHello(
            FRONT_END, f"{name}@{socket.gethostname()}/{place}", secrets.token_hex(4)
        )
        self._sessions = count(1)

    async def __aenter__(self) -> Self:
        with ExitStack() as stack:
            self._mir, self._misr = self._link(stack, "mir"), self._link(stack, "misr")
            self._stack = stack.pop_all()
        members = AccountRegistry(self._data_dir, self._misr)
        sweeper = ResultSweeper(self._mir, self._owner(0))
        self._gateway = FrontendContext(self._mir, members, sweeper, SearchLogger(self._data_dir))
        chores = self._expire, members.renew, members.record_usage, sweeper.sweep
        self._chores = [asyncio.create_task(_repeat(chore)) for chore in chores]
        return self

    async def __aexit__(self, *_exception: object) -> None:
        with self._stack:
            self._gateway.log.flush()
            for chore in self._chores:
                chore.cancel()
            await asyncio.gather(*self._chores, return_exceptions=True)
            last = [self._gateway.members.record_usage()] if self._misr.is_connected else []
            last += [self._gateway.sweeper.sweep()] if self._mir.is_connected else []
            with suppress(TimeoutError):
                async with asyncio.timeout(FAREWELL_SECONDS):
                    await asyncio.gather(*last, return_exceptions=True)

    async def open(self, client: ClientIdentity) -> FleetSession:
        return self._session(await self._gateway.members.admit(client), client)

    async def open_as_owner(self) -> FleetSession:
        """For commands run on the data directory: every database and privilege, and no bill."""
        return self._session(await self._gateway.members.assume(OWNER), ClientIdentity("local"))

    def charset_of(self, database: str) -> str | None:
        settings = self._data_dir.settings
        found = find_alias(settings, database) if settings.aliases else None
        return found[1].charset if found else None

    async def health(self) -> FleetHealth:
        """MIR's statistics. If it does not answer within three seconds, that is a `DiagnosticError`."""
        return decode_outcome(
            FleetHealth, (await self._mir.request(HealthRequest(), HEALTH_SECONDS)).outcome
        )

    def _link(self, stack: ExitStack, service: HubName) -> BusClient:
        line = stack.enter_context(connected_socket(self._data_dir, service))
        return stack.enter_context(closing(BusClient(line, service, self._hello)))

    def _owner(self, session: int) -> ResultOwner:
        return ResultOwner(self._hello.name, self._hello.instance, session)

    def _session(self, member: ActiveAccount, client: ClientIdentity) -> FleetSession:
        return FleetSession(self._gateway, self._owner(next(self._sessions)), member, client)

    async def _expire(self) -> None:
        self._mir.poll_seconds = self._data_dir.settings.fleet.poll_seconds
        self._mir.expire()
        self._misr.expire()


async def _repeat(chore: Callable[[], Awaitable[None]]) -> None:
    while True:
        try:
            await chore()
        except DiagnosticError as refusal:
            log_event("chore_put_off", "debug", chore=chore.__name__, cause=str(refusal))
        except Exception as error:
            log_event("chore_failed", "error", chore=chore.__name__, cause=repr(error))
        await asyncio.sleep(CHORE_SECONDS)
