"""The home page, the forms, and the results of a search."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from starlette.datastructures import QueryParams
from starlette.responses import RedirectResponse, Response

from common.model.diagnostics import DiagnosticError
from common.model.query import AttributeType, SortKey
from common.model.retrieval import RecordType
from common.query.ccl import ScanCommand, parse_command
from common.query.saved_query import to_saved_query
from common.query.syntax import QueryParseError
from common.records.fields import trim_punctuation
from common.runtime.translation import N_
from services.web.pages import forms
from services.web.pages.browse import BROWSE_LISTS
from services.web.pages.catalogue import CatalogueView, HitList
from services.web.pages.criteria import (
    FACET_INDEXES,
    QUERY_LIMITS,
    SearchCriteria,
    command_criteria,
)
from services.web.pages.errors import bad_address, explain_syntax_error, not_found
from services.web.pages.forms import UnsearchableBoxError
from services.web.pages.page import Page
from services.web.pages.rendering import url
from services.web.pages.suggestions import Suggestion, broader_searches

PAGE_SIZE = 20
MAX_FACET_VALUES = 15
FEW_HITS = 3  # up to here, the ways to broaden are tried and counted


class SortOption(NamedTuple):
    label: str
    keys: tuple[SortKey, ...]


SORT_OPTIONS = {
    "relevance": SortOption(N_("Relevance"), ()),
    "newest": SortOption(N_("Newest"), (SortKey("year", descending=True),)),
    "oldest": SortOption(N_("Oldest"), (SortKey("year"),)),
    "title": SortOption(N_("Title"), (SortKey("title"),)),
    "author": SortOption(N_("Author"), (SortKey("author"), SortKey("title"))),
}


class FacetChoice(NamedTuple):
    value: str
    hits: int | None
    question: SearchCriteria


async def home(page: Page) -> Response:
    return page.render("home.html", catalogue=await page.catalogue(), lists=BROWSE_LISTS)


async def form(page: Page) -> Response:
    if page.request.path_params["name"] not in forms.FORMS:
        raise not_found()
    parameters = QueryParams(
        [*page.parameters.multi_items(), ("form", page.request.path_params["name"])]
    )
    return await _form(page, SearchCriteria.of(parameters))


async def results(page: Page) -> Response:
    question = SearchCriteria.of(page.parameters)
    if question.is_empty:
        return await _form(page, question, page.messages.gettext("Type something to search for."))
    catalogue = await page.catalogue(question.databases)
    if not catalogue.indexes:
        return await home(page)
    try:
        if browsing := _as_browsing(question, catalogue):
            return RedirectResponse(browsing, 303)
        query = question.query(catalogue.table)
    except UnsearchableBoxError as error:
        return await _form(page, question, _advice(page, error.box), error.box)
    except QueryParseError as error:
        typed = error if error.query == question.texts.get(forms.COMMAND.name) else None
        return await _form(
            page, question, explain_syntax_error(error, page.messages), forms.COMMAND, typed
        )
    ranked = catalogue.ranked(query)
    orders = {
        name: order
        for name, order in SORT_OPTIONS.items()
        if all(key.use in catalogue.indexes for key in order.keys)
        and (order.keys or ranked != query)
    }
    if question.sort and question.sort not in SORT_OPTIONS:
        raise bad_address()
    sort = question.sort if question.sort in orders else next(iter(orders), "relevance")
    keys = SORT_OPTIONS[sort].keys
    async with catalogue.search(query if keys else ranked, keys) as hits:
        last = max(1, -(-hits.count // PAGE_SIZE))
        if question.page > last:
            return RedirectResponse(question.but(page=last).url(), 303)
        first = (question.page - 1) * PAGE_SIZE + 1
        entries = await hits.entries(first, PAGE_SIZE)
        facets = await _facets(question, catalogue, hits)
    if page.account and question.page == 1 and not question.sort:
        with suppress(DiagnosticError):  # the answer matters more than its line in the log
            await page.session.log_search(
                to_saved_query("ccl", question.ccl()), catalogue.names, hits.count
            )
    return page.render(
        "results.html",
        question=question,
        as_command=command_criteria(question.ccl(), question.databases),
        catalogue=catalogue,
        count=hits.count,
        first=first,
        entries=entries,
        pages=page_numbers(question.page, last),
        orders=orders,
        sort=sort,
        facets=facets,
        narrowings=FACET_INDEXES,
        lists=BROWSE_LISTS,
        wider=await _wider(page, question, catalogue, hits.count),
    )


def page_numbers(current: int, last: int) -> list[int | None]:
    """The ends, and those near the current page, with None for each gap."""
    numbers: list[int | None] = []
    for number in sorted({1, last, *range(max(1, current - 2), min(last, current + 2) + 1)}):
        numbers += [number] if not numbers or numbers[-1] == number - 1 else [None, number]
    return numbers


async def _form(
    page: Page,
    question: SearchCriteria,
    complaint: str = "",
    box: forms.SearchBox | None = None,
    error: QueryParseError | None = None,
) -> Response:
    return page.render(
        "form.html",
        400 if box else 200,
        question=question,
        catalogue=await page.catalogue(),
        complaint=complaint,
        at_fault=box,
        error=error,
    )


def _advice(page: Page, box: forms.SearchBox) -> str:
    if box.kind == "year":
        return page.messages.gettext("Write the year in figures, such as 1967.")
    return page.messages.gettext("A search needs at least one letter or digit.")


def _as_browsing(question: SearchCriteria, catalogue: CatalogueView) -> str | None:
    """The address for CCL's `scan`."""
    text = question.texts.get(forms.COMMAND.name, "")
    scan = text and parse_command(text, catalogue.table, sets={}, bounds=QUERY_LIMITS)
    if not isinstance(scan, ScanCommand):
        return None
    use = scan.index.attributes.get(AttributeType.USE)
    for name in BROWSE_LISTS:
        if name in catalogue.indexes and use in (name, *catalogue.indexes[name].uses):
            return url("/browse", index=name, at=scan.start.text, db=question.databases)
    raise QueryParseError("no such list", text, text.find(" ") + 1)


async def _facets(
    question: SearchCriteria, catalogue: CatalogueView, hits: HitList
) -> dict[str, Sequence[FacetChoice] | None]:
    """None for an index that the set is too large to count in."""
    if hits.count < 2 or catalogue.kind == RecordType.AUTHORITY:
        return {}
    names = [name for name in FACET_INDEXES if name in catalogue.indexes and name != "title"]
    facets: dict[str, Sequence[FacetChoice] | None] = dict.fromkeys(names)
    normal = catalogue.indexing.analyser.normal
    chosen = {(index, normal(value)) for index, value in question.narrowed}
    for facet in await hits.session.facets(hits.name, names, MAX_FACET_VALUES):
        choices = facets[facet.index] = []
        for entry in facet.entries:
            shown = (
                entry.display if entry.display == entry.term else trim_punctuation(entry.display)
            )
            value = catalogue.indexing.searchable(shown, entry.term)
            if (facet.index, normal(value)) not in chosen:
                choices.append(
                    FacetChoice(shown, entry.count, question.narrowed_to(facet.index, value))
                )
    return facets


async def _wider(
    page: Page, question: SearchCriteria, catalogue: CatalogueView, count: int
) -> list[Suggestion]:
    ways = [] if catalogue.kind == RecordType.AUTHORITY else list(broader_searches(question))
    if count > FEW_HITS:
        return ways
    fruitful = []
    for way in ways:
        with suppress(DiagnosticError):  # a way that cannot be searched is not offered
            there = await page.catalogue(way.question.databases)
            async with there.search(way.question.query(there.table)) as hits:
                if hits.count > count:
                    fruitful.append(way._replace(hits=hits.count))
    return fruitful
