"""A record on its way in, and its identity."""

from hashlib import blake2b
from typing import NamedTuple

from common.catalogue.sql.schema import pack_record
from common.marc.stages import ParsedRecord, RecordKind
from common.marc.stored import END_OF_FIELD, ENTRY_LENGTH, LEADER_LENGTH, SUBFIELD, Flavour
from common.semantics.text.analyser import Analyser

MAX_CONTROL_NUMBER_LENGTH = 200
_BY_CONTENT = "#"
_normal = Analyser().normal


class IncomingRecord(NamedTuple):
    control_number: str
    agency: str
    digest: bytes
    work: int
    flavour: Flavour
    packed: bytes
    kind: RecordKind
    parent: str = ""  # of a holdings record, the control number of its bibliographic record
    deleted: bool = False
    is_aleph_stub: bool = False  # all that Aleph leaves of a deleted record, which has lost its 003


def incoming_record(reading: ParsedRecord) -> IncomingRecord:
    """Its identity is its 001 and, in MARC 21, its 003. Without an 001, it is its content."""
    record, flavour, kind = reading.record, reading.flavour, reading.kind
    directory, *texts = record.split(END_OF_FIELD)

    def field(tag: bytes) -> str:
        at = directory.find(tag, LEADER_LENGTH)
        while at >= 0 and at % ENTRY_LENGTH:
            at = directory.find(tag, at + 1)
        return texts[(at - LEADER_LENGTH) // ENTRY_LENGTH].decode() if at >= 0 else ""

    marc21 = flavour is Flavour.MARC21
    control_number = normalise_control_number(field(b"001")) or _named_by_content(
        record[LEADER_LENGTH:]
    )
    agency = normalise_control_number(field(b"003")) if marc21 else ""
    title = field(b"245" if marc21 else b"200") or field(b"100") or field(b"150")
    proper = title.partition(f"{SUBFIELD}a")[2].partition(SUBFIELD)[0]
    work = f"{control_number}|{agency}|{_normal(proper)}"
    return IncomingRecord(
        control_number,
        agency,
        blake2b(record, digest_size=16).digest(),
        int.from_bytes(blake2b(work.encode(), digest_size=8).digest(), signed=True),
        flavour,
        pack_record(record),
        kind,
        normalise_control_number(field(b"004")) if kind == "holdings" else "",
        reading.deleted,
        not (title or agency) and bool(field(b"DEL")),
    )


class HoldingsLinker:
    """Places the holdings records that lean on the record before them in their file.

    Some systems give them no 001, or their bibliographic record's own. They are then known by
    their place after it: the first by its number, and the second by that number and "/2".
    """

    def __init__(self) -> None:
        self._source, self._record, self._count = "", "", 0
        self._numbered = False

    def link_record(self, source: str, new: IncomingRecord) -> IncomingRecord:
        if new.kind != "holdings":
            self._source, self._record, self._count = source, new.control_number, 0
            self._numbered = False
            return new
        unnamed = new.control_number.startswith(_BY_CONTENT) and not new.parent
        # Once holdings have shown numbers of their own, one that matches the record's is chance.
        repeats = new.control_number == self._record and not self._numbered
        if source != self._source or not (unnamed or repeats):
            self._numbered = True
            return new._replace(parent=new.parent or new.control_number)
        self._count += 1
        number = _BY_CONTENT * unnamed + self._record + (f"/{self._count}" * (self._count > 1))
        return new._replace(control_number=number, parent=self._record)


def incoming_deletion(control_number: str, kind: RecordKind, agency: str = "") -> IncomingRecord:
    return IncomingRecord(
        normalise_control_number(control_number),
        agency,
        b"",
        0,
        Flavour.MARC21,
        b"",
        kind,
        "",
        True,
    )


def normalise_control_number(text: str) -> str:
    """A control number, as SQL keeps it."""
    text = text.replace("\0", " ").strip()
    return text if len(text) <= MAX_CONTROL_NUMBER_LENGTH else _named_by_content(text.encode())


def _named_by_content(content: bytes) -> str:
    return _BY_CONTENT + blake2b(content, digest_size=16).hexdigest()
