"""The connections to one target's servers. Each is lent for one request at a time."""

import asyncio
import ssl
import time
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

from common.model.diagnostics import Condition, DiagnosticError
from common.protocols.z3950.channel import ConnectionFailedError
from common.protocols.z3950.client import RemoteSession
from common.protocols.z3950.origin.requests import Proposal
from common.runtime.addresses import ServerAddress, parse_address
from common.runtime.logs import log_event
from common.runtime.settings.proxy import ProxyTarget
from services.proxy.connection import SetLostError, UpstreamConnection, UpstreamCredentials
from services.proxy.log import ProxyLog, redact
from services.proxy.results import ProxyResult

T = TypeVar("T")

PATIENCE_SECONDS = 1.0  # for the connection that has a set, before it is made again on another
_ABOUT_CREDENTIALS = {Condition.ACCESS_CONTROL_FAILURE, *range(1010, 1014), 1015, 1017, 1021, 1022}


@dataclass(eq=False)
class _UpstreamServer:
    address: ServerAddress
    tls: ssl.SSLContext | bool
    lines: list["_PoolSlot"] = field(default_factory=list)
    failed_at: float | None = None  # until it accepts a connection again
    refuses_us: bool = False  # then trying ahead of need could get the account locked
    turns: int = 0


@dataclass(eq=False)
class _PoolSlot:
    """A place in the pool, from when its connection starts to open."""

    server: _UpstreamServer
    credentials: UpstreamCredentials
    connection: UpstreamConnection | None = None
    is_lent: bool = False
    awaited_by: "_PoolWaiter | None" = None

    @property
    def is_idle(self) -> bool:
        return self.connection is not None and not self.is_lent

    def holds(self, results: Collection[ProxyResult]) -> bool:
        return self.connection is not None and any(it in self.connection.sets for it in results)


@dataclass(eq=False)
class _PoolWaiter:
    credentials: UpstreamCredentials
    results: Collection[ProxyResult]
    avoided: set[_UpstreamServer] = field(default_factory=set)
    suspects: Collection[_PoolSlot] = ()  # those as old as one that has just failed
    is_patient: bool = True
    line: _PoolSlot | None = None  # once it has been lent one
    opening: _PoolSlot | None = None
    refusal: DiagnosticError | None = None
    settled: asyncio.Event = field(default_factory=asyncio.Event)


class UpstreamPool:
    def __init__(
        self, name: str, settings: ProxyTarget, tls: ssl.SSLContext | bool, journal: ProxyLog
    ) -> None:
        self.own = UpstreamCredentials(
            settings.user or None, settings.password or None, settings.group or None
        )
        self._name = name
        self._settings = settings
        self._journal = journal
        addresses = map(parse_address, settings.addresses)
        self._servers = [_UpstreamServer(address, address.tls and tls) for address in addresses]
        self._waiting: list[_PoolWaiter] = []
        self._tasks: set[asyncio.Task[None]] = set()
        self._is_closed = False
        self._turns = 0

    def knows(self, credentials: UpstreamCredentials) -> bool:
        """Whether a server has accepted them on a connection that is still open."""
        return any(line.connection for line in self._lines(credentials))

    def holds(self, credentials: UpstreamCredentials, result: ProxyResult) -> bool:
        return any(
            line.connection and result in line.connection.sets and not line.connection.remote.broken
            for line in self._lines(credentials)
        )

    async def run(
        self,
        credentials: UpstreamCredentials,
        work: Callable[[UpstreamConnection], Awaitable[T]],
        results: Collection[ProxyResult] = (),
    ) -> T:
        """Do the work on a connection, if possible one with these results, and on failure another.

        Only reading passes through the proxy, so work can safely be done twice.
        """
        want, is_first, may_stray = _PoolWaiter(credentials, results), True, True
        while True:
            line = await self._borrow(want, may_stray)
            assert line.connection
            began = time.monotonic()
            try:
                return await work(line.connection)
            except ConnectionFailedError as failure:
                # A connection that fails at once may only have gone stale.
                if not is_first or time.monotonic() - began >= self._settings.timeout_seconds / 2:
                    want.avoided.add(line.server)
                is_first, want.suspects = False, tuple(line.server.lines)
                self._mark_failed(line, failure)
                if len(want.avoided) == len(self._servers):
                    raise self._discreet(failure, credentials) from None
            except SetLostError:
                others = [each for each in self._lines(credentials) if each is not line]
                if not may_stray or not any(each.holds(results) for each in others):
                    raise
                may_stray = False
            except DiagnosticError as refusal:
                raise self._discreet(refusal, credentials) from None
            finally:
                self._give_back(line)

    async def discard(
        self, credentials: UpstreamCredentials, results: Collection[ProxyResult]
    ) -> None:
        """Delete sets from the connections that are idle. On others they are replaced in time."""
        for line in self._lines(credentials):
            if line.connection and line.is_idle and line.holds(results):
                line.is_lent = True
                try:
                    with suppress(
                        DiagnosticError
                    ):  # the client has lost its name for the set regardless
                        await line.connection.delete(results)
                finally:
                    self._give_back(line)

    def tend(self) -> None:
        """Retire what is worn out, open connections ahead, and try failed servers again."""
        self._dispatch()
        for server in self._servers:
            self._top_up(server)

    def close(self) -> None:
        self._is_closed = True
        for task in self._tasks:
            task.cancel()
        for line in self._lines():
            if not line.is_lent:
                self._retire(line, "closed")
        for want in self._waiting:
            want.refusal = _closed()
            want.settled.set()

    async def _borrow(self, want: _PoolWaiter, may_stray: bool) -> _PoolSlot:
        if self._is_closed:
            raise _closed()
        want.line, want.is_patient = None, True
        want.settled.clear()
        self._waiting.append(want)
        timer = None
        try:
            self._dispatch()
            if may_stray and not want.settled.is_set():
                loop = asyncio.get_running_loop()
                timer = loop.call_later(PATIENCE_SECONDS, self._lose_patience, want)
            await want.settled.wait()
        except asyncio.CancelledError:
            if want.line:
                self._give_back(want.line)
            raise
        finally:
            self._waiting.remove(want)
            self._stop_awaiting(want)
            if timer:
                timer.cancel()
        if want.line is None:
            raise want.refusal or _closed()
        return want.line

    def _lose_patience(self, want: _PoolWaiter) -> None:
        want.is_patient = False
        self._dispatch()

    def _give_back(self, line: _PoolSlot) -> None:
        line.is_lent = False
        if self._is_closed:
            self._retire(line, "closed")
        elif line.connection and (cause := line.connection.why_retire()):
            self._retire(line, cause)
            self._top_up(line.server)
        if self._waiting:
            self._dispatch()

    def _dispatch(self) -> None:
        """Serve those who wait, the earliest first."""
        for line in self._lines():
            if line.connection and line.is_idle and (cause := line.connection.why_retire()):
                self._retire(line, cause)
        for want in self._waiting:
            if not any(map(self._has_room, self._servers)):
                break
            if not want.settled.is_set():
                self._serve(want)

    def _serve(self, want: _PoolWaiter) -> None:
        possible = [server for server in self._servers if server not in want.avoided]
        servers = [server for server in possible if server.failed_at is None] or possible
        lines = self._lines(want.credentials)
        lines = [line for line in lines if line.server in possible and line not in want.suspects]
        holders = [line for line in lines if line.holds(want.results)]
        idle = [line for line in holders if line.is_idle]
        if holders and not idle and want.is_patient:
            return
        if idle := idle or [line for line in lines if line.is_idle and line.server in servers]:
            want.line = line = min(idle, key=_load) if len(idle) > 1 else idle[0]
            self._turns += 1
            line.is_lent, line.server.turns = True, self._turns
            self._stop_awaiting(want)
            want.settled.set()
        elif not want.opening:
            unclaimed = (it for it in lines if not (it.connection or it.awaited_by))
            want.opening = next(
                (line for line in unclaimed if line.server in servers), None
            ) or self._open_for(want.credentials, servers)
            if want.opening:
                want.opening.awaited_by = want

    def _open_for(
        self, credentials: UpstreamCredentials, servers: list[_UpstreamServer]
    ) -> _PoolSlot | None:
        if not (servers := list(filter(self._has_room, servers))):
            return None
        server = min(servers, key=lambda each: (len(each.lines), each.turns))
        if len(server.lines) >= self._settings.connections:
            idle = (line for line in server.lines if line.is_idle)
            self._retire(min(idle, key=_load), "room")
        return self._open(server, credentials)

    def _has_room(self, server: _UpstreamServer) -> bool:
        lines = server.lines
        return len(lines) < self._settings.connections or any(line.is_idle for line in lines)

    def _top_up(self, server: _UpstreamServer) -> None:
        settings, own = self._settings, [it for it in server.lines if it.credentials == self.own]
        wanted = settings.ready_connections - len(own)
        if server.failed_at is not None:
            if time.monotonic() - server.failed_at < settings.retry_seconds:
                return
            if server.refuses_us or len(server.lines) >= settings.connections:
                server.failed_at = None  # a client's request will have to tell
            wanted = int(all(line.connection for line in own))
        if not server.refuses_us:
            for _ in range(min(wanted, settings.connections - len(server.lines))):
                self._open(server, self.own)

    def _open(self, server: _UpstreamServer, credentials: UpstreamCredentials) -> _PoolSlot:
        line = _PoolSlot(server, credentials)
        server.lines.append(line)
        task = asyncio.create_task(self._connect(line))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return line

    async def _connect(self, line: _PoolSlot) -> None:
        """A task of the pool's own, so that a slow Init is not wasted if its client leaves."""
        server, settings, given = line.server, self._settings, line.credentials
        proposal = Proposal(
            given.user,
            given.password,
            given.group,
            settings.authentication,
            settings.query_charset,
            settings.negotiate,
        )
        host, port = server.address[:2]
        try:
            remote = await RemoteSession.connect(
                host, port, proposal, tls=server.tls, timeout=settings.timeout_seconds
            )
            connection = UpstreamConnection(remote, settings, self._journal)
            if connection.why_retire():
                remote.close()
                raise ConnectionFailedError(server.address.server, "ended the session after Init")
        except DiagnosticError as refusal:
            server.lines.remove(line)
            self._not_opened(line, refusal)
        else:
            line.connection = connection
            self._mark_working(server)
            server.refuses_us &= given != self.own
            self._journal.note("proxy_connected", **self._about(line))
        if line.awaited_by:
            self._stop_awaiting(line.awaited_by)
        self._dispatch()

    def _not_opened(self, line: _PoolSlot, refusal: DiagnosticError) -> None:
        server, want = line.server, line.awaited_by
        is_final = refusal.diagnostic.code in _ABOUT_CREDENTIALS
        if not is_final:
            self._mark_failed(line, refusal)
        else:
            self._mark_working(server)
            server.refuses_us |= line.credentials == self.own
            if self.own.user and line.credentials == self.own:
                log_event(
                    "proxy_refused", "error", **self._about(line), code=refusal.diagnostic.code
                )
                refusal = DiagnosticError(
                    Condition.DATABASE_UNAVAILABLE, "it refused the proxy's sign-in"
                )
        if want and not want.settled.is_set():
            want.avoided.add(server)
            if is_final or len(want.avoided) == len(self._servers):
                want.refusal = self._discreet(refusal, line.credentials)
                want.settled.set()

    def _mark_failed(self, line: _PoolSlot, refusal: DiagnosticError) -> None:
        if line.server.failed_at is None:
            cause = redact(line.credentials.password, str(refusal))
            log_event("proxy_server_failed", "warning", **self._about(line), cause=cause)
        line.server.failed_at = time.monotonic()

    def _mark_working(self, server: _UpstreamServer) -> None:
        if server.failed_at is not None:
            log_event("proxy_server_back", target=self._name, server=server.address.server)
        server.failed_at = None

    def _stop_awaiting(self, want: _PoolWaiter) -> None:
        if want.opening:
            want.opening.awaited_by = None
            want.opening = None

    def _retire(self, line: _PoolSlot, cause: str) -> None:
        line.server.lines.remove(line)
        connection, line.connection = line.connection, None
        if connection:
            connection.remote.close()
            self._journal.note("proxy_retired", **self._about(line), cause=cause)

    def _lines(self, credentials: UpstreamCredentials | None = None) -> list[_PoolSlot]:
        lines = (line for server in self._servers for line in server.lines)
        return [line for line in lines if credentials is None or line.credentials == credentials]

    def _about(self, line: _PoolSlot) -> dict[str, Any]:
        server = line.server.address.server
        return {"target": self._name, "server": server, "user": line.credentials.user}

    def _discreet(
        self, refusal: DiagnosticError, credentials: UpstreamCredentials
    ) -> DiagnosticError:
        """Some servers repeat a password in a diagnostic."""
        said = refusal.diagnostic
        return DiagnosticError(
            said.code, redact(credentials.password, said.addinfo), said.diagnostic_set
        )


def _load(line: _PoolSlot) -> tuple[int, int, int]:
    """Its server's requests in flight, how lately that was used, and the sets it may lose."""
    sets = line.connection.sets if line.connection else ()
    in_flight = sum(each.is_lent for each in line.server.lines)
    return in_flight, line.server.turns, sum(result.claims > 0 for result in sets)


def _closed() -> DiagnosticError:
    return DiagnosticError(
        Condition.TEMPORARY_SYSTEM_ERROR, "the proxy's settings have just changed"
    )
