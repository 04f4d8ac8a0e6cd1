"""What has gone wrong for people who feed external poses to PX4 and ArduPilot."""

import itertools
import math
import os

import numpy as np
import pytest
import serial

from riod.bench.emulators.autopilot_fusion import TIMESYNC_REPLIES, trajectory_of
from riod.drivers.autopilot.inertial import HIGHRES_IMU
from riod.drivers.autopilot.wire import FrameParser, mavlink
from riod.drivers.serial_port import open_serial
from riod.estimates import State
from riod.ground.metrics import evaluate
from tests.autopilot.bench import Bench, estimate_at
from tests.daemon.flying import Flying, error_step


def test_fusion_outlives_the_convergence_of_timesync():
    bench = Bench()
    bench.firmware.clock_rate = 0.992
    assert bench.run(56).firmware.fusion.timesync_replies > TIMESYNC_REPLIES
    assert bench.fusing and not bench.firmware.fusion.refusals


def test_the_emulator_springs_the_trap_on_stamps_of_the_wrong_clock():
    bench = Bench().run(1)
    encode = bench.session._encoder.encode
    bench.session._encoder.encode = lambda pose, _, *rest: encode(pose, pose.time_s, *rest)
    bench.firmware.streams_hz[mavlink.MAVLINK_MSG_ID_TIMESYNC] = 100
    assert bench.run(4).fusing
    assert not bench.run(2).fusing


def test_slow_round_trips_are_reported(monkeypatch):
    bench = Bench()
    bench.delay_s = 0.025
    assert bench.run(2).status.round_trip_s == pytest.approx(0.025, abs=0.006)
    assert "latency_timer" in bench.warnings and bench.fusing

    asked = []
    monkeypatch.setattr(serial.Serial, "set_low_latency_mode", lambda _, on: asked.append(on))
    ends = os.openpty()
    open_serial(os.ttyname(ends[1]), 921600).close()
    for end in ends:
        os.close(end)
    assert asked == [True]


def test_timesync_is_answered_ahead_of_the_pose_of_the_same_read():
    bench = Bench().run(1)
    bench.now_s += 0.1
    bench.sent.clear()
    bench.step()
    names = [frame.name for frame in FrameParser().feed(b"".join(bench.sent))]
    assert names == ["TIMESYNC", "VISION_POSITION_ESTIMATE"]


def test_182_hz_instead_of_200_is_measured_and_flown(tmp_path):
    flying, counter = Flying(tmp_path), itertools.count()
    flying.firmware.alter_imu = lambda sample: sample if next(counter) % 11 else None
    status = flying.run(12).status
    assert status.imu_rate_hz == pytest.approx(182, abs=2)
    assert status.imu_gaps == pytest.approx(18 * 12, abs=10)
    assert not flying.imu_requests()  # which would replace the unlimited stream
    assert evaluate(trajectory_of(flying.poses), flying.flight.truth).mae_m < 0.3


def test_a_throttled_px4_stream_suggests_external_vision_mode():
    bench = Bench()
    bench.firmware.imu_limit_hz = 120
    assert "MAV_x_MODE 8" in bench.run(3).warnings and bench.fusing


def test_steps_of_the_bias_correction_are_tolerated(tmp_path):
    flying = Flying(tmp_path).run(6).fault("bias_step", 5).run(5)
    assert flying.state is State.TRACKING and flying.poses[-1].resets == 0
    assert evaluate(trajectory_of(flying.poses), flying.flight.truth).mae_m < 0.3
    assert flying.pipeline.estimator.counters["imu_samples"] > 200 * 15.9  # every one is taken


@pytest.mark.parametrize(
    ("kind", "frame", "declared"),
    [("px4", "ned", 1), ("px4", "frd", 20), ("ardupilot", "ned", 20)],
)
def test_the_frame_is_configurable_and_ardupilot_gets_its_own(kind, frame, declared):
    bench = Bench(kind, message="odometry", frame=frame).run(2)
    assert {pose.frame for pose in bench.poses} == {declared} and bench.fusing


@pytest.mark.parametrize("message", ["vision_position_estimate", "odometry"])
def test_px4_is_told_ned_by_default_so_that_it_holds_heading(message):
    poses = Bench(message=message).run(1).poses
    assert {(pose.message, pose.frame) for pose in poses} == {(message.upper(), 1)}


def test_a_loss_is_announced_at_once_and_nothing_is_repeated(tmp_path):
    flying = Flying(tmp_path).run(6)
    flying.radar_on = False
    arrival_s, severity, text = flying.run(4).firmware.texts[-1]
    assert (severity, text) == (mavlink.MAV_SEVERITY_CRITICAL, "riod lost: radar is off")
    assert 0 < arrival_s - flying.poses[-1].arrival_s < 0.1
    assert flying.firmware.companion.system_status == mavlink.MAV_STATE_FLIGHT_TERMINATION
    assert len({pose.position_m for pose in flying.poses}) == len(flying.poses)


def test_a_restart_does_not_throw_ardupilot_to_the_origin(tmp_path):
    flying = Flying(tmp_path, kind="ardupilot").run(11)
    flying.stop()
    saved = flying.state_path.read_text().replace('"resets":0', '"resets":255')
    flying.state_path.write_text(saved)
    last, count = flying.poses[-1], len(flying.poses)
    flying.start()
    resumed = flying.run(3).poses[count]
    assert math.hypot(*resumed.position_m) > 2 and resumed.resets == 0  # 256, in a byte
    assert error_step(flying.flight.truth, last, resumed)[0] < 0.2


@pytest.mark.parametrize("fixed", [False, True])
def test_variances_sit_where_px4_reads_them_and_can_be_fixed(fixed):
    sigmas = {"position_sigma_m": 0.2, "attitude_sigma_deg": 3.0, "velocity_sigma_mps": 0.5}
    bench = Bench(message="odometry", **(sigmas if fixed else {}))
    bench.pose = lambda time_s: estimate_at(time_s, covariance=np.diag(np.arange(1.0, 10)))
    pose = bench.run(0.5).poses[-1]
    expected = np.repeat([0.2, math.radians(3), 0.5], 3) ** 2 if fixed else np.arange(1, 10)
    found = pose.position_variances + pose.attitude_variances + pose.velocity_variances
    assert found == pytest.approx(expected)


def test_no_axis_is_inflated_for_ardupilot_which_merges_them(tmp_path):
    flying = Flying(tmp_path, kind="ardupilot").run(8)
    own = flying.pipeline._sent.covariance.diagonal()
    assert flying.poses[-1].position_variances == pytest.approx(own[:3])
    assert max(flying.poses[-1].position_variances + flying.poses[-1].attitude_variances) < 1


def test_ardupilot_gets_poses_of_the_present_however_late_the_scans(tmp_path):
    flying = Flying(tmp_path, kind="ardupilot").run(6)
    assert flying.pipeline.scan_delay_s > 0.05
    assert max(pose.arrival_s - pose.stamp_s for pose in flying.poses) < 0.006
    assert not flying.firmware.fusion.refusals  # none under 20 ms apart


@pytest.mark.parametrize("from_the_start", [False, True])
def test_a_backlog_gives_a_reason_instead_of_old_poses(from_the_start):
    bench = Bench()
    if not from_the_start:
        bench.run(2)
    bench.delay_s = 1.2 if from_the_start else 10.0
    bench.poses.clear()
    assert "arrives late" in bench.run(14).problem
    assert not bench.poses
    bench.delay_s = 0.0
    assert bench.run(2).fusing


def test_an_imu_stuck_at_25_hz_is_refused():
    bench = Bench("ardupilot")
    bench.firmware.imu_limit_hz = 25
    assert "too slow" in bench.run(6).problem and "921600" in bench.problem
    assert not bench.poses
    assert bench.firmware.requests[0] == (HIGHRES_IMU, 5000)
    assert len(bench.imu_requests()) == len(bench.firmware.requests)  # and nothing else

    bench = Bench("ardupilot")
    bench.firmware.parameters["SCHED_LOOP_RATE"] = 50
    assert "It refused" in bench.run(3).problem
