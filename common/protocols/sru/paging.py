"""Answering searchRetrieve: a first page searches afresh, and later pages reuse its result set."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial

from common.model.diagnostics import Condition, Diagnostic, DiagnosticError
from common.model.oids import Syntax
from common.model.query import Query, SetName, rename_sets, set_names
from common.model.retrieval import Piggyback, RecordForm, RecordOrDiagnostic, SearchResult
from common.protocols.sru.diagnostics import SruCondition, SruError, from_diagnostic
from common.protocols.sru.requests import SruSearch
from common.protocols.sru.responses import SruPage
from common.protocols.sru.sessions import SYSTEM_ERRORS, PooledSession, PooledSet

_GONE = (Condition.RESULT_SET_DOES_NOT_EXIST, Condition.RESULT_SET_NO_LONGER_EXISTS)


async def fetch_page(visit: PooledSession, databases: Sequence[str], search: SruSearch) -> SruPage:
    question = tuple(name.casefold() for name in databases), search.wording
    if isinstance(search.query, SetName) and not search.sort:
        with visit.using(visit.named(search.query.name)) as named:
            return await _page(visit, named, search)
    if search.start > 1 and (kept := visit.answer_to(question)):
        try:
            with visit.using(kept):
                return await _page(visit, kept, search)
        except DiagnosticError as refusal:
            if refusal.diagnostic.code not in _GONE:
                raise
    with ExitStack() as held:
        query = _with_own_sets(search.query, visit, held)
        kept = held.enter_context(visit.using(visit.allocate_set()))
        found = await _search(visit, databases, query, kept, search)
        visit.supersede(question)
        kept.count, kept.question = found.count, question
        return await _page(visit, kept, search, found)


async def _search(
    visit: PooledSession, databases: Sequence[str], query: Query, into: PooledSet, search: SruSearch
) -> SearchResult:
    wanted = search.start == 1 and search.count
    piggyback = Piggyback.first(search.count, _form(search)) if wanted else None
    ask = partial(
        visit.session.search, databases, query, into.name, sort=search.sort, piggyback=piggyback
    )
    try:
        return await ask()
    except DiagnosticError as refusal:
        # Sets that are kept on the chance of a next page must not cost anyone a search.
        if not _lacks_room(refusal.diagnostic) or not await visit.make_room():
            raise
    return await ask()


def _lacks_room(diagnostic: Diagnostic) -> bool:
    """Exhausted resources may also be a search's time, which a second try would only double."""
    if diagnostic.code == Condition.RESOURCES_EXHAUSTED:
        return "result set" in diagnostic.addinfo
    return diagnostic.code == Condition.TOO_MANY_RESULT_SETS


async def _page(
    visit: PooledSession, kept: PooledSet, search: SruSearch, found: SearchResult | None = None
) -> SruPage:
    wanted = max(0, min(search.count, kept.count - search.start + 1))
    records, refused = found.records[:wanted] if found else (), None
    if kept.count and search.count and not wanted:
        refused = SruError(SruCondition.FIRST_RECORD, search.start)
    elif wanted and not records:
        answer = await _present(visit, kept, search, wanted)
        if isinstance(answer, Diagnostic):
            refused = from_diagnostic(answer)
        else:
            records = tuple(answer)
    # Asking for the same page again and again must not keep an old answer alive.
    advances, kept.furthest = search.start > kept.furthest, max(search.start, kept.furthest)
    if search.keep_seconds or kept.public_id or (advances and kept.count > max(1, len(records))):
        visit.keep(kept, search.keep_seconds)
    return SruPage(kept.count, records, refused, kept.public_id, kept.seconds)


async def _present(
    visit: PooledSession, kept: PooledSet, search: SruSearch, count: int
) -> Sequence[RecordOrDiagnostic] | Diagnostic:
    try:
        return await visit.session.present(kept.name, search.start, count, _form(search))
    except DiagnosticError as refusal:
        code, limit = refusal.diagnostic.code, refusal.diagnostic.addinfo
        if code in (*_GONE, *SYSTEM_ERRORS):
            raise
        # `maximumRecords` is only a most, so an account's own limit makes a shorter page.
        if code == Condition.TOO_MANY_RECORDS_RETRIEVED and count > 1:
            allowed = int(limit) if limit.isdecimal() and 0 < int(limit) < count else count // 2
            return await _present(visit, kept, search, allowed)
        return refusal.diagnostic


def _form(search: SruSearch) -> RecordForm:
    return RecordForm(Syntax.XML.value, schema=search.schema.name)


def _with_own_sets(query: Query, visit: PooledSession, held: ExitStack) -> Query:
    """The query with each public id changed to its set's name, and those sets held meanwhile."""
    kept = {it: held.enter_context(visit.using(visit.named(it))) for it in set_names(query)}
    return rename_sets(query, {public_id: each.name for public_id, each in kept.items()})
