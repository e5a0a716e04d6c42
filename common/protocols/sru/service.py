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

CHALLENGE_HEADERS = {"WWW-Authenticate": 'Basic realm="SRU", charset="UTF-8"'}
# Authorization is not allowed, so a page on another site can only read what anyone can.
PREFLIGHT_HEADERS = {
    "Access-Control-Allow-Origin": "*",
    "Access-Control-Allow-Methods": "GET, POST",
    "Access-Control-Allow-Headers": "Content-Type, SOAPAction",
    "Access-Control-Max-Age": "86400",
}


def identify_client(request: Request, message: SruMessage) -> ClientIdentity:
    """By HTTP Basic, or by the parameters that YAZ can send instead."""
    user, password = message.parameters.get("x-username"), message.parameters.get("x-password")
    if (header := request.headers.get("authorization")) is not None:
        user, password = _basic(header)
    address = request.client.host if request.client else ""
    software = request.headers.get("user-agent", "")[:200]
    return ClientIdentity(address, user or None, password if user else None, software)


def is_anonymous(request: Request, message: SruMessage) -> bool:
    return "authorization" not in request.headers and "x-username" not in message.parameters


def cors_headers(anonymous: bool) -> dict[str, str]:
    if anonymous:
        return {"Access-Control-Allow-Origin": "*", "Vary": "Authorization"}
    return {"Cache-Control": "private, no-store"}


def _basic(header: str) -> tuple[str, str]:
    scheme, _, encoded = header.strip().partition(" ")
    try:
        if scheme.lower() != "basic":
            raise ValueError(scheme)
        data = base64.b64decode(encoded.strip(), validate=True)
    except ValueError:
        raise SruError(SruCondition.AUTHENTICATION, why="expected HTTP Basic credentials") from None
    try:
        user, _, password = data.decode().partition(":")
    except UnicodeDecodeError:
        user, _, password = data.decode("latin-1").partition(":")
    return user, password


T = TypeVar("T")

_DEFAULT_DATABASE = "Default"
_METHODS = ["GET", "POST", "OPTIONS"]
_SRU_XML = "application/sru+xml"
_WATCH_AFTER = 0.02  # seconds; most requests are over before they need a second task
_GONE = 499  # nobody hears it


class SruService:
    """Put `routes()` in a Starlette application, and call `close()` when that stops.

    `own_schemas` gives those that a database has beyond the standard ones. `reached_by` gives the
    databases that a name stands for, which Explain needs to know.
    """

    def __init__(
        self,
        backend: Backend,
        settings: Callable[[], Settings] = Settings,
        retention: SessionPoolLimits | None = None,
        own_schemas: Callable[[str], Sequence[RecordSchema]] = lambda _database: (),
        reached_by: Callable[[ServerDescription, str], list[Database]] = match_databases,
    ) -> None:
        self._settings = settings
        self._own_schemas = own_schemas
        self._reached_by = reached_by
        self._visits = SessionPool(backend, retention or SessionPoolLimits())

    def routes(self, prefix: str = "/sru") -> list[Route]:
        paths = [f"{prefix}/{{database:path}}", *filter(None, [prefix])]
        return [Route(path, self._respond, methods=_METHODS) for path in paths]

    def close(self) -> None:
        self._visits.close()

    async def _respond(self, request: Request) -> Response:
        if request.method == "OPTIONS":
            return Response(status_code=204, headers=PREFLIGHT_HEADERS)
        message, status, error = SruMessage(), 200, None
        try:
            await self._read(request, message)
            body = await cancel_on_disconnect(request, self._answer(request, message))
        except ClientDisconnect:
            return Response(status_code=_GONE)
        except SoapFaultError as fault:
            body, status = responses.soap_fault(str(fault)), 500
        except SruError as raised:
            error = raised
        except DiagnosticError as refusal:
            error = from_error(refusal)
        except Exception:
            log_event("sru_failed", "error", traceback=traceback.format_exc())
            error = SruError(SruCondition.SYSTEM_ERROR, status=500)
        anonymous = is_anonymous(request, message)
        headers = {"X-Content-Type-Options": "nosniff", **cors_headers(anonymous)}
        if error:
            body, status = responses.error_response(message, error), error.status
            denied = anonymous and error.number == SruCondition.DATABASE_DENIED
            if denied or error.number == SruCondition.AUTHENTICATION:
                status, headers = 401, headers | CHALLENGE_HEADERS
        return Response(body, status, headers, f"{_media_type(request, message)}; charset=utf-8")

    async def _read(self, request: Request, message: SruMessage) -> None:
        message.read_url(request.scope["query_string"])
        if request.method != "POST":
            return None
        most, body = self._settings().limits.apdu_bytes, bytearray()
        declared = request.headers.get("content-length", "")
        if not declared.isdecimal() or int(declared) <= most:
            async for chunk in request.stream():
                body += chunk
                if len(body) > most:
                    break
            else:
                return message.read_body(request.headers.get("content-type", ""), bytes(body))
        raise SruError(SruCondition.QUERY_TOO_LONG, most, status=413)

    async def _answer(self, request: Request, message: SruMessage) -> bytes:
        settings = self._settings()
        path = request.path_params.get("database", "").strip("/") or _DEFAULT_DATABASE
        databases = path.replace("+", ",").split(",")
        schemas = self._own_schemas(databases[0])
        asked = parse_request(message, settings.limits, schemas)
        async with self._visits.acquire(identify_client(request, message)) as visit:
            if isinstance(asked, SruSearch):
                page = await fetch_page(visit, databases, asked)
                return responses.search_response(message, asked, page)
            if isinstance(asked, SruScan):
                scanned = await visit.session.scan(
                    databases, asked.start, asked.count, asked.position
                )
                return responses.scan_response(message, scanned.entries)
            description = await visit.session.describe()
        reached: list[Database] = []
        for name in databases:
            if not (found := self._reached_by(description, name)):
                raise SruError(SruCondition.DATABASE, name)
            reached += found
        version = message.version.number
        record = explain_record(description, reached, _place(request), version, settings, schemas)
        return responses.explain_response(message, record, asked.escaping)


async def cancel_on_disconnect(request: Request, work: Coroutine[Any, Any, T]) -> T:
    """Do `work`, but cancel it and raise `ClientDisconnect` if the client goes away.

    The request's body must have been read already.
    """
    loop = asyncio.get_running_loop()
    watchers: list[asyncio.Task[None]] = []

    async def watch() -> None:
        while (await request.receive())["type"] != "http.disconnect":
            pass
        patience.reschedule(loop.time())

    timer = loop.call_later(_WATCH_AFTER, lambda: watchers.append(loop.create_task(watch())))
    try:
        async with asyncio.timeout(None) as patience:
            return await work
    except TimeoutError:
        if patience.expired():
            raise ClientDisconnect from None
        raise
    finally:
        timer.cancel()
        for watcher in watchers:
            watcher.cancel()


def _media_type(request: Request, message: SruMessage) -> str:
    if message.envelope:
        return "application/soap+xml" if message.envelope == SOAP_1_2 else "text/xml"
    # Browsers download SRU's own type instead of showing it, so it is only for those who ask.
    accepted = message.parameters.get("httpAccept") or request.headers.get("accept", "")
    return _SRU_XML if _SRU_XML in accepted.replace(" ", "+") else "text/xml"


def _place(request: Request) -> ZeerexServerInfo:
    scheme, (host, port) = request.scope["scheme"], request.scope.get("server") or ("", 0)
    if given := request.headers.get("host"):
        name, colon, number = given.rpartition(":")
        if colon and number.isdecimal() and len(number) <= 5:
            host, port = name, int(number)
        else:
            host, port = given, 443 if scheme == "https" else 80
    return ZeerexServerInfo(scheme, host, port or 0, request.scope["path"].strip("/"))
