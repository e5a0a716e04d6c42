from datetime import date

from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from common.bus.accounts import RecordUsageRequest, Usage
from common.runtime.data_dir import DataDir
from services.misr import usage
from services.misr.store import metadata, open_store


def test_the_migrations_make_the_declared_tables(tmp_path):
    with open_store(DataDir(tmp_path)) as engine, engine.connect() as connection:
        context = MigrationContext.configure(connection, opts={"version_table": "accounts_format"})
        assert compare_metadata(context, metadata) == []


def test_a_batch_of_usage_that_is_sent_again_counts_once(tmp_path):
    with open_store(DataDir(tmp_path)) as engine:
        for sender, number in (("eit", 1), ("eit", 1), ("web", 1), ("eit", 2), ("eit", 2)):
            usage.record(
                engine, sender, RecordUsageRequest(number, "2026-01-31", {"ann": Usage(1, 2)})
            )
        lines = usage.report(engine, date.min, date.max, by_day=True)
    assert lines == [(date(2026, 1, 31), "ann", Usage(3, 6))]
