"""A record at each stage between its file and the stored form."""

from dataclasses import dataclass, field
from typing import Literal

from msgspec import Struct

from common.marc.stored import Flavour, StoredField

Format = Literal["iso2709", "marcxml", "json", "mrk", "aleph"]
RecordKind = Literal["bibliographic", "authority", "holdings"]

MAX_RECORD_BYTES = 16 << 20
MAX_NESTING = 16
TOO_LARGE = f"the record is larger than the limit of {MAX_RECORD_BYTES >> 20} MiB"
TOO_DEEP = f"nested more than {MAX_NESTING} levels deep"
# How much is kept, for the rejects file, of something that is over the limit or is no record.
SAMPLE_BYTES = 4096


class RawRecord(Struct, gc=False, array_like=True):
    """One record as its file has it."""

    source: str
    number: int  # from 1 in each source
    offset: int  # in bytes for ISO 2709, and in lines for the other formats
    format: Format
    data: bytes
    repairs: tuple[str, ...] = ()  # those made in cutting it out
    declared: str | None = None  # the character set that the file names
    prevailing: str | None = None  # the character set of the records around it

    @property
    def position(self) -> str:
        return f"{'byte' if self.format == 'iso2709' else 'line'} {self.offset}"

    def rejected(self, cause: str) -> "Reject":
        return Reject(self.source, self.number, self.position, cause, self.data)


class Reject(Struct, gc=False):
    source: str
    number: int
    position: str
    cause: str
    data: bytes


class ParsedRecord(Struct, gc=False):
    record: bytes  # in the stored form
    flavour: Flavour
    kind: RecordKind
    deleted: bool
    repairs: tuple[str, ...]


class RecordSpan(Struct, gc=False):
    """What a format's splitter finds: a record, or with a `cause` something that is none."""

    offset: int
    data: bytes
    repairs: tuple[str, ...] = ()
    cause: str | None = None


@dataclass
class UnrepairedRecord:
    """A record as a format's parser found it, before it is mended."""

    leader: str | None
    fields: list[StoredField]
    repairs: list[str] = field(default_factory=list)


class RecordError(Exception):
    """The cause for which a record, or the rest of a file, is rejected."""
