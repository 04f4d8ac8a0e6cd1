import json
import time

import numpy as np
import pytest
from msgspec import structs
from rosbags.highlevel import AnyReader

from riod.config import load_config
from riod.estimates import Estimate
from riod.estimator import Estimator
from riod.ground.metrics import evaluate
from riod.recording import FlightRecorder, open_recording, write_recording
from riod.replay.files import replay_to_folder
from riod.replay.history import FILE_NAME, read_history
from riod.replay.run import replay
from riod.samples import ImuSample, PoseHint, RadarScan
from riod.sim import simulate
from riod.trajectory import Trajectory, read_tum
from tests.recording.helpers import noise


@pytest.fixture(scope="module")
def flight():
    return simulate("hall", seed=3, duration_s=25)


@pytest.fixture(scope="module")
def flown(flight):
    """What a daemon records: the samples, and a pose after every fourth IMU sample."""
    estimator, events, count = Estimator(flight.config), [], 0
    for sample in [PoseHint(flight.samples[0].time_s, (40.0, -7.0, 2.0), 1.0), *flight.samples]:
        estimator.add(sample)
        events.append(sample)
        count += isinstance(sample, ImuSample)
        if isinstance(sample, ImuSample) and count % 4 == 0 and (pose := estimator.estimate()):
            events.append(pose)
    return events


@pytest.fixture
def parts(flight, flown, tmp_path):
    settings = [f"recorder.directory={tmp_path / 'flights'}", "recorder.max_size_mb=2"]
    with FlightRecorder(load_config(None, settings, flight.config)) as recorder:
        for event in flown:
            (recorder.add_sent if isinstance(event, Estimate) else recorder.add)(event)
    paths = sorted((tmp_path / "flights").iterdir())
    assert len(paths) > 3
    return paths


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text())


def sent_in(events):
    return Trajectory.from_estimates([event for event in events if isinstance(event, Estimate)])


def test_a_rotated_flight_replays_bit_for_bit(flown, parts, riod, tmp_path):
    result = riod("replay", parts[2], "--out", tmp_path / "out")
    sent = sent_in(flown)
    assert f"all {len(sent)} reproduced bit for bit" in result.stdout
    assert summary_in(tmp_path / "out")["sent_poses"]["bit_for_bit"]
    written = read_tum(tmp_path / "out" / "trajectory.tum")
    rows = np.isin(written.times_s, sent.times_s)
    np.testing.assert_array_equal(written.positions_m[rows], sent.positions_m)


def test_one_changed_bit_is_noticed(flight, flown):
    events = list(flown)
    index = max(i for i, event in enumerate(events) if isinstance(event, Estimate))
    nudged = np.nextafter(events[index].position_m, np.inf)
    events[index] = structs.replace(events[index], position_m=nudged)
    tally = replay(events, flight.config).sent_poses
    assert tally.identical == tally.recorded - 1
    assert tally.first_difference_s == events[index].time_s


def test_other_settings_are_named_as_the_reason(parts, riod, tmp_path):
    riod("replay", parts[0].parent, "--set", "radar.time_offset_s=0.02", "--out", tmp_path / "out")
    sent = summary_in(tmp_path / "out")["sent_poses"]
    assert not sent["bit_for_bit"]
    assert sent["reason"].endswith("flight's: radar.time_offset_s")


def test_a_flight_without_its_start_replays_in_the_flights_frame(flown, parts, tmp_path):
    parts[0].unlink()
    recording = open_recording(parts[-1])
    summary = replay_to_folder(recording, recording.config, tmp_path / "out")
    assert "lacks messages" in summary["sent_poses"]["reason"]
    written = read_tum(tmp_path / "out" / "trajectory.tum")
    apart_m = written.positions_m - sent_in(flown).at(written.times_s).positions_m
    assert np.linalg.norm(apart_m, axis=1).max() < 1


def test_poses_are_causal_accurate_and_follow_every_scan(flight):
    whole = replay(flight.samples, flight.config).trajectory
    assert evaluate(whole, flight.truth).mae_m < 0.3
    assert np.diff(whole.times_s).min() > 0
    assert len(whole) >= len(flight.scans)
    start = replay(flight.samples[:3000], flight.config).trajectory
    assert len(start) > 100
    np.testing.assert_array_equal(start.positions_m[:-1], whole.positions_m[: len(start) - 1])


def test_scans_in_a_burst_get_a_pose_each(flight):
    scans = [i for i, sample in enumerate(flight.samples) if isinstance(sample, RadarScan)]
    held, end = scans[100:104], scans[104]
    burst = [s for i, s in enumerate(flight.samples[:end]) if i not in held]
    burst += [flight.samples[i] for i in held] + flight.samples[end : end + 10]
    imu_times = [s.time_s for s in flight.samples[end : end + 10] if isinstance(s, ImuSample)]
    assert np.isin(imu_times[:5], replay(burst, flight.config).trajectory.times_s).all()


def test_the_cpu_figure_leaves_out_reading_and_observers(flight):
    def burn(*_):
        until_s = time.process_time() + 0.3
        while time.process_time() < until_s:
            pass

    def slow_reader():
        yield from flight.samples[:500]
        burn()
        yield from flight.samples[500:1000]

    started_s = time.process_time()
    result = replay(slow_reader(), flight.config, on_steps=burn)
    assert 0 < result.estimator_cpu_s <= time.process_time() - started_s - 0.6


def test_the_files_of_a_replay(flight, riod, tmp_path):
    write_recording(tmp_path / "recording.mcap", flight.config, flight.samples)
    out = tmp_path / "out"
    riod("replay", tmp_path, "--set", "estimator.barometer=true", "--out", out, "--export")
    summary, poses = summary_in(out), read_tum(out / "trajectory.tum")
    assert summary["imu_samples"] == len(flight.imu_samples)
    assert (summary["scans"], summary["resets"]) == (len(flight.scans), 0)
    assert len(read_history(out / FILE_NAME).imu) == len(flight.imu_samples)

    reused = load_config(out / "calibration.toml")
    assert reused.estimator.barometer
    assert reused.radar.rotation_deg != flight.config.radar.rotation_deg
    for key in ("position_m", "rotation_deg", "time_offset_s"):
        assert getattr(reused.radar, key) == pytest.approx(summary["calibration"][key], abs=1e-3)

    with AnyReader([out / "replay.mcap"]) as bag:
        last = {c.topic: (data, c.msgtype) for c, _, data in bag.messages()}
        last = {topic: bag.deserialize(*message) for topic, message in last.items()}
    assert set(last) == {"/odometry", "/tf", "/points", "/trails", "/landmarks"}
    at = last["/odometry"].pose.pose.position
    assert [at.x, at.y, at.z] == poses.positions_m[-1].tolist()
    doppler = last["/points"].data.view("<f4").reshape(-1, 6)[:, 3]
    assert any(np.array_equal(doppler, scan.points[:, 3]) for scan in flight.scans[-3:])


def test_no_pose_is_a_failure_with_a_reason(flight, riod, tmp_path):
    write_recording(tmp_path / "imu.mcap", flight.config, noise(50))
    result = riod("replay", tmp_path / "imu.mcap", "--out", tmp_path / "out", code=1)
    assert summary_in(tmp_path / "out")["health"]["reason"] in result.stderr
    assert not (tmp_path / "out" / "calibration.toml").exists()


def test_an_interrupted_replay_leaves_earlier_results(parts, tmp_path):
    def interrupt():
        raise KeyboardInterrupt

    (tmp_path / "out").mkdir()
    (tmp_path / "out" / FILE_NAME).write_text("earlier")
    recording = open_recording(parts[0])
    with pytest.raises(KeyboardInterrupt):
        replay_to_folder(recording, recording.config, tmp_path / "out", on_progress=interrupt)
    assert [path.read_text() for path in (tmp_path / "out").iterdir()] == ["earlier"]


def test_the_walk_replays(shared_data, riod, tmp_path):
    walk = shared_data / "walk"
    riod("replay", walk / "walk.bag", "-c", walk / "walk.toml", "--out", tmp_path)
    summary = summary_in(tmp_path)
    assert (summary["imu_samples"], summary["scans"]) == (8270, 412)
    assert len(read_tum(tmp_path / "trajectory.tum")) >= 412
    assert 20 < summary["path_m"] < 35
