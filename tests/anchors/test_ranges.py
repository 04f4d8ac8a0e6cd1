"""Ranges alone, as in the thesis."""

import math

import numpy as np
import pytest
from msgspec.structs import replace

from riod import rotations
from riod._fast.core import INERTIAL_SIZE, CoreState, ImuHistory
from riod.dsp.ranges import find_echoes
from riod.estimates import State
from riod.estimator import Estimator
from riod.estimator.layout import ATTITUDE, POSITION
from riod.estimator.sensors.anchors.ranges import predict_ranges
from riod.estimator.tuning import Tuning
from riod.samples import GRAVITY_MPS2, RangeScan
from tests.anchors.support import SHAKEN, Run, flight_of, without_radar


def with_ranges(flight, change):
    return [
        RangeScan(s.time_s, np.asarray(change(s), float)) if isinstance(s, RangeScan) else s
        for s in flight.samples
    ]


def test_the_scenario_is_the_thesis_experiment():
    flight = flight_of("anchors", 0)
    places_m = np.array(flight.config.anchors.positions_m)
    assert places_m.tolist() == [[0.23, 0.65, 0.36], [0.52, 0.53, 0.48], [0.48, 0.86, 0.59]]
    truth, scans = flight.truth, flight.range_scans
    accel = np.diff(truth.velocities_mps, axis=0) / np.diff(truth.times_s)[:, None]
    assert np.linalg.norm(accel, axis=1).max() == pytest.approx(33, rel=0.02)
    rate = max(math.hypot(*sample.gyro_radps) for sample in flight.imu_samples)
    assert rate == pytest.approx(12.6, rel=0.02)
    assert len(scans) == pytest.approx(90 * 30, rel=0.01)

    body = truth.at(np.array([scan.time_s for scan in scans]))
    radar_m = body.positions_m + rotations.matrix_from_quat(body.orientations) @ np.array(
        flight.radar_position_m
    )
    errors_m = [
        range_m - math.dist(at_m, places_m[anchor])
        for scan, anchors, at_m in zip(scans, flight.identities, radar_m, strict=True)
        for range_m, anchor in zip(scan.ranges_m, anchors, strict=True)
        if anchor >= 0
    ]
    assert np.std(errors_m) == pytest.approx(0.01, rel=0.1)
    assert 0.6 < len(errors_m) / (3 * len(scans)) < 0.85


def test_the_jacobian_is_the_numerical_one():
    imu = ImuHistory(Tuning())
    for k in range(20):
        imu.add(k / 200, (0.0, 0.0, GRAVITY_MPS2), (0.0, 0.0, 0.0))
    state = CoreState()
    state.time_s = 0.05
    state.position[:], state.radars[0].position[:] = (0.3, -0.2, 1.0), (0.1, -0.05, 0.07)
    state.attitude[:] = rotations.exp([0.3, -0.5, 1.1])
    places_m = np.array(SHAKEN.bright_reflectors_m)
    ranges_m, jacobian = predict_ranges(state, imu, places_m)
    radar_m = state.position + state.attitude @ state.radars[0].position
    assert ranges_m == pytest.approx(np.linalg.norm(places_m - radar_m, axis=1))
    for axis, step in enumerate(1e-6 * np.eye(3)):
        moved = {k: state.copy() for k in (POSITION.start, ATTITUDE.start, INERTIAL_SIZE)}
        moved[POSITION.start].position[:] += step
        moved[ATTITUDE.start].attitude[:] = rotations.exp(step) @ state.attitude
        moved[INERTIAL_SIZE].radars[0].position[:] += step
        for first, other in moved.items():
            slope = (predict_ranges(other, imu, places_m)[0] - ranges_m) / 1e-6
            assert jacobian[:, first + axis] == pytest.approx(slope, abs=1e-5)


@pytest.mark.parametrize("seed", [0, 11])
def test_it_follows_the_rig_and_learns_a_wrong_lever_arm(seed):
    flight = flight_of("anchors", seed)
    run = Run(flight)
    assert run.rmse_m < 0.025
    assert np.isfinite(run.errors_m[run.times_s > 1.5]).all()
    assert math.dist(flight.config.radar.position_m, flight.radar_position_m) > 0.045
    assert math.dist(run.estimator.calibration.position_m, flight.radar_position_m) < 0.01
    radar, learnt = flight.config.radar, run.estimator.calibration
    assert learnt.rotation_deg == pytest.approx(radar.rotation_deg, abs=0.01)
    assert learnt.rotation_sigma_deg == pytest.approx([radar.rotation_sigma_deg] * 3)


def test_the_covariance_is_honest():
    scores = []
    for seed in range(2):
        flight = flight_of(SHAKEN, seed)
        estimator = Estimator(flight.config)
        for count, sample in enumerate(flight.samples):
            estimator.add(sample)
            if count % 20 == 0 and (estimate := estimator.estimate()):
                error = estimate.position_m - flight.truth.at(np.r_[estimate.time_s]).positions_m[0]
                scores.append(error @ np.linalg.solve(estimate.covariance[:3, :3], error) / 3)
    assert 0.3 < np.mean(scores) < 2


def test_the_graph_takes_ranges_too():
    assert Run(flight_of(SHAKEN, 0), backend="graph").rmse_m < 0.025


def test_from_single_chirps_to_a_trajectory():
    flight, rng, bin_m = flight_of(SHAKEN, 0), np.random.default_rng(0), 0.025

    def through_a_chirp(scan):  # the thesis' 200 real samples over 6 GHz
        phases = np.outer(scan.ranges_m / bin_m, np.arange(200) / 200)
        phases += rng.random((len(phases), 1))
        chirp = np.cos(2 * np.pi * phases).sum(axis=0) + rng.normal(0, 0.3, 200)
        return bin_m * find_echoes(chirp[None], (0.1 / bin_m, 1.7 / bin_m)).fine_range_bins

    run = Run(flight, with_ranges(flight, through_a_chirp))
    assert run.rmse_m < 0.03
    assert run.tracking.mean() > 0.85


def test_an_unlisted_reflector_and_invalid_ranges_do_no_harm():
    ranging = replace(SHAKEN.ranging, strangers_m=((0.1, 0.3, 0.1),))
    flight = flight_of(replace(SHAKEN, ranging=ranging), 0)
    run = Run(flight, with_ranges(flight, lambda s: [np.nan, -1, 0, *s.ranges_m, np.inf, 1e300]))
    assert run.rmse_m < 0.025
    assert run.tracking[run.times_s > 2].all()


def test_after_a_blackout_it_is_silent_and_then_finds_the_anchors_frame_again():
    flight = flight_of("anchors", 0)
    run = Run(flight, [s for s in without_radar(flight, 8, 11) if s.time_s < 18])
    assert np.isnan(run.errors_m[(run.times_s > 10.1) & (run.times_s < 11.5)]).all()
    assert run.errors_m[run.tracking].max() < 0.15
    assert run.errors_m[-1] < 0.05
    assert run.estimator.resets == 1


def test_ranges_that_stop_fitting_end_the_poses():
    flight = flight_of(SHAKEN, 0)
    run = Run(flight, with_ranges(flight, lambda s: s.ranges_m + 0.6 * (s.time_s > 6)))
    assert np.isnan(run.errors_m[(run.times_s > 7) & (run.times_s < 7.5)]).all()
    assert run.said("do not fit the anchors")


def test_a_vague_start_waits_for_motion():
    vague = {"start_position_sigma_m": 0.5, "start_yaw_sigma_deg": 20.0}
    run = Run(flight_of(SHAKEN, 0), start_position_m=(0.4, 0.7, 1.4), **vague)
    assert np.isnan(run.errors_m[run.times_s < SHAKEN.rest_s]).all()
    assert run.said("move the vehicle")
    assert run.errors_m[-1] < 0.03


def test_it_says_that_yaw_needs_motion():
    run = Run(flight_of(SHAKEN, 0))
    assert "no motion" in run.problems[np.searchsorted(run.times_s, 1.8)]
    assert run.fixed[run.times_s > 4].mean() > 0.7


def test_two_anchors_work_in_motion_but_are_never_called_enough():
    run = Run(flight_of(replace(SHAKEN, bright_reflectors_m=SHAKEN.bright_reflectors_m[:2]), 0))
    assert run.rmse_m < 0.1
    assert run.said("on one line")
    assert not run.fixed.any()


@pytest.mark.parametrize(
    ("anchors", "words"),
    [
        ({"positions_m": ((0.23, 0.65, 0.36),)}, "one cannot fix position and yaw"),
        ({"positions_m": ((0.2, 0.6, 0.1), (0.2, 0.6, 0.5))}, "cannot fix yaw"),
        ({"start_position_m": (0.65, 0.9, 2.25)}, "do not fit the start pose"),
        (
            {"positions_m": (), "start_position_m": (0, 0, 0), "start_yaw_deg": 0},
            "need anchors.positions_m",
        ),
    ],
)
def test_no_pose_and_a_reason_when_the_anchors_cannot_fix_it(anchors, words):
    flight = flight_of(SHAKEN, 0)
    run = Run(flight, [s for s in flight.samples if s.time_s < 2], **anchors)
    assert np.isnan(run.errors_m).all()
    assert run.healths[-1].state in (State.WAITING, State.INITIALIZING)
    assert words in run.healths[-1].reason
