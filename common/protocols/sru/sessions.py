"""HTTP has no sessions, so each client's backend session is kept here between its requests."""

import asyncio
import secrets
import time
from collections.abc import AsyncIterator, Hashable, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass
from itertools import count

from common.model.diagnostics import Condition, DiagnosticError
from common.model.session import Backend, ClientIdentity, Session

_Key = tuple[str, str | None, str | None]  # address, user and password
SYSTEM_ERRORS = (Condition.PERMANENT_SYSTEM_ERROR, Condition.TEMPORARY_SYSTEM_ERROR)


@dataclass(frozen=True)
class SessionPoolLimits:
    """How much is kept between requests, and for how long."""

    visits: int = 256
    sets: int = 16  # for each visit
    set_seconds: int = 60  # since a client last went further into a set
    longest_set_seconds: int = 600  # that resultSetTTL can ask for
    idle_seconds: float = 2  # of a visit with no sets
    login_seconds: float = 2  # before the credentials are checked again


@dataclass(eq=False)
class PooledSet:
    name: str  # on the backend
    count: int = 0
    question: Hashable = None  # while it is the latest answer to one
    public_id: str | None = None
    furthest: int = 0  # where its latest new page started
    seconds: int = 0
    expires: float = 0
    users: int = 0


class PooledSession:
    """One client's session, and its result sets. A set's name is reused once the set has lapsed."""

    def __init__(self, session: Session, retention: SessionPoolLimits) -> None:
        self.session = session
        self.checked = self.used = time.monotonic()
        self.users = 0
        self._retention = retention
        self._sets: list[PooledSet] = []  # the most recently used last
        self._numbers = count(1)

    def answer_to(self, question: Hashable) -> PooledSet | None:
        return next((kept for kept in self.live_sets() if kept.question == question), None)

    def named(self, public_id: str) -> PooledSet:
        for kept in self.live_sets():
            if kept.public_id == public_id:
                return kept
        raise DiagnosticError(Condition.RESULT_SET_DOES_NOT_EXIST, public_id)

    def live_sets(self) -> list[PooledSet]:
        now = time.monotonic()
        return [kept for kept in self._sets if kept.expires > now]

    def allocate_set(self) -> PooledSet:
        """A set to search into: a lapsed one, a new one, or the one that is least missed."""
        now, idle = time.monotonic(), [kept for kept in self._sets if not kept.users]
        spare = [kept for kept in idle if kept.expires <= now]
        if not spare and len(self._sets) >= self._retention.sets:
            spare = sorted(idle, key=lambda kept: kept.public_id is not None)
        if spare:
            self._sets.remove(spare[0])
        self._sets.append(PooledSet(spare[0].name if spare else f"sru{next(self._numbers)}"))
        return self._sets[-1]

    @contextmanager
    def using(self, kept: PooledSet) -> Iterator[PooledSet]:
        kept.users += 1
        try:
            yield kept
        finally:
            kept.users -= 1

    def keep(self, kept: PooledSet, asked_seconds: int = 0) -> None:
        """Start its lifetime again. A set that a client asks to have kept gets a public id."""
        if asked_seconds:
            kept.public_id = kept.public_id or secrets.token_hex(8)
            kept.seconds = min(asked_seconds, self._retention.longest_set_seconds)
        kept.seconds = kept.seconds or self._retention.set_seconds
        kept.expires = time.monotonic() + kept.seconds
        self._sets.remove(kept)
        self._sets.append(kept)

    def supersede(self, question: Hashable) -> None:
        for kept in self._sets:
            if kept.question == question:
                kept.question = None
                kept.expires = kept.expires if kept.public_id else 0

    async def make_room(self) -> bool:
        """Delete every set that is not in use, and say whether there was one."""
        names = [kept.name for kept in self._sets if not kept.users]
        self._sets = [kept for kept in self._sets if kept.users]
        if names:
            await self.session.delete(names)
        return bool(names)


class SessionPool:
    """A visit belongs to one address, account and password, and nothing crosses between them."""

    def __init__(self, backend: Backend, retention: SessionPoolLimits) -> None:
        self._backend = backend
        self._retention = retention
        self._visits: dict[_Key, PooledSession] = {}  # the most recently used last
        self._opening: dict[_Key, asyncio.Event] = {}
        self._sweeper: asyncio.TimerHandle | None = None

    @asynccontextmanager
    async def acquire(self, client: ClientIdentity) -> AsyncIterator[PooledSession]:
        key = client.address, client.user, client.password
        visit = await self._current(key, client)
        visit.users += 1
        self._visits[key] = self._visits.pop(key, visit)
        try:
            self._make_room()
            yield visit
        except DiagnosticError as refusal:
            if refusal.diagnostic.code in SYSTEM_ERRORS and self._visits.get(key) is visit:
                self._retire(key)
            raise
        finally:
            visit.users -= 1
            visit.used = time.monotonic()
            if not visit.users and self._visits.get(key) is not visit:
                visit.session.close()

    def close(self) -> None:
        if self._sweeper:
            self._sweeper.cancel()
        self._sweeper = None
        for key in list(self._visits):
            self._retire(key)

    async def _current(self, key: _Key, client: ClientIdentity) -> PooledSession:
        while opening := self._opening.get(key):  # so that a burst of requests is one login
            await opening.wait()
        visit = self._visits.get(key)
        if visit and time.monotonic() - visit.checked < self._retention.login_seconds:
            return visit
        opening = self._opening[key] = asyncio.Event()
        try:
            return await self._log_in(key, client)
        finally:
            del self._opening[key]
            opening.set()

    async def _log_in(self, key: _Key, client: ClientIdentity) -> PooledSession:
        if (visit := self._visits.get(key)) and not (visit.users or visit.live_sets()):
            self._retire(key)
        try:
            session = await self._backend.open(client)
        except DiagnosticError as refusal:
            # This refusal comes only once the password has been accepted.
            crowded = refusal.diagnostic.code == Condition.TOO_MANY_SESSIONS_FOR_USER
            if crowded and (visit := self._visits.get(key)):
                visit.checked = time.monotonic()
                return visit
            self._retire(key)
            if not (crowded and self._retire_idle(client.user)):
                raise
            session = await self._backend.open(client)
        if visit := self._visits.get(key):
            session.close()
            visit.checked = time.monotonic()
        else:
            visit = self._visits[key] = PooledSession(session, self._retention)
            self._sweep_later()
        return visit

    def _retire_idle(self, user: str | None) -> bool:
        idle = [key for key, visit in self._visits.items() if key[1] == user and not visit.users]
        for key in idle:
            self._retire(key)
        return bool(idle)

    def _make_room(self) -> None:
        while len(self._visits) > self._retention.visits:
            self._retire(next(iter(self._visits)))

    def _retire(self, key: _Key) -> None:
        """A visit that is in use is closed by its last request."""
        if (visit := self._visits.pop(key, None)) and not visit.users:
            visit.session.close()

    def _sweep_later(self) -> None:
        if self._visits and not self._sweeper:
            loop = asyncio.get_running_loop()
            self._sweeper = loop.call_later(self._retention.idle_seconds / 2, self._sweep)

    def _sweep(self) -> None:
        self._sweeper, long_ago = None, time.monotonic() - self._retention.idle_seconds
        for key, visit in list(self._visits.items()):
            if not visit.users and visit.used < long_ago and not visit.live_sets():
                self._retire(key)
        self._sweep_later()
