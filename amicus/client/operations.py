"""Operations that can take more than one request, since servers differ."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from amicus.client.link import ServerLink
from amicus.client.queries import ScanTerm, as_whole_field
from common.model.diagnostics import Condition, Diagnostic, DiagnosticError
from common.model.oids import BIB1_DIAGNOSTICS, Syntax
from common.model.query import Query, SortKey, Term
from common.model.retrieval import RecordForm, RecordOrDiagnostic
from common.model.session import Session
from common.protocols.z3950.channel import ConnectionFailedError

_OID_OR_EMPTY = re.compile(r"[0-9.]*")


class SortSource(NamedTuple):
    """A result set to sort, and the query that made it if that can be run again."""

    name: str
    databases: tuple[str, ...]
    query: Query | None


async def scan(
    session: Session, databases: tuple[str, ...], starts: Sequence[Term], count: int, position: int
) -> list[ScanTerm]:
    """Scan from the first of `starts` that the server accepts."""
    start, *others = starts
    try:
        result = await session.scan(databases, start, count, position)
    except DiagnosticError as error:
        if not others or isinstance(error, ConnectionFailedError):
            raise
        return await scan(session, databases, others, count, position)
    return [
        ScanTerm(
            entry.term,
            entry.display,
            entry.count,
            entry.see,
            Term(entry.term, start.attributes),
            databases,
        )
        for entry in result.entries
    ]


async def search_term(
    session: Session, entry: ScanTerm, name: str, keys: Sequence[SortKey]
) -> tuple[Term, int]:
    """Search for a scanned term, and return the term as it was sent and the set's size.

    A heading may also match the longer headings that contain it. If it finds more records than the
    scan counted, it is tried again as a complete field.
    """

    async def size_of(term: Term) -> int:
        return (await session.search(entry._databases, term, name, sort=keys)).count

    term, whole_field = entry._query, as_whole_field(entry._query)
    size = await size_of(term)
    if entry.count is None or size <= entry.count or term == whole_field:
        return term, size
    with suppress(DiagnosticError):
        if await size_of(whole_field) == entry.count:
            return whole_field, entry.count
    return term, await size_of(term)


async def sort(
    link: ServerLink, source: SortSource, name: str, keys: Sequence[SortKey], form: RecordForm
) -> int:
    """Sort into the set `name`, and return its size.

    Some servers sort only in place, and report success without making the new set. A Present
    detects that, and the search is then repeated with the sort keys.
    """
    session = link.session
    size = await session.sort([source.name], name, keys)
    if link.is_amicus or link.single_set or source.query is None:
        return size
    try:
        await session.present(name, 1, 1, form)
    except DiagnosticError as error:
        if error.diagnostic.code == Condition.RESULT_SET_DOES_NOT_EXIST:
            return (await session.search(source.databases, source.query, name, sort=keys)).count
    return size


async def fetch(
    link: ServerLink, form: RecordForm, name: str, start: int, count: int
) -> list[RecordOrDiagnostic]:
    """Present at least one record. One that is too long for ISO 2709 is fetched again as XML."""
    records = list(await link.session.present(name, start, count, form))
    if not records:
        raise DiagnosticError(Condition.PRESENT_REQUEST_OUT_OF_RANGE, start)
    for offset, record in enumerate(records):
        if link.peer_is_amicus and _is_too_long(record):
            records[offset] = (
                await _fetch_as_xml(link.session, form, name, start + offset) or record
            )
    return records


def _is_too_long(record: RecordOrDiagnostic) -> bool:
    """Whether amicus refused a record for its length.

    It uses diagnostic 238 for that, and also for a record that it cannot convert. In the second
    case the addinfo is the OID of another syntax, as Bib-1 specifies.
    """
    return (
        isinstance(record, Diagnostic)
        and record.diagnostic_set == BIB1_DIAGNOSTICS
        and record.code == Condition.RECORD_NOT_AVAILABLE_IN_REQUESTED_SYNTAX
        and not _OID_OR_EMPTY.fullmatch(record.addinfo)
    )


async def _fetch_as_xml(
    session: Session, form: RecordForm, name: str, position: int
) -> RecordOrDiagnostic | None:
    """One record in XML, or None if that is refused, as it may be behind a gateway or a proxy."""
    xml_form = RecordForm(Syntax.XML.value, "marcxml" if form.syntax else "marcxchange")
    try:
        records = await session.present(name, position, 1, xml_form)
    except ConnectionFailedError:
        raise
    except DiagnosticError:
        return None
    return next(iter(records), None)
