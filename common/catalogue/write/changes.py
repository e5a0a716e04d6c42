"""Applying incoming records to one database: adding, replacing and deleting items."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from enum import StrEnum
from itertools import groupby
from typing import NamedTuple

from pyroaring import BitMap
from sqlalchemy import bindparam, delete, null, select, update

from common.catalogue.index.analysis import PackedItem
from common.catalogue.sql.connection import SqlConnection
from common.catalogue.sql.schema import (
    items,
    pack_holdings,
    successors,
    twins,
    unpack_holdings,
    unpack_record,
)
from common.catalogue.sql.statements import BulkInsert, SqlStatement, in_list, json_list, upsert
from common.catalogue.write.holdings import HoldingsTable, StoredHoldings
from common.catalogue.write.incoming import IncomingRecord
from common.catalogue.write.journal import reserve_item_numbers
from common.marc.stored import Flavour
from common.model.retrieval import RecordType

_item = items.c
_FIND = SqlStatement(
    "control_numbers",
    lambda dialect: select(
        _item.control_number, _item.number, _item.database, _item.agency, _item.digest, _item.work
    ).where(in_list(dialect, _item.control_number, "control_numbers")),
)
_RECORD = SqlStatement(
    "number",
    lambda _: select(_item.flavour, _item.record, _item.holdings).where(
        _item.number == bindparam("number")
    ),
)
_ADD = BulkInsert(
    "number database control_number agency digest work flavour record holdings", items
)
_RETIRE = SqlStatement(
    "numbers",
    lambda dialect: (
        update(items)
        .values(inactive_number=_item.control_number, control_number=null())
        .where(in_list(dialect, _item.number, "numbers"))
    ),
)
_ADD_SUCCESSOR = BulkInsert("item successor", successors)
_UNRETIRE = SqlStatement(
    "name item",
    lambda _: (
        update(items)
        .values(control_number=bindparam("name"), inactive_number=null())
        .where(_item.number == bindparam("item"))
    ),
)
_REMOVE_SUCCESSOR = SqlStatement(
    "item", lambda _: delete(successors).where(successors.c.item == bindparam("item"))
)
_ADD_TWIN = SqlStatement(
    "item work", lambda dialect: upsert(dialect, twins).on_conflict_do_nothing()
)


class ChangeOutcome(StrEnum):
    """What happened to an incoming record. The values are shown to users."""

    ADDED = "added"
    REPLACED = "replaced"
    UNCHANGED = "unchanged"
    DELETED = "deleted"
    ABSENT = "not there to delete"
    AMBIGUOUS = "not deleted, as several agencies use the number"
    REPEATED = "repeated later in the input"


class ItemIdentity(NamedTuple):
    """The columns of an item that an incoming record is compared with."""

    number: int
    database: int
    agency: str
    digest: bytes
    work: int


# Counts by kind of record (bibliographic, authority or holdings) and outcome.
OutcomeCounts = Counter[tuple[str, ChangeOutcome]]


class ChangeSet:
    """One database's changes since the last commit, made in the writer's open transaction.

    `added` and `retired` are the item numbers that the commit will publish and withdraw.
    `index_items` is called with each batch of new items, and whether any item has been retired.
    """

    def __init__(
        self,
        connection: SqlConnection,
        database: int,
        record_type: RecordType,
        index_items: Callable[[Iterable[PackedItem], bool], None],
    ) -> None:
        self.added, self.retired = BitMap(), BitMap()
        self.holdings = HoldingsTable(connection, database)
        self._connection, self._database = connection, database
        self._record_type, self._index_items = record_type, index_items
        self._from_input = BitMap()  # the added items, less those made only for new holdings
        self._originals: dict[bytes, int] = {}  # committed items since replaced, by digest

    def apply(self, records: Sequence[IncomingRecord]) -> OutcomeCounts:
        """Store or delete the records in order, and count the outcomes.

        A negative count corrects the result of an earlier call.
        """
        holdings = [record for record in records if record.kind == "holdings"]
        others = [record for record in records if record.kind != "holdings"]
        outcomes: OutcomeCounts = Counter()
        # Holdings go first, so that a record that comes with its holdings is indexed once.
        changed_parents: set[str] = set()
        for deleted, run in _group_by_deleted(holdings):
            latest = run if deleted else _last_per_identity(run)
            for record in latest:
                outcomes["holdings", self._apply_holdings(record, changed_parents)] += 1
            outcomes += Counter({("holdings", ChangeOutcome.REPEATED): len(run) - len(latest)})
        stale = self._item_numbers(changed_parents)
        for deleted, run in _group_by_deleted(others):
            counts = Counter(map(self._delete, run)) if deleted else self._put(run)
            outcomes.update(
                {(self._record_type.value, outcome): n for outcome, n in counts.items() if n}
            )
        self._reattach(changed_parents, stale)
        return outcomes

    def move_holdings(self, parents: Mapping[str, str]) -> None:
        """Move holdings from each missing parent's control number to the one it maps to."""
        for old, new in parents.items():
            self.holdings.move(old, new)
        self._reattach(parents.values(), self._item_numbers(parents.values()))

    def find(self, control_numbers: Iterable[str]) -> dict[str, dict[str, ItemIdentity]]:
        """This database's current items with these control numbers, by number and then agency."""
        return self._in_this_database(self._find_in_all_databases(control_numbers))

    def predict(self, new: IncomingRecord) -> ChangeOutcome:
        """What storing this record would do: add it, replace another, or change nothing."""
        if new.kind == "holdings":
            return _holdings_outcome(self.holdings.find(new.control_number).get(new.agency), new)
        by_agency = self.find([new.control_number]).get(new.control_number, {})
        return _put_outcome(by_agency.get(new.agency), new)

    def _put(self, records: Sequence[IncomingRecord]) -> Counter[ChangeOutcome]:
        latest = _last_per_identity(records)
        all_items = self._find_in_all_databases(record.control_number for record in latest)
        existing = self._in_this_database(all_items)
        outcomes, changes = [ChangeOutcome.REPEATED] * (len(records) - len(latest)), []
        restored = 0
        for new in latest:
            old = None
            if by_agency := existing.get(new.control_number):
                if new.is_aleph_stub and len(by_agency) == 1:
                    new = new._replace(agency=next(iter(by_agency)))
                old = by_agency.get(new.agency)
            if old and old.number in self._from_input:
                outcomes.append(ChangeOutcome.REPEATED)
                if self._restore_original(old, new.control_number, new.digest):
                    restored += 1
                    continue
            else:
                outcomes.append(_put_outcome(old, new))
            if not old or old.digest != new.digest:
                changes.append((old, new))
        self._from_input.update(self._add_items(changes, all_items))
        counts = Counter(outcomes)
        # An earlier call counted each restored record as replaced.
        counts.update({ChangeOutcome.REPLACED: -restored, ChangeOutcome.UNCHANGED: restored})
        return counts

    def _restore_original(self, latest: ItemIdentity, control_number: str, digest: bytes) -> bool:
        """If a record is again as it was at the last commit, put its original item back.

        The record then keeps its place in unsorted results. Returns whether it was restored.
        """
        original = self._originals.get(digest)
        if original is None or not self._has_current_holdings(original, control_number):
            return False
        self._retire([latest.number])
        self._connection.execute(_UNRETIRE, control_number, original)
        self._connection.execute(_REMOVE_SUCCESSOR, original)
        self.retired.remove(self._originals.pop(digest))
        return True

    def _has_current_holdings(self, number: int, control_number: str) -> bool:
        [(_, _, packed)] = self._connection.fetch_all(_RECORD, number)
        current = self.holdings.by_parent([control_number]).get(control_number, [])
        return unpack_holdings(packed) == current

    def _add_items(
        self,
        changes: Sequence[tuple[ItemIdentity | None, IncomingRecord]],
        all_items: dict[str, list[ItemIdentity]],
    ) -> range:
        """Insert an item for each change, retire those replaced, and return the new numbers."""
        if not changes:
            return range(0)
        connection, database = self._connection, self._database
        numbers = reserve_item_numbers(connection, len(changes))
        attached = self.holdings.by_parent(new.control_number for _, new in changes)
        rows, new_items, replaced, twin_rows = [], [], [], []
        for number, (old, new) in zip(numbers, changes, strict=True):
            holdings = pack_holdings(attached.get(new.control_number, ()))
            identity = new.control_number, new.agency, new.digest, new.work
            rows.append((number, database, *identity, new.flavour.value, new.packed, holdings))
            new_items.append(
                PackedItem(number, self._record_type, new.flavour, new.packed, holdings)
            )
            if old:
                replaced.append((old.number, number))
                if old.number not in self.added:
                    self._originals[old.digest] = old.number
            for other in all_items.get(new.control_number, ()):
                if other.work == new.work and other.database != database:
                    twin_rows += [(other.number, new.work), (number, new.work)]
        self._retire([old for old, _ in replaced])
        connection.execute_many(_ADD, rows)
        connection.execute_many(_ADD_SUCCESSOR, replaced)
        connection.execute_many(_ADD_TWIN, twin_rows)
        self.added.add_range(numbers.start, numbers.stop)
        self._index_items(new_items, bool(self.retired))
        return numbers

    def _delete(self, deletion: IncomingRecord) -> ChangeOutcome:
        by_agency = self.find([deletion.control_number]).get(deletion.control_number, {})
        agency = _resolve_agency(deletion.agency, by_agency)
        if isinstance(agency, ChangeOutcome):
            return agency
        self._retire([by_agency[agency].number])
        return ChangeOutcome.DELETED

    def _apply_holdings(self, record: IncomingRecord, changed_parents: set[str]) -> ChangeOutcome:
        """Store or delete a holdings record, and add the parents it affects to the set."""
        by_agency = self.holdings.find(record.control_number)
        if record.deleted:
            agency = _resolve_agency(record.agency, by_agency)
            if isinstance(agency, ChangeOutcome):
                return agency
            self.holdings.delete(record.control_number, agency)
            changed_parents.add(by_agency[agency].parent)
            return ChangeOutcome.DELETED
        old = by_agency.get(record.agency)
        outcome = _holdings_outcome(old, record)
        if outcome != ChangeOutcome.UNCHANGED:
            self.holdings.put(record)
            changed_parents.add(record.parent)
            if old:
                changed_parents.add(old.parent)
        return outcome

    def _reattach(self, parents: Collection[str], stale: Collection[int]) -> None:
        """Make new versions of the `stale` items among `parents` whose holdings have changed."""
        all_items, changes = self._find_in_all_databases(parents), []
        for control_number, by_agency in self._in_this_database(all_items).items():
            for old in by_agency.values():
                if (
                    old.number not in stale
                    or self._has_current_holdings(old.number, control_number)
                    or self._restore_original(old, control_number, old.digest)
                ):
                    continue
                [(flavour, packed, _)] = self._connection.fetch_all(_RECORD, old.number)
                identity = control_number, old.agency, old.digest, old.work
                new = IncomingRecord(*identity, Flavour(flavour), packed, "bibliographic")
                changes.append((old, new))
        self._add_items(sorted(changes), all_items)

    def _item_numbers(self, control_numbers: Iterable[str]) -> set[int]:
        return {
            item.number
            for by_agency in self.find(control_numbers).values()
            for item in by_agency.values()
        }

    def _retire(self, numbers: list[int]) -> None:
        self._connection.execute(_RETIRE, json_list(numbers))
        self.retired.update(numbers)

    def _find_in_all_databases(
        self, control_numbers: Iterable[str]
    ) -> dict[str, list[ItemIdentity]]:
        found = defaultdict(list)
        for control_number, *columns in self._connection.fetch_all(
            _FIND, json_list(control_numbers)
        ):
            found[control_number].append(ItemIdentity(*columns))
        return found

    def _in_this_database(
        self, all_items: dict[str, list[ItemIdentity]]
    ) -> dict[str, dict[str, ItemIdentity]]:
        return {
            control_number: {
                item.agency: item for item in candidates if item.database == self._database
            }
            for control_number, candidates in all_items.items()
        }


def _group_by_deleted(
    records: Iterable[IncomingRecord],
) -> Iterator[tuple[bool, list[IncomingRecord]]]:
    """Split records into consecutive runs that are all deletions or have none."""
    return (
        (deleted, list(run)) for deleted, run in groupby(records, lambda record: record.deleted)
    )


def _last_per_identity(records: Iterable[IncomingRecord]) -> Collection[IncomingRecord]:
    return {(record.control_number, record.agency): record for record in records}.values()


def _put_outcome(old: ItemIdentity | None, new: IncomingRecord) -> ChangeOutcome:
    if old is None:
        return ChangeOutcome.ADDED
    return ChangeOutcome.UNCHANGED if old.digest == new.digest else ChangeOutcome.REPLACED


def _holdings_outcome(old: StoredHoldings | None, new: IncomingRecord) -> ChangeOutcome:
    if old is None:
        return ChangeOutcome.ADDED
    is_same = unpack_record(old.packed) == unpack_record(new.packed)
    return ChangeOutcome.UNCHANGED if is_same else ChangeOutcome.REPLACED


def _resolve_agency(agency: str, agencies: Collection[str]) -> str | ChangeOutcome:
    """The agency whose record a deletion means, or the outcome if there is no such record.

    A deletion often names no agency. It then means the only record with its control number.
    """
    if agency in agencies:
        return agency
    if agency or not agencies:
        return ChangeOutcome.ABSENT
    return next(iter(agencies)) if len(agencies) == 1 else ChangeOutcome.AMBIGUOUS
