"""Which stored record an incoming one means, when either may lack the database's key."""

from collections.abc import Callable, Iterable, Mapping, Sequence

from msgspec.structs import replace

from common.catalogue.write.holdings import StoredHoldings
from common.catalogue.write.incoming import IncomingRecord
from common.catalogue.write.items import ItemsByNumber, StoredItem


def item_with_identity(items: Iterable[StoredItem], record: IncomingRecord) -> StoredItem | None:
    for item in items:
        if item.control_number == record.control_number and item.agency == record.agency:
            return item
    return None


def namesakes(items: Iterable[StoredItem], record: IncomingRecord) -> list[StoredItem]:
    """The items with a record's 001 and 003 that have a key if it has none, or the reverse."""
    return [
        item
        for item in items
        if item.is_keyed != record.is_keyed and item.marc_identity == record.marc_identity
    ]


def counterpart(found: ItemsByNumber, record: IncomingRecord) -> StoredItem | None:
    """The only one of a record's `namesakes` that also has its title."""
    items = namesakes(found.get(record.alias or record.control_number, ()), record)
    same_work = [item for item in items if item.work == record.work]
    return same_work[0] if len(same_work) == 1 else None


def with_borrowed_key(
    record: IncomingRecord, found: ItemsByNumber, is_free: Callable[[StoredItem], bool]
) -> IncomingRecord:
    """A record that lacks the key, and is not stored so, takes that of its counterpart."""
    if record.is_keyed or item_with_identity(found.get(record.control_number, ()), record):
        return record
    keyed = counterpart(found, record)
    return record.known_as(*keyed.identity) if keyed and is_free(keyed) else record


def items_meant(items: Sequence[StoredItem], deletion: IncomingRecord) -> list[StoredItem]:
    """The items that a deletion may mean. It takes effect only if there is exactly one.

    A deletion often names no agency. It then means any record with its number.
    """
    exact, number = item_with_identity(items, deletion), deletion.control_number
    meant = [exact] if exact else namesakes(items, deletion)
    if deletion.agency:  # a key has one too
        return meant
    meant = meant or [item for item in items if item.marc_identity[0] == number]
    by_key = (item for item in items if item.is_keyed and item.control_number == number)
    return list(dict.fromkeys([*meant, *by_key])) if deletion.may_be_key else meant


def holdings_meant(
    by_agency: Mapping[str, StoredHoldings], deletion: IncomingRecord
) -> list[StoredHoldings]:
    """As `items_meant`, of the holdings records with a deletion's number."""
    if deletion.agency in by_agency:
        return [by_agency[deletion.agency]]
    return [] if deletion.agency else list(by_agency.values())


def with_free_identity(
    by_agency: Mapping[str, StoredHoldings], holdings: IncomingRecord
) -> IncomingRecord:
    """Holdings that are known by their place take their record's 003, if they need it.

    They do where they have none, and another agency's record has the same number and such holdings.
    """
    agency, rival = holdings.parent_agency, by_agency.get("")
    if holdings.agency or not agency:
        return holdings
    is_taken = rival and all(link.parent_agency not in (None, agency) for link in rival.links)
    return replace(holdings, agency=agency) if is_taken or agency in by_agency else holdings


def has_links_of(stored: StoredHoldings, record: IncomingRecord) -> bool:
    """Whether stored holdings are linked as this copy of them asks."""
    agencies = {link.named: link.parent_agency for link in stored.links}
    if agencies.keys() != set(record.parents):
        return False
    return record.parent_agency is None or agencies[record.parents[0]] == record.parent_agency
