"""Records on their way into the catalogue, and the rules that give them their identity."""

from hashlib import blake2b
from typing import NamedTuple

from common.catalogue.sql.schema import pack_record
from common.marc.stages import ParsedRecord, RecordKind
from common.marc.stored import END_OF_FIELD, ENTRY_LENGTH, LEADER_LENGTH, SUBFIELD, Flavour
from common.semantics.text.analyser import Analyser

MAX_CONTROL_NUMBER_LENGTH = 200
_GENERATED_PREFIX = "#"  # starts the control number of a record that has no usable 001
_normalise = Analyser().normalise


class IncomingRecord(NamedTuple):
    """A record to be stored or deleted. Its identity is its control number and agency."""

    control_number: str  # the 001
    agency: str  # the 003
    digest: bytes  # a hash of the record
    work: int  # a hash of the identity and title, the same for copies in different databases
    flavour: Flavour
    packed: bytes  # the stored form, compressed
    kind: RecordKind
    parent: str = ""  # of a holdings record, the control number of its bibliographic record
    deleted: bool = False
    is_aleph_stub: bool = False  # Aleph's remnant of a deleted record, which has no 003


def incoming_record(parsed: ParsedRecord) -> IncomingRecord:
    """Identify a record by its 001 and, in MARC 21, its 003; with no 001, by its content."""
    record, flavour, kind = parsed.record, parsed.flavour, parsed.kind
    directory, *texts = record.split(END_OF_FIELD)

    # Every loaded record passes through here, so only the few fields that it needs are decoded.
    def field(tag: bytes) -> str:
        at = directory.find(tag, LEADER_LENGTH)
        while at >= 0 and at % ENTRY_LENGTH:
            at = directory.find(tag, at + 1)
        return texts[(at - LEADER_LENGTH) // ENTRY_LENGTH].decode() if at >= 0 else ""

    is_marc21 = flavour is Flavour.MARC21
    control_number = normalise_control_number(field(b"001"))
    if not control_number:
        control_number = _number_from_content(record[LEADER_LENGTH:])
    agency = normalise_control_number(field(b"003")) if is_marc21 else ""
    title = field(b"245" if is_marc21 else b"200") or field(b"100") or field(b"150")
    title_proper = title.partition(f"{SUBFIELD}a")[2].partition(SUBFIELD)[0]
    work = f"{control_number}|{agency}|{_normalise(title_proper)}"
    return IncomingRecord(
        control_number,
        agency,
        blake2b(record, digest_size=16).digest(),
        int.from_bytes(blake2b(work.encode(), digest_size=8).digest(), signed=True),
        flavour,
        pack_record(record),
        kind,
        normalise_control_number(field(b"004")) if kind == "holdings" else "",
        parsed.deleted,
        not (title or agency) and bool(field(b"DEL")),
    )


class HoldingsLinker:
    """Links holdings with no usable 001 to the preceding bibliographic record in their file.

    Some systems give holdings no 001, or repeat the bibliographic record's. Such holdings are
    identified by position: the first by the record's number, the second by that number and "/2".
    """

    def __init__(self) -> None:
        self._source, self._parent, self._linked_count = "", "", 0
        self._holdings_have_numbers = False

    def link_record(self, source: str, record: IncomingRecord) -> IncomingRecord:
        """Take each record in file order. Holdings are returned with their `parent` set."""
        if record.kind != "holdings":
            self._source, self._parent, self._linked_count = source, record.control_number, 0
            self._holdings_have_numbers = False
            return record
        unnumbered = record.control_number.startswith(_GENERATED_PREFIX) and not record.parent
        # After holdings with numbers of their own, a match with the record's is a coincidence.
        repeats_parent = record.control_number == self._parent and not self._holdings_have_numbers
        if source != self._source or not (unnumbered or repeats_parent):
            self._holdings_have_numbers = True
            return record._replace(parent=record.parent or record.control_number)
        self._linked_count += 1
        prefix = _GENERATED_PREFIX if unnumbered else ""
        suffix = f"/{self._linked_count}" if self._linked_count > 1 else ""
        return record._replace(control_number=prefix + self._parent + suffix, parent=self._parent)


def incoming_deletion(control_number: str, kind: RecordKind, agency: str = "") -> IncomingRecord:
    """A request to delete the record with this identity."""
    number = normalise_control_number(control_number)
    return IncomingRecord(number, agency, b"", 0, Flavour.MARC21, b"", kind, deleted=True)


def normalise_control_number(text: str) -> str:
    """A control number as SQL stores it: trimmed, without NUL, and hashed if it is too long."""
    text = text.replace("\0", " ").strip()
    return text if len(text) <= MAX_CONTROL_NUMBER_LENGTH else _number_from_content(text.encode())


def _number_from_content(content: bytes) -> str:
    return _GENERATED_PREFIX + blake2b(content, digest_size=16).hexdigest()
