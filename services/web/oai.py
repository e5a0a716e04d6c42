"""OAI-PMH over HTTP, with the accounts and limits that SRU has."""

import re
from functools import partial
from time import time
from urllib.parse import quote

from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.gzip import GZipMiddleware
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Route

from common.frontend.session import FleetSession
from common.model.diagnostics import DiagnosticError
from common.protocols import http
from common.protocols.oai.provider import OaiProvider
from common.protocols.sru.diagnostics import SruCondition, from_error
from common.protocols.sru.sessions import SessionFactory, SessionPool
from common.runtime.addresses import host_port
from common.runtime.data_dir import DataDir

RETRY_SECONDS = 10
_HOST = re.compile(r"([\w.-]+|\[[\da-f:.]+\])(:\d{1,5})?", re.I | re.A)
# OAI-PMH leaves these failures to HTTP. SRU's diagnostics already group Bib-1's by their cause.
_STATUSES: dict[int, int] = {
    SruCondition.AUTHENTICATION: 401,
    SruCondition.DATABASE: 404,
    SruCondition.OPERATION: 404,
    SruCondition.UNAVAILABLE: 503,
}
_HEADERS = {401: http.CHALLENGE_HEADERS, 503: {"Retry-After": str(RETRY_SECONDS)}}


class OaiService:
    """Put `routes()` in a Starlette application, and `close()` when it stops."""

    def __init__(self, backend: SessionFactory[FleetSession], data_dir: DataDir) -> None:
        self._data_dir = data_dir
        self._sessions = SessionPool(backend)

    def routes(self, prefix: str = "/oai") -> list[Route]:
        gzip = [Middleware(GZipMiddleware, compresslevel=1)]
        return [
            Route(path, self._respond, methods=["GET", "POST"], middleware=gzip)
            for path in (f"{prefix}/{{database:path}}", prefix)
        ]

    def close(self) -> None:
        self._sessions.close()

    async def _respond(self, request: Request) -> Response:
        headers = http.response_headers(anonymous="authorization" not in request.headers)
        try:
            form = await self._read_form(request)
            body = await http.cancel_on_disconnect(request, self._run_verb(request, form))
        except ClientDisconnect:
            return Response(status_code=http.CLIENT_CLOSED_REQUEST)
        except HTTPException as error:
            status, cause = error.status_code, error.detail
        except DiagnosticError as error:
            status, cause = _STATUSES.get(from_error(error).number, 500), str(error)
        else:
            return Response(body, 200, headers, "text/xml")
        return Response(f"{cause}\n", status, headers | _HEADERS.get(status, {}), "text/plain")

    async def _read_form(self, request: Request) -> bytes:
        query: bytes = request.scope["query_string"]
        if request.method != "POST":
            return query
        media_type = request.headers.get("content-type", "").partition(";")[0].strip().lower()
        if media_type not in http.FORM_TYPES:
            raise HTTPException(415, f"the body must be {http.FORM_TYPES[0]}")
        body = await http.read_body(request, self._data_dir.settings.limits.apdu_bytes)
        return query + b"&" + body.rstrip(b"\r\n")

    async def _run_verb(self, request: Request, form: bytes) -> bytes:
        now, database = int(time()), http.database_path(request)
        async with self._sessions.acquire(http.identify_client(request)) as pooled:
            scope = await pooled.session.select_one(database)
            read_history = partial(pooled.session.history, scope)
            settings = self._data_dir.settings
            provider = OaiProvider(read_history, database, _base_url(request), settings, now)
            return await provider.respond(form)


def _base_url(request: Request) -> str:
    """The address as the harvester knows it, which behind a reverse proxy is not the port's."""
    scheme, host = request.scope["scheme"], request.headers.get("host", "")
    if request.headers.get("x-forwarded-proto") == "https":
        scheme = "https"
    if not _HOST.fullmatch(host):
        host = host_port(*request.scope["server"])
    return f"{scheme}://{host}{quote(request.scope['path'])}"
