"""Each account's daily usage counts: recording them, and reporting them."""

from datetime import date, timedelta
from typing import NamedTuple

from msgspec.structs import asdict
from sqlalchemy import Connection, Engine, func, select

from common.bus.accounts import RecordUsageRequest, Usage
from services.misr.store import usage, usage_batches

COUNTS = Usage.__struct_fields__
SENDER_RETENTION = timedelta(days=7)  # how long a sender's last batch number is kept


class UsageRow(NamedTuple):
    """One line of a usage report."""

    day: date | None  # None is the whole period
    account: str
    usage: Usage


def record(engine: Engine, sender: str, batch: RecordUsageRequest) -> None:
    """Add a front end's batch to the counts, unless it has been counted already."""
    day = date.fromisoformat(batch.day)
    with engine.begin() as connection:
        if not _register_batch(connection, sender, batch.batch, day):
            return
        for account, account_usage in sorted(batch.usage.items()):
            counts = asdict(account_usage)
            increase = usage.update().where(usage.c.day == day, usage.c.account == account)
            sums = {name: usage.c[name] + count for name, count in counts.items()}
            if not connection.execute(increase.values(sums)).rowcount:
                connection.execute(usage.insert(), {"day": day, "account": account, **counts})


def report(engine: Engine, first: date, last: date, *, by_day: bool) -> list[UsageRow]:
    """Each account's usage from `first` to `last` inclusive, in total or day by day."""
    groups = [usage.c.day, usage.c.account] if by_day else [usage.c.account]
    query = (
        select(*groups, *(func.sum(usage.c[name]) for name in COUNTS))
        .where(usage.c.day.between(first, last))
        .group_by(*groups)
        .order_by(*groups)
    )
    with engine.connect() as connection:
        return [
            UsageRow(row.day if by_day else None, row.account, Usage(*map(int, row[len(groups) :])))
            for row in connection.execute(query)
        ]


def _register_batch(connection: Connection, sender: str, batch: int, day: date) -> bool:
    """Note the sender's latest batch, and say whether this one is new."""
    # Write before reading: SQLite does not wait to upgrade a read transaction to a write.
    from_sender = usage_batches.c.sender == sender
    advance = usage_batches.update().where(from_sender, usage_batches.c.batch < batch)
    if connection.execute(advance.values(batch=batch, day=day)).rowcount:
        return True
    if connection.scalar(select(usage_batches.c.batch).where(from_sender)) is not None:
        return False
    connection.execute(usage_batches.delete().where(usage_batches.c.day < day - SENDER_RETENTION))
    connection.execute(usage_batches.insert(), {"sender": sender, "batch": batch, "day": day})
    return True
