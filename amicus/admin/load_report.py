"""What a load did: its counts, the lines that tell them, and the file of its rejects."""

import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

from amicus.terminal import printable
from common.catalogue.write.identity import describe_id_field
from common.catalogue.write.outcomes import ChangeOutcome, OutcomeCounts
from common.marc.stages import Reject
from common.runtime.data_dir import DataDir

OAI_DELETION = "oai"  # counted among the flavours, as it has none
_FLAVOUR_NAMES = {
    "marc21": "MARC 21",
    "unimarc": "UNIMARC",
    "cnmarc": "CNMARC",
    OAI_DELETION: "OAI-PMH deletions",
}


@dataclass
class DatabaseReport:
    """What a load did to one database. Each record that went to it has one of the `outcomes`."""

    outcomes: OutcomeCounts = field(default_factory=Counter)
    new_id_field: str = ""  # if this load settled the identity rule
    keyless: int = 0  # records that lack the field that the rule reads
    unattached: int = 0  # holdings records
    displaced: int = 0  # of the records replaced, the different works from an earlier harvest
    # By kind, the records that the export lacks: those removed, and those kept for a reject's sake.
    removed: Counter[str] = field(default_factory=Counter)
    kept: Counter[str] = field(default_factory=Counter)


@dataclass
class LoadReport:
    """What a load did. Each record read is in one of `flavours`, `skipped` and `rejected`."""

    databases: dict[str, DatabaseReport] = field(
        default_factory=lambda: defaultdict(DatabaseReport)
    )
    flavours: Counter[str] = field(default_factory=Counter)
    skipped: Counter[str] = field(default_factory=Counter)  # by reason
    rejected: int = 0
    # These count records, by what was done to them or is worth telling of them.
    repairs: Counter[str] = field(default_factory=Counter)
    notes: Counter[str] = field(default_factory=Counter)
    hidden: Counter[str] = field(default_factory=Counter)
    remarks: list[str] = field(default_factory=list)  # on the load as a whole

    @property
    def is_complete(self) -> bool:
        """Whether every record was dealt with as its file asks."""
        failures = (ChangeOutcome.AMBIGUOUS, ChangeOutcome.DROPPED)
        displaced = any(database.displaced for database in self.databases.values())
        return not (self.rejected or displaced) and not any(
            count and outcome in failures
            for database in self.databases.values()
            for (_, outcome), count in database.outcomes.items()
        )


def summarise_load(report: LoadReport, dry_run: bool, seconds: float) -> Iterator[str]:
    """The lines of the report."""
    flavours = ", ".join(
        f"{count} {_FLAVOUR_NAMES[name]}" for name, count in report.flavours.most_common()
    )
    skipped = f"; {report.skipped.total()} skipped" if report.skipped else ""
    yield (
        f"{'Would load' if dry_run else 'Loaded'} {report.flavours.total()} records"
        f"{f' ({flavours})' if flavours else ''} in {seconds:.1f} s; "
        f"{report.rejected} rejected{skipped}."
    )
    for name, database in report.databases.items():
        yield from _summarise_database(name, database)
    for heading, counts in (
        ("skipped", report.skipped),
        ("repaired in", report.repairs),
        ("noted in", report.notes),
        ("hidden from the public in", report.hidden),
    ):
        yield from (printable(f"  {heading} {n}: {what}") for what, n in counts.most_common())
    yield from report.remarks


def _summarise_database(name: str, report: DatabaseReport) -> Iterator[str]:
    outcomes = report.outcomes
    for kind in sorted({kind for kind, _ in outcomes}):
        counts = (
            f"{outcomes[kind, each]} {each}" for each in ChangeOutcome if outcomes[kind, each]
        )
        yield f"  {name}, {kind}: {', '.join(counts)}"
    for kind, count in (+report.removed).items():
        yield f"  {name}, {kind}: {count} removed, as the export does not have them"
    for kind, count in (+report.kept).items():
        yield f"  {name}, {kind}: {count} kept as they were, as their new copies may be rejects"
    if report.displaced:
        yield f"  {name}: {report.displaced} of the records replaced were different works"
    if report.new_id_field:
        yield f"  {name} identifies records by {describe_id_field(report.new_id_field)}"
    if report.keyless:
        yield f"  {name}: {report.keyless} records lack its key, and are known by their 001 and 003"
    if count := report.unattached:
        yield f"  {name}: {count} holdings have no record, and are kept until it is loaded"


def describe_reject(reject: Reject) -> str:
    """One printable line with a rejected record's source, position and cause."""
    return printable(
        f"{reject.source}: record {reject.number} at {reject.position}: {reject.cause}"
    )


class RejectsFile:
    """A load's rejects: their causes in `path`, and their bytes in a .dat file beside it.

    The files are created at the first reject.
    """

    def __init__(self, data_dir: DataDir) -> None:
        self._folder = data_dir.rejects
        self.path: Path | None = None

    def add(self, reject: Reject) -> None:
        if self.path is None:
            self._folder.mkdir(mode=0o700, exist_ok=True)
            prefix = f"{datetime.now():%Y%m%d-%H%M%S}-"
            with tempfile.NamedTemporaryFile(
                dir=self._folder, prefix=prefix, suffix=".txt", delete=False
            ) as file:
                self.path = Path(file.name)
        with self.path.open("a", encoding="utf-8") as causes:
            print(describe_reject(reject), file=causes)
        with self.path.with_suffix(".dat").open("ab") as records:
            records.write(reject.data)
