import pytest

from services.mir.huddle import LONGEST_SECONDS, OVERLAPS, SLOW_SECONDS, Huddle


@pytest.fixture
def said():
    return []


@pytest.fixture
def huddle(said):
    made = Huddle(said.append)
    made.tick(0, 0)
    assert said.pop() is True
    return made


def test_an_odd_overlap_in_each_tick_changes_nothing(huddle, said):
    for now in range(1, 9):
        for _ in range(OVERLAPS - 1):
            huddle.overlap(0)
        huddle.tick(now, 0)
    assert said == []


def test_a_crowd_spreads_the_fleet_at_once_and_until_a_whole_tick_is_calm(huddle, said):
    for now in (1, 2):
        for _ in range(OVERLAPS):
            huddle.overlap(0)
        assert said == [False]
        huddle.tick(now, 0)
    assert said == [False]
    huddle.tick(3, 0)
    assert said == [False, True]


def test_a_request_never_shares_a_core_with_a_slow_one(huddle, said):
    huddle.overlap(SLOW_SECONDS)
    assert said == [False]


def test_a_slow_request_has_every_core_for_as_long_as_it_runs(huddle, said):
    for now in (1, 2, 3):
        huddle.tick(now, now)
    assert said == [False]
    huddle.tick(4, 0)
    assert said == [False, True]


def test_the_core_is_chosen_anew_now_and_then(huddle, said):
    huddle.tick(LONGEST_SECONDS + 1, 0)
    huddle.tick(LONGEST_SECONDS + 2, 0)
    assert said == [False, True]
