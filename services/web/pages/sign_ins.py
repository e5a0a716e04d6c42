"""Who has signed in, and the guards against cross-site request forgery and open redirects."""

import hmac
import re
import secrets
import time
from collections.abc import Callable
from typing import NamedTuple
from urllib.parse import urlsplit

from cachetools import TTLCache
from starlette.datastructures import Headers

MAX_IDLE_SECONDS = 8 * 3_600
MAX_SIGN_INS = 10_000


class SignInCredentials(NamedTuple):
    """An account's name and password. The repr leaves out the password, to keep it from logs."""

    user: str
    password: str

    def __repr__(self) -> str:
        return f"SignInCredentials({self.user!r})"


class SignInStore:
    """Credentials by ticket, in this process's memory. A browser holds only the random ticket.

    MISR checks them again as pages are asked for, so a new password ends every sign-in. When the
    store is full, the least recently used sign-in ends.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._secret = secrets.token_bytes(32)
        self._credentials: TTLCache[str, SignInCredentials] = TTLCache(
            MAX_SIGN_INS, MAX_IDLE_SECONDS, clock
        )

    def begin(self, credentials: SignInCredentials) -> str:
        """Store credentials that have been accepted, and return their new ticket."""
        ticket = new_ticket()
        self._credentials[ticket] = credentials
        return ticket

    def find(self, ticket: str) -> SignInCredentials | None:
        """A ticket's credentials, if it is signed in. This restarts its idle time."""
        self._credentials.expire()  # or else a lapsed password would stay until the next write
        if credentials := self._credentials.get(ticket):
            self._credentials[ticket] = credentials
        return credentials

    def end(self, ticket: str) -> None:
        self._credentials.pop(ticket, None)

    def csrf_token(self, ticket: str) -> str:
        """The token for the forms shown to this ticket's browser. No other site can compute it."""
        return hmac.digest(self._secret, ticket.encode(), "sha256").hex()

    def passes_csrf_check(self, headers: Headers, ticket: str, token: str) -> bool:
        """Whether a posted form has its ticket's token, and comes from the same origin."""
        is_valid = hmac.compare_digest(token.encode(), self.csrf_token(ticket).encode())
        return bool(ticket) and is_valid and _is_same_origin(headers)


def new_ticket() -> str:
    return secrets.token_urlsafe(32)


def local_path(target: str) -> str:
    """A redirect's target if it is a path on this site, or else the home page."""
    return target if re.fullmatch(r"/(?!/)[!-\[\]-~]*", target) else "/"


def _is_same_origin(headers: Headers) -> bool:
    if site := headers.get("sec-fetch-site"):
        return site in ("same-origin", "none")
    origin = headers.get("origin")
    try:
        return origin is None or urlsplit(origin).netloc == headers.get("host")
    except ValueError:
        return False
