import subprocess
import sys

import numpy as np
import pytest
from msgspec.structs import replace

from riod.config import load_config
from riod.ground.metrics import evaluate
from riod.learn.watching import WatchedEstimator
from riod.recording import open_recording, write_recording
from riod.replay.run import replay
from riod.samples import RadarScan
from tests.learn.identities import TrueIdentities

LEARNED = "estimator.matcher=learned"


def learned(config, *overrides):
    return load_config(None, [LEARNED, *overrides], config)


@pytest.mark.parametrize("backend", ["ekf", "graph"])
def test_each_back_end_flies_on_learned_matches_alone(flight, matchings, backend):
    config = learned(flight.config, f"estimator.backend={backend}", "estimator.doppler=false")
    estimator = WatchedEstimator(config)
    assert evaluate(estimator.run(flight.samples), flight.truth).rmse_m < 0.15
    assert estimator.resets == 0
    score = TrueIdentities(flight).score(estimator.matchings)
    assert score.precision > TrueIdentities(flight).score(matchings).precision
    assert score.recall > 0.93


def test_it_is_another_matcher_and_repeats_bit_for_bit(flight):
    samples = flight.samples[:1200]
    first, second, geometric = (
        replay(samples, config).trajectory.positions_m
        for config in (learned(flight.config), learned(flight.config), flight.config)
    )
    assert np.array_equal(first, second)
    assert not np.array_equal(first, geometric)


def test_watching_changes_nothing(flight):
    estimator = WatchedEstimator(flight.config)
    estimator.run(flight.samples)
    plain = replay(flight.samples, flight.config).estimator
    assert np.array_equal(estimator.estimate().position_m, plain.estimate().position_m)


@pytest.mark.filterwarnings("error")
def test_scans_without_snr_empty_scans_and_bad_points_are_survived(flight):
    def damaged(number, scan):
        points = scan.points.copy()
        points[:, 4] = np.nan
        points[:3, :4] = [[np.nan], [np.inf], [0]]
        return replace(scan, points=points[: 0 if number % 7 == 0 else None])

    samples = [
        damaged(number, sample) if isinstance(sample, RadarScan) else sample
        for number, sample in enumerate(flight.samples)
    ]
    estimator = WatchedEstimator(learned(flight.config))
    assert evaluate(estimator.run(samples), flight.truth).rmse_m < 0.15
    assert sum((matching.chosen >= 0).sum() for matching in estimator.matchings) > 2000


def test_the_real_walk_closes(shared_data):
    config = load_config(shared_data / "walk" / "walk.toml", [LEARNED])
    positions = replay(open_recording(shared_data / "walk" / "walk.bag"), config).trajectory
    assert np.linalg.norm(positions.positions_m[-1] - positions.positions_m[0]) < 0.5


def test_flying_imports_no_pytorch():
    code = (
        "import sys, riod.config, riod.estimator\n"
        f"riod.estimator.Estimator(riod.config.load_config(None, ['{LEARNED}']))\n"
        "assert {'onnxruntime', 'onnx', 'torch'} & set(sys.modules) == {'onnxruntime'}"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_missing_model_stops_a_replay_at_its_start(riod, flight, tmp_path):
    write_recording(tmp_path / "flight.mcap", flight.config, flight.samples[:100])
    (tmp_path / "rig.toml").write_text('[estimator]\nmatcher = "learned"\nmodel = "mine.onnx"\n')
    options = ("-c", tmp_path / "rig.toml", "--out", tmp_path / "out")
    result = riod("replay", tmp_path / "flight.mcap", *options, code=2)
    assert f"cannot read the model {tmp_path / 'mine.onnx'}" in result.stderr
