"""Operations that can take more than one request, since servers differ."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from amicus.client.link import ServerLink
from amicus.client.queries import ScanTerm, as_whole_field
from common.model.diagnostics import Condition, Diagnostic, DiagnosticError
from common.model.oids import Syntax
from common.model.query import Query, SortKey, Term
from common.model.retrieval import RecordForm, RecordOrDiagnostic
from common.model.session import Session
from common.protocols.z3950.channel import ConnectionFailedError


class SortSource(NamedTuple):
    """A set, and the search that made it, if that can be repeated."""

    name: str
    databases: tuple[str, ...]
    query: Query | None


async def scan(
    session: Session, databases: tuple[str, ...], starts: Sequence[Term], count: int, position: int
) -> list[ScanTerm]:
    """From the first of `starts` that the server takes."""
    start, *others = starts
    try:
        scanned = await session.scan(databases, start, count, position)
    except DiagnosticError as refusal:
        if not others or isinstance(refusal, ConnectionFailedError):
            raise
        return await scan(session, databases, others, count, position)
    return [
        ScanTerm(it.term, it.display, it.count, it.see, Term(it.term, start.attributes), databases)
        for it in scanned.entries
    ]


async def search_term(
    session: Session, entry: ScanTerm, name: str, keys: Sequence[SortKey]
) -> tuple[Term, int]:
    """A heading may also find those that contain it, unless it is asked for as a whole."""

    async def size_of(term: Term) -> int:
        return (await session.search(entry._databases, term, name, sort=keys)).count

    term, whole = entry._query, as_whole_field(entry._query)
    size = await size_of(term)
    if entry.count is None or size <= entry.count or term == whole:
        return term, size
    with suppress(DiagnosticError):
        if await size_of(whole) == entry.count:
            return whole, entry.count
    return term, await size_of(term)


async def sort(
    line: ServerLink, source: SortSource, name: str, keys: Sequence[SortKey], form: RecordForm
) -> int:
    """Some servers sort only in place, and make no new set though they say that they have."""
    session = line.session
    size = await session.sort([source.name], name, keys)
    if line.is_amicus or line.single_set or source.query is None:
        return size
    try:
        await session.present(name, 1, 1, form)
    except DiagnosticError as refusal:
        if refusal.diagnostic.code == Condition.RESULT_SET_DOES_NOT_EXIST:
            return (await session.search(source.databases, source.query, name, sort=keys)).count
    return size


async def fetch(
    line: ServerLink, form: RecordForm, name: str, start: int, count: int
) -> list[RecordOrDiagnostic]:
    """At least one record. AMICUS sends as XML one that is too long for ISO 2709."""
    records = list(await line.session.present(name, start, count, form))
    if not records:
        raise DiagnosticError(Condition.PRESENT_REQUEST_OUT_OF_RANGE, start)
    as_xml = RecordForm(Syntax.XML.value, "marcxml" if form.syntax else "marcxchange")
    for at, record in enumerate(records):
        if isinstance(record, Diagnostic) and record.addinfo.endswith("ask for XML"):
            (records[at],) = await line.session.present(name, start + at, 1, as_xml)
    return records
