"""Applying arriving records to one database: which are new, which replace, which change nothing."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from enum import StrEnum
from itertools import groupby
from typing import NamedTuple

from pyroaring import BitMap
from sqlalchemy import bindparam, delete, null, select, update

from common.catalogue.index.analysis import PackedItem
from common.catalogue.sql.schema import (
    items,
    pack_holdings,
    state,
    successors,
    twins,
    unpack_holdings,
    unpack_record,
)
from common.catalogue.sql.statements import (
    BulkInsert,
    SqlConnection,
    SqlStatement,
    in_list,
    json_list,
    upsert,
)
from common.catalogue.write.holdings import HoldingsTable
from common.catalogue.write.incoming import IncomingRecord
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
        update(items).values(control_number=null()).where(in_list(dialect, _item.number, "numbers"))
    ),
)
_SUCCEED = BulkInsert("item successor", successors)
_REVIVE = SqlStatement(
    "name item",
    lambda _: (
        update(items)
        .values(control_number=bindparam("name"))
        .where(_item.number == bindparam("item"))
    ),
)
_UNSUCCEED = SqlStatement(
    "item", lambda _: delete(successors).where(successors.c.item == bindparam("item"))
)
_TWIN = SqlStatement("item work", lambda dialect: upsert(dialect, twins).on_conflict_do_nothing())
_TAKE_NUMBERS = SqlStatement(
    "count",
    lambda _: (
        update(state)
        .values(next_item=state.c.next_item + bindparam("count"))
        .returning(state.c.next_item)
    ),
)


class ChangeOutcome(StrEnum):
    ADDED = "added"
    REPLACED = "replaced"
    UNCHANGED = "unchanged"
    DELETED = "deleted"
    ABSENT = "not there to delete"
    AMBIGUOUS = "not deleted, as several agencies use the number"
    REPEATED = "repeated later in the input"


class ItemIdentity(NamedTuple):
    number: int
    database: int
    agency: str
    digest: bytes
    work: int


class ChangeSet:
    """One database's changes since the last commit."""

    def __init__(
        self,
        connection: SqlConnection,
        database: int,
        record_type: RecordType,
        index: Callable[[Iterable[PackedItem], bool], None],
    ) -> None:
        self.added, self.retired = BitMap(), BitMap()
        self.holdings = HoldingsTable(connection, database)
        self._connection, self._database = connection, database
        self._record_type, self._index = record_type, index
        self._arrived = BitMap()  # those added for their own sake, and not for their holdings'
        self._originals: dict[bytes, int] = {}  # committed items since replaced, by digest

    def apply(self, arrivals: Sequence[IncomingRecord]) -> Counter[tuple[str, ChangeOutcome]]:
        """Count the outcomes for each kind of record. One below zero corrects an earlier call."""
        outcomes: Counter[tuple[str, ChangeOutcome]] = Counter()
        # Holdings go first, so that a record that comes with its holdings is indexed once.
        touched: set[str] = set()
        for deleted, run in _runs(each for each in arrivals if each.kind == "holdings"):
            last = run if deleted else _last_of_each(run)
            outcomes.update(("holdings", self._apply_holdings(each, touched)) for each in last)
            outcomes += Counter({("holdings", ChangeOutcome.REPEATED): len(run) - len(last)})
        stale = self._numbers(touched)
        for deleted, run in _runs(each for each in arrivals if each.kind != "holdings"):
            results = Counter(map(self._delete, run)) if deleted else self._put(run)
            outcomes.update({(self._record_type.value, key): n for key, n in results.items() if n})
        self._reattach(touched, stale)
        return outcomes

    def move_holdings(self, parents: Mapping[str, str]) -> None:
        """Give those that name a missing record to the record with another control number."""
        for old, new in parents.items():
            self.holdings.move(old, new)
        self._reattach(parents.values(), self._numbers(parents.values()))

    def find(self, control_numbers: Iterable[str]) -> dict[str, dict[str, ItemIdentity]]:
        """This database's records, by control number and agency."""
        return self._here(self._anywhere(control_numbers))

    def predict(self, new: IncomingRecord) -> ChangeOutcome:
        """What putting this record would do."""
        if new.kind == "holdings":
            _, packed = self.holdings.find(new.control_number).get(new.agency, ("", None))
            same = packed and unpack_record(packed) == unpack_record(new.packed)
            return (
                ChangeOutcome.UNCHANGED
                if same
                else ChangeOutcome.REPLACED
                if packed
                else ChangeOutcome.ADDED
            )
        return _outcome(
            self.find([new.control_number]).get(new.control_number, {}).get(new.agency), new
        )

    def _put(self, arrivals: Sequence[IncomingRecord]) -> Counter[ChangeOutcome]:
        last = _last_of_each(arrivals)
        anywhere = self._anywhere(each.control_number for each in last)
        here = self._here(anywhere)
        outcomes, changes = [ChangeOutcome.REPEATED] * (len(arrivals) - len(last)), []
        revived = 0
        for new in last:
            old = None
            if found := here.get(new.control_number):
                if new.is_aleph_stub and len(found) == 1:
                    new = new._replace(agency=next(iter(found)))
                old = found.get(new.agency)
            again = old and old.number in self._arrived
            outcomes.append(ChangeOutcome.REPEATED if again else _outcome(old, new))
            if old and again and self._revive(old, new.control_number, new.digest):
                revived += 1
            elif not old or old.digest != new.digest:
                changes.append((old, new))
        self._arrived.update(self._write(changes, anywhere))
        counts = Counter(outcomes)
        counts.update({ChangeOutcome.REPLACED: -revived, ChangeOutcome.UNCHANGED: revived})
        return counts

    def _revive(self, latest: ItemIdentity, control_number: str, digest: bytes) -> bool:
        """If the record is back as it was at the last commit, so is its item, in its old place."""
        original = self._originals.get(digest)
        if original is None or not self._has_its_holdings(original, control_number):
            return False
        self._retire([latest.number])
        self._connection.execute(_REVIVE, control_number, original)
        self._connection.execute(_UNSUCCEED, original)
        self.retired.remove(self._originals.pop(digest))
        return True

    def _has_its_holdings(self, number: int, control_number: str) -> bool:
        [(_, _, held)] = self._connection.fetch_all(_RECORD, number)
        return unpack_holdings(held) == self.holdings.of([control_number]).get(control_number, [])

    def _write(
        self,
        changes: Sequence[tuple[ItemIdentity | None, IncomingRecord]],
        anywhere: dict[str, list[ItemIdentity]],
    ) -> range:
        if not changes:
            return range(0)
        connection, database = self._connection, self._database
        [(following,)] = connection.fetch_all(_TAKE_NUMBERS, len(changes))
        numbers = range(following - len(changes), following)
        attached = self.holdings.of(new.control_number for _, new in changes)
        rows, sources, replaced, copies = [], [], [], []
        for number, (old, new) in zip(numbers, changes, strict=True):
            held = pack_holdings(attached.get(new.control_number, ()))
            rows.append((number, database, *new[:4], new.flavour.value, new.packed, held))
            sources.append(PackedItem(number, self._record_type, new.flavour, new.packed, held))
            if old:
                replaced.append((old.number, number))
                if old.number not in self.added:
                    self._originals[old.digest] = old.number
            for other in anywhere.get(new.control_number, ()):
                if other.work == new.work and other.database != database:
                    copies += [(other.number, new.work), (number, new.work)]
        self._retire([old for old, _ in replaced])
        connection.execute_many(_ADD, rows)
        connection.execute_many(_SUCCEED, replaced)
        connection.execute_many(_TWIN, copies)
        self.added.add_range(numbers.start, numbers.stop)
        self._index(sources, bool(self.retired))
        return numbers

    def _delete(self, gone: IncomingRecord) -> ChangeOutcome:
        found = self.find([gone.control_number]).get(gone.control_number, {})
        agency = _meant(gone.agency, found)
        if isinstance(agency, ChangeOutcome):
            return agency
        self._retire([found[agency].number])
        return ChangeOutcome.DELETED

    def _apply_holdings(self, held: IncomingRecord, touched: set[str]) -> ChangeOutcome:
        found = self.holdings.find(held.control_number)
        if held.deleted:
            agency = _meant(held.agency, found)
            if isinstance(agency, ChangeOutcome):
                return agency
            self.holdings.delete(held.control_number, agency)
            touched.add(found[agency][0])
            return ChangeOutcome.DELETED
        if old := found.get(held.agency):
            if unpack_record(old[1]) == unpack_record(held.packed):
                return ChangeOutcome.UNCHANGED
            touched.add(old[0])
        self.holdings.put(held)
        touched.add(held.parent)
        return ChangeOutcome.REPLACED if old else ChangeOutcome.ADDED

    def _reattach(self, parents: Collection[str], stale: Collection[int]) -> None:
        """Make new versions of the records whose holdings have changed."""
        anywhere, changes = self._anywhere(parents), []
        for control_number, found in self._here(anywhere).items():
            for old in (each for each in found.values() if each.number in stale):
                if self._has_its_holdings(old.number, control_number) or self._revive(
                    old, control_number, old.digest
                ):
                    continue
                [(flavour, packed, _)] = self._connection.fetch_all(_RECORD, old.number)
                identity = control_number, old.agency, old.digest, old.work
                changes.append(
                    (old, IncomingRecord(*identity, Flavour(flavour), packed, "bibliographic"))
                )
        self._write(sorted(changes), anywhere)

    def _numbers(self, control_numbers: Iterable[str]) -> set[int]:
        return {
            each.number for found in self.find(control_numbers).values() for each in found.values()
        }

    def _retire(self, numbers: list[int]) -> None:
        self._connection.execute(_RETIRE, json_list(numbers))
        self.retired.update(numbers)

    def _anywhere(self, control_numbers: Iterable[str]) -> dict[str, list[ItemIdentity]]:
        found = defaultdict(list)
        for control_number, *held in self._connection.fetch_all(_FIND, json_list(control_numbers)):
            found[control_number].append(ItemIdentity(*held))
        return found

    def _here(self, anywhere: dict[str, list[ItemIdentity]]) -> dict[str, dict[str, ItemIdentity]]:
        return {
            control_number: {each.agency: each for each in held if each.database == self._database}
            for control_number, held in anywhere.items()
        }


def _runs(arrivals: Iterable[IncomingRecord]) -> Iterator[tuple[bool, list[IncomingRecord]]]:
    """Neighbours that are all deletions, or none."""
    return ((deleted, list(run)) for deleted, run in groupby(arrivals, lambda each: each.deleted))


def _last_of_each(arrivals: Iterable[IncomingRecord]) -> Collection[IncomingRecord]:
    return {(each.control_number, each.agency): each for each in arrivals}.values()


def _outcome(old: ItemIdentity | None, new: IncomingRecord) -> ChangeOutcome:
    if old is None:
        return ChangeOutcome.ADDED
    return ChangeOutcome.UNCHANGED if old.digest == new.digest else ChangeOutcome.REPLACED


def _meant(agency: str, agencies: Collection[str]) -> str | ChangeOutcome:
    """A deletion often names no agency. It then means the only record with its number."""
    if agency in agencies:
        return agency
    if agency or not agencies:
        return ChangeOutcome.ABSENT
    return next(iter(agencies)) if len(agencies) == 1 else ChangeOutcome.AMBIGUOUS
