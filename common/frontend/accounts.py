"""The accounts that have sessions on this front end, kept in step with MISR."""

from contextlib import suppress
from datetime import UTC, datetime
from typing import TypeVar

from common.bus.accounts import (
    ANONYMOUS,
    OWNER,
    Grant,
    GrantsReply,
    LoginRequest,
    RecordUsageRequest,
    RenewGrantsRequest,
    SavedWorkRequest,
    Usage,
)
from common.bus.client import BusClient, decode_outcome
from common.bus.jobs import DoneReply
from common.frontend.permissions import Permissions
from common.model.diagnostics import Condition, DiagnosticError
from common.model.session import ClientIdentity
from common.runtime.data_dir import DataDir
from common.runtime.settings.sections import Settings

MISR_SECONDS = 20

T = TypeVar("T")


class ActiveAccount:
    """One account, as all its sessions here share it."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.permissions: Permissions | None = None  # until it is granted, and once it is withdrawn
        self.withdrawals = 0  # a session does not outlive its account, even if the name returns
        self.connections = 0
        self.usage = Usage()


class AccountRegistry:
    def __init__(self, data_dir: DataDir, misr: BusClient) -> None:
        self._data_dir = data_dir
        self._misr = misr
        self._members = {ANONYMOUS: ActiveAccount(ANONYMOUS)}
        self._unsent: list[RecordUsageRequest] = []
        self._batches = 0

    @property
    def settings(self) -> Settings:
        return self._data_dir.settings

    async def admit(self, client: ClientIdentity) -> ActiveAccount:
        """Check a client's credentials, and count its connection."""
        if not client.user or client.user.casefold() == ANONYMOUS:
            return await self.assume(ANONYMOUS)
        login = LoginRequest(client.user, client.password or "", client.address)
        grant = decode_outcome(Grant, (await self._misr.request(login, MISR_SECONDS)).outcome)
        return await self.assume(grant.name, grant)

    async def assume(self, name: str, grant: Grant | None = None) -> ActiveAccount:
        """Count a connection for this account, with no password asked."""
        member = self._members.get(name) or self._members.setdefault(name, ActiveAccount(name))
        if grant:
            self._grant(member, grant)
        member.connections += 1
        try:
            held, permissions = member.connections, member.permissions
            stale = permissions is None or permissions.settings is not self.settings
            if stale or (permissions and permissions.grant.limits.connections is not None):
                await self.renew()
            _check_admission(member, held)
        except BaseException:
            self.release(member)
            raise
        member.usage.sessions += 1
        return member

    def release(self, member: ActiveAccount) -> None:
        member.connections -= 1
        if member.permissions and member.permissions.grant.limits.connections is not None:
            self._misr.notify(self._census())  # so that the place is free on other front ends too

    async def renew(self) -> None:
        """Bring every permit up to date."""
        census = self._census()
        grants = decode_outcome(
            GrantsReply, (await self._misr.request(census, MISR_SECONDS)).outcome
        ).grants
        for name in census.connections:
            if member := self._members.get(name):
                self._grant(member, grants.get(name))

    async def ask(self, kind: type[T], ask: SavedWorkRequest) -> T:
        return decode_outcome(kind, (await self._misr.request(ask, MISR_SECONDS)).outcome)

    async def record_usage(self) -> None:
        """Send what has been used. A batch that fails is kept, and goes before any other."""
        await self._send_usage()
        usage = {}
        for name, member in list(self._members.items()):
            if member.usage != Usage() and name != OWNER:
                usage[name], member.usage = member.usage, Usage()
            elif not member.connections and name != ANONYMOUS:
                del self._members[name]
        if usage:
            self._batches += 1
            today = datetime.now(UTC).date().isoformat()
            self._unsent.append(RecordUsageRequest(self._batches, today, usage))
            await self._send_usage()

    async def _send_usage(self) -> None:
        for batch in list(self._unsent):
            decode_outcome(DoneReply, (await self._misr.request(batch, MISR_SECONDS)).outcome)
            with suppress(ValueError):
                self._unsent.remove(batch)

    def _census(self) -> RenewGrantsRequest:
        return RenewGrantsRequest(
            {name: member.connections for name, member in self._members.items()}
        )

    def _grant(self, member: ActiveAccount, grant: Grant | None) -> None:
        permissions, settings = member.permissions, self.settings
        if grant is None:
            member.permissions = None
            member.withdrawals += permissions is not None
        elif (
            permissions is None
            or permissions.grant != grant
            or permissions.settings is not settings
        ):
            member.permissions = Permissions(grant, settings)


def _check_admission(member: ActiveAccount, held: int) -> None:
    if member.permissions is None:
        cause = "anonymous access is off" if member.name == ANONYMOUS else member.name
        raise DiagnosticError(Condition.BAD_USER_ID_OR_PASSWORD, cause)
    grant = member.permissions.grant
    limit = grant.limits.connections
    if limit is not None and held + grant.connections_elsewhere > limit:
        raise DiagnosticError(Condition.TOO_MANY_SESSIONS_FOR_USER, limit)
