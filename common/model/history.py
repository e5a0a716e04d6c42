"""When a database's records last changed, and which have gone, as a harvester sees them."""

from common.model.retrieval import BusValue


class RecordKey(BusValue, frozen=True, gc=False):
    """What identifies a record within its database, through all its versions."""

    control_number: str
    agency: str


class HistoryRange(BusValue, frozen=True):
    """The changes between two times, both included, that follow the one numbered `after`."""

    since: int | None = None  # seconds since 1970
    until: int | None = None
    after: int = 0


class HistoryEntry(BusValue, frozen=True):
    """The last change to a record. Later changes have higher numbers."""

    number: int  # the item's, unless it is a deletion
    key: RecordKey
    datestamp: int  # seconds since 1970
    deleted: bool


class HistoryRecord(BusValue, frozen=True):
    """A change, with the record's metadata if that was asked for and could be built."""

    entry: HistoryEntry
    metadata: str = ""  # one XML element


class HistoryPage(BusValue, frozen=True):
    """The first of the changes that were asked for, read at one moment."""

    records: tuple[HistoryRecord, ...]
    remaining: int  # how many more there are
    earliest: int | None  # no datestamp in the database is earlier; None if it has none
