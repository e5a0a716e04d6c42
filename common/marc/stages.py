"""A record at each stage between its file and the stored form.

A format's `split` finds a `RecordSpan`, which becomes a `RawRecord` that can be sent to another
process. The format's `parse` makes an `UnrepairedRecord` of that, and `repair` a `ParsedRecord`.
Whatever fails on the way becomes a `Reject`.
"""

from dataclasses import dataclass, field
from typing import Literal

from msgspec import Struct

from common.marc.stored import Flavour, StoredField

RecordKind = Literal["bibliographic", "authority", "holdings"]

MAX_RECORD_BYTES = 16 << 20
MAX_NESTING = 16
TOO_LARGE = f"the record is larger than the limit of {MAX_RECORD_BYTES >> 20} MiB"
TOO_DEEP = f"nested more than {MAX_NESTING} levels deep"
# How much is kept, for the rejects file, of something that is over the limit or is no record.
SAMPLE_BYTES = 4096


class RecordError(Exception):
    """The cause for which a record, or the rest of a file, is rejected."""


class Envelope(Struct, gc=False, frozen=True):
    """What a file says of a record outside it, as in OAI-PMH's header. See `ParsedRecord`."""

    oai_identifier: str = ""
    system_number: str = ""
    deleted: bool = False
    is_header_only: bool = False
    skipped: str = ""


NO_ENVELOPE = Envelope()


class RecordSpan(Struct, gc=False):
    """What a format's splitter finds: a record, or with a `cause` something to reject."""

    offset: int
    data: bytes
    repairs: tuple[str, ...] = ()
    cause: str | None = None
    is_cut_short: bool = False  # with a cause, as in `Reject`; without, as in `RawRecord`
    envelope: Envelope | None = None
    notes: tuple[str, ...] = ()


class Reject(Struct, gc=False):
    """Something in a file that could not be read as a record, and why."""

    source: str
    number: int
    position: str
    cause: str
    data: bytes
    # The file ends too soon, or cannot be read from here on: any number of records may be missing.
    is_cut_short: bool = False


class RawRecord(Struct, gc=False, array_like=True):
    """One record as its file has it, with all that is needed to parse it in another process."""

    source: str
    number: int  # from 1 in each source
    offset: int  # in bytes for ISO 2709, and in lines for the other formats
    format: str  # a key of `formats.FILE_FORMATS`
    data: bytes
    repairs: tuple[str, ...] = ()  # those made in splitting the file
    declared: str | None = None  # the character set that the file names
    prevailing: str | None = None  # the character set of the records around it
    proven: str | None = None  # a set that some of them can only be in
    envelope: Envelope | None = None
    notes: tuple[str, ...] = ()
    # The file stops in or just after this record, without the line end or terminator that is due.
    may_be_cut_short: bool = False

    @property
    def position(self) -> str:
        return f"{'byte' if self.format == 'iso2709' else 'line'} {self.offset}"

    def rejected(self, cause: str) -> Reject:
        return Reject(
            self.source, self.number, self.position, cause, self.data, self.may_be_cut_short
        )


@dataclass
class UnrepairedRecord:
    """A record as a format's parser found it: decoded, but perhaps not well formed."""

    leader: str | None
    fields: list[StoredField]
    repairs: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    envelope: Envelope = NO_ENVELOPE


class ParsedRecord(Struct, gc=False):
    """A record in the stored form, with what was learnt and repaired in reading it."""

    record: bytes
    flavour: Flavour
    kind: RecordKind
    deleted: bool
    repairs: tuple[str, ...]  # what was wrong, and was changed
    notes: tuple[str, ...] = ()  # what is worth telling, though nothing was mended
    oai_identifier: str = ""  # from the OAI-PMH header
    system_number: str = ""  # Aleph's
    is_header_only: bool = False  # a deletion that came with no record, so `record` is made up
    skipped: str = ""  # why the record is only to be counted, and neither stored nor deleted
