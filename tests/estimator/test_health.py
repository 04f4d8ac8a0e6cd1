"""Starting, failing and recovering, on simulated flights."""

import math

import numpy as np
import pytest
from msgspec.structs import replace

from riod import rotations
from riod.config import Config
from riod.estimates import State
from riod.estimator import Estimator
from riod.samples import ImuSample, PoseHint, RadarScan
from tests.estimator.flying import Run, edit, edit_points, flight


def test_it_says_what_it_is_waiting_for():
    estimator = Estimator(Config())
    assert "IMU" in estimator.health.reason
    for sample in flight().imu_samples[:400]:
        estimator.add(sample)
    assert estimator.health.state is State.WAITING
    assert "radar" in estimator.health.reason
    assert estimator.estimate() is None


@pytest.mark.parametrize(
    "rpy_deg", [(0, 0, 0), (35, -20, 0), (180, 0, 0), (0, 89, 0), (-100, 50, 0)]
)
def test_it_starts_within_a_second_and_a_half_of_rest_at_any_tilt(rpy_deg):
    up = rotations.matrix_from_rpy(np.radians(rpy_deg))[2]
    rng = np.random.default_rng(0)
    samples = edit(
        flight(),
        ImuSample,
        0,
        math.inf,
        lambda s: [replace(s, accel_mps2=tuple(9.81 * up + rng.normal(0, 0.03, 3)))],
    )
    run = Run(flight(), samples=[s for s in samples if s.time_s < 1.5])
    first = run.estimates[0]
    assert run.health[-1][1].state is State.TRACKING
    assert np.linalg.norm(rotations.matrix_from_quat(first.orientation)[2] - up) < 0.01
    assert np.linalg.norm(first.position_m) < 0.005


@pytest.mark.parametrize("name", ["hall", "outdoor", "agile"])
def test_it_starts_while_moving(name):
    run = Run(flight(name, duration_s=10.0, rest_s=0.0))
    assert run.estimates[0].time_s < 2
    assert run.worst_tracking_velocity_mps() < 0.5
    assert run.metrics.final_error_m < 0.3


def test_it_recovers_from_a_start_on_false_dopplers():
    def as_if_at_rest(points):
        points[:, 3] = 0
        return points

    moving = flight(rest_s=0.0)
    run = Run(moving, samples=edit_points(moving, 0, 1.2, as_if_at_rest))
    late = run.between(5)
    true_mps = moving.truth.at([e.time_s for e in late]).velocities_mps
    speeds = [np.linalg.norm(e.velocity_mps) for e in late]
    assert run.states(5) == {State.TRACKING}
    assert np.abs(speeds - np.linalg.norm(true_mps, axis=1)).max() < 0.1


def test_a_hint_places_the_first_pose():
    hinted = edit(flight(), RadarScan, 0, 2, lambda s: [PoseHint(s.time_s, (5, -3, 2), 1.0), s])
    first = Run(flight(), samples=hinted[:600]).estimates[0]
    yaw = rotations.rpy_from_matrix(rotations.matrix_from_quat(first.orientation))[2]
    assert [*first.position_m, yaw] == pytest.approx([5, -3, 2, 1.0], abs=0.01)


def test_an_old_hint_is_carried_on_to_the_start():
    hall = flight()
    samples = [sample for sample in hall.samples if 10 < sample.time_s < 13]
    start_s = Run(hall, samples=samples).estimates[0].time_s
    true = hall.truth.at(np.array([start_s - 0.9, start_s]))
    yaws = rotations.rpy_from_matrix(rotations.matrix_from_quat(true.orientations))[:, 2]
    hint = PoseHint(start_s - 0.9, tuple(true.positions_m[0]), yaws[0])
    first = Run(hall, samples=[hint, *samples]).estimates[0]
    yaw = rotations.rpy_from_matrix(rotations.matrix_from_quat(first.orientation))[2]
    assert math.dist(first.position_m, true.positions_m[1]) < math.dist(*true.positions_m) / 2
    assert abs(yaw - yaws[1]) < abs(yaws[0] - yaws[1]) / 2


def test_the_same_samples_give_the_same_bits():
    first, second = (Run(flight("rough", duration_s=10.0)).estimates[-1] for _ in range(2))
    assert first.position_m.tobytes() == second.position_m.tobytes()
    assert first.covariance.tobytes() == second.covariance.tobytes()


@pytest.mark.parametrize("missing", [lambda s: [], lambda s: [replace(s, points=s.points[:0])]])
def test_a_short_radar_gap_is_bridged_with_growing_covariance(missing):
    run = Run(flight(), samples=edit(flight(), RadarScan, 10, 11.4, missing))
    variances = [e.covariance[6, 6] for e in run.between(10.3, 11.3)]
    assert len(variances) == 50
    assert (np.diff(variances) > 0).all()
    assert run.states(10.7, 11.3) == {State.DEGRADED}
    assert run.states(12) == {State.TRACKING}
    assert run.estimator.resets == 0


def scrambled(points):
    rng = np.random.default_rng(points.view("u4").sum())
    points[:, :4] = rng.uniform([2, -3, -2, -1.5], [8, 3, 2, 1.5], (len(points), 4))
    return points


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda points: points[:0], "too few points"),
        (lambda points: points * np.nan, "too few points"),
        (scrambled, "fit a static world"),
    ],
)
def test_poses_stop_two_seconds_after_the_last_usable_scan_and_go_on_where_the_vehicle_is(
    change, reason
):
    run = Run(flight(), samples=edit_points(flight(), 8, 13.3, change))
    assert run.states(10.01, 13.3) == {State.LOST}
    assert not run.between(10.01, 13.3)
    assert reason in run.reasons()
    before, after = run.between(0, 13.3)[-1], run.between(13.3)[0]
    assert after.time_s < 15
    assert (before.resets, after.resets) == (0, 1)
    true_m = np.diff(run.truth.at([before.time_s, after.time_s]).positions_m, axis=0)[0]
    assert np.linalg.norm(true_m) > 0.25
    assert after.restarts == 0
    errors_m = after.position_m - before.position_m - true_m
    assert np.linalg.norm(errors_m) < (0.25 if change is scrambled else 0.12)
    assert (errors_m**2 < 9 * after.covariance.diagonal()[:3]).all()
    assert abs(run.metrics.final_yaw_error_deg) < 2
    assert run.worst_tracking_velocity_mps() < 0.3


@pytest.mark.parametrize(
    "change",
    [
        pytest.param(lambda s: [], id="gap"),
        pytest.param(lambda s: [s, s], id="repeats"),
        pytest.param(lambda s: [replace(s, accel_mps2=(math.nan, 0, 0))], id="nan"),
        pytest.param(lambda s: [replace(s, accel_mps2=(-156.9, *s.accel_mps2[1:]))], id="clipped"),
        pytest.param(lambda s: [replace(s, gyro_radps=(1e9, 0, 0))], id="absurd"),
    ],
)
@pytest.mark.parametrize("length_s", [0.1, 1.0])
def test_imu_faults_give_no_confident_wrong_pose(change, length_s):
    run = Run(flight(), samples=edit(flight(), ImuSample, 10, 10 + length_s, change))
    assert run.states(13 + length_s) == {State.TRACKING}
    assert run.worst_tracking_velocity_mps() < 0.5
    assert np.isfinite([e.covariance for e in run.estimates]).all()


def test_a_moment_without_both_sensors_does_not_turn_the_heading():
    def missing(sample):
        lead_s = 0.3 if isinstance(sample, RadarScan) else 0
        return sample.time_s > 6 and (sample.time_s + lead_s) % 3 < 0.34 + lead_s

    hall = flight(duration_s=60.0)
    run = Run(hall, samples=[sample for sample in hall.samples if not missing(sample)])
    sent, true = (
        rotations.matrix_from_quat(path.orientations)
        for path in (run.trajectory, run.truth.at(run.trajectory.times_s))
    )
    turns = rotations.log(sent @ true.swapaxes(1, 2))[:, 2]
    assert np.degrees(np.ptp(turns)) < 5


def test_a_radar_that_hangs_on_one_frame_is_not_followed():
    frozen = next(scan.points for scan in flight().scans if scan.time_s > 8)
    run = Run(flight(), samples=edit_points(flight(), 8, 13, lambda _: frozen))
    assert run.estimator.counters["dropped_scans_repeated"] == 74
    assert run.states(10.2, 13) == {State.LOST}
    assert run.worst_tracking_velocity_mps() < 0.3


def test_an_accelerometer_that_the_radar_keeps_correcting_degrades():
    def biased(s):
        return [replace(s, accel_mps2=(s.accel_mps2[0] + 0.7, *s.accel_mps2[1:]))]

    run = Run(flight(), samples=edit(flight(), ImuSample, 10, 13, biased))
    assert "keeps correcting" in run.reasons()
    assert run.states(18) == {State.TRACKING}


@pytest.mark.parametrize("seed", [2, 5, 6, 9])
def test_points_that_fit_by_chance_do_not_drag_the_estimate(seed):
    junk = flight(seed=seed, duration_s=16.0)
    run = Run(junk, samples=edit_points(junk, 8, 13, scrambled))
    before, after = run.between(0, 13)[-1], run.between(13)[0]
    true_m = np.diff(run.truth.at([before.time_s, after.time_s]).positions_m, axis=0)[0]
    assert after.restarts == 0
    assert np.linalg.norm(after.position_m - before.position_m - true_m) < 0.4


def test_a_coasting_filter_that_agrees_brings_the_poses_back_after_three_scans():
    run = Run(flight(), samples=edit(flight(), RadarScan, 8, 12, lambda scan: []))
    third_s = [scan.time_s for scan in flight().scans if scan.time_s >= 12][2]
    assert third_s < run.between(10.1)[0].time_s < third_s + 0.15


def test_noise_that_the_autopilot_has_smoothed_raises_no_alarm():
    """PX4 integrates by the trapezoid rule, so neighbouring samples share their noise."""
    white = np.random.default_rng(0).normal(0, 1.7, (len(flight().imu_samples) + 1, 3))
    noise = iter((white[1:] + white[:-1]) / 2)

    def noisy(s):
        return [replace(s, accel_mps2=tuple((s.accel_mps2 + next(noise)).tolist()))]

    quiet = flight(vibration_mps2=0.0)
    run = Run(quiet, samples=edit(quiet, ImuSample, 3, 20, noisy))
    assert run.states(7, 20) == {State.TRACKING}


def test_one_wild_stamp_moves_nothing():
    samples = edit(flight(), ImuSample, 10, 10.004, lambda s: [replace(s, time_s=4e9), s])
    run = Run(flight(), samples=samples)
    assert run.estimator.counters["dropped_imu_out_of_order"] == 1
    assert run.states(2, 20) == {State.TRACKING}


def test_it_follows_a_clock_that_restarts():
    moved = [s if s.time_s < 10 else replace(s, time_s=s.time_s - 1000) for s in flight().samples]
    run = Run(flight(), samples=moved)
    assert run.states(-987, 0) == {State.TRACKING}
    assert run.estimator.resets == 1


def test_scans_on_another_clock_are_named():
    samples = edit(flight(), RadarScan, 0, 99, lambda s: [replace(s, time_s=s.time_s + 500)])
    run = Run(flight(), samples=samples)
    assert not run.estimates
    assert "seconds away" in run.health[-1][1].reason


@pytest.mark.parametrize("rotation", ["[0, 47, 180]", "[0, 47, 90]", "[0, -47, 0]", "[180, 47, 0]"])
def test_a_grossly_wrong_mounting_is_named(rotation):
    run = Run(flight(), f"radar.rotation_deg={rotation}")
    assert "radar.rotation_deg" in run.reasons()
    assert State.TRACKING not in run.states(6)
    assert State.LOST in run.states(6)


def test_a_mounting_that_is_far_off_but_found_is_flown_with_a_warning():
    run = Run(flight(), "radar.rotation_deg=[0, 20, 0]")
    assert run.states(10) == {State.DEGRADED}
    assert "radar.rotation_deg" in run.health[-1][1].reason
    assert run.estimator.calibration.rotation_deg[1] == pytest.approx(47, abs=2)
