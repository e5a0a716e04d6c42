"""Asks which radioactive records a search finds.

The records are fetched, since a count proves nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

from amicus.interop import profile, radioactive
from amicus.interop.guidelines import INDEXES
from amicus.interop.target import MARC21, TargetUnderTest, UntestableError
from common.model.diagnostics import DiagnosticError
from common.model.oids import Syntax
from common.model.query import Query
from common.model.retrieval import RecordForm
from common.query.attributes import make_term

MAX_RECORDS = 50  # room for the records to have been loaded three times over
_FORMS = (MARC21, RecordForm(Syntax.MARC21), RecordForm(), RecordForm(Syntax.SUTRS))


class NotLoadedError(UntestableError):
    """The server answers, but does not hold all the radioactive records."""


class RadioactiveHits(NamedTuple):
    """The numbers of the radioactive records that a search found, or why it was refused."""

    records: frozenset[int] = frozenset()
    others: int = 0  # hits that are not radioactive, or were too many to fetch
    refusal: str = ""

    def __str__(self) -> str:
        parts = []
        if self.records:
            plural = "s" * (len(self.records) > 1)
            parts.append(f"record{plural} {' '.join(map(str, sorted(self.records)))}")
        if self.others:
            parts.append(f"{self.others:,} other{'s' * (self.others > 1)}")
        return self.refusal or " and ".join(parts) or "nothing"


async def find_radioactive(target: TargetUnderTest, query: Query) -> RadioactiveHits:
    try:
        count, records = await target.find(query, MAX_RECORDS)
    except DiagnosticError as refusal:
        return RadioactiveHits(refusal=str(refusal))
    numbers = [n for record in records if (n := radioactive.number_of(record.data)) is not None]
    return RadioactiveHits(frozenset(numbers), count - len(numbers))


async def require_records(target: TargetUnderTest) -> None:
    """Find every radioactive record by any means, and a form in which the server sends them.

    Raises `NotLoadedError` if any is missing, and `UntestableError` if every search is refused.
    """
    unseen, answers = set(radioactive.records()), []
    queries = [profile.keyword(use, radioactive.MARKER) for use in INDEXES.values()]
    queries += [make_term(radioactive.MARKER, {1: use}) for use in INDEXES.values()]
    await _choose_form(target, queries)
    for query in queries:
        answers.append(await find_radioactive(target, query))
        unseen -= answers[-1].records
        if not unseen:
            return
    if all(answer.refusal for answer in answers):
        raise UntestableError(f"{target} refused every search: {answers[0].refusal}")
    if len(unseen) < len(radioactive.records()):
        cause = f"lacks radioactive {RadioactiveHits(frozenset(unseen))}"
    elif others := max(answer.others for answer in answers):
        cause = f"answers a search for the radioactive records with {others:,} others"
    else:
        cause = "does not find the radioactive records"
    raise NotLoadedError(f"{target} {cause}; load the output of `amicus interop records` there")


async def _choose_form(target: TargetUnderTest, queries: Sequence[Query]) -> None:
    """Set `target.form` to the first in which the server sends a record."""
    for query in queries:
        try:
            if await target.count(query):
                break
        except DiagnosticError:
            continue
    else:
        return
    refusals = []
    for form in _FORMS:
        try:
            await target.find(query, 1, form)
        except DiagnosticError as refusal:
            refusals.append(refusal)
        else:
            target.form = form
            return
    raise UntestableError(f"{target} finds records, but will not send them: {refusals[0]}")
