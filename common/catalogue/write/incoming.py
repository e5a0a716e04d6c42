"""Records on their way into the catalogue, and the numbers that they are known by."""

from collections.abc import Iterable, Mapping
from hashlib import blake2b

from msgspec.structs import replace
from pymarc import Field, Indicators, Subfield

from common.catalogue.sql.schema import pack_record
from common.catalogue.write.fields import FieldLookup
from common.catalogue.write.identity import (
    ALEPH,
    ALEPH_PREFIX,
    RecordNumbers,
    field_of,
    find_keys,
    is_system_number,
)
from common.marc.stages import ParsedRecord, RecordKind
from common.marc.stored import (
    LEADER_LENGTH,
    SUBFIELD,
    Flavour,
    from_pymarc,
    subfields_of,
    to_pymarc,
)
from common.semantics.text.analyser import Analyser

MAX_CONTROL_NUMBER_LENGTH = 200
GENERATED_PREFIX = "#"  # starts the control number of a record that has no usable 001
_normalise = Analyser().normalise

# A record's source, its number there, and its position, as a `Reject` has them.
Origin = tuple[str, int, str]


class IncomingRecord(RecordNumbers, frozen=True):
    """A record to be stored or deleted. It is known by its 001 and 003 until `keyed_by`."""

    digest: bytes  # a hash of the record
    work: int  # a hash of the 001, 003 and title, the same for copies in different databases
    flavour: Flavour
    packed: bytes  # the stored form, compressed
    kind: RecordKind
    deleted: bool = False
    keys: Mapping[str, str] | None = None  # by identity rule
    oai_identifier: str = ""
    origin: Origin = ("", 0, "")
    parents: tuple[str, ...] = ()  # of a holdings record, the numbers in its 004s
    aleph_parents: tuple[str, ...] = ()  # and the system numbers in its LKRs
    parent_agency: str | None = None  # that of the first parent, where that is certain
    may_be_key: bool = False  # of a deletion: its number may be either a 001 or a key

    def keyed_by(self, rule: str) -> "IncomingRecord":
        """The record as a database with this rule knows it. Without the key, it is unchanged."""
        key = self.keys.get(rule) if self.keys else None
        if key is None and rule == ALEPH and is_system_number(self.control_number):
            key = self.control_number
        if self.kind == "holdings":
            return self._keyed_holdings(key) if rule == ALEPH else self
        return self if key is None else self.known_as(key, field_of(rule))

    def known_as(self, key: str, agency: str) -> "IncomingRecord":
        """The record under another identity than its 001 and 003, which become its alias."""
        alias = None if self.control_number.startswith(GENERATED_PREFIX) else self.control_number
        return replace(
            self,
            control_number=normalise_control_number(key),
            agency=agency,
            alias=alias,
            alias_agency=self.agency,
        )

    def with_content(self, record: bytes) -> "IncomingRecord":
        return replace(self, digest=_digest(record), packed=pack_record(record))

    def _keyed_holdings(self, key: str | None) -> "IncomingRecord":
        record = self if key is None else self.known_as(key, field_of(ALEPH))
        if self.aleph_parents:
            return replace(record, parents=self.aleph_parents, parent_agency=field_of(ALEPH))
        return record


def incoming_record(
    parsed: ParsedRecord, rules: Iterable[str] = (), origin: Origin = ("", 0, "")
) -> IncomingRecord:
    """Identify a record by its 001 and, in MARC 21, its 003; with no 001, by its content.

    Its `keys` are those of the known systems, and of the identity `rules`.
    """
    record, flavour, kind = parsed.record, parsed.flavour, parsed.kind
    fields = FieldLookup(record)
    is_marc21 = flavour is Flavour.MARC21
    control_number = normalise_control_number(fields.first(b"001"))
    control_number = control_number or _number_from_content(record[LEADER_LENGTH:])
    agency = normalise_control_number(fields.first(b"003")) if is_marc21 else ""
    work = f"{control_number}|{agency}|{_normalise(_title_proper(fields, is_marc21))}"
    keys = find_keys(fields, rules)
    if parsed.system_number:
        keys[ALEPH] = parsed.system_number
        if control_number != parsed.system_number:
            record = _with_system_number(record, parsed.system_number)
    incoming = IncomingRecord(
        control_number,
        agency,
        None,
        None,
        _digest(record),
        int.from_bytes(blake2b(work.encode(), digest_size=8).digest(), signed=True),
        flavour,
        pack_record(record),
        kind,
        parsed.deleted,
        keys or None,
        parsed.oai_identifier and normalise_control_number(parsed.oai_identifier),
        origin,
    )
    return _with_parents(incoming, fields) if kind == "holdings" else incoming


def incoming_deletion(
    number: str, kind: RecordKind, agency: str = "", *, may_be_key: bool = False
) -> IncomingRecord:
    """A request to delete the record with this number."""
    names = normalise_control_number(number), agency, None, None
    return IncomingRecord(*names, b"", 0, Flavour.MARC21, b"", kind, True, may_be_key=may_be_key)


def named_parents(fields: FieldLookup) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The numbers in a holdings record's 004s, and the system numbers in its LKRs."""
    links = [dict(subfields_of(text)) for text in fields.all(b"LKR")]
    linked = [link.get("b", "") for link in links if link.get("a", "HOL").strip().upper() == "HOL"]
    return _distinct(fields.all(b"004")), tuple(number.zfill(9) for number in _distinct(linked))


def normalise_control_number(text: str) -> str:
    """A control number as SQL stores it: trimmed, without NUL, and hashed if it is too long."""
    text = text.replace("\0", " ").strip()
    return text if len(text) <= MAX_CONTROL_NUMBER_LENGTH else _number_from_content(text.encode())


def _title_proper(fields: FieldLookup, is_marc21: bool) -> str:
    title = fields.first(b"245" if is_marc21 else b"200")
    title = title or fields.first(b"100") or fields.first(b"150")
    return title.partition(f"{SUBFIELD}a")[2].partition(SUBFIELD)[0]


def _with_parents(holdings: IncomingRecord, fields: FieldLookup) -> IncomingRecord:
    parents, aleph_parents = named_parents(fields)
    return replace(holdings, parents=parents or aleph_parents, aleph_parents=aleph_parents)


def _with_system_number(stored: bytes, system_number: str) -> bytes:
    record, value = to_pymarc(stored), ALEPH_PREFIX + system_number
    record.fields = [
        field
        for field in record.fields
        if field.tag != "035" or not field.value().startswith(ALEPH_PREFIX)
    ]
    later = (at for at, field in enumerate(record.fields) if "035" < field.tag <= "999")
    field = Field("035", Indicators(" ", " "), [Subfield("a", value)])
    record.fields.insert(next(later, len(record.fields)), field)
    return from_pymarc(record)


def _distinct(texts: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(filter(None, map(normalise_control_number, texts))))


def _digest(record: bytes) -> bytes:
    return blake2b(record, digest_size=16).digest()


def _number_from_content(content: bytes) -> str:
    return GENERATED_PREFIX + _digest(content).hex()
