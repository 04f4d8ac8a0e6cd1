import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from riod._fast.core import CoreState
from riod._fast.radar import assign
from riod.estimator.tables import PointColumn, TrackColumn
from riod.estimator.tuning import Tuning
from riod.samples import GRAVITY_MPS2, RadarScan
from tests.estimator.scene import ekf_and_radar, history, steady_turn


def test_the_assignment_costs_as_little_as_scipys():
    rng = np.random.default_rng(0)
    for _ in range(300):
        costs = rng.normal(rng.uniform(-1, 2), 1, rng.integers(1, 30, 2)).round(rng.integers(4))
        chosen = assign(costs)
        rows = np.flatnonzero(chosen >= 0)
        assert len(set(chosen[rows])) == len(rows)
        worthwhile = np.minimum(costs, 0)
        best = worthwhile[linear_sum_assignment(worthwhile)].sum()
        assert costs[rows, chosen[rows]].sum() == pytest.approx(best)


def match(before, now):
    """For a radar at rest, the row of `now` that each row of `before` is matched to, or -1."""
    tuning = Tuning(point_noise=False, grouping=False)
    imu = history(tuning, steady_turn([0, 0, GRAVITY_MPS2], [0, 0, 0], np.arange(100) / 100))
    ekf, radar = ekf_and_radar(tuning, imu)
    tracks = radar.reflectors.tracks
    ekf.start(CoreState(), 1e-6 * np.eye(ekf.state.size))
    for time_s, xyz in [(0.1, before), (0.2, now)]:
        ekf.predict(time_s)
        radar.dopplers.update(RadarScan(time_s, np.pad(np.array(xyz, "f4"), ((0, 0), (0, 2)))), ekf)
        tracks.predict(ekf)
        radar.reflectors.matcher.match(tracks)
        sources, matches = tracks.table()[:, TrackColumn.SOURCE], tracks.matches
        tracks.fuse(ekf)
    rows = np.append(tracks.cloud.table()[:, PointColumn.SOURCE], -1)
    return rows[matches[np.argsort(sources)]].tolist()


def test_a_point_goes_where_it_serves_the_whole_and_not_to_the_nearest_track():
    assert match([[3, 0, 0.1], [3.2, 0, 0.1]], [[3.11, 0, 0.1], [3.33, 0, 0.1]]) == [0, 1]


def test_nothing_is_matched_beyond_the_threshold():
    assert match([[3, 0, 0.1], [5, 1, 0.1]], [[5, 1.1, 0.1], [3.4, 0, 0.1]]) == [-1, 0]


@pytest.mark.parametrize("shift_m", [0.1, -0.1])
def test_a_tie_goes_to_the_point_that_keeps_the_shape(shift_m):
    others = np.array([[3, 2, 0.1], [4, 3, 0.1], [2.5, 2.5, 0.1]])
    shift = np.array([0, shift_m, 0])
    track = np.array([3, 0, 0.1])
    nearer_but_wrong = track - 0.9 * shift
    now = [nearer_but_wrong, track + shift, *(others + shift)]
    assert match([track, *others], now) == [1, 2, 3, 4]
