"""What becomes of incoming records, and what one load remembers of them between its commits."""

from array import array
from collections import Counter
from collections.abc import Mapping
from enum import StrEnum

from pyroaring import BitMap

from common.catalogue.write.repeats import DroppedRecord


class ChangeOutcome(StrEnum):
    """What happened to an incoming record. The values are shown to users."""

    ADDED = "added"
    REPLACED = "replaced"
    UNCHANGED = "unchanged"
    DELETED = "deleted"
    ABSENT = "not there to delete"
    AMBIGUOUS = "not deleted, as several records have the number"
    MERGED = "merged as a further part"
    REPEATED = "repeated later in the input"
    DROPPED = "dropped for a different record with the same identity"


# Counts by kind of record (bibliographic, authority or holdings) and outcome.
OutcomeCounts = Counter[tuple[str, ChangeOutcome]]


class SeenRecords:
    """The records of one database that a load has had so far, in a few bytes each at most."""

    def __init__(self) -> None:
        self.items = BitMap()
        self.changed_items = BitMap()  # those that count as added or replaced
        self.source, self.source_items = "", BitMap()  # the last file, and the items from it
        self.holdings = BitMap()  # by position
        self.dropped: list[DroppedRecord] = []  # until the loader takes them
        self.displaced = 0  # how many of those an earlier harvest had stored
        self._earlier_holdings = array("q")  # by position, a hash of what the load found there

    def pass_on(self, item: int, successor: int) -> None:
        """An item has been made again, only to change its holdings."""
        for numbers in (self.items, self.changed_items, self.source_items):
            if item in numbers:
                numbers.add(successor)

    def add_items(self, sources: Mapping[int, str], last_source: str) -> None:
        """Note a batch's items, each with the file that it came from."""
        self.items.update(sources)
        if last_source != self.source:
            self.source, self.source_items = last_source, BitMap()
        self.source_items.update(item for item, name in sources.items() if name == last_source)

    def is_from(self, item: int, source: str) -> bool:
        return source == self.source and item in self.source_items

    def add_holdings(self, position: int, earlier: bytes | None) -> None:
        """Note a holdings record, and the one that it found in its position."""
        self.holdings.add(position)
        hashes = self._earlier_holdings
        hashes.frombytes(bytes(hashes.itemsize * max(0, position + 1 - len(hashes))))
        hashes[position] = hash(earlier)

    def was_there(self, position: int, record: bytes) -> bool:
        """Whether a holdings record is the one that was in its position before the load."""
        return self._earlier_holdings[position] == hash(record)
