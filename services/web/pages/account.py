"""The pages of an account: signing in and out, saved searches, and the fleet's status."""

from contextlib import suppress

from starlette.responses import RedirectResponse, Response

from common.bus.accounts import ANONYMOUS, MAX_SAVED_NAME_CHARACTERS
from common.model.diagnostics import Condition, DiagnosticError
from common.query.saved_query import from_saved_query
from common.query.syntax import QueryParseError
from common.runtime.translation import N_
from services.web.pages.catalogue import ALL_DATABASES
from services.web.pages.criteria import SearchCriteria, command_criteria
from services.web.pages.errors import PageError, SignInRequiredError
from services.web.pages.page import Page
from services.web.pages.sign_ins import SignInCredentials, local_path

_POOL_LABELS = {"piq": N_("Searches"), "mire": N_("Records"), "cat": N_("Updates")}
_NUMBER_SUFFIX_LENGTH = len(" (999)")


async def show_sign_in(page: Page) -> Response:
    return _render_sign_in(page, page.parameters.get("next", ""))


async def sign_in(page: Page) -> Response:
    """Check the posted credentials by opening a session, and give the browser a new ticket."""
    user, target = page.form_data.get("user", "").strip(), page.form_data.get("next", "")
    credentials = SignInCredentials(user, page.form_data.get("password", ""))
    if user.casefold() in ("", ANONYMOUS):
        return _render_sign_in(page, target, refused_user=user)
    try:
        async with page.site.sessions.acquire(page.client_identity(credentials)):
            page.site.sign_ins.end(page.ticket)
            page.ticket = page.site.sign_ins.begin(credentials)
    except DiagnosticError as error:
        if error.diagnostic.code != Condition.BAD_USER_ID_OR_PASSWORD:
            raise
        return _render_sign_in(page, target, refused_user=user)
    return RedirectResponse(local_path(target), 303)


async def sign_out(page: Page) -> Response:
    page.site.sign_ins.end(page.ticket)
    page.ticket = ""
    return RedirectResponse("/", 303)


async def show_saved(page: Page) -> Response:
    """The saved searches, and the logged ones whose databases the account may still see."""
    _require_account(page)
    databases = (await page.session.describe()).databases
    visible = {"any", *(database.name.casefold() for database in databases)}
    log = [
        (search, await _criteria_to_repeat(page, search.text, search.databases))
        for search in await page.session.search_log()
        if visible.issuperset(name.casefold() for name in search.databases)
    ]
    saved = await page.session.saved_queries()
    queries = [(query, command_criteria(query.text)) for query in saved]
    return page.render("saved.html", queries=queries, log=log)


async def save_search(page: Page) -> Response:
    """Save the posted CCL. A name that is taken gets a number, so that no search is lost."""
    _require_account(page)
    ccl = page.form_data.get("ccl", "")
    typed = page.form_data.get("name", "").strip() or ccl
    name = base_name = " ".join(typed.split())[:MAX_SAVED_NAME_CHARACTERS]
    saved = await page.session.saved_queries()
    taken = {query.name.casefold() for query in saved if query.text != ccl}
    number = 1
    while name.casefold() in taken:
        number += 1
        name = f"{base_name[: MAX_SAVED_NAME_CHARACTERS - _NUMBER_SUFFIX_LENGTH]} ({number})"
    await page.session.save_query(name, ccl)
    return RedirectResponse("/saved", 303)


async def delete_search(page: Page) -> Response:
    _require_account(page)
    await page.session.delete_query(page.form_data.get("name", ""))
    return RedirectResponse("/saved", 303)


async def clear_log(page: Page) -> Response:
    _require_account(page)
    await page.session.delete_logged_search(None)
    return RedirectResponse("/saved", 303)


async def show_status(page: Page) -> Response:
    """The fleet's pools, timings and databases, for operators only."""
    _require_account(page)
    if not page.is_operator:
        advice = N_("Your account does not have the operator privilege.")
        raise PageError(403, N_("This page is for operators"), advice)
    health = description = None
    with suppress(DiagnosticError):  # the page is needed most when something is down
        health = await page.site.backend.health()
        description = await page.session.describe()
    return page.render("status.html", health=health, description=description, pools=_POOL_LABELS)


async def _criteria_to_repeat(
    page: Page, text: str, databases: tuple[str, ...]
) -> SearchCriteria | None:
    """None for a search that another client logged in CQL or PQF, or that names a result set."""
    if from_saved_query(text)[0] != "ccl":
        return None
    criteria = command_criteria(text, () if databases == ALL_DATABASES else databases)
    try:
        criteria.to_query((await page.catalogue(databases)).ccl_indexes)
    except QueryParseError:
        return None
    return criteria


def _require_account(page: Page) -> None:
    if page.account is None:
        raise SignInRequiredError


def _render_sign_in(page: Page, target: str, refused_user: str | None = None) -> Response:
    return page.render(
        "sign-in.html",
        200 if refused_user is None else 403,
        target=local_path(target),
        refused_user=refused_user,
        is_closed=not page.site.data_dir.settings.access.anonymous,
    )
