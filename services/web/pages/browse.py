"""Headings in alphabetical order, with the references that authority records make to them."""

from collections.abc import Sequence
from dataclasses import dataclass

from starlette.responses import Response

from common.model.query import AttributeType
from common.model.retrieval import RecordType, ScanEntry
from common.query.attributes import make_term
from common.records.fields import trim_punctuation
from common.runtime.translation import N_
from services.web.pages.catalogue import CatalogueView
from services.web.pages.criteria import SearchCriteria
from services.web.pages.errors import bad_address
from services.web.pages.page import Page

BROWSE_LISTS = {"author": N_("Authors"), "title": N_("Titles"), "subject": N_("Subjects")}
PAGE_SIZE = 25


@dataclass
class BrowseHeading:
    term: str
    display: str
    count: int = 0
    records: SearchCriteria | None = None
    authority: SearchCriteria | None = None
    see: tuple[str, ...] = ()


async def headings(page: Page) -> Response:
    index = page.parameters.get("index", "subject")
    if index not in BROWSE_LISTS:
        raise bad_address()
    databases = tuple(filter(None, page.parameters.getlist("db")))
    catalogue = await page.catalogue(databases)
    authorities = [each.name for each in catalogue.databases(RecordType.AUTHORITY)]
    sources = [catalogue]
    if authorities and catalogue.kind == RecordType.BIBLIOGRAPHIC:
        sources.append(await page.catalogue(authorities))
    backwards = "before" in page.parameters
    typed = page.parameters.get("before" if backwards else "at", "")
    start = catalogue.indexing.analyser.normal(typed)
    # One more at each end tells whether the list goes on.
    before, after = (PAGE_SIZE + 1, 1) if backwards else (1, PAGE_SIZE + 1)
    found: dict[str, BrowseHeading] = {}
    for source in sources:
        if index in source.indexes:
            where = make_term(typed, {AttributeType.USE: index})
            scanned = await page.session.scan(source.names, where, before + after, before + 1)
            _merge(found, scanned.entries, source, index, databases)
    earlier = [found[key] for key in sorted(found) if key < start]
    later = [found[key] for key in sorted(found) if key >= start]
    if backwards:
        earlier, shown = earlier[:-PAGE_SIZE], earlier[-PAGE_SIZE:]
    else:
        shown, later = later[:PAGE_SIZE], later[PAGE_SIZE:]
    return page.render(
        "browse.html",
        catalogue=catalogue,
        lists=BROWSE_LISTS,
        index=index,
        databases=databases,
        typed="" if backwards else typed,
        sought=found.get(start) if not backwards else None,
        headings=shown,
        previous=(shown[0].term if shown else typed) if earlier else None,
        following=later[0].term if later else None,
    )


def _merge(
    found: dict[str, BrowseHeading],
    entries: Sequence[ScanEntry],
    source: CatalogueView,
    index: str,
    databases: tuple[str, ...],
) -> None:
    for entry in entries:
        shown = trim_punctuation(entry.display)
        key = source.indexing.analyser.normal(entry.term)
        heading = found.setdefault(key, BrowseHeading(entry.term, shown))
        exactly = ((index, source.indexing.searchable(shown, entry.term)),)
        if source.kind == RecordType.BIBLIOGRAPHIC:
            heading.count = entry.count or 0
            heading.records = SearchCriteria(narrowed=exactly, databases=databases)
        elif entry.see:
            heading.see = tuple(map(trim_punctuation, entry.see))
        else:
            heading.authority = SearchCriteria(narrowed=exactly, databases=source.names)
