from contextlib import closing

import pytest

from common.catalogue import reader
from common.catalogue.reader import CatalogueReader
from common.catalogue.snapshot import SnapshotCache
from common.runtime.data_dir import DataDir
from services.piq import headings
from tests.support.searching import delete_here, load_here, titled


@pytest.fixture
def catalogue(tmp_path):
    load_here(DataDir(tmp_path), *titled(a="Water", b="Ice"))
    with closing(CatalogueReader(DataDir(tmp_path))) as opened:
        yield opened


def test_a_snapshot_keeps_to_its_moment_and_the_next_sees_the_change(catalogue):
    with closing(SnapshotCache(catalogue)) as snapshots:
        for going, left in ("a", 2), ("b", 1):
            with snapshots as snapshot:
                delete_here(catalogue.data_dir, going)
                assert len(list(catalogue.iter_items([1, 2]))) == len(snapshot.live) == left
        assert catalogue.items([1, 2]) == [None, None]


@pytest.mark.parametrize("statement", [reader._ITEMS, headings._union(2), headings._HEADINGS])
def test_sqlite_goes_through_the_listed_values_and_never_a_whole_table(catalogue, statement):
    sql = catalogue.connection._compile(statement).sql
    plan = catalogue.connection.driver.execute(f"EXPLAIN QUERY PLAN {sql}", ["[]"] * sql.count("?"))
    scans = [step for *_, step in plan if step.startswith("SCAN")]
    assert scans
    assert all("VIRTUAL TABLE" in step for step in scans)
