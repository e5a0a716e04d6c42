"""Searches go to a replica only while it has every acknowledged change."""

from contextlib import closing

import pytest

from common.model.errors import ReplicaLostError
from tests.support.admin import Library, book
from tests.support.fleet import running_fleet
from tests.support.postgres import data_directory
from tests.support.searching import Searcher
from tests.support.waiting import wait_until
from tests.support.yaz import hits, yaz_client

GENERATION = "SELECT generation FROM state"


@pytest.fixture
def replicated(postgres, tmp_path):
    library, url = Library(tmp_path), postgres.new_database()
    data_directory(library.data, url)
    library.load(book(1, "Seal"), book(2, "Walrus"), book(3, "Orca"))
    with postgres.replica() as replica:
        library.data_dir = data_directory(library.data, url, replica.url(url.rpartition("/")[2]))
        yield library, replica, url


def test_a_replica_serves_unless_it_lags_or_is_gone(replicated, postgres):
    library, replica, url = replicated

    def found_on_the_replica(searcher, query):
        def note():
            asking = "SELECT 1 FROM pg_stat_activity WHERE state = 'idle in transaction'"
            places.add(bool(replica.sql(asking)))

        places, searcher.check = set(), note
        found = searcher.find(query)
        [there] = places
        return found, there

    with closing(Searcher(library.data_dir)) as searcher:
        assert found_on_the_replica(searcher, "seal") == ("1", True)
        replica.sql("SELECT pg_wal_replay_pause()")
        library.load(book(1, "Narwhal"))
        assert found_on_the_replica(searcher, "@or narwhal seal") == ("1", False)
        assert searcher.find("seal") == ""
        replica.sql("SELECT pg_wal_replay_resume()")
        wait_until(lambda: replica.sql(GENERATION, url) == postgres.sql(GENERATION, url))
        assert found_on_the_replica(searcher, "walrus") == ("2", True)

        searcher.check = replica.stop
        with pytest.raises(ReplicaLostError):
            searcher.find("orca")
        assert searcher.find("orca") == "3"


def test_a_search_that_a_replica_fails_is_done_on_the_primary(replicated, postgres):
    library, replica, url = replicated
    # Only the replica is left believing that the words may not be read.
    postgres.sql("REVOKE SELECT ON fulltext_rows FROM amicus", url)
    allowed = "SELECT has_table_privilege('amicus', 'fulltext_rows', 'SELECT')"
    wait_until(lambda: replica.sql(allowed, url) == [(False,)])
    replica.sql("SELECT pg_wal_replay_pause()")
    wait_until(lambda: replica.sql("SELECT pg_get_wal_replay_pause_state()") == [("paused",)])
    postgres.sql("GRANT SELECT ON fulltext_rows TO amicus", url)
    with running_fleet(library.data, "--roles", "eit,misr,mir,piq", "--piq", 1) as fleet:
        assert hits(yaz_client(fleet.target(), "find seal")) == [1]
        assert "permission denied" in fleet.events("replica_failed")[0]["cause"]
        replica.stop("immediate")
        assert hits(yaz_client(fleet.target(), "find walrus")) == [1]
