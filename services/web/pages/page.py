"""One request for a page: who asks, in which language, and how to answer."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from functools import cached_property
from typing import Any, cast
from urllib.parse import parse_qsl, quote, urlencode

from starlette.requests import Request
from starlette.responses import HTMLResponse, Response

from common.bus.accounts import Privilege
from common.frontend.backend import FleetBackend
from common.frontend.permissions import Principal
from common.frontend.session import FleetSession
from common.model.diagnostics import Condition, DiagnosticError
from common.model.retrieval import ServerDescription
from common.model.session import ClientIdentity
from common.protocols.sru.sessions import SessionPool, SessionPoolLimits
from common.runtime.data_dir import DataDir
from common.runtime.translation import LANGUAGES, N_, translations
from common.semantics.tables import load_semantics
from common.semantics.text.analyser import Analyser
from services.web.pages.catalogue import CatalogueView, resolve_alias
from services.web.pages.entries import HeadingExtractor
from services.web.pages.errors import PageError, SignInRequiredError
from services.web.pages.rendering import PACKAGE, environment, preferred_language
from services.web.pages.sign_ins import SignInCredentials, SignInStore, new_ticket

MAX_FORM_BYTES = 131_072
LANGUAGE_COOKIE = "amicus-language"
START_SECONDS = 5  # for a process that replaces another
YEAR_SECONDS = 365 * 86_400
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'self'; img-src 'self'; "
    "form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Vary": "Cookie, Accept-Language",
}


class Site:
    """What all requests share."""

    def __init__(self, backend: FleetBackend, data_dir: DataDir) -> None:
        self.backend, self.data_dir = backend, data_dir
        self.visits = SessionPool(backend, SessionPoolLimits())
        self.sign_ins = SignInStore()
        # Browsers send a host's cookies to all its ports, where other fleets may be.
        self.ticket_cookie = f"amicus-{data_dir.settings.server.http_port}"

    @cached_property
    def indexing(self) -> HeadingExtractor:
        return HeadingExtractor(
            load_semantics(self.data_dir), Analyser(self.data_dir.settings.index.split_hyphens)
        )

    def reload(self) -> None:
        vars(self).pop("indexing", None)

    def close(self) -> None:
        self.visits.close()


class Page:
    session: FleetSession  # within `admitted`

    def __init__(self, site: Site, request: Request) -> None:
        self.site, self.request, self.parameters = site, request, request.query_params
        self.ticket = request.cookies.get(site.ticket_cookie, "")
        self.account: Principal | None = None  # unless signed in and admitted
        self.posted: dict[str, str] = {}
        wishes = self.parameters.get("lang"), request.cookies.get(LANGUAGE_COOKIE)
        self.language = next(
            (wish for wish in wishes if wish and wish in LANGUAGES),
            preferred_language(request.headers.get("accept-language", "")),
        )
        self.messages = translations(PACKAGE, self.language)
        self._description: ServerDescription | None = None

    @property
    def site_name(self) -> str:
        return self.site.data_dir.settings.server.name

    @property
    def is_operator(self) -> bool:
        return self.account is not None and Privilege.OPERATOR in self.account.privileges

    @property
    def token(self) -> str:
        """For a form that changes something."""
        self.ticket = self.ticket or new_ticket()
        return self.site.sign_ins.token(self.ticket)

    def here(self, **changes: str) -> str:
        """This page's own address, to come back to."""
        if self.request.method == "POST":
            return f"/?{urlencode(changes)}".removesuffix("?")
        kept = [pair for pair in self.parameters.multi_items() if pair[0] != "lang"]
        path = quote("/" + self.request.scope["path"].lstrip("/"))
        return f"{path}?{urlencode([*kept, *changes.items()])}".removesuffix("?")

    def client(self, credentials: SignInCredentials | None) -> ClientIdentity:
        address = self.request.client.host if self.request.client else ""
        user, password = credentials or (None, None)
        return ClientIdentity(
            address, user, password, self.request.headers.get("user-agent", "")[:200]
        )

    @asynccontextmanager
    async def admitted(self) -> AsyncIterator[None]:
        """Open the reader's session. Raises `SignInRequiredError` if nothing lets them in."""
        credentials = self.site.sign_ins.find(self.ticket)
        try:
            async with self.site.visits.acquire(self.client(credentials)) as visit:
                self.session = cast(FleetSession, visit.session)
                self.account = self.session.account if credentials else None
                yield
        except DiagnosticError as refusal:
            shut_out = (Condition.BAD_USER_ID_OR_PASSWORD, Condition.ACCESS_CONTROL_FAILURE)
            if refusal.diagnostic.code not in shut_out:
                raise
            self.site.sign_ins.end(self.ticket)
            self.account = None
            raise SignInRequiredError from None

    async def catalogue(self, databases: Sequence[str] = ()) -> CatalogueView:
        self._description = self._description or await self._describe()
        # Through an alias, records could come in a character set other than the pages' own.
        names = [resolve_alias(self.site.data_dir, name) for name in databases]
        return CatalogueView(self.session, self.site.indexing, self._description, names)

    async def _describe(self) -> ServerDescription:
        """It queues for no worker, so a wait longer than a replacement takes is an outage."""
        try:
            async with asyncio.timeout(
                self.site.data_dir.settings.fleet.hang_seconds + START_SECONDS
            ):
                return await self.session.describe()
        except TimeoutError:
            raise DiagnosticError(
                Condition.TEMPORARY_SYSTEM_ERROR, "the fleet is not answering"
            ) from None

    async def read_form(self) -> None:
        """Raises `PageError` unless the form came from one of our own pages."""
        body = b""
        async for chunk in self.request.stream():
            body += chunk
            if len(body) > MAX_FORM_BYTES:
                advice = N_("Please shorten what you typed.")
                raise PageError(413, N_("This form is too large"), advice)
        self.posted = dict(parse_qsl(body.decode(errors="replace")))
        token = self.posted.get("token", "")
        if not self.site.sign_ins.is_ours(self.request.headers, self.ticket, token):
            advice = N_("Nothing was changed. Go back, reload the page and try again.")
            raise PageError(403, N_("This form has expired"), advice)

    def render(self, template: str, status: int = 200, **values: Any) -> Response:
        text = environment(self.language).get_template(template).render(page=self, **values)
        return HTMLResponse(text.encode(errors="replace"), status)

    def finished(self, response: Response) -> Response:
        response.headers.update(_HEADERS)
        response.headers["Cache-Control"] = "no-store" if self.ticket else "private, no-cache"
        if self.parameters.get("lang") == self.language:
            self._set_cookie(response, LANGUAGE_COOKIE, self.language, YEAR_SECONDS)
        name = self.site.ticket_cookie
        if self.ticket != self.request.cookies.get(name, ""):
            self._set_cookie(response, name, self.ticket, None if self.ticket else 0)
        return response

    def _set_cookie(self, response: Response, name: str, value: str, seconds: int | None) -> None:
        schemes = self.request.scope["scheme"], self.request.headers.get("x-forwarded-proto")
        secure = "https" in schemes
        response.set_cookie(name, value, seconds, secure=secure, httponly=True, samesite="lax")
