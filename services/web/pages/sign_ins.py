"""Who has signed in, and whether a form that was posted is one of ours."""

import hmac
import re
import secrets
import time
from typing import NamedTuple
from urllib.parse import urlsplit

from starlette.datastructures import Headers

MAX_IDLE_SECONDS = 8 * 3_600
MAX_SIGN_INS = 10_000


class SignInCredentials(NamedTuple):
    user: str
    password: str

    def __repr__(self) -> str:
        return f"Credentials({self.user!r})"


class SignInStore:
    """A browser holds only a random ticket. Its credentials stay in this process's memory.

    MISR checks them again as pages are asked for, so a new password ends every sign-in.
    """

    def __init__(self) -> None:
        self._secret = secrets.token_bytes(32)
        self._held: dict[str, tuple[float, SignInCredentials]] = {}  # the most recently used last

    def begin(self, credentials: SignInCredentials) -> str:
        ticket = new_ticket()
        self._held[ticket] = time.monotonic(), credentials
        return ticket

    def find(self, ticket: str) -> SignInCredentials | None:
        now = time.monotonic()
        while self._held:
            oldest, (used, _) = next(iter(self._held.items()))
            if now - used < MAX_IDLE_SECONDS and len(self._held) <= MAX_SIGN_INS:
                break
            del self._held[oldest]
        if found := self._held.pop(ticket, None):
            self._held[ticket] = now, found[1]
        return found[1] if found else None

    def end(self, ticket: str) -> None:
        self._held.pop(ticket, None)

    def token(self, ticket: str) -> str:
        """For the forms shown to this ticket's browser. No other site can work it out."""
        return hmac.digest(self._secret, ticket.encode(), "sha256").hex()

    def is_ours(self, headers: Headers, ticket: str, token: str) -> bool:
        genuine = hmac.compare_digest(token.encode(), self.token(ticket).encode())
        return bool(ticket) and genuine and _is_same_origin(headers)


def new_ticket() -> str:
    return secrets.token_urlsafe(32)


def local_path(target: str) -> str:
    """Where to go next, provided that it is on this site."""
    return target if re.fullmatch(r"/(?!/)[!-\[\]-~]*", target) else "/"


def _is_same_origin(headers: Headers) -> bool:
    if site := headers.get("sec-fetch-site"):
        return site in ("same-origin", "none")
    origin = headers.get("origin")
    try:
        return origin is None or urlsplit(origin).netloc == headers.get("host")
    except ValueError:
        return False
