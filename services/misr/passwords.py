"""Hashing passwords, and throttling the logins that check them.

1. A verdict is remembered for a while, for that address: asking again costs no hash.
2. An address tries one new password at a time for each name, and waits longer after each failure.
3. Addresses that have failed lately share one hashing thread. The others have their own.
"""

import asyncio
import hashlib
import hmac
import secrets
import unicodedata
from collections.abc import Awaitable, Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from time import monotonic
from typing import Generic, TypeVar

from common.bus.accounts import LoginRequest
from common.model.diagnostics import Condition, DiagnosticError
from services.misr.accounts import MAX_NAME_CHARACTERS, fold_name

COST = 2**15, 8, 1  # 32 MiB, and about a tenth of a second
MAX_MEMORY = 2**28


def hash_password(password: str) -> str:
    salt = secrets.token_bytes(16)
    return "$".join(["scrypt", *map(str, COST), salt.hex(), _derive(password, salt, *COST).hex()])


def verify_password(password: str, stored: str) -> bool:
    _, n, r, p, salt, key = stored.split("$")
    derived = _derive(password, bytes.fromhex(salt), int(n), int(r), int(p))
    return hmac.compare_digest(derived, bytes.fromhex(key))


def _derive(password: str, salt: bytes, n: int, r: int, p: int) -> bytes:
    text = unicodedata.normalize("NFC", password).encode()
    return hashlib.scrypt(text, salt=salt, n=n, r=r, p=p, maxmem=MAX_MEMORY, dklen=32)


CACHE_SECONDS = 300
MAX_CACHE_ENTRIES = 50_000
FREE_FAILURES = 3
FIRST_PAUSE_SECONDS = 0.25
MAX_PAUSE_SECONDS = 2
MAX_WAITING_LOGINS = 4  # once it has failed

V = TypeVar("V")


class _Recent(Generic[V]):
    """A mapping that forgets with age, and its oldest entries when it is full."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, tuple[float, V]] = {}

    def get(self, key: Hashable) -> V | None:
        entry = self._entries.get(key)
        return entry[1] if entry and monotonic() < entry[0] else None

    def put(self, key: Hashable, value: V) -> V:
        self._entries.pop(key, None)
        if len(self._entries) >= MAX_CACHE_ENTRIES:
            del self._entries[next(iter(self._entries))]
        self._entries[key] = monotonic() + CACHE_SECONDS, value
        return value


class _LoginAttempts:
    def __init__(self) -> None:
        self.turn = asyncio.Lock()
        self.failures = 0
        self.waiting = 0


class LoginThrottle:
    def __init__(self, sleep: Callable[[float], Awaitable[None]] = asyncio.sleep) -> None:
        self._sleep = sleep
        self._secret = secrets.token_bytes(32)
        self._right: _Recent[bool] = _Recent()
        self._wrong: _Recent[bool] = _Recent()  # apart, so that guesses cannot push out the right
        self._names: _Recent[_LoginAttempts] = _Recent()
        self._addresses: _Recent[_LoginAttempts] = _Recent()
        self._trusted = ThreadPoolExecutor(1, "hash")
        self._suspect = ThreadPoolExecutor(1, "suspect-hash")
        self._hash_seconds = 0.1

    async def check(self, login: LoginRequest, stored: str | None) -> bool:
        """Whether the password is right for this stored hash; None means no such account."""
        key = login.address, fold_name(login.user[: 4 * MAX_NAME_CHARACTERS])
        token = hmac.digest(self._secret, repr((key, login.password, stored)).encode(), "sha256")
        if (verdict := self._recall(token)) is not None:
            return verdict
        name = self._names.put(key, self._names.get(key) or _LoginAttempts())
        if name.failures and name.waiting >= MAX_WAITING_LOGINS:
            raise _throttled()
        name.waiting += 1
        try:
            async with name.turn:
                if (verdict := self._recall(token)) is not None:
                    return verdict
                if name.failures >= FREE_FAILURES:
                    if name.waiting > MAX_WAITING_LOGINS:
                        raise _throttled()
                    doublings = min(name.failures - FREE_FAILURES, 10)
                    await self._sleep(min(FIRST_PAUSE_SECONDS * 2**doublings, MAX_PAUSE_SECONDS))
                verdict = await self._hash(login, stored)
                name.failures = 0 if verdict else name.failures + 1
                (self._right if verdict else self._wrong).put(token, True)
                return verdict
        finally:
            name.waiting -= 1

    def close(self) -> None:
        for pool in (self._trusted, self._suspect):
            pool.shutdown(cancel_futures=True)

    def _recall(self, token: bytes) -> bool | None:
        return True if self._right.get(token) else False if self._wrong.get(token) else None

    async def _hash(self, login: LoginRequest, stored: str | None) -> bool:
        if stored is None:  # as slow as a real account, at no cost
            await self._sleep(self._hash_seconds)
            return False
        address = self._addresses.get(login.address) or _LoginAttempts()
        self._addresses.put(login.address, address)
        async with address.turn:
            pool = self._suspect if address.failures else self._trusted
            loop = asyncio.get_running_loop()
            verdict = await loop.run_in_executor(pool, self._timed, login.password, stored)
        address.failures += not verdict
        return verdict

    def _timed(self, password: str, stored: str) -> bool:
        started = monotonic()
        verdict = verify_password(password, stored)
        self._hash_seconds = monotonic() - started
        return verdict


def _throttled() -> DiagnosticError:
    return DiagnosticError(
        Condition.BAD_USER_ID_OR_PASSWORD, "too many failed logins; try again shortly"
    )
