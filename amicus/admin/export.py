"""A database's records, as they were loaded."""

from collections.abc import Iterator

from common.catalogue.reader import CatalogueReader
from common.catalogue.write.holdings import HoldingsTable


def export_records(catalogue: CatalogueReader, name: str) -> Iterator[bytes]:
    """Each is followed by its holdings records. Call this inside a transaction."""
    key, database = catalogue.require(name)
    # These go first, where a load cannot take them for the holdings of the record before.
    yield from HoldingsTable(catalogue.connection, key).unattached()
    for item in catalogue.iter_items(catalogue.members()[database.name]):
        yield item.record
        yield from item.holdings
