"""The web process's application: what is served at which path, and /healthz and /metrics."""

from collections.abc import Awaitable, Callable

from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Mount, Route

from common.bus.health import FleetHealth
from common.frontend.backend import FleetBackend
from common.frontend.permissions import ANY
from common.model.diagnostics import DiagnosticError
from common.model.retrieval import Database, RecordType, ServerDescription
from common.protocols.sru.explain import match_databases
from common.protocols.sru.service import SruService
from common.runtime.data_dir import DataDir
from services.web.pages.catalogue import resolve_alias
from services.web.pages.page import Site
from services.web.pages.routes import create_pages_app


def databases_reached_by(
    data_dir: DataDir, description: ServerDescription, name: str
) -> list[Database]:
    if (name := resolve_alias(data_dir, name)).casefold() != ANY:
        return match_databases(description, name)
    return [each for each in description.databases if each.record_type == RecordType.BIBLIOGRAPHIC]


_FRESH = {"Cache-Control": "no-store"}


def monitoring_routes(ask_health: Callable[[], Awaitable[FleetHealth]]) -> list[Route]:
    async def health_if_any() -> FleetHealth | None:
        try:
            return await ask_health()
        except DiagnosticError:
            return None

    async def healthz(_request: Request) -> Response:
        health = await health_if_any()
        workers = {pool.role: len(pool.workers) for pool in health.pools} if health else {}
        if health and health.can_search:
            return JSONResponse({"status": "ok", "workers": workers}, headers=_FRESH)
        cause = "a search needs a PIQ and a MIRE" if health else "MIR does not answer"
        answer = {"status": "unavailable", "cause": cause, "workers": workers}
        return JSONResponse(answer, 503, _FRESH)

    async def metrics(_request: Request) -> Response:
        from services.web.metrics import (
            MEDIA_TYPE,
            exposition,  # slow to import
        )

        return Response(exposition(await health_if_any()), headers=_FRESH, media_type=MEDIA_TYPE)

    return [Route("/healthz", healthz), Route("/metrics", metrics)]


def create_app(backend: FleetBackend, sru: SruService, site: Site) -> Starlette:
    routes = [*sru.routes("/sru"), *monitoring_routes(backend.health)]
    return Starlette(routes=[*routes, Mount("", create_pages_app(site))])
