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

from common.bus.access import OWNER
from common.bus.endpoints import Service
from common.bus.health import Health
from common.bus.jobs import Owner
from common.bus.link import Link
from common.bus.messages import FRONT, CheckHealth, Hello
from common.bus.sockets import connected
from common.gateway.members import Member, Members
from common.gateway.outcomes import expect
from common.gateway.permit import find_alias
from common.gateway.searchlog import SearchLog
from common.gateway.session import FleetSession, Gateway
from common.gateway.sweeper import Sweeper
from common.process.logs import event
from common.retrieval.diagnostics import Refusal
from common.retrieval.session import Client
from common.settings.home import Home

CHORE_SECONDS = 0.5
FAREWELL_SECONDS = 2
HEALTH_SECONDS = 0.5


class FleetBackend:
    """Use it as `async with FleetBackend(home, name) as backend`. It follows `home.settings`."""

    def __init__(self, home: Home, name: str) -> None:
        self._home = home
        # Fleets that share a result table must not take each other's rows for their own.
        place = hashlib.sha256(os.fsencode(home.path)).hexdigest()[:8]
        self._hello = Hello(FRONT, f"{name}@{socket.gethostname()}/{place}", secrets.token_hex(4))
        self._sessions = count(1)

    async def __aenter__(self) -> Self:
        with ExitStack() as stack:
            self._mir, self._misr = self._link(stack, "mir"), self._link(stack, "misr")
            self._stack = stack.pop_all()
        members = Members(self._home, self._misr)
        sweeper = Sweeper(self._mir, self._owner(0))
        self._gateway = Gateway(self._mir, members, sweeper, SearchLog(self._home))
        chores = self._expire, members.renew, members.record_usage, sweeper.sweep
        self._chores = [asyncio.create_task(_repeat(chore)) for chore in chores]
        return self

    async def __aexit__(self, *_exception: object) -> None:
        with self._stack:
            self._gateway.log.flush()
            for chore in self._chores:
                chore.cancel()
            await asyncio.gather(*self._chores, return_exceptions=True)
            last = [self._gateway.members.record_usage()] if self._misr.greeted else []
            last += [self._gateway.sweeper.sweep()] if self._mir.greeted else []
            with suppress(TimeoutError):
                async with asyncio.timeout(FAREWELL_SECONDS):
                    await asyncio.gather(*last, return_exceptions=True)

    async def open(self, client: Client) -> FleetSession:
        return self._session(await self._gateway.members.admit(client), client)

    async def open_as_owner(self) -> FleetSession:
        """For commands run on the data directory: every database and privilege, and no bill."""
        return self._session(await self._gateway.members.assume(OWNER), Client("local"))

    def charset_of(self, database: str) -> str | None:
        settings = self._home.settings
        found = find_alias(settings, database) if settings.aliases else None
        return found[1].charset if found else None

    async def health(self) -> Health:
        """MIR's statistics. If it does not answer within three seconds, that is a `Refusal`."""
        return expect(Health, (await self._mir.ask(CheckHealth(), HEALTH_SECONDS)).outcome)

    def _link(self, stack: ExitStack, service: Service) -> Link:
        line = stack.enter_context(connected(self._home, service))
        return stack.enter_context(closing(Link(line, service, self._hello)))

    def _owner(self, session: int) -> Owner:
        return Owner(self._hello.name, self._hello.instance, session)

    def _session(self, member: Member, client: Client) -> FleetSession:
        return FleetSession(self._gateway, self._owner(next(self._sessions)), member, client)

    async def _expire(self) -> None:
        self._mir.poll_seconds = self._home.settings.fleet.poll_seconds
        self._mir.expire()
        self._misr.expire()


async def _repeat(chore: Callable[[], Awaitable[None]]) -> None:
    while True:
        try:
            await chore()
        except Refusal as refusal:
            event("chore_put_off", "debug", chore=chore.__name__, cause=str(refusal))
        except Exception as error:
            event("chore_failed", "error", chore=chore.__name__, cause=repr(error))
        await asyncio.sleep(CHORE_SECONDS)
