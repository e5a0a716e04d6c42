"""What a record's neighbours in its file say of it: its other parts, and whose holdings it is."""

from collections.abc import Iterable

from msgspec.structs import replace

from common.catalogue.sql.schema import unpack_record
from common.catalogue.write.incoming import GENERATED_PREFIX, IncomingRecord
from common.catalogue.write.parts import SplitRecord
from common.catalogue.write.repeats import have_different_keys


class RecordAssembler:
    """Merges the parts of split records, and links holdings to the record before them.

    The last record is held back until the next shows that it is whole, so no batch or commit ever
    has only some of its parts.
    """

    def __init__(self) -> None:
        self._records, self._holdings, self._linker = _Merger(), _Merger(), HoldingsLinker()

    @property
    def awaited_numbers(self) -> tuple[str | None, ...]:
        """The numbers of the record that is held back."""
        held = self._records.held
        return (held.control_number, held.alias) if held else ()

    def add(self, records: Iterable[IncomingRecord]) -> tuple[list[IncomingRecord], list[str]]:
        """Take records in file order. Returns those now whole, and the kind of each part merged."""
        whole: list[IncomingRecord] = []
        parts: list[str] = []
        for record in records:
            if record.kind == "holdings":
                if not self._holdings.add(self._linker.link(record), whole):
                    parts.append(record.kind)
            elif self._records.add(record, whole):
                self._holdings.release(whole)
                self._linker.follow(record)
            else:
                parts.append(record.kind)
        return whole, parts

    def finish(self) -> list[IncomingRecord]:
        """The records that were held back."""
        whole: list[IncomingRecord] = []
        self._records.release(whole)
        self._holdings.release(whole)
        return whole


class _Merger:
    """Holds one record, and merges into it the parts that follow."""

    def __init__(self) -> None:
        self.held: IncomingRecord | None = None
        self._split: SplitRecord | None = None  # once a part has been merged

    def add(self, record: IncomingRecord, whole: list[IncomingRecord]) -> bool:
        """Returns whether the record is a new one, in which case the last is added to `whole`."""
        held = self.held
        is_namesake = held and record.control_number in (held.control_number, held.alias)
        if held and is_namesake and self._merge(held, record):
            return False
        self.release(whole)
        self.held = record
        return True

    def release(self, whole: list[IncomingRecord]) -> None:
        if held := self.held:
            whole.append(held.with_content(self._split.merged()) if self._split else held)
            self.held = self._split = None

    def _merge(self, held: IncomingRecord, record: IncomingRecord) -> bool:
        if held.deleted or record.deleted or have_different_keys(held.keys, record.keys):
            return False
        is_same = record.identity == held.identity
        # A continuation may leave out the 003, the system's key and the 004.
        number, agency = held.marc_identity
        is_abridged = record.control_number == number and record.agency in ("", agency)
        if not (is_same or is_abridged) or record.parents not in (held.parents, (number,)):
            return False
        # Another file, or OAI-PMH's next copy, has a later version, whatever its items are.
        is_same_export = held.origin[0] == record.origin[0] and not record.oai_identifier
        split = self._split or SplitRecord(unpack_record(held.packed), held.kind)
        titled = held if split.has_main_field else record
        is_part = split.add(unpack_record(record.packed), may_repeat=is_same and is_same_export)
        if is_part:
            self.held, self._split = titled, split
        return is_part


class HoldingsLinker:
    """Links holdings with no usable 001 to the preceding bibliographic record in their file.

    Some systems give holdings no 001, or repeat the bibliographic record's. Such holdings are
    identified by position: the first by the record's number, the second by that number and "/2".
    """

    def __init__(self) -> None:
        self._parent: IncomingRecord | None = None
        self._linked_count, self._holdings_have_numbers = 0, False

    def follow(self, record: IncomingRecord) -> None:
        self._parent, self._linked_count, self._holdings_have_numbers = record, 0, False

    def link(self, holdings: IncomingRecord) -> IncomingRecord:
        """The holdings record, with at least one number in its `parents`."""
        parent, number = self._parent, holdings.control_number
        unnumbered = number.startswith(GENERATED_PREFIX) and not holdings.parents
        is_in_same_file = parent and parent.origin[0] == holdings.origin[0]
        if not (parent and is_in_same_file and (unnumbered or self._repeats(parent, holdings))):
            self._holdings_have_numbers = True
            return replace(holdings, parents=holdings.parents or (holdings.alias or number,))
        self._linked_count += 1
        prefix = GENERATED_PREFIX if unnumbered else ""
        suffix = f"/{self._linked_count}" if self._linked_count > 1 else ""
        others = [each for each in holdings.parents[1:] if each != parent.control_number]
        return replace(
            holdings,
            control_number=prefix + parent.control_number + suffix,
            agency=parent.agency if parent.is_keyed else holdings.agency,
            parents=(parent.control_number, *others),
            parent_agency=parent.agency,
        )

    def _repeats(self, parent: IncomingRecord, holdings: IncomingRecord) -> bool:
        # The match is a coincidence after holdings with numbers of their own, and in Aleph, which
        # numbers holdings and records apart.
        if self._holdings_have_numbers or holdings.aleph_parents:
            return False
        return holdings.marc_identity[0] == parent.marc_identity[0]
