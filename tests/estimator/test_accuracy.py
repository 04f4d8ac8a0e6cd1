"""Accuracy on the real walk, on other simulators' flights and on our own.

Each limit is about 1.35 times the error that is reached, so that a regression by half fails.
"""

from functools import cache
from typing import get_args

import numpy as np
import pytest

from benchmarks.height import tables
from riod import rotations
from riod.config import load_config
from riod.config.estimator import Addition
from riod.estimates import PointUse
from riod.ground.metrics import evaluate, pose_nees
from riod.recording import open_recording
from riod.replay.run import replay
from riod.samples import ImuSample
from riod.sim.radar import Spurious
from riod.trajectory import read_tum
from tests.estimator.flying import Run, alone, edit, flight

FOR_POOR_RADARS = ("surfaces", "lasting_errors")  # test_honesty.py leaves these out


def walk(shared_data, *settings):
    config = load_config(shared_data / "walk/walk.toml", settings)
    steps = []
    result = replay(
        open_recording(shared_data / "walk/walk.bag", config), config, None, steps.extend
    )
    reports = [report for step in steps for _, report in step.reports]
    gap_m = result.trajectory.positions_m[-1] - result.trajectory.positions_m[0]
    assert 22 < result.trajectory.distances_m()[-1] < 27
    return gap_m, result.estimator, reports


@cache
def samples_of(bag, config):
    return list(open_recording(bag, config))


def recorded(folder, name, *settings):
    stated = load_config(folder / f"{folder.name}.toml")
    result = replay(samples_of(folder / f"{name}.bag", stated), load_config(None, settings, stated))
    truth = read_tum(folder / f"{name}.truth.tum")
    return evaluate(result.trajectory, truth), result.estimator.resets


def used(reports, kind):
    return sum(report.innovations[kind].used for report in reports if kind in report.innovations)


def test_the_real_walk_closes_with_trails_and_landmarks_in_use(shared_data):
    gap_m, estimator, reports = walk(shared_data)
    assert np.linalg.norm(gap_m) < 0.16  # one draw: the median is tested below
    assert used(reports, "trail") > 200
    assert used(reports, "landmark") > 1000
    assert estimator.resets == 0


def test_the_real_walk_closes_whichever_scans_are_left_out(shared_data):
    _, (_, median_m, worst_m, _), _ = tables.thinned_walk(tables.Options([], 9, 1))
    assert float(median_m) < 0.12
    assert float(worst_m) < 0.2


def test_the_real_walk_shows_its_time_offset(shared_data):
    gap_m, estimator, _ = walk(shared_data, "radar.time_offset_s=0")
    assert estimator.calibration.time_offset_s == pytest.approx(-0.116, abs=0.015)
    assert np.linalg.norm(gap_m) < 0.16


@pytest.mark.parametrize(
    ("name", "mae_m"),
    [("hall", 0.068), ("sparse", 0.056), ("fast", 0.09), ("hover", 0.021), ("rough", 0.05)],
)
def test_the_shared_flights(shared_data, name, mae_m):
    metrics, resets = recorded(shared_data / "flights", f"{name}-1")
    assert metrics.mae_m < mae_m
    assert resets == 0


def test_a_flight_from_simulated_echoes(shared_data):
    """Its points come from a model of the waves, so their errors are not the estimator's own."""
    assert recorded(shared_data / "echoes", "circuit-1")[0].mae_m < 0.34


@pytest.mark.parametrize(("name", "mae_m"), [("hall", 0.30), ("hover", 0.11), ("fast", 0.42)])
def test_the_thesis_formulation_is_as_good_as_the_thesis_code(shared_data, name, mae_m):
    metrics, _ = recorded(shared_data / "flights", f"{name}-1", "estimator.formulation=thesis")
    assert metrics.mae_m < 1.25 * mae_m


def test_the_covariance_is_honest_where_no_error_lasts():
    """These scenarios' errors are white. test_buildings.py has those that last."""
    flights = [flight(name, seed) for name in ("hall", "sparse", "rough") for seed in (1, 2, 3)]
    runs = [Run(flown, "estimator.without=['lasting_errors']") for flown in flights]
    assert 0.5 < np.mean([pose_nees(run.between(2), run.truth).mean() for run in runs]) < 2


def test_the_mounting_is_found_from_the_thesis_bad_start():
    agile = flight("agile", seed=102, duration_s=90.0)
    found = Run(
        agile,
        f"radar.position_m={[p - 0.4 for p in agile.radar_position_m]}",
        f"radar.rotation_deg={[a + 20 for a in agile.radar_rotation_deg]}",
        "radar.position_sigma_m=0.5",
        "radar.rotation_sigma_deg=25",
    ).estimator.calibration
    true, estimated = rotations.matrix_from_rpy(
        np.radians([agile.radar_rotation_deg, found.rotation_deg])
    )
    assert np.linalg.norm(np.subtract(found.position_m, agile.radar_position_m)) < 0.03
    assert np.degrees(np.linalg.norm(rotations.log(true @ estimated.T))) < 1


@pytest.mark.parametrize(
    ("kind", "setting"),
    [("trail", "estimator.trails=false"), ("landmark", "estimator.landmarks=0")],
)
def test_trails_and_landmarks_can_be_switched_off(kind, setting):
    run = Run(flight(), setting)
    other = {"trail": "landmark", "landmark": "trail"}[kind]
    assert used(run.reports, kind) == 0 < used(run.reports, other)
    assert run.metrics.mae_m < 0.062


def test_matches_alone_hold_the_position():
    without, full = Run(flight(), "estimator.doppler=false"), Run(flight())
    assert without.metrics.mae_m < 0.095
    assert without.between(10)[0].covariance[6, 6] > 1.2 * full.between(10)[0].covariance[6, 6]


def test_landmarks_are_capped():
    run = Run(flight(), "estimator.landmarks=5")
    assert max(len(report.landmarks_world_m) for report in run.reports) == 5


def test_the_thesis_two_frame_filter():
    run = Run(
        flight(), "estimator.formulation=thesis", "estimator.window=1", "estimator.landmarks=0"
    )
    assert used(run.reports, "trail") > 1000
    assert run.metrics.mae_m < 0.107


@pytest.mark.parametrize("addition", [a for a in get_args(Addition) if a not in FOR_POOR_RADARS])
def test_each_addition_can_be_left_out_and_then_changes_the_result(addition):
    quick = flight("rough", duration_s=12.0, speed_mps=1.5, wrap_corrupts_angles=False)
    full, without = alone(quick), alone(quick, f"estimator.without=['{addition}']")
    assert without.metrics.mae_m != full.metrics.mae_m
    costly = {"time_offset": 0.11, "joint_trails": 0.09, "consistency": 0.058}
    assert without.metrics.mae_m < costly.get(addition, 0.053)


def test_the_barometer_holds_the_height_where_the_radar_cannot():
    blind = flight("shaky", duration_s=60.0, radar_noise=3.0)
    settings = ["estimator.landmarks=0", "estimator.trails=false", "estimator.without=['surfaces']"]
    plain, aided = alone(blind, *settings), Run(blind, *settings)
    assert used(aided.reports, "barometer") > 100
    assert aided.metrics.mae_axes_m[2] < 0.7 * plain.metrics.mae_axes_m[2]


def test_people_and_the_airframe_are_left_out():
    rough = flight("rough", people=3)
    identities = {id(scan): ids for scan, ids in zip(rough.scans, rough.identities, strict=True)}
    reports = [report for report in Run(rough).reports if report.time_s > 8]
    kinds = np.concatenate([identities[id(report.scan)] for report in reports])
    uses = np.concatenate([report.use for report in reports])
    assert np.mean(uses[(kinds >= 0) & (uses != PointUse.FILTERED)] >= PointUse.DOPPLER) > 0.99
    assert np.mean(uses[kinds == Spurious.PERSON] >= PointUse.DOPPLER) < 0.25
    assert np.mean(uses[kinds == Spurious.AIRFRAME] == PointUse.AIRFRAME) > 0.9


def test_many_echoes_of_the_airframe_do_not_hold_back_the_take_off():
    legs = flight("sparse", 201, 120.0, points_per_scan=20.0, airframe_points=10)
    assert Run(legs, samples=[s for s in legs.samples if s.time_s < 15]).metrics.mae_m < 0.05


@pytest.mark.parametrize("corrupt", [False, True])
def test_flight_beyond_the_doppler_limit(corrupt):
    run = Run(flight("fast", duration_s=30.0, wrap_corrupts_angles=corrupt))
    assert sum(report.wrapped_points for report in run.reports) > 1000
    assert run.worst_tracking_velocity_mps() < 0.3
    assert run.metrics.mae_m < 0.069


def test_standstill_holds_the_heading_at_rest():
    resting = flight(duration_s=40.0, rest_s=35.0)
    settings = ["estimator.landmarks=0", "estimator.trails=false"]

    def wander(run):
        first, last = run.between(0, 30)[0], run.between(0, 30)[-1]
        return np.linalg.norm(last.position_m), np.abs(last.orientation - first.orientation)[2]

    held = wander(Run(resting, *settings))
    free = wander(Run(resting, *settings, "estimator.without=['standstill']"))
    assert held[0] < 0.01
    assert held[1] < 0.1 * free[1]


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_start_in_a_quiet_hover_does_not_take_its_sway_for_the_gyro_s_bias(seed):
    def swaying(sample):
        tilt_rad, rate = (
            0.01 * np.sin(1.5 * sample.time_s) / 1.5,
            0.01 * np.cos(1.5 * sample.time_s),
        )
        accel = rotations.exp([0, -tilt_rad, 0]) @ sample.accel_mps2
        gyro = np.add(sample.gyro_radps, (0, rate, 0))
        return [ImuSample(sample.time_s, tuple(accel.tolist()), tuple(gyro.tolist()))]

    still = flight("hall", seed, 10.0, rest_s=4.9)
    biases = [
        Run(still, samples=[s for s in samples if s.time_s < 4.5]).estimator.calibration
        for samples in (still.samples, edit(still, ImuSample, 0, 5, swaying))
    ]
    assert abs(biases[0].gyro_bias_radps[1] - biases[1].gyro_bias_radps[1]) < 0.002


def test_slow_flight_is_not_taken_for_standstill():
    run = Run(flight("hover", duration_s=30.0, speed_mps=0.02, agility_mps2=0.0))
    flying = run.between(10, 22)
    speeds = np.linalg.norm(run.truth.at([e.time_s for e in flying]).velocities_mps, axis=1)
    assert np.median(speeds) < 0.047  # half a Doppler step
    # Standstill would pin the velocity's sigma below 3 mm/s.
    assert min(e.covariance[6, 6] for e in flying) > 0.005**2
    assert run.metrics.mae_m < 0.041
