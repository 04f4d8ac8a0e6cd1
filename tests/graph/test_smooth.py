"""riod replay --smooth."""

import json

import numpy as np
import pytest
from msgspec.structs import replace

from riod.config import load_config
from riod.errors import RiodError
from riod.estimator.graph_smoother import smooth
from riod.ground.metrics import compare, evaluate
from riod.recording import open_recording
from riod.replay import files as replay_files
from riod.replay.run import replay
from riod.samples import RadarScan
from riod.sim import SCENARIOS, simulate
from riod.trajectory import read_tum


@pytest.fixture(scope="module")
def simulated(riod, tmp_path_factory):
    folder = tmp_path_factory.mktemp("flight")
    riod("sim", "rough", "--seed", 2, "--duration", 25, "--out", folder)
    return folder


def test_it_beats_the_causal_trajectory_and_gives_a_calibration(riod, simulated, tmp_path):
    command = ("replay", simulated / "recording.mcap", "--out", tmp_path)
    printed = riod(*command, "--smooth").stdout
    truth = read_tum(simulated / "truth.tum")
    smoothed, causal = (read_tum(tmp_path / f"{name}.tum") for name in ("trajectory", "causal"))
    assert evaluate(smoothed, truth).mae_m < 0.9 * evaluate(causal, truth).mae_m
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["poses"] == len(smoothed) > summary["scans"]
    radar = load_config(tmp_path / "calibration.toml").radar
    assert radar.time_offset_s == pytest.approx(SCENARIOS["rough"].time_offset_s, abs=0.01)
    assert radar.rotation_deg == pytest.approx(summary["calibration"]["rotation_deg"], abs=1e-3)
    assert f"rotation_deg = {list(radar.rotation_deg)}" in printed

    kept = (tmp_path / "causal.tum").read_bytes()
    riod(*command)
    assert (tmp_path / "trajectory.tum").read_bytes() == kept
    assert not (tmp_path / "causal.tum").exists()


def test_over_eight_flights_it_gains_a_tenth():
    """One flight alone may gain a half or lose a tenth."""
    errors_m = np.zeros(2)
    for seed in range(1, 9):
        flight = simulate("rough", seed, 25)
        causal = replay(flight.samples, flight.config)
        whole = smooth(flight.samples, flight.config, causal.estimator.calibration.time_offset_s)
        errors_m += [evaluate(run.trajectory, flight.truth).mae_m for run in (whole, causal)]
    assert errors_m[0] < 0.9 * errors_m[1]


def test_too_little_memory_is_told_before_it_runs_out(simulated, tmp_path, monkeypatch):
    monkeypatch.setattr(replay_files, "_SMOOTHING_BYTES_PER_SCAN", 10**12)
    recording = open_recording(simulated / "recording.mcap", load_config())
    with pytest.raises(RiodError, match="leave out --smooth"):
        replay_files.replay_to_folder(recording, recording.config, tmp_path, smoothed=True)
    assert not list(tmp_path.iterdir())


def without_scans(first_s, last_s, kinds=RadarScan):
    flight = simulate(replace(SCENARIOS["agile"], points_per_scan=25.0), seed=1, duration_s=14.0)
    samples = [
        s for s in flight.samples if not (isinstance(s, kinds) and first_s < s.time_s < last_s)
    ]
    return smooth(samples, flight.config, 0.0).trajectory, flight.truth


@pytest.mark.parametrize("gap_s", [(8, 9.5), (6, 9)])
def test_a_radar_gap_is_crossed_without_a_hole_or_a_jump(gap_s):
    poses, truth = without_scans(*gap_s)
    steps_s = np.diff(poses.times_s)
    assert steps_s.min() > 0 and steps_s.max() < 0.0501
    errors = compare(poses, truth)
    assert np.abs(np.diff(errors.position_m, axis=0)).max() < 0.01
    assert np.abs(np.diff(errors.attitude_rad, axis=0)).max() < 0.005


def test_the_runs_on_both_sides_of_a_loss_are_smoothed():
    poses, truth = without_scans(6, 9, kinds=object)
    (hole,) = np.flatnonzero(np.diff(poses.times_s) > 0.0501)
    errors_m = compare(poses, truth).position_m
    for run in (errors_m[: hole + 1], errors_m[hole + 1 :]):
        assert len(run) > 60 and np.abs(run - run[0]).max() < 0.3


def test_a_flight_that_never_starts_has_no_solution():
    flight = simulate("hall", duration_s=1.0)
    with pytest.raises(RiodError, match="without --smooth"):
        smooth(flight.imu_samples, flight.config, 0.0)


@pytest.mark.parametrize("seed", [1, 2, 5])
def test_the_first_correction_of_a_wrong_mounting_does_not_loosen_the_height(seed):
    """It comes at the take-off, and must not pass for a tilt that keeps moving."""
    flight = simulate("rough", seed, 25)
    offset_s = SCENARIOS["rough"].time_offset_s
    whole = smooth(flight.samples, flight.config, offset_s).trajectory
    assert np.abs(compare(whole, flight.truth).position_m[:, 2]).max() < 0.1
