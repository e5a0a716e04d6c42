"""Which page is at which path, and the session and error handling that they all share."""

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
from common.protocols.http import cancel_on_disconnect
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

_CLIENT_CLOSED_REQUEST = 499  # nginx's status; it is never delivered
_ROBOTS_TXT = "User-agent: *\nDisallow: /search\nDisallow: /browse\nDisallow: /record/\n"
_CACHE_FOREVER = {"Cache-Control": "public, max-age=31536000, immutable"}


def create_pages_app(site: Site) -> Starlette:
    """The catalogue's pages and static files."""

    def route(method: str, path: str, handler: PageHandler) -> Route:
        return Route(path, partial(_respond, site, handler), methods=[method])

    routes = [
        route("GET", "/", _with_session(search.show_home)),
        route("GET", "/forms/{name}", _with_session(search.show_form)),
        route("GET", "/search", _with_session(search.show_results)),
        route("GET", "/browse", _with_session(browse.show_headings)),
        route("GET", "/record", _with_session(record.show_record)),
        route("GET", "/record/download", _with_session(record.download_record)),
        route("GET", "/saved", _with_session(account.show_saved)),
        route("POST", "/saved", _with_session(account.save_search)),
        route("POST", "/saved/delete", _with_session(account.delete_search)),
        route("POST", "/saved/clear-log", _with_session(account.clear_log)),
        route("GET", "/status", _with_session(account.show_status)),
        route("GET", "/sign-in", account.show_sign_in),
        route("POST", "/sign-in", account.sign_in),
        route("POST", "/sign-out", account.sign_out),
        Route("/robots.txt", Response(_ROBOTS_TXT, media_type="text/plain")),
        *(
            Route(
                f"/static/{name}",
                Response(asset(name), headers=_CACHE_FOREVER, media_type=media_type),
            )
            for name, media_type in ASSET_TYPES.items()
        ),
    ]

    async def show_not_found(request: Request, _error: Exception) -> Response:
        page = Page(site, request)
        with suppress(SignInRequiredError, DiagnosticError):
            async with page.open_session():  # to show who is signed in
                pass
        return page.add_headers(_render_error(page, not_found()))

    app = Starlette(routes=routes, exception_handlers={404: show_not_found, 405: show_not_found})
    app.router.redirect_slashes = False  # it would repeat whatever Host a client gave
    return app


def _with_session(handler: PageHandler) -> PageHandler:
    async def wrapper(page: Page) -> Response:
        async with page.open_session():
            return await handler(page)

    return wrapper


async def _respond(site: Site, handler: PageHandler, request: Request) -> Response:
    page = Page(site, request)
    try:
        if request.method == "POST":
            await page.read_form()
        response = await cancel_on_disconnect(request, handler(page))
    except ClientDisconnect:
        return Response(status_code=_CLIENT_CLOSED_REQUEST)
    except SignInRequiredError:
        response = RedirectResponse(url("/sign-in", next=page.return_url()), 303)
    except PageError as error:
        response = _render_error(page, error)
    except DiagnosticError as error:
        response = _render_error(page, page_error_for(error.diagnostic))
    except Exception:
        log_event("page_failed", "error", traceback=traceback.format_exc())
        response = _render_error(page, server_error())
    return page.add_headers(response)


def _render_error(page: Page, error: PageError) -> Response:
    return page.render("error.html", error.status, error=error)
