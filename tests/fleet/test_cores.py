import os

import psutil
import pytest

from tests.support.fleet import load, running_fleet
from tests.support.waiting import wait_until
from tests.support.yaz import yaz_client

GIVEN = frozenset(os.sched_getaffinity(0))


def cores_of(fleet, *roles):
    """Each different set of cores that a thread of theirs may run on."""
    processes = [psutil.Process(pid) for role in roles for pid in fleet.pids(role)]
    return {frozenset(os.sched_getaffinity(it.id)) for each in processes for it in each.threads()}


def is_huddled(fleet, *fronts):
    return [len(each) for each in cores_of(fleet, "mir", "piq", "mire", *fronts)] == [1]


@pytest.mark.skipif(len(GIVEN) < 2, reason="needs two cores")
def test_a_quiet_fleet_keeps_to_one_core_unless_told_not_to(tmp_path):
    load(tmp_path)
    with running_fleet(tmp_path, "--piq", "1", "--mire", "1") as fleet:
        wait_until(lambda: is_huddled(fleet), "the huddle")
        assert cores_of(fleet, "cat", "misr") == {GIVEN}
        assert "Search was a success" in yaz_client(fleet.target(), "find water")
        fleet.amicus("scale", "--piq", "2")
        wait_until(lambda: is_huddled(fleet), "the newcomer to join it")
        wait_until(lambda: cores_of(fleet, "eit") == {GIVEN, *cores_of(fleet, "mir")})
        assert os.sched_getaffinity(*fleet.pids("eit")) == GIVEN
        fleet.reload("[fleet]\nhuddle = false")
        wait_until(lambda: cores_of(fleet, "eit", "apm", "mir", "piq", "mire") == {GIVEN})


@pytest.mark.skipif(len(GIVEN) < 2, reason="needs two cores")
def test_front_ends_that_do_not_poll_join_the_huddle_whole(tmp_path):
    load(tmp_path)
    (tmp_path / "amicus.toml").write_text("[fleet]\npoll_seconds = 0")
    with running_fleet(tmp_path, "--piq", "1", "--mire", "1") as fleet:
        wait_until(lambda: is_huddled(fleet, "eit", "apm"), "the huddle")
        assert "Search was a success" in yaz_client(fleet.target(), "find water")
