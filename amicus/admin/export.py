"""Exporting a database's records as they were loaded."""

from collections.abc import Iterator

from common.catalogue.reader import CatalogueReader
from common.catalogue.write.holdings import HoldingsTable


def export_records(catalogue: CatalogueReader, name: str) -> Iterator[bytes]:
    """Each record in the stored form, followed by its holdings. Call this in a transaction."""
    key, database = catalogue.require(name)
    # Unattached holdings go first, so that a load cannot link them to a preceding record.
    yield from HoldingsTable(catalogue.connection, key).unattached()
    for item in catalogue.iter_items(catalogue.members()[database.name]):
        yield item.record
        yield from item.holdings
