"""A record's own page, and its downloads."""

import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from itertools import groupby
from typing import NamedTuple

from starlette.responses import Response

from common.marc.stored import fields_of, is_unstructured, leader_of, split_data_field
from common.model.diagnostics import DiagnosticError
from common.model.oids import Syntax
from common.model.query import AttributeType, Term
from common.model.retrieval import RecordForm, RecordType, RetrievedRecord
from common.query.attributes import make_term
from common.query.ccl import parse
from common.records.display import DisplayLine, labelled_lines
from common.records.fields import subfield_texts, trim_punctuation
from common.runtime.translation import N_
from services.web.pages.catalogue import HitList
from services.web.pages.criteria import SearchCriteria, command_criteria
from services.web.pages.entries import CatalogueEntry
from services.web.pages.errors import PageError, bad_address
from services.web.pages.page import Page
from services.web.pages.rendering import url

MAX_SIMILAR_RECORDS = 4
CANDIDATE_BATCH_SIZE = 50
MAX_CANDIDATES = 5_000
_AUTHORITY_LINK_KEYS = ("heading", "see_also", "see")
# The browse list for an authority heading, by its tag's last two digits. The rest are subjects.
_AUTHORITY_LISTS = {"00": "author", "10": "author", "11": "author", "30": "title"}


class DownloadFormat(NamedTuple):
    """A kind of file that a record can be downloaded as."""

    label: str
    suffix: str
    media_type: str
    syntax: str | None = None
    schema: str | None = None


DOWNLOADS = {
    "marc": DownloadFormat("MARC (ISO 2709)", "mrc", "application/marc"),
    "marcxml": DownloadFormat("MARCXML", "xml", "application/marcxml+xml", schema="marcxml"),
    "json": DownloadFormat("MARC-in-JSON", "json", "application/json", Syntax.JSON),
    "mods": DownloadFormat("MODS", "mods.xml", "application/mods+xml", schema="mods"),
    "dc": DownloadFormat("Dublin Core", "dc.xml", "application/xml", schema="dc"),
    "text": DownloadFormat(N_("Plain text"), "txt", "text/plain", Syntax.SUTRS),
}


class MarcViewRow(NamedTuple):
    """The leader or a field, in the MARC view."""

    tag: str
    indicators: str
    subfields: list[tuple[str, str]]  # a control field has one, with no code


async def show_record(page: Page) -> Response:
    """The labelled display, or the MARC view, with holdings, downloads and similar records."""
    async with _locate(page) as (entry, _):
        lines = labelled_lines(entry.stored, entry.flavour, page.language)
    is_bibliographic = entry.record_type == RecordType.BIBLIOGRAPHIC
    similar_ccl = entry.similar_records_ccl() if is_bibliographic else ""
    return page.render(
        "record.html",
        entry=entry,
        summary=entry.summary(page.language),
        groups=[
            (label, [(line, _heading_url(entry, line)) for line in group])
            for label, group in groupby(lines, lambda line: line.label)
        ],
        links=_online_links(entry, lines),
        marc=_marc_rows(entry) if page.parameters.get("view") == "marc" else None,
        downloads={
            name: file for name, file in DOWNLOADS.items() if is_bibliographic or name != "mods"
        },
        similar=await _similar_records(page, entry, similar_ccl) if similar_ccl else [],
        all_similar=command_criteria(similar_ccl),
    )


async def download_record(page: Page) -> Response:
    """The record as a file, in one of `DOWNLOADS`."""
    if (download := DOWNLOADS.get(page.parameters.get("format", "marc"))) is None:
        raise bad_address()
    form = RecordForm(download.syntax, schema=download.schema, language=page.language)
    async with _locate(page) as (entry, hits):
        [record] = await hits.present(entry.position, 1, form)
    if not isinstance(record, RetrievedRecord):
        raise DiagnosticError.from_diagnostic(record)
    name = re.sub(r"[^A-Za-z0-9-]+", "_", entry.control_number).strip("_") or "record"
    headers = {"Content-Disposition": f'attachment; filename="{name}.{download.suffix}"'}
    return Response(record.data, headers=headers, media_type=download.media_type)


@asynccontextmanager
async def _locate(page: Page) -> AsyncIterator[tuple[CatalogueEntry, HitList]]:
    """The record that the URL names, and the result set that it is in. Raises `PageError`."""
    database, number, agency, words, digest = (
        page.parameters.get(name, "") for name in ("db", "id", "agency", "words", "digest")
    )
    if not (number.strip() or digest):
        raise bad_address()
    catalogue = await page.catalogue([database] if database else ())
    async with catalogue.search(_candidate_query(number, words)) as hits:
        if (entry := await _pick_candidate(hits, number, agency, digest)) is None:
            advice = N_("It may have been withdrawn or replaced. Try searching for its title.")
            raise PageError(404, N_("Record not found"), advice)
        yield entry, hits


def _candidate_query(number: str, words: str) -> Term:
    if number:
        return make_term(number, {AttributeType.USE: "local-number"})
    return make_term(words, {AttributeType.USE: "any" if words else "_allrecords"})


async def _pick_candidate(
    hits: HitList, number: str, agency: str, digest: str
) -> CatalogueEntry | None:
    """The hit with this control number and agency, or with no number the one with this digest.

    The agency may be left out if only one record has the number.
    """
    other_agencies = []
    for start in range(1, min(hits.count, MAX_CANDIDATES) + 1, CANDIDATE_BATCH_SIZE):
        for entry in filter(None, await hits.entries(start, CANDIDATE_BATCH_SIZE)):
            if not number:
                if entry.digest == digest:
                    return entry
            elif entry.control_number == number:
                if entry.agency == agency:
                    return entry
                other_agencies.append(entry)
    return other_agencies[0] if len(other_agencies) == 1 and not agency else None


def _heading_url(entry: CatalogueEntry, line: DisplayLine) -> str | None:
    """Where a line's heading leads: to a search, or from an authority record to a browse list."""
    if entry.record_type == RecordType.AUTHORITY:
        if line.key not in _AUTHORITY_LINK_KEYS or line.tag[0] not in "15":
            return None
        index = _AUTHORITY_LISTS.get(line.tag[1:], "subject")
        return url("/browse", index=index, at=trim_punctuation(line.text))
    heading = entry.heading_for(line)
    return SearchCriteria(filters=(heading,)).url() if heading else None


def _online_links(entry: CatalogueEntry, lines: list[DisplayLine]) -> list[str]:
    """The record's links, then those of its holdings."""
    links = [line.text for line in lines if line.key == "link"]
    for location in entry.record.get_fields("852"):
        links += subfield_texts(location, "u")
    return list(dict.fromkeys(links))


def _marc_rows(entry: CatalogueEntry) -> list[MarcViewRow]:
    """The stored fields, divided as the MARCXML and JSON downloads divide them."""
    rows = [MarcViewRow("LDR", "", [("", leader_of(entry.stored))])]
    for tag, text in fields_of(entry.stored):
        if is_unstructured(tag, text):
            rows.append(MarcViewRow(tag, "", [("", text)]))
        else:
            indicators, parts = split_data_field(text)
            rows.append(MarcViewRow(tag, indicators, [(part[0], part[1:]) for part in parts]))
    return rows


async def _similar_records(page: Page, entry: CatalogueEntry, ccl: str) -> list[CatalogueEntry]:
    others: list[CatalogueEntry] = []
    with suppress(DiagnosticError):  # the record is worth showing without them
        catalogue = await page.catalogue()
        query = catalogue.with_relevance(parse(ccl, catalogue.ccl_indexes))
        async with catalogue.search(query) as hits:
            entries = filter(None, await hits.entries(1, MAX_SIMILAR_RECORDS + 1))
            others = [other for other in entries if other.digest != entry.digest]
    return others[:MAX_SIMILAR_RECORDS]
