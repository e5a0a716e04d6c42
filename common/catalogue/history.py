"""When each record last changed, and which records have gone, for OAI-PMH."""

from common.catalogue.reader import Membership
from common.catalogue.sql.connection import SqlConnection


def record_publication(
    connection: SqlConnection, database: int, before: Membership, after: Membership, restamp: bool
) -> None:
    """Note a change as it is published. With `restamp`, every record counts as changed."""


def settle_datestamps(connection: SqlConnection, databases: list[int]) -> None:
    """Move the latest datestamps on, if the clock has passed them while they were committed."""
