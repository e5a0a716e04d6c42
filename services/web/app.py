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
from services.web.oai import OaiService
from services.web.pages.catalogue import resolve_alias
from services.web.pages.page import Site
from services.web.pages.routes import create_pages_app

_NO_STORE = {"Cache-Control": "no-store"}


def create_app(backend: FleetBackend, sru: SruService, oai: OaiService, site: Site) -> Starlette:
    """/sru, /oai, the monitoring routes, and the catalogue's pages at every other path."""
    routes = [*sru.routes("/sru"), *oai.routes("/oai"), *monitoring_routes(backend.health)]
    return Starlette(routes=[*routes, Mount("", create_pages_app(site))])


def databases_reached_by(
    data_dir: DataDir, description: ServerDescription, name: str
) -> list[Database]:
    """The databases that a name stands for, which may be an alias or ANY."""
    if (name := resolve_alias(data_dir, name)).casefold() != ANY:
        return match_databases(description, name)
    return [
        database
        for database in description.databases
        if database.record_type == RecordType.BIBLIOGRAPHIC
    ]


def monitoring_routes(fetch_health: Callable[[], Awaitable[FleetHealth]]) -> list[Route]:
    """/healthz and /metrics. They need no account, so they name no database, account or query."""

    async def health_or_none() -> FleetHealth | None:
        try:
            return await fetch_health()
        except DiagnosticError:
            return None

    async def healthz(_request: Request) -> Response:
        health = await health_or_none()
        workers = {pool.role: len(pool.workers) for pool in health.pools} if health else {}
        if health and health.can_search:
            return JSONResponse({"status": "ok", "workers": workers}, headers=_NO_STORE)
        cause = "a search needs a PIQ and a MIRE" if health else "MIR does not answer"
        body = {"status": "unavailable", "cause": cause, "workers": workers}
        return JSONResponse(body, 503, _NO_STORE)

    async def metrics(_request: Request) -> Response:
        from services.web.metrics import MEDIA_TYPE, render_metrics  # slow to import

        body = render_metrics(await health_or_none())
        return Response(body, headers=_NO_STORE, media_type=MEDIA_TYPE)

    return [Route("/healthz", healthz), Route("/metrics", metrics)]
