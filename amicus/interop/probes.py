"""Probes of a server: which fields feed each index, and what it does with text and attributes."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import reduce
from typing import Literal

from msgspec import Struct

from amicus.interop import profile, radioactive
from amicus.interop.answers import RadioactiveHits, find_radioactive
from amicus.interop.guidelines import Requirement, requirement
from amicus.interop.radioactive import Tracer
from amicus.interop.tables import numbers, rows
from amicus.interop.target import TargetUnderTest
from common.model.diagnostics import DiagnosticError
from common.model.query import Boolean, Operator, Query
from common.query.pqf import unparse

WORDS_AT_ONCE = 8


class IndexCoverage(Struct):
    index: str
    use: int
    fed_by: list[str] = []
    required: int = 0  # places that the guidelines say must feed it
    missing: list[str] = []  # of those
    extra: list[str] = []  # places that feed it and should not
    untested: str = ""  # why the server's answers say nothing


async def trace_index(
    target: TargetUnderTest, index: str, use: int, combine: bool
) -> IndexCoverage:
    """With `combine`, which trusts AND and OR, a search can settle several subfields at once."""
    tracers, fed = radioactive.tracers(), set()
    try:
        if hits := await target.count(profile.keyword(use, radioactive.ABSENT)):
            return IndexCoverage(
                index, use, untested=f"it finds {hits:,} for a word that no record has"
            )
        for batch in _batches(index, tracers, WORDS_AT_ONCE if combine else 1):
            fed.update(await _found(target, use, batch, requirement(index, batch[0].place)))
    except DiagnosticError as refusal:
        return IndexCoverage(index, use, untested=str(refusal))
    tracers.sort(key=lambda tracer: tracer.place.field)
    required = [it for it in tracers if requirement(index, it.place) is Requirement.REQUIRED]
    return IndexCoverage(
        index,
        use,
        [str(it.place) for it in tracers if it in fed],
        len(required),
        [str(it.place) for it in required if it not in fed],
        [
            str(it.place)
            for it in tracers
            if it in fed and requirement(index, it.place) is Requirement.NONE
        ],
    )


def _batches(index: str, tracers: Sequence[Tracer], size: int) -> Iterator[list[Tracer]]:
    """Words of one record, which are likely to share an answer."""
    alike = defaultdict(list)
    for tracer in tracers:
        alike[tracer.record, requirement(index, tracer.place)].append(tracer)
    for group in alike.values():
        yield from (group[at : at + size] for at in range(0, len(group), size))


async def _found(
    target: TargetUnderTest, use: int, batch: list[Tracer], expected: Requirement
) -> list[Tracer]:
    words: list[Query] = [profile.keyword(use, tracer.word) for tracer in batch]
    if len(batch) > 1:
        with suppress(DiagnosticError):  # some servers limit the operators in a query
            if expected is Requirement.REQUIRED and await target.count(_joined("and", words)):
                return batch
            if not await target.count(_joined("or", words)):
                return []
            if expected is not Requirement.REQUIRED and await target.count(_joined("and", words)):
                return batch
    return [tracer for tracer, word in zip(batch, words, strict=True) if await target.count(word)]


def _joined(operator: Operator, queries: Sequence[Query]) -> Query:
    return reduce(lambda left, right: Boolean(operator, left, right), queries)


class TextProbe(Struct):
    topic: str
    question: str
    answer: Literal["yes", "no", "refused", "unclear"]
    query: str
    found: str


class AttributeProbe(Struct):
    attribute: str
    meaning: str
    verdict: Literal["honoured", "refused", "ignored", "wrong"]
    query: str
    found: str


async def probe_text(target: TargetUnderTest) -> list[TextProbe]:
    treatments = []
    for row in rows("treatment.csv"):
        query = profile.query(int(row["use"]), row["shape"], row["term"])
        found = await find_radioactive(target, query)
        treatment = TextProbe(row["topic"], row["question"], "unclear", unparse(query), str(found))
        if found.refusal:
            treatment.answer = "refused"
        elif found == RadioactiveHits(numbers(row["record"])):
            treatment.answer = "yes"
        elif found == RadioactiveHits():
            treatment.answer = "no"
        treatments.append(treatment)
    return treatments


async def probe_attributes(target: TargetUnderTest) -> list[AttributeProbe]:
    return [await _handling(target, row) for row in rows("attributes.csv")]


async def _handling(target: TargetUnderTest, row: dict[str, str]) -> AttributeProbe:
    search = int(row["use"]), row["shape"], row["term"]
    query = profile.query(*search, row["attribute"])
    found = await find_radioactive(target, query)
    handling = AttributeProbe(row["attribute"], row["meaning"], "wrong", unparse(query), str(found))
    if found.refusal:
        handling.verdict = "refused"
    elif not row["finds"]:
        handling.verdict = "ignored"
    elif found == RadioactiveHits(numbers(row["finds"])):
        handling.verdict = "honoured"
    elif found == await find_radioactive(target, profile.query(*search, row["instead"])):
        handling.verdict = "ignored"
    return handling
