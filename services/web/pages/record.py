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
from common.records.fields import ReadRecord, trim_punctuation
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
_REFERENCES = ("heading", "see_also", "see")  # of an authority record
_AUTHORITY_LISTS = {"00": "author", "10": "author", "11": "author", "30": "title"}  # by X00


class DownloadFormat(NamedTuple):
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
    tag: str
    indicators: str
    subfields: list[tuple[str, str]]  # a control field has one, with no code


async def display(page: Page) -> Response:
    async with _located(page) as (entry, _):
        lines = labelled_lines(entry.stored, entry.flavour, page.language)
    likeness = entry.likeness() if entry.kind == RecordType.BIBLIOGRAPHIC else ""
    as_marc = page.parameters.get("view") == "marc"
    return page.render(
        "record.html",
        entry=entry,
        summary=entry.summary(page.language),
        groups=[
            (label, [(line, _link(entry, line)) for line in same])
            for label, same in groupby(lines, lambda line: line.label)
        ],
        links=_online(entry, lines),
        marc=_marc(entry) if as_marc else None,
        downloads={
            name: each
            for name, each in DOWNLOADS.items()
            if name != "mods" or entry.kind == RecordType.BIBLIOGRAPHIC
        },
        similar=await _similar(page, entry, likeness) if likeness else [],
        more=command_criteria(likeness),
    )


async def download(page: Page) -> Response:
    if (wanted := DOWNLOADS.get(page.parameters.get("format", "marc"))) is None:
        raise bad_address()
    form = RecordForm(wanted.syntax, schema=wanted.schema, language=page.language)
    async with _located(page) as (entry, hits):
        [record] = await hits.present(entry.position, 1, form)
    if not isinstance(record, RetrievedRecord):
        raise DiagnosticError.from_diagnostic(record)
    name = re.sub(r"[^A-Za-z0-9-]+", "_", entry.number).strip("_") or "record"
    headers = {"Content-Disposition": f'attachment; filename="{name}.{wanted.suffix}"'}
    return Response(record.data, headers=headers, media_type=wanted.media_type)


@asynccontextmanager
async def _located(page: Page) -> AsyncIterator[tuple[CatalogueEntry, HitList]]:
    """The record that the address names, and the set that it was found in."""
    given = page.parameters
    number, agency, digest = (given.get(name, "") for name in ("id", "agency", "digest"))
    if not (number.strip() or digest):
        raise bad_address()
    catalogue = await page.catalogue([given["db"]] if given.get("db") else ())
    async with catalogue.search(_candidates(number, given.get("words", ""))) as hits:
        namesakes = []
        for start in range(1, min(hits.count, MAX_CANDIDATES) + 1, CANDIDATE_BATCH_SIZE):
            for entry in filter(None, await hits.entries(start, CANDIDATE_BATCH_SIZE)):
                if (
                    (entry.number, entry.agency) == (number, agency)
                    if number
                    else entry.digest == digest
                ):
                    yield entry, hits
                    return
                if number and entry.number == number and not agency:
                    namesakes.append(entry)
        if len(namesakes) != 1:  # an address may leave out the agency, if only one has the number
            advice = N_("It may have been withdrawn or replaced. Try searching for its title.")
            raise PageError(404, N_("Record not found"), advice)
        yield namesakes[0], hits


def _candidates(number: str, words: str) -> Term:
    if number:
        return make_term(number, {AttributeType.USE: "local-number"})
    return make_term(words, {AttributeType.USE: "any" if words else "_allrecords"})


def _link(entry: CatalogueEntry, line: DisplayLine) -> str | None:
    if entry.kind == RecordType.AUTHORITY:
        if line.key not in _REFERENCES or line.tag[0] not in "15":
            return None
        index = _AUTHORITY_LISTS.get(line.tag[1:], "subject")
        return url("/browse", index=index, at=trim_punctuation(line.text))
    heading = entry.heading_in(line)
    return SearchCriteria(narrowed=(heading,)).url() if heading else None


def _online(entry: CatalogueEntry, lines: list[DisplayLine]) -> list[str]:
    """The record's links, and those of its holdings."""
    held = [link for field in ReadRecord(entry.stored).tagged("852") for link in field.values("u")]
    return list(dict.fromkeys([*(line.text for line in lines if line.key == "link"), *held]))


def _marc(entry: CatalogueEntry) -> list[MarcViewRow]:
    shown = [MarcViewRow("LDR", "", [("", leader_of(entry.stored))])]
    for tag, text in fields_of(entry.stored):
        if is_unstructured(tag, text):
            shown.append(MarcViewRow(tag, "", [("", text)]))
        else:
            indicators, parts = split_data_field(text)
            shown.append(MarcViewRow(tag, indicators, [(part[0], part[1:]) for part in parts]))
    return shown


async def _similar(page: Page, entry: CatalogueEntry, likeness: str) -> list[CatalogueEntry]:
    others: list[CatalogueEntry] = []
    with suppress(DiagnosticError):  # the record is worth showing without them
        catalogue = await page.catalogue()
        async with catalogue.search(catalogue.ranked(parse(likeness, catalogue.table))) as hits:
            found = filter(None, await hits.entries(1, MAX_SIMILAR_RECORDS + 1))
            others = [other for other in found if other.digest != entry.digest]
    return others[:MAX_SIMILAR_RECORDS]
