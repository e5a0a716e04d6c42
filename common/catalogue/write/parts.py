"""Records that are too long for ISO 2709, and are written as several with one identity.

Symphony repeats the description in each part and shares out the items. Others follow the record
with continuations, which have its 001 and no title.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence

from common.marc.stages import RecordKind
from common.marc.stored import (
    ENTRY_LENGTH,
    MAX_RECORD_LENGTH,
    StoredField,
    assemble,
    fields_of,
    is_control_tag,
    leader_of,
    subfields_of,
)

MAX_SHARE_REPEATED = 0.1  # of a part's barcodes, since a library may have used one twice
# The subfields that may have an item's barcode or number, in order of preference.
_ITEM_NUMBER_CODES = {"876": "pa", "877": "pa", "878": "pa", "945": "iy", "952": "p9m", "995": "f9"}
_LOCAL_NUMBER_CODES, _HOLDINGS_NUMBER_CODES = "ip", "p"
_MAIN_TAGS: dict[RecordKind, tuple[str, ...]] = {
    "bibliographic": ("245", "200"),
    "authority": ("1", "2"),
    "holdings": ("852", "252"),
}


class SplitRecord:
    """The parts of one record that have been read so far."""

    def __init__(self, first: bytes, kind: RecordKind) -> None:
        self._kind = kind
        self._start_with(first)

    def _start_with(self, record: bytes) -> None:
        self._leader = leader_of(record)
        self._fields = fields_of(record)
        self._item_numbers = _item_numbers(self._fields)
        self._description = self._description_in(self._fields)
        self.has_main_field = self._has_main_field_in(self._fields)

    def add(self, record: bytes, *, may_repeat: bool) -> bool:
        """Take in a later record with the same identity, if it is a part and not a new version.

        Without `may_repeat`, a record that repeats the description is no part.
        """
        fields = fields_of(record)
        if self._is_continuation_of(record):
            fields = self._fields
            self._start_with(record)
        elif not (self._continues(fields) or (may_repeat and self._shares_out(fields))):
            return False
        present = set(self._fields)
        new = [field for field in fields if field not in present and not is_control_tag(field[0])]
        self._fields = _in_their_places(self._fields, new)
        self._item_numbers |= _item_numbers(new)
        return True

    def merged(self) -> bytes:
        return assemble(self._leader, self._fields)

    def _is_continuation_of(self, record: bytes) -> bool:
        """Whether the parts so far are only further items of a record that comes after them."""
        if self.has_main_field or not self._item_numbers:
            return False
        main = SplitRecord(record, self._kind)
        has_other_items = self._item_numbers.isdisjoint(main._item_numbers)
        return main.has_main_field and has_other_items and main._continues(self._fields)

    def _continues(self, fields: Sequence[StoredField]) -> bool:
        tags = {tag for tag, _ in fields}
        data_tags = {tag for tag in tags if tag.isdigit() and not is_control_tag(tag)}
        if not data_tags or self._has_main_field_in(fields):
            return False
        if self.has_main_field:
            return "008" not in tags or all(map(self._is_item_tag, data_tags))
        return self._shares_out(fields)

    def _shares_out(self, fields: Sequence[StoredField]) -> bool:
        """A new version would edit or add to the description, or have the same items again."""
        numbers = _item_numbers(fields)
        fewest = min(len(numbers), len(self._item_numbers))
        has_other_items = len(numbers & self._item_numbers) < fewest * MAX_SHARE_REPEATED
        return has_other_items and self._description_in(fields) <= self._description

    def _has_main_field_in(self, fields: Iterable[StoredField]) -> bool:
        return any(tag.startswith(_MAIN_TAGS[self._kind]) for tag, _ in fields)

    def _description_in(self, fields: Iterable[StoredField]) -> set[StoredField]:
        return {field for field in fields if not self._is_item_tag(field[0])}

    def _is_item_tag(self, tag: str) -> bool:
        return _is_holdings_or_local(tag) and (tag != "852" or self._kind != "holdings")


def split_record(record: bytes) -> Iterator[bytes]:
    """Share out an oversize record's items among parts that `SplitRecord` merges again.

    A record with no items to share out, or with no 001, is its own only part.
    """
    fields = fields_of(record)
    numbers = [_item_number(*field) for field in fields]
    sizes: Counter[tuple[str, str] | None] = Counter()
    for number, (_, text) in zip(numbers, fields, strict=True):
        sizes[number] += ENTRY_LENGTH + len(text.encode()) + 1
    room = MAX_RECORD_LENGTH - len(assemble(leader_of(record), [])) - sizes.pop(None, 0)
    if not sizes or max(sizes.values()) > room or "001" not in dict(fields):
        yield record
        return
    parts: list[set[tuple[str, str] | None]] = []
    free = 0
    for number, size in sizes.items():
        if size > free:
            parts.append({None})
            free = room
        parts[-1].add(number)
        free -= size
    for part in parts:
        kept = (field for field, number in zip(fields, numbers, strict=True) if number in part)
        yield assemble(leader_of(record), kept)


def _in_their_places(fields: list[StoredField], new: Iterable[StoredField]) -> list[StoredField]:
    """Each new field goes after the last with its tag, or else at the end."""
    by_tag = defaultdict(list)
    for field in new:
        by_tag[field[0]].append(field)
    merged = list(fields)
    last_with_tag = {tag: at for at, (tag, _) in enumerate(fields)}
    for at in sorted((last_with_tag[tag] for tag in by_tag if tag in last_with_tag), reverse=True):
        merged[at + 1 : at + 1] = by_tag.pop(fields[at][0])
    return merged + [field for rest in by_tag.values() for field in rest]


def _is_holdings_or_local(tag: str) -> bool:
    return ("852" <= tag <= "878" and tag != "856") or "900" <= tag <= "999"


def _item_numbers(fields: Iterable[StoredField]) -> set[tuple[str, str]]:
    return {number for field in fields if (number := _item_number(*field))}


def _item_number(tag: str, text: str) -> tuple[str, str] | None:
    """The tag and barcode of a field that describes an item."""
    if not _is_holdings_or_local(tag) or "853" <= tag <= "855":
        return None
    # Koha's 942 $i is part of a call number, and FOLIO's 999 $i is the record's own key.
    if tag == "942" or (tag == "999" and text.startswith("ff")):
        return None
    usual = _LOCAL_NUMBER_CODES if tag >= "900" else _HOLDINGS_NUMBER_CODES
    values = dict(subfields_of(text))
    codes = _ITEM_NUMBER_CODES.get(tag, usual)
    return next(((tag, values[code]) for code in codes if values.get(code)), None)
