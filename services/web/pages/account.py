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


async def sign_in_form(page: Page) -> Response:
    return _form(page, page.parameters.get("next", ""))


async def sign_in(page: Page) -> Response:
    user, target = page.posted.get("user", "").strip(), page.posted.get("next", "")
    credentials = SignInCredentials(user, page.posted.get("password", ""))
    if user.casefold() in ("", ANONYMOUS):
        return _form(page, target, refused=user)
    try:
        async with page.site.visits.acquire(page.client(credentials)):
            page.site.sign_ins.end(page.ticket)
            page.ticket = page.site.sign_ins.begin(credentials)
    except DiagnosticError as refusal:
        if refusal.diagnostic.code != Condition.BAD_USER_ID_OR_PASSWORD:
            raise
        return _form(page, target, refused=user)
    return RedirectResponse(local_path(target), 303)


async def sign_out(page: Page) -> Response:
    page.site.sign_ins.end(page.ticket)
    page.ticket = ""
    return RedirectResponse("/", 303)


async def saved(page: Page) -> Response:
    _require_account(page)
    visible = {"any", *(each.name.casefold() for each in (await page.session.describe()).databases)}
    log = [
        (search, await _repetition(page, search.text, search.databases))
        for search in await page.session.search_log()
        if visible.issuperset(name.casefold() for name in search.databases)
    ]
    queries = [
        (query, command_criteria(query.text)) for query in await page.session.saved_queries()
    ]
    return page.render("saved.html", queries=queries, log=log)


async def save(page: Page) -> Response:
    """A name that is taken gets a number, so that no search is lost."""
    _require_account(page)
    text = page.posted.get("ccl", "")
    name = wanted = " ".join((page.posted.get("name", "").strip() or text).split())[
        :MAX_SAVED_NAME_CHARACTERS
    ]
    taken = {
        each.name.casefold() for each in await page.session.saved_queries() if each.text != text
    }
    number = 1
    while name.casefold() in taken:
        number += 1
        name = f"{wanted[: MAX_SAVED_NAME_CHARACTERS - 6]} ({number})"
    await page.session.save_query(name, text)
    return RedirectResponse("/saved", 303)


async def delete(page: Page) -> Response:
    _require_account(page)
    await page.session.delete_query(page.posted.get("name", ""))
    return RedirectResponse("/saved", 303)


async def clear_log(page: Page) -> Response:
    _require_account(page)
    await page.session.delete_logged_search(None)
    return RedirectResponse("/saved", 303)


async def _repetition(page: Page, text: str, databases: tuple[str, ...]) -> SearchCriteria | None:
    """None for what other clients log and no page can ask: CQL, PQF, and their result sets."""
    if from_saved_query(text)[0] != "ccl":
        return None
    question = command_criteria(text, () if databases == ALL_DATABASES else databases)
    try:
        question.query((await page.catalogue(databases)).table)
    except QueryParseError:
        return None
    return question


def _require_account(page: Page) -> None:
    if page.account is None:
        raise SignInRequiredError


def _form(page: Page, target: str, refused: str | None = None) -> Response:
    return page.render(
        "sign-in.html",
        200 if refused is None else 403,
        target=local_path(target),
        refused=refused,
        is_closed=not page.site.data_dir.settings.access.anonymous,
    )


POOLS = {"piq": N_("Searches"), "mire": N_("Records"), "cat": N_("Updates")}


async def fleet(page: Page) -> Response:
    if page.account is None:
        raise SignInRequiredError
    if not page.is_operator:
        advice = N_("Your account does not have the operator privilege.")
        raise PageError(403, N_("This page is for operators"), advice)
    health = description = None
    with suppress(DiagnosticError):  # the page is needed most when something is down
        health = await page.site.backend.health()
        description = await page.session.describe()
    return page.render("status.html", health=health, description=description, pools=POOLS)
