"""Which page is at which path, and what is done around every one."""

import traceback
from collections.abc import Callable, Coroutine
from contextlib import suppress
from functools import partial
from typing import Any

from starlette.applications import Starlette
from starlette.requests import ClientDisconnect, Request
from starlette.responses import RedirectResponse, Response
from starlette.routing import Route

from common.model.diagnostics import DiagnosticError
from common.protocols.sru.service import cancel_on_disconnect
from common.runtime.logs import log_event
from services.web.pages import account, browse, record, search
from services.web.pages.errors import (
    PageError,
    SignInRequiredError,
    not_found,
    page_error_for,
    server_error,
)
from services.web.pages.page import Page, Site
from services.web.pages.rendering import ASSET_TYPES, asset, url

PageHandler = Callable[[Page], Coroutine[Any, Any, Response]]

_GONE = 499  # nobody hears it
_ROBOTS = "User-agent: *\nDisallow: /search\nDisallow: /browse\nDisallow: /record/\n"
_KEEP = {"Cache-Control": "public, max-age=31536000, immutable"}


def create_pages_app(site: Site) -> Starlette:
    def route(method: str, path: str, handler: PageHandler) -> Route:
        return Route(path, partial(_respond, site, handler), methods=[method])

    routes = [
        route("GET", "/", _admitted(search.home)),
        route("GET", "/forms/{name}", _admitted(search.form)),
        route("GET", "/search", _admitted(search.results)),
        route("GET", "/browse", _admitted(browse.headings)),
        route("GET", "/record", _admitted(record.display)),
        route("GET", "/record/download", _admitted(record.download)),
        route("GET", "/saved", _admitted(account.saved)),
        route("POST", "/saved", _admitted(account.save)),
        route("POST", "/saved/delete", _admitted(account.delete)),
        route("POST", "/saved/clear-log", _admitted(account.clear_log)),
        route("GET", "/status", _admitted(account.fleet)),
        route("GET", "/sign-in", account.sign_in_form),
        route("POST", "/sign-in", account.sign_in),
        route("POST", "/sign-out", account.sign_out),
        Route("/robots.txt", Response(_ROBOTS, media_type="text/plain")),
        *(
            Route(f"/static/{name}", Response(asset(name), headers=_KEEP, media_type=media_type))
            for name, media_type in ASSET_TYPES.items()
        ),
    ]

    async def nowhere(request: Request, _error: Exception) -> Response:
        page = Page(site, request)
        with suppress(SignInRequiredError, DiagnosticError):
            async with page.admitted():  # to show who is signed in
                pass
        return page.finished(_explained(page, not_found()))

    app = Starlette(routes=routes, exception_handlers={404: nowhere, 405: nowhere})
    app.router.redirect_slashes = False  # it would repeat whatever Host a client gave
    return app


def _admitted(handler: PageHandler) -> PageHandler:
    async def in_session(page: Page) -> Response:
        async with page.admitted():
            return await handler(page)

    return in_session


async def _respond(site: Site, handler: PageHandler, request: Request) -> Response:
    page = Page(site, request)
    try:
        if request.method == "POST":
            await page.read_form()
        response = await cancel_on_disconnect(request, handler(page))
    except ClientDisconnect:
        return Response(status_code=_GONE)
    except SignInRequiredError:
        response = RedirectResponse(url("/sign-in", next=page.here()), 303)
    except PageError as problem:
        response = _explained(page, problem)
    except DiagnosticError as refusal:
        response = _explained(page, page_error_for(refusal.diagnostic))
    except Exception:
        log_event("page_failed", "error", traceback=traceback.format_exc())
        response = _explained(page, server_error())
    return page.finished(response)


def _explained(page: Page, problem: PageError) -> Response:
    return page.render("problem.html", problem.status, problem=problem)
