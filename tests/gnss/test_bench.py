"""The door course's checks fail on what they are meant to catch."""

import numpy as np
import pytest

from riod.bench.hil import door_judge
from riod.bench.hil.door import DoorCourse, draw_hall
from riod.bench.hil.door_exit import ExitCourse

TIMES_S = np.arange(0, 30, 0.1)
TRUE_M = np.outer(TIMES_S, (1.3, 0, 0))


def failed(checks):
    return [check.name for check in checks if not check.passed]


@pytest.mark.parametrize(
    ("step", "lasts_s", "expected"),
    [
        ((0.4, 0, 0, 0.01), 0.1, []),
        ((0, 0.6, 0, 0), 0.1, ["lurch_m"]),
        ((1, 0, 0, 0), 6.0, ["lurch_m"]),
        ((0, 0, 0.6, 0), 1.0, ["lurch_m"]),
    ],
)
def test_a_lurch_is_a_change_of_the_error_within_seconds(step, lasts_s, expected):
    errors = np.outer(np.clip((TIMES_S - 10) / lasts_s, 0, 1), step)
    assert failed(door_judge.lurch(TIMES_S, TRUE_M, errors)[0]) == expected


def test_a_compass_error_is_no_lurch_but_a_sudden_one_is():
    errors = np.zeros((len(TIMES_S), 4))
    errors[:, 3] = 0.12 * (TIMES_S > 10)
    errors[:, 1] = np.cumsum(errors[:, 3]) * 0.13
    assert failed(door_judge.lurch(TIMES_S, TRUE_M, errors)[0]) == ["turn_deg"]


def test_a_bend_that_the_fixes_take_out_is_not_counted():
    errors = np.zeros((len(TIMES_S), 4))
    errors[:, 3] = 0.12
    assert not failed(door_judge.lurch(TIMES_S, TRUE_M, errors)[0])


def test_following_the_fixes_leaving_the_place_and_missing_home_fail():
    assert not door_judge.drift(np.outer(TIMES_S / 30, (8, 0, 0))).passed
    assert failed(door_judge.held(TRUE_M / 13, 1.5)) == ["moved_m"]
    assert not failed(door_judge.held(TRUE_M / 20, 1.5))
    assert not door_judge.home(np.array([1.2, 1.2, 0])).passed


@pytest.mark.parametrize("course", [DoorCourse, ExitCourse])
def test_only_the_door_leads_through_the_wall(course):
    building = draw_hall(0, course.DOOR_X_M, course.INWARD)
    way_m = np.linspace((0, 0, 1.15), (42, 0, 1.15), 200)
    assert building.clearances_m(way_m).min() == pytest.approx(0.7, abs=0.1)
    assert building.clearances_m(way_m + np.array([0, 1, 0])).min() < 0.1
