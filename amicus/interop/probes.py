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

MAX_BATCH_WORDS = 8


class IndexCoverage(Struct):
    """The places that feed one index, compared with the guidelines."""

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
    """Search the index for the word of every subfield.

    With `combine`, which trusts AND and OR, a search can settle several subfields at once.
    """
    tracers = radioactive.tracers()
    found: set[Tracer] = set()
    try:
        if hits := await target.count(profile.keyword(use, radioactive.ABSENT)):
            cause = f"it finds {hits:,} for a word that no record has"
            return IndexCoverage(index, use, untested=cause)
        for batch in _batches(index, tracers, MAX_BATCH_WORDS if combine else 1):
            expected = requirement(index, batch[0].place)
            found.update(await _find_tracers(target, use, batch, expected))
    except DiagnosticError as refusal:
        return IndexCoverage(index, use, untested=str(refusal))
    return _coverage(index, use, tracers, found)


def _coverage(index: str, use: int, tracers: list[Tracer], found: set[Tracer]) -> IndexCoverage:
    coverage = IndexCoverage(index, use)
    for tracer in sorted(tracers, key=lambda tracer: tracer.place.field):
        place, expected = str(tracer.place), requirement(index, tracer.place)
        coverage.required += expected is Requirement.REQUIRED
        if tracer in found:
            coverage.fed_by.append(place)
            if expected is Requirement.NONE:
                coverage.extra.append(place)
        elif expected is Requirement.REQUIRED:
            coverage.missing.append(place)
    return coverage


def _batches(index: str, tracers: Sequence[Tracer], size: int) -> Iterator[list[Tracer]]:
    """Batches of one record's tracers with one requirement, so likely to share an answer."""
    alike = defaultdict(list)
    for tracer in tracers:
        alike[tracer.record, requirement(index, tracer.place)].append(tracer)
    for group in alike.values():
        yield from (group[at : at + size] for at in range(0, len(group), size))


async def _find_tracers(
    target: TargetUnderTest, use: int, batch: list[Tracer], expected: Requirement
) -> list[Tracer]:
    """Those of the batch that the index finds. AND and OR are tried before each word alone."""
    words: list[Query] = [profile.keyword(use, tracer.word) for tracer in batch]
    if len(batch) > 1:
        with suppress(DiagnosticError):  # some servers limit the operators in a query
            if expected is Requirement.REQUIRED and await target.count(_combine("and", words)):
                return batch
            if not await target.count(_combine("or", words)):
                return []
            if expected is not Requirement.REQUIRED and await target.count(_combine("and", words)):
                return batch
    return [tracer for tracer, word in zip(batch, words, strict=True) if await target.count(word)]


def _combine(operator: Operator, queries: Sequence[Query]) -> Query:
    return reduce(lambda left, right: Boolean(operator, left, right), queries)


class TextProbe(Struct):
    """One question on how a server treats text, and the answer that its hits give."""

    topic: str
    question: str
    answer: Literal["yes", "no", "refused", "unclear"]
    query: str
    found: str


class AttributeProbe(Struct):
    """What a server does with one attribute."""

    attribute: str
    meaning: str
    verdict: Literal["honoured", "refused", "ignored", "wrong"]
    query: str
    found: str


async def probe_text(target: TargetUnderTest) -> list[TextProbe]:
    probes = []
    for row in rows("treatment.csv"):
        query = profile.query(int(row["use"]), row["shape"], row["term"])
        found = await find_radioactive(target, query)
        probe = TextProbe(row["topic"], row["question"], "unclear", unparse(query), str(found))
        if found.refusal:
            probe.answer = "refused"
        elif found == RadioactiveHits(numbers(row["record"])):
            probe.answer = "yes"
        elif found == RadioactiveHits():
            probe.answer = "no"
        probes.append(probe)
    return probes


async def probe_attributes(target: TargetUnderTest) -> list[AttributeProbe]:
    return [await _probe_attribute(target, row) for row in rows("attributes.csv")]


async def _probe_attribute(target: TargetUnderTest, row: dict[str, str]) -> AttributeProbe:
    search = int(row["use"]), row["shape"], row["term"]
    query = profile.query(*search, row["attribute"])
    found = await find_radioactive(target, query)
    probe = AttributeProbe(row["attribute"], row["meaning"], "wrong", unparse(query), str(found))
    if found.refusal:
        probe.verdict = "refused"
    elif not row["finds"]:
        probe.verdict = "ignored"
    elif found == RadioactiveHits(numbers(row["finds"])):
        probe.verdict = "honoured"
    elif found == await find_radioactive(target, profile.query(*search, row["instead"])):
        probe.verdict = "ignored"
    return probe
