"""Identity rules: which field tells one record of a database from another.

A rule is stored in `databases.id_field`. It is "001", the name of a system in `SYSTEM_KEYS`, or a
field that the operator named, such as "901c". It is empty until a record has settled it.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from msgspec import Struct

from common.catalogue.write.fields import FieldLookup
from common.marc.stored import SUBFIELD, is_control_tag
from common.model.errors import UserError

CONTROL_NUMBER = "001"
ALEPH = "aleph"
UNSETTLED = ""
# Aleph keeps its number outside the record. An 035 carries it through every export format.
ALEPH_PREFIX = "(Aleph-SYS)"


class RecordNumbers(Struct, frozen=True, gc=False, array_like=True):
    """What a record is known by. Its identity is its control number and agency.

    They are its 001 and 003, unless it has the key that its database's rule reads. Then they are
    the key and that field's name, and the 001 and 003 are its alias.
    """

    control_number: str
    agency: str
    alias: str | None  # None too if there is no 001
    alias_agency: str | None

    @property
    def identity(self) -> tuple[str, str]:
        return self.control_number, self.agency

    @property
    def names(self) -> tuple[str, str, str | None, str | None]:
        return self.control_number, self.agency, self.alias, self.alias_agency

    @property
    def is_keyed(self) -> bool:
        return self.alias_agency is not None

    @property
    def marc_identity(self) -> tuple[str | None, str | None]:
        """The 001 and 003, whatever the database's rule."""
        return self.identity if self.alias_agency is None else (self.alias, self.alias_agency)


class SystemKey(NamedTuple):
    """Where a library system writes its own key."""

    field: str  # as --id-field spells it; also the agency of the records that have the key
    system: str
    pattern: re.Pattern[str]  # of the field's text, with the key as its first group


# A record that has been migrated may keep an older system's key, so the earlier rows win.
SYSTEM_KEYS = {
    ALEPH: SystemKey("SYS", "Aleph", re.compile(rf"..\x1fa{re.escape(ALEPH_PREFIX)}(\d{{9}})$")),
    "folio": SystemKey("999i", "FOLIO", re.compile(r"ff.*?\x1fi([^\x1f]+)")),
    # Symphony's 999 has a copy number in $c, but among an item's other subfields.
    "koha": SystemKey(
        "999c",
        "Koha",
        re.compile(r"..(?=\x1fc\d+ *$|(?=.*\x1fd\d)(?:\x1f[abcd][^\x1f]*)+$).*?\x1fc(\d+)"),
    ),
    "sierra": SystemKey("907a", "Sierra", re.compile(r".*?\x1fa(\.?b\d{6,8}[\dxa]) *(?:\x1f|$)")),
}
_KEYS_BY_TAG = ((b"035", (ALEPH,)), (b"999", ("folio", "koha")), (b"907", ("sierra",)))
_ALEPH_MARK = ALEPH_PREFIX.encode()
_BUILT_IN_RULES = {UNSETTLED, CONTROL_NUMBER, *SYSTEM_KEYS}
_FIELD = re.compile(r"([0-9A-Za-z]{3}) ?\$?([0-9a-z]?)")
_SYSTEM_NUMBER = re.compile(r"[0-9]{9}")


def parse_id_field(text: str) -> str:
    """The rule that the operator means by "999c", "999 $c" or "SYS". Raises `UserError`."""
    name = text.strip().lower()
    if name in SYSTEM_KEYS or name == "sys":
        return ALEPH if name == "sys" else name
    found = _FIELD.fullmatch(text.strip())
    if not found or is_control_tag(found[1]) == bool(found[2]):
        raise UserError(
            f"{text!r} names no field: give a tag and a subfield code as in 999c, "
            "a control field as in 001, or SYS for Aleph's system number"
        )
    return found[1] + found[2]


def field_of(rule: str) -> str:
    """The field that a rule reads, as --id-field spells it."""
    return SYSTEM_KEYS[rule].field if rule in SYSTEM_KEYS else rule


def describe_id_field(rule: str) -> str:
    """A rule in a few words, such as "999 $c (Koha)"."""
    fixed = {UNSETTLED: "not set yet", CONTROL_NUMBER: "001 and 003", ALEPH: "Aleph system number"}
    field = field_of(rule)
    spelt = f"{field[:3]} ${field[3]}" if field[3:] else field
    return fixed.get(rule) or spelt + (
        f" ({SYSTEM_KEYS[rule].system})" if rule in SYSTEM_KEYS else ""
    )


def find_keys(fields: FieldLookup, rules: Iterable[str] = ()) -> dict[str, str]:
    """A record's key under each system's rule, and under `rules`, where it has one."""
    keys = {}
    for tag, names in _KEYS_BY_TAG if _ALEPH_MARK in fields.record else _KEYS_BY_TAG[1:]:
        if texts := fields.all(tag):
            keys.update({name: key for name in names if (key := _system_key(name, texts))})
    for rule in rules:
        if rule not in _BUILT_IN_RULES:
            # The operator's 999i is FOLIO's, even where a barcode in another 999 comes first.
            known = (key for name, key in keys.items() if field_of(name) == rule)
            if key := next(known, "") or _first_value(fields.all(rule[:3].encode()), rule[3:]):
                keys[rule] = key
    return keys


def is_system_number(text: str) -> bool:
    """Whether this could be Aleph's. A record that it has not yet numbered has all zeros."""
    return bool(_SYSTEM_NUMBER.fullmatch(text) and int(text))


def detect_rule(records: Sequence[tuple[str, Mapping[str, str]]]) -> str:
    """The rule for a new database, from the 001 and the keys of each of its first records.

    A system's key is taken if half of them have it, and it tells them apart.
    """
    for rule in SYSTEM_KEYS:
        keyed = [(number, keys[rule]) for number, keys in records if rule in keys]
        numbers, values = {number for number, _ in keyed}, {key for _, key in keyed}
        # Aleph's number is written into a record only where it is not the 001.
        is_common = rule == ALEPH or 2 * len(keyed) >= len(records)
        if is_common and 2 * len(values) > len(numbers):
            return rule
    return CONTROL_NUMBER


def _system_key(rule: str, texts: Iterable[str]) -> str:
    pattern = SYSTEM_KEYS[rule].pattern
    return next((found[1].strip() for text in texts if (found := pattern.match(text))), "")


def _first_value(texts: Iterable[str], code: str) -> str:
    if code:
        texts = (text.partition(SUBFIELD + code)[2].partition(SUBFIELD)[0] for text in texts)
    return next(filter(None, map(str.strip, texts)), "")
