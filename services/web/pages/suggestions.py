"""Broader searches to offer beside a search's results."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from common.model.diagnostics import DiagnosticError
from common.runtime.translation import N_
from services.web.pages import forms
from services.web.pages.criteria import SearchCriteria
from services.web.pages.page import Page

MAX_HITS_TO_TRY_SUGGESTIONS = 3
_LIMIT_NAMES = [box.name for box in forms.LIMITS]


class Suggestion(NamedTuple):
    """A broader search, with its count of hits if it was tried."""

    label: str
    criteria: SearchCriteria
    hits: int | None = None


async def suggest(page: Page, criteria: SearchCriteria, count: int) -> list[Suggestion]:
    """The suggestions for a search that found `count` records.

    If that is very few, each is tried, and only those that find more are returned.
    """
    suggestions = list(broader_searches(criteria))
    if count > MAX_HITS_TO_TRY_SUGGESTIONS:
        return suggestions
    useful = []
    for suggestion in suggestions:
        with suppress(DiagnosticError):  # a search that is refused is not offered
            catalogue = await page.catalogue(suggestion.criteria.databases)
            query = suggestion.criteria.to_query(catalogue.ccl_indexes)
            async with catalogue.search(query) as hits:
                if hits.count > count:
                    useful.append(suggestion._replace(hits=hits.count))
    return useful


def broader_searches(criteria: SearchCriteria) -> Iterator[Suggestion]:
    """Each way of relaxing the criteria that makes a difference to them."""
    if unlimited := _without_limits(criteria):
        yield Suggestion(N_("Without limits"), unlimited)
    texts = _word_boxes(criteria).values()
    if criteria.match != "any" and any(map(forms.has_several_words, texts)):
        yield Suggestion(N_("Any of these words"), criteria.with_changes(match="any"))
    truncated = criteria.with_changes(match="start")
    if criteria.match == "all" and truncated.to_ccl() != criteria.to_ccl():
        yield Suggestion(N_("Longer words that start with these"), truncated)
    if as_keywords := _as_keywords(criteria):
        yield Suggestion(N_("In any field, for all materials"), as_keywords)
    if criteria.databases:
        yield Suggestion(N_("In all databases"), criteria.with_changes(databases=()))


def _without_limits(criteria: SearchCriteria) -> SearchCriteria | None:
    """None if there are no limits or filters, or nothing else."""
    if not criteria.filters and criteria.texts.keys().isdisjoint(_LIMIT_NAMES):
        return None
    unlimited = criteria.without_boxes(*_LIMIT_NAMES).with_changes(filters=())
    return None if unlimited.is_empty else unlimited


def _as_keywords(criteria: SearchCriteria) -> SearchCriteria | None:
    """All the words in the quick form's keyword box. None if there are none, or they are there."""
    boxes = _word_boxes(criteria)
    if not boxes or (criteria.form is forms.QUICK and list(boxes) == [forms.KEYWORDS]):
        return None
    limits = {name: text for name, text in criteria.texts.items() if name in _LIMIT_NAMES}
    texts = {forms.KEYWORDS.name: " ".join(boxes.values()), **limits}
    return criteria.with_changes(form=forms.QUICK, texts=texts)


def _word_boxes(criteria: SearchCriteria) -> dict[forms.SearchBox, str]:
    return {box: text for box, text in criteria.filled_boxes if box.kind == "words"}
