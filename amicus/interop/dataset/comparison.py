"""Compares a server's hits with the records that the dataset says it should find."""

from collections import defaultdict
from collections.abc import Container, Mapping, Sequence
from typing import Literal

from msgspec import Struct

from amicus.interop.dataset.benchmark import Benchmark, name_of
from amicus.interop.dataset.searches import (
    DatasetSearch,
    ExpectedHit,
    Occurrences,
    find_occurrences,
)
from amicus.interop.target import TargetUnderTest
from common.marc.formats import read_record
from common.marc.stages import ParsedRecord, RawRecord
from common.marc.stored import StoredField, fields_of
from common.model.diagnostics import DiagnosticError
from common.model.retrieval import RetrievedRecord
from common.query.pqf import unparse

MAX_RECORDS = 1_500  # fetched for one search; the largest right answer in the file is 600


class Difference(Struct):
    """Records that are missing or extra for one reason."""

    side: Literal["missing", "extra"]
    where: str
    policy: bool  # whether the guidelines leave it to the server
    records: list[str]


class SearchComparison(Struct):
    """One search's hits beside Z-Interop's aggregate and candidate groups."""

    kind: str
    index: str
    terms: str
    query: str
    aggregate: int
    candidates: int
    verdict: Literal["same", "policy", "differs", "failed"] = "failed"
    hits: int = 0
    matched: int = 0
    missing: int = 0
    extra: int = 0
    outside: int = 0  # hits that have the words, but are not records of the file
    differences: list[Difference] = []
    failure: str = ""


class DatasetComparison(Struct):
    """How a server did on all the dataset's searches."""

    records: int
    left_out: dict[str, int]
    agrees: bool  # whether every difference is policy
    searches: list[SearchComparison]


async def compare_all(target: TargetUnderTest, benchmark: Benchmark) -> DatasetComparison:
    searches = [
        await _search_and_compare(target, benchmark, search) for search in benchmark.searches
    ]
    agrees = all(search.verdict in ("same", "policy") for search in searches)
    return DatasetComparison(len(benchmark.names), dict(benchmark.left_out), agrees, searches)


async def _search_and_compare(
    target: TargetUnderTest, benchmark: Benchmark, search: DatasetSearch
) -> SearchComparison:
    try:
        hits, records = await target.find(search.query(), MAX_RECORDS, all_or_none=True)
    except DiagnosticError as refusal:
        return _failed(benchmark, search, 0, str(refusal))
    if len(records) < hits:
        return _failed(benchmark, search, hits, f"{hits:,} hits are too many to fetch")
    retrieved = [fields for record in records if (fields := _fields(record)) is not None]
    if len(retrieved) < hits:
        return _failed(benchmark, search, hits, "a record that came is not ISO 2709")
    return compare(benchmark, search, retrieved)


def compare(
    benchmark: Benchmark, search: DatasetSearch, retrieved: Sequence[Sequence[StoredField]]
) -> SearchComparison:
    """Sort the retrieved records into matched, missing and extra, and give the verdict."""
    comparison, candidates = _blank_comparison(benchmark, search)
    found: dict[str, Occurrences] = {}
    for fields in retrieved:
        if name := benchmark.recognise(fields):
            found[name] = benchmark.occurrences.get(name, {})
        elif search.expectation(seen := find_occurrences(fields, search.words)):
            comparison.outside += 1
        else:
            found[f"{name_of(fields)} (not in the file)"] = seen
    missing = {name: benchmark.occurrences[name] for name in candidates - found.keys()}
    extra = {name: seen for name, seen in found.items() if name not in candidates}
    comparison.hits, comparison.matched = len(retrieved), len(candidates) - len(missing)
    comparison.missing, comparison.extra = len(missing), len(extra)
    proven = {where for seen in found.values() for where in search.proven_places(seen)}
    differences = _differences(search, "missing", missing, proven)
    differences += _differences(search, "extra", extra)
    is_policy = all(difference.policy for difference in differences)
    comparison.verdict = "same" if not differences else "policy" if is_policy else "differs"
    comparison.differences = differences
    return comparison


def _blank_comparison(
    benchmark: Benchmark, search: DatasetSearch
) -> tuple[SearchComparison, set[str]]:
    """A comparison with no hits yet, and the names of the candidates."""
    aggregate = benchmark.aggregate(search)
    candidates = {name for name in aggregate if search.is_candidate(benchmark.occurrences[name])}
    about = search.kind, search.index, str(search), unparse(search.query())
    return SearchComparison(*about, len(aggregate), len(candidates)), candidates


def _failed(
    benchmark: Benchmark, search: DatasetSearch, hits: int, failure: str
) -> SearchComparison:
    comparison, _ = _blank_comparison(benchmark, search)
    comparison.hits, comparison.failure = hits, failure
    return comparison


def _differences(
    search: DatasetSearch,
    side: Literal["missing", "extra"],
    records: Mapping[str, Occurrences],
    proven: Container[str] = (),
) -> list[Difference]:
    """Group records by reason. A place `proven` to be indexed is blamed only if no other is."""
    groups = defaultdict(list)
    for name, seen in sorted(records.items()):
        reasons = search.explain(seen, was_found=side == "extra")
        for where in [reason for reason in reasons if reason not in proven] or reasons:
            groups[search.expectation(seen) is ExpectedHit.EITHER, where].append(name)
    return [
        Difference(side, where, policy, names) for (policy, where), names in sorted(groups.items())
    ]


def _fields(record: RetrievedRecord) -> list[StoredField] | None:
    parsed = read_record(RawRecord("", 1, 0, "iso2709", record.data), None)
    return fields_of(parsed.record) if isinstance(parsed, ParsedRecord) else None
