"""SRU as Starlette routes over a backend, with HTTP authentication and CORS."""

import asyncio
import base64
import traceback
from collections.abc import Callable, Coroutine, Sequence
from typing import Any, TypeVar

from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Route

from common.model.diagnostics import DiagnosticError
from common.model.retrieval import Database, ServerDescription
from common.model.session import Backend, ClientIdentity
from common.protocols.sru import responses
from common.protocols.sru.bindings import SOAP_1_2, SoapFaultError, SruMessage
from common.protocols.sru.diagnostics import SruCondition, SruError, from_error
from common.protocols.sru.explain import ZeerexServerInfo, explain_record, match_databases
from common.protocols.sru.paging import fetch_page
from common.protocols.sru.requests import SruScan, SruSearch, parse_request
from common.protocols.sru.sessions import SessionPool, SessionPoolLimits
from common.records.forms import RecordSchema
from common.runtime.logs import log_event
from common.runtime.settings.sections import Settings

T = TypeVar("T")

_DEFAULT_DATABASE = "Default"
_METHODS = ["GET", "POST", "OPTIONS"]
_SRU_XML = "application/sru+xml"
_DISCONNECT_WATCH_SECONDS = 0.02  # most requests end sooner, and need no task to watch them
_CLIENT_CLOSED_REQUEST = 499  # nginx's status; the client never sees it
_CHALLENGE_HEADERS = {"WWW-Authenticate": 'Basic realm="SRU", charset="UTF-8"'}
# Authorization is not allowed, so a page on another site can only read what anyone can.
_PREFLIGHT_HEADERS = {
    "Access-Control-Allow-Origin": "*",
    "Access-Control-Allow-Methods": "GET, POST",
    "Access-Control-Allow-Headers": "Content-Type, SOAPAction",
    "Access-Control-Max-Age": "86400",
}


class SruService:
    """SRU over a backend. Put `routes()` in a Starlette application, and `close()` when it stops.

    `extra_schemas` gives the record schemas that a database has beyond the standard ones.
    `reached_by` gives the databases that a name stands for, which Explain needs to know.
    """

    def __init__(
        self,
        backend: Backend,
        settings: Callable[[], Settings] = Settings,
        pool_limits: SessionPoolLimits | None = None,
        extra_schemas: Callable[[str], Sequence[RecordSchema]] = lambda _database: (),
        reached_by: Callable[[ServerDescription, str], list[Database]] = match_databases,
    ) -> None:
        self._settings = settings
        self._extra_schemas = extra_schemas
        self._reached_by = reached_by
        self._sessions = SessionPool(backend, pool_limits)

    def routes(self, prefix: str = "/sru") -> list[Route]:
        paths = [f"{prefix}/{{database:path}}", *filter(None, [prefix])]
        return [Route(path, self._respond, methods=_METHODS) for path in paths]

    def close(self) -> None:
        self._sessions.close()

    async def _respond(self, request: Request) -> Response:
        if request.method == "OPTIONS":
            return Response(status_code=204, headers=_PREFLIGHT_HEADERS)
        message, status, error = SruMessage(), 200, None
        try:
            message.read_url(request.scope["query_string"])
            if request.method == "POST":
                posted = await _read_body(request, self._settings().limits.apdu_bytes)
                message.read_body(request.headers.get("content-type", ""), posted)
            body = await cancel_on_disconnect(request, self._run_operation(request, message))
        except ClientDisconnect:
            return Response(status_code=_CLIENT_CLOSED_REQUEST)
        except SoapFaultError as fault:
            body, status = responses.soap_fault(str(fault)), 500
        except SruError as sru_error:
            error = sru_error
        except DiagnosticError as bib1_error:
            error = from_error(bib1_error)
        except Exception:
            log_event("sru_failed", "error", traceback=traceback.format_exc())
            error = SruError(SruCondition.SYSTEM_ERROR, status=500)
        anonymous = _is_anonymous(request, message)
        headers = {"X-Content-Type-Options": "nosniff", **_cors_headers(anonymous)}
        if error:
            body, status = responses.error_response(message, error), error.status
            if _needs_challenge(error, anonymous):
                status, headers = 401, headers | _CHALLENGE_HEADERS
        return Response(body, status, headers, f"{_media_type(request, message)}; charset=utf-8")

    async def _run_operation(self, request: Request, message: SruMessage) -> bytes:
        settings = self._settings()
        path = request.path_params.get("database", "").strip("/") or _DEFAULT_DATABASE
        names = path.replace("+", ",").split(",")
        schemas = self._extra_schemas(names[0])
        operation = parse_request(message, settings.limits, schemas)
        async with self._sessions.acquire(_identify_client(request, message)) as pooled:
            if isinstance(operation, SruSearch):
                page = await fetch_page(pooled, names, operation)
                return responses.search_response(message, operation, page)
            if isinstance(operation, SruScan):
                result = await pooled.session.scan(
                    names, operation.start, operation.count, operation.position
                )
                return responses.scan_response(message, result.entries)
            description = await pooled.session.describe()
        databases: list[Database] = []
        for name in names:
            if not (found := self._reached_by(description, name)):
                raise SruError(SruCondition.DATABASE, name)
            databases += found
        server, version = _server_info(request), message.version.number
        record = explain_record(description, databases, server, version, settings, schemas)
        return responses.explain_response(message, record, operation.escaping)


async def cancel_on_disconnect(request: Request, work: Coroutine[Any, Any, T]) -> T:
    """Await `work`, but cancel it and raise `ClientDisconnect` if the client goes away.

    The request's body must have been read already.
    """
    loop = asyncio.get_running_loop()
    watchers: list[asyncio.Task[None]] = []

    async def watch() -> None:
        while (await request.receive())["type"] != "http.disconnect":
            pass
        deadline.reschedule(loop.time())

    timer = loop.call_later(
        _DISCONNECT_WATCH_SECONDS, lambda: watchers.append(loop.create_task(watch()))
    )
    try:
        async with asyncio.timeout(None) as deadline:
            return await work
    except TimeoutError:
        if deadline.expired():
            raise ClientDisconnect from None
        raise
    finally:
        timer.cancel()
        for watcher in watchers:
            watcher.cancel()


async def _read_body(request: Request, max_bytes: int) -> bytes:
    declared = request.headers.get("content-length", "")
    if declared.isdecimal() and int(declared) > max_bytes:
        raise SruError(SruCondition.QUERY_TOO_LONG, max_bytes, status=413)
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > max_bytes:
            raise SruError(SruCondition.QUERY_TOO_LONG, max_bytes, status=413)
    return bytes(body)


def _identify_client(request: Request, message: SruMessage) -> ClientIdentity:
    """Credentials come by HTTP Basic, or in the parameters that YAZ can send instead."""
    user, password = message.parameters.get("x-username"), message.parameters.get("x-password")
    if (header := request.headers.get("authorization")) is not None:
        user, password = _parse_basic_credentials(header)
    address = request.client.host if request.client else ""
    software = request.headers.get("user-agent", "")[:200]
    return ClientIdentity(address, user or None, password if user else None, software)


def _parse_basic_credentials(header: str) -> tuple[str, str]:
    scheme, _, encoded = header.strip().partition(" ")
    try:
        if scheme.lower() != "basic":
            raise ValueError(scheme)
        data = base64.b64decode(encoded.strip(), validate=True)
    except ValueError:
        raise SruError(
            SruCondition.AUTHENTICATION, reason="expected HTTP Basic credentials"
        ) from None
    try:
        user, _, password = data.decode().partition(":")
    except UnicodeDecodeError:
        user, _, password = data.decode("latin-1").partition(":")
    return user, password


def _is_anonymous(request: Request, message: SruMessage) -> bool:
    return "authorization" not in request.headers and "x-username" not in message.parameters


def _needs_challenge(error: SruError, anonymous: bool) -> bool:
    """Whether other credentials might succeed, so that the status is 401."""
    denied = anonymous and error.number == SruCondition.DATABASE_DENIED
    return denied or error.number == SruCondition.AUTHENTICATION


def _cors_headers(anonymous: bool) -> dict[str, str]:
    if anonymous:
        return {"Access-Control-Allow-Origin": "*", "Vary": "Authorization"}
    return {"Cache-Control": "private, no-store"}


def _media_type(request: Request, message: SruMessage) -> str:
    if message.envelope:
        return "application/soap+xml" if message.envelope == SOAP_1_2 else "text/xml"
    # Browsers download SRU's own type instead of showing it, so it is sent only on request.
    accepted = message.parameters.get("httpAccept") or request.headers.get("accept", "")
    return _SRU_XML if _SRU_XML in accepted.replace(" ", "+") else "text/xml"


def _server_info(request: Request) -> ZeerexServerInfo:
    scheme, (host, port) = request.scope["scheme"], request.scope.get("server") or ("", 0)
    if header := request.headers.get("host"):
        name, colon, number = header.rpartition(":")
        if colon and number.isdecimal() and len(number) <= 5:
            host, port = name, int(number)
        else:
            host, port = header, 443 if scheme == "https" else 80
    return ZeerexServerInfo(scheme, host, port or 0, request.scope["path"].strip("/"))
