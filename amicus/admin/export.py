"""Exporting a database's records as they were loaded."""

from collections.abc import Iterable, Iterator

from common.catalogue.reader import CatalogueReader
from common.catalogue.write.fields import FieldLookup
from common.catalogue.write.holdings import HoldingsTable
from common.catalogue.write.incoming import named_parents
from common.catalogue.write.parts import split_record
from common.marc.stored import MAX_RECORD_LENGTH


def export_records(catalogue: CatalogueReader, name: str) -> Iterator[bytes]:
    """Each record in the stored form, followed by its holdings. Call this in a transaction."""
    key, database = catalogue.require(name)
    # Unattached holdings go first, so that a load cannot link them to a preceding record.
    table = HoldingsTable(catalogue.connection, key)
    yield from table.unattached(table.broken_links())
    bound_withs: set[bytes] = set()  # each is written once, after the first of its records
    for item in catalogue.iter_items(catalogue.members()[database.name]):
        yield item.record
        for holdings in item.holdings:
            if holdings not in bound_withs:
                yield holdings
            if max(map(len, named_parents(FieldLookup(holdings)))) > 1:
                bound_withs.add(holdings)


def in_parts(records: Iterable[bytes]) -> Iterator[bytes]:
    """The records, with the items of each that is too long for ISO 2709 shared out among parts."""
    for record in records:
        yield from split_record(record) if len(record) > MAX_RECORD_LENGTH else (record,)
