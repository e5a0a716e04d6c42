"""One run of the testbed against a server."""

from collections.abc import Sequence
from datetime import UTC, datetime

from msgspec import Struct

from amicus.interop.answers import NotLoadedError, require_records
from amicus.interop.bath import BOOLEAN, ProfileCheck, check_profile, levels_passed
from amicus.interop.dataset.benchmark import Benchmark
from amicus.interop.dataset.comparison import DatasetComparison, compare_all
from amicus.interop.guidelines import INDEXES
from amicus.interop.probes import (
    AttributeProbe,
    IndexCoverage,
    TextProbe,
    probe_attributes,
    probe_text,
    trace_index,
)
from amicus.interop.target import TargetUnderTest


class InteropRun(Struct):
    """The result of `amicus interop run`. Its fields are the keys of the JSON report."""

    target: str
    software: str
    time: datetime
    passed: bool = False  # Bath A0 and A1
    untested: str = ""  # why part of the run could not be made
    requests: int = 0
    levels: dict[str, bool] = {}
    checks: list[ProfileCheck] = []
    indexes: list[IndexCoverage] = []
    treatment: list[TextProbe] = []
    attributes: list[AttributeProbe] = []
    dataset: DatasetComparison | None = None


async def run_testbed(
    target: TargetUnderTest, benchmark: Benchmark | None = None, uses: Sequence[int] = ()
) -> InteropRun:
    """Test with the radioactive records, and then with the dataset if there is one.

    `uses` are indexes to trace besides the four that the guidelines cover. Raises `UntestableError`
    if no part of the run can be made.
    """
    async with target:
        now = datetime.now(UTC).replace(microsecond=0)
        run = InteropRun(str(target), target.session.accepted.software, now)
        try:
            await require_records(target)
        except NotLoadedError as error:
            if benchmark is None:
                raise
            run.untested = str(error)
        else:
            await _use_radioactive_records(target, run, uses)
        if benchmark is not None:
            run.dataset = await compare_all(target, benchmark)
            if not any(search.matched for search in run.dataset.searches):
                run.untested = run.untested or f"{run.target} finds no record of the dataset"
    run.requests = target.requests
    return run


async def _use_radioactive_records(
    target: TargetUnderTest, run: InteropRun, uses: Sequence[int]
) -> None:
    run.checks = await check_profile(target)
    run.levels = levels_passed(run.checks)
    run.passed = run.levels["A0"] and run.levels["A1"]
    combine = all(check.passed for check in run.checks if check.name.startswith(BOOLEAN))
    others = {f"Use {use}": use for use in uses if use not in INDEXES.values()}
    for index, use in (INDEXES | others).items():
        run.indexes.append(await trace_index(target, index, use, combine))
    run.treatment = await probe_text(target)
    run.attributes = await probe_attributes(target)
