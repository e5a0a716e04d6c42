"""Making a database exactly one export, by removing whatever the export does not have."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import chain

from pyroaring import BitMap

from amicus.admin.load_report import DatabaseReport, describe_reject
from common.catalogue.write.changes import ChangeSet
from common.catalogue.write.incoming import normalise_control_number
from common.catalogue.write.outcomes import ChangeOutcome
from common.marc.stages import SAMPLE_BYTES, Reject
from common.model.errors import UserError
from common.model.retrieval import Database

MAX_SHARE_REMOVED = 10  # as a divisor: a tenth
REMOVALS_PER_BATCH = 2_000
_DELETED = ChangeOutcome.DELETED
_ADVICE = "Nothing was changed; give --force to go ahead"

# How a record's 001, or Aleph's system number, still shows in bytes that cannot be parsed.
_NUMBER_IN_REJECT = re.compile(
    rb"""(?mx)
      45[ -~]{2}001[0-9]{9}(?:[0-9A-Za-z]{12})*\x1e(?P<iso2709>[ -~]+)\x1e
    | tag\s*=\s*["']001["'][^<>]*>(?P<marcxml>[^<>&]+)<
    | "001"\s*:\s*"(?P<json>[^"\\]+)"
    | ^=001\ \ (?P<mrk>[^\\{\n]+)$
    | ^(?P<aleph>[0-9]{9})\ (?:LDR|FMT)
    | ^[0-9]{9}\ 001\ \ \ L\ (?P<aleph_001>[^^\n]+)$
    """
)


class Replacement:
    """Notes a load's rejects, and at its end removes the records that it has not seen.

    Unless it is forced, it raises `UserError` where the export looks incomplete.
    """

    def __init__(self, force: bool) -> None:
        self._force = force
        self._rejected_numbers: set[str] = set()
        self._nameless_rejects = 0
        self.remarks: list[str] = []

    def note_reject(self, reject: Reject) -> None:
        if reject.is_cut_short and not self._force:
            raise UserError(
                f"--replace-all needs a whole export: {describe_reject(reject)}. {_ADVICE}"
            )
        numbers = _numbers_in(reject.data)
        self._rejected_numbers |= numbers
        # Only a sample is kept of what is too large or is no record, and the rest may hold any.
        self._nameless_rejects += not numbers or len(reject.data) == SAMPLE_BYTES

    def note_unended(self, source: str) -> None:
        if not self._force:
            raise UserError(
                f"--replace-all needs a whole export: {source} lacks its last line end or record "
                f"terminator, so it may be cut short. {_ADVICE}"
            )

    def remove_unseen(
        self, database: Database, changes: ChangeSet, members: BitMap, report: DatabaseReport
    ) -> None:
        """`database` and its `members` are as they were before the load."""
        name, kind, outcomes = database.name, database.record_type.value, report.outcomes
        items = (members | changes.added) - changes.retired - changes.seen.items
        holdings = changes.holdings.positions()
        unseen = {kind: items, "holdings": holdings - changes.seen.holdings}
        gained = outcomes["holdings", ChangeOutcome.ADDED] - outcomes["holdings", _DELETED]
        totals = {kind: database.records, "holdings": len(holdings) - gained}
        going = dict(zip(unseen, self._less_rejected(changes, *unseen.values()), strict=True))
        for each, numbers in going.items():
            self._check_share(name, each, len(numbers) + outcomes[each, _DELETED], totals[each])
        if self._nameless_rejects and any(going.values()):
            self.remarks.append(self._describe_nameless(name))
            going = going if self._force else {each: BitMap() for each in going}
        report.removed = Counter({each: len(going[each]) for each in going})
        report.kept = Counter({each: len(unseen[each] - going[each]) for each in going})
        for batch in _batches(going[kind]):
            changes.remove(batch, ())
        for batch in _batches(going["holdings"]):
            changes.remove((), batch)

    def _less_rejected(
        self, changes: ChangeSet, items: BitMap, holdings: BitMap
    ) -> tuple[BitMap, BitMap]:
        """Spare the old copies of rejected records, and the holdings of those."""
        numbers = self._rejected_numbers
        spared = [
            item for item in chain(*changes.items.find(numbers).values()) if item.number in items
        ]
        linked = changes.holdings.links_to(
            chain(*((item.control_number, item.alias) for item in spared))
        )
        positions = BitMap(link.position for link, _ in linked)
        for number in numbers:
            positions.update(stored.position for stored in changes.holdings.find(number).values())
            # Holdings that are known by their place all have their record's 001.
            in_place = changes.holdings.links_to([number])
            positions.update(
                link.position for link, _ in in_place if link.parent_agency is not None
            )
        return items - BitMap(item.number for item in spared), holdings - positions

    def _check_share(self, name: str, kind: str, going: int, total: int) -> None:
        if min(going, total) * MAX_SHARE_REMOVED > total and not self._force:
            raise UserError(
                f"--replace-all would remove {min(going, total)} of the {total} {kind} records in "
                f"{name}, which is more than a tenth. {_ADVICE}"
            )

    def _describe_nameless(self, name: str) -> str:
        cause = f"{self._nameless_rejects} rejects show no number"
        if self._force:
            return f"As {cause}, their old copies may be among those removed from {name}."
        return f"Nothing was removed from {name}, as {cause}. Mend them, or give --force."


def _numbers_in(data: bytes) -> set[str]:
    found = (b"".join(groups) for groups in _NUMBER_IN_REJECT.findall(data))
    return {normalise_control_number(number.decode()) for number in found if number.isascii()} - {
        ""
    }


def _batches(numbers: BitMap) -> Iterable[BitMap]:
    starts = range(0, len(numbers), REMOVALS_PER_BATCH)
    return (numbers[start : start + REMOVALS_PER_BATCH] for start in starts)
