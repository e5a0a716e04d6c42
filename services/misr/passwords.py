"""Hashing passwords, and throttling the logins that check them."""

import asyncio
import hashlib
import hmac
import secrets
import unicodedata
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from time import monotonic

from cachetools import TTLCache

from common.bus.accounts import LoginRequest
from common.model.diagnostics import Condition, DiagnosticError
from services.misr.accounts import MAX_NAME_CHARACTERS, fold_name

COST = 2**15, 8, 1  # scrypt's N, r and p: 32 MiB, and about a tenth of a second
MAX_SCRYPT_BYTES = 2**28

CACHE_SECONDS = 300  # for verdicts, and for counts of failures
MAX_CACHE_ENTRIES = 50_000
FREE_FAILURES = 3  # before attempts are delayed
FIRST_PAUSE_SECONDS = 0.25
MAX_PAUSE_SECONDS = 2
MAX_WAITING_LOGINS = 4  # for one name from one address, once it has failed


def hash_password(password: str) -> str:
    """A salted hash, `scrypt$N$r$p$salt$key`. It names its cost, so that can be raised later."""
    salt = secrets.token_bytes(16)
    key = _derive_key(password, salt, *COST)
    return "$".join(["scrypt", *map(str, COST), salt.hex(), key.hex()])


def verify_password(password: str, password_hash: str) -> bool:
    _, n, r, p, salt, key = password_hash.split("$")
    derived = _derive_key(password, bytes.fromhex(salt), int(n), int(r), int(p))
    return hmac.compare_digest(derived, bytes.fromhex(key))


def _derive_key(password: str, salt: bytes, n: int, r: int, p: int) -> bytes:
    text = unicodedata.normalize("NFC", password).encode()
    return hashlib.scrypt(text, salt=salt, n=n, r=r, p=p, maxmem=MAX_SCRYPT_BYTES, dklen=32)


@dataclass
class _LoginAttempts:
    """The recent logins from one address, or from one address for one name."""

    lock: asyncio.Lock = field(default_factory=asyncio.Lock)  # held while one is checked
    failures: int = 0
    waiting: int = 0


class LoginThrottle:
    """Checks passwords so that guessing is slow, and delays nobody else.

    1. A verdict is cached for that address, so repeating a login costs no hash.
    2. An address tries one new password at a time for each name, and waits longer after each
       failure.
    3. Addresses with a recent failure share one hashing thread. The others share a second.
    """

    def __init__(self, sleep: Callable[[float], Awaitable[None]] = asyncio.sleep) -> None:
        self._sleep = sleep
        self._digest_key = secrets.token_bytes(32)  # so that the caches hold no password
        # Two caches, so that a flood of guesses cannot evict the right passwords.
        self._accepted: TTLCache[bytes, bool] = TTLCache(MAX_CACHE_ENTRIES, CACHE_SECONDS)
        self._rejected: TTLCache[bytes, bool] = TTLCache(MAX_CACHE_ENTRIES, CACHE_SECONDS)
        self._by_name: TTLCache[tuple[str, str], _LoginAttempts] = TTLCache(
            MAX_CACHE_ENTRIES, CACHE_SECONDS
        )
        self._by_address: TTLCache[str, _LoginAttempts] = TTLCache(MAX_CACHE_ENTRIES, CACHE_SECONDS)
        self._trusted_thread = ThreadPoolExecutor(1, "hash")
        self._suspect_thread = ThreadPoolExecutor(1, "suspect-hash")
        self._last_hash_seconds = 0.1

    async def check(self, login: LoginRequest, password_hash: str | None) -> bool:
        """Whether the password matches the account's hash, which is None for an unknown name.

        Raises `DiagnosticError` if too many attempts for this name are waiting already.
        """
        key = login.address, fold_name(login.user[: 4 * MAX_NAME_CHARACTERS])
        attempt = repr((key, login.password, password_hash)).encode()
        digest = hmac.digest(self._digest_key, attempt, "sha256")
        if (verdict := self._cached_verdict(digest)) is not None:
            return verdict
        # Storing it again restarts its lifetime.
        attempts = self._by_name[key] = self._by_name.get(key) or _LoginAttempts()
        if attempts.failures and attempts.waiting >= MAX_WAITING_LOGINS:
            raise _too_many_failures()
        attempts.waiting += 1
        try:
            async with attempts.lock:
                if (verdict := self._cached_verdict(digest)) is not None:
                    return verdict
                await self._back_off(attempts)
                verdict = await self._verify(login, password_hash)
                attempts.failures = 0 if verdict else attempts.failures + 1
                (self._accepted if verdict else self._rejected)[digest] = verdict
                return verdict
        finally:
            attempts.waiting -= 1

    def close(self) -> None:
        for thread in (self._trusted_thread, self._suspect_thread):
            thread.shutdown(cancel_futures=True)

    def _cached_verdict(self, digest: bytes) -> bool | None:
        return self._accepted.get(digest) or self._rejected.get(digest)

    async def _back_off(self, attempts: _LoginAttempts) -> None:
        if attempts.failures < FREE_FAILURES:
            return
        if attempts.waiting > MAX_WAITING_LOGINS:  # they queued before the first failure
            raise _too_many_failures()
        doublings = min(attempts.failures - FREE_FAILURES, 10)
        await self._sleep(min(FIRST_PAUSE_SECONDS * 2**doublings, MAX_PAUSE_SECONDS))

    async def _verify(self, login: LoginRequest, password_hash: str | None) -> bool:
        if password_hash is None:  # take as long as a hash, so that timing reveals no names
            await self._sleep(self._last_hash_seconds)
            return False
        attempts = self._by_address.get(login.address) or _LoginAttempts()
        self._by_address[login.address] = attempts
        async with attempts.lock:
            thread = self._suspect_thread if attempts.failures else self._trusted_thread
            verdict = await asyncio.get_running_loop().run_in_executor(
                thread, self._verify_and_time, login.password, password_hash
            )
        attempts.failures += not verdict
        return verdict

    def _verify_and_time(self, password: str, password_hash: str) -> bool:
        started = monotonic()
        verdict = verify_password(password, password_hash)
        self._last_hash_seconds = monotonic() - started
        return verdict


def _too_many_failures() -> DiagnosticError:
    cause = "too many failed logins; try again shortly"
    return DiagnosticError(Condition.BAD_USER_ID_OR_PASSWORD, cause)
