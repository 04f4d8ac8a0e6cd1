"""The trail keeps near the path with a bounded number of corners."""

import math

import numpy as np
import pytest

from riod.frame import Place, trail
from riod.frame.trail import Trail


def flown(path_m):
    made = Trail([tuple(path_m[0])])
    for place_m in path_m.tolist():
        made.add(tuple(place_m))
    return made


def furthest_m(path_m, made):
    corners_m = np.array(made.points_m)
    line_m = np.linspace(corners_m[:-1], corners_m[1:], 100).reshape(-1, 3)
    return max(np.linalg.norm(line_m - place_m, axis=1).min() for place_m in path_m[::7])


def winding(length_m):
    headings_rad = np.cumsum(np.random.default_rng(0).normal(0, 0.12, round(length_m / 0.1)))
    steps = [np.cos(headings_rad), np.sin(headings_rad), 0.3 * np.sin(3 * headings_rad)]
    return 0.1 * np.cumsum(np.transpose(steps), axis=0)


def test_it_keeps_its_tolerance_with_few_corners():
    made = flown(path_m := winding(100))
    assert len(made.points_m) < 80 and made.error_m == trail.TOLERANCE_M
    assert furthest_m(path_m[:-2], made) < 1.2 * trail.TOLERANCE_M


def test_a_full_trail_keeps_home_and_states_its_larger_error(monkeypatch):
    monkeypatch.setattr(trail, "MOST_CORNERS", 20)
    made = flown(path_m := winding(100))
    assert len(made.points_m) == 21 and made.start_m == tuple(path_m[0])
    assert trail.TOLERANCE_M < furthest_m(path_m, made) <= made.error_m < 2


def test_a_hover_adds_nothing_and_a_dead_end_is_kept():
    assert len(flown(np.random.default_rng(0).uniform(-0.05, 0.05, (500, 3))).points_m) == 1
    there_m = np.outer(np.linspace(0, 5, 21), [1, 0, 0])
    assert flown(np.vstack([there_m, there_m[::-1]])).points_m == [(0, 0, 0), (5, 0, 0), (0, 0, 0)]


def test_it_is_carried_whole():
    made = flown(np.array([[0.0, 0, 0], [1, 0, 0], [1, 2, 0]]))
    made.carry(Place((0.0, 0.0, 1.0), math.pi / 2))
    assert np.array(made.points_m) == pytest.approx(np.array([[0, 0, 1], [0, 1, 1], [-2, 1, 1]]))
