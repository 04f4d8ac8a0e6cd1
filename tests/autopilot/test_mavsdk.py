"""An independent decoder reads the daemon's bytes. The flight is in virtual time."""

import json
import queue
import time

import numpy as np
import pytest
from mavsdk import Configuration, Mavsdk
from mavsdk.plugins.mavlink_direct import MavlinkDirect
from msgspec.structs import replace

from riod import rotations
from riod.drivers.autopilot.wire import FrameParser
from tests.daemon.flying import HALL, Flying

PATIENCE_S = 60
BRISK = replace(HALL, duration_s=20.0, rest_s=1.5, yaw_rate_radps=0.5, agility_mps2=1.0)


def read_by_mavsdk(sent, name):
    """The fields of each message of that name."""
    frames, decoded, heard = FrameParser().feed(b"".join(sent)), queue.Queue(), []
    with Mavsdk(Configuration.create_manual(245, 190, False)) as sdk:
        sdk.add_any_connection("raw://")
        sdk.pass_received_raw_bytes(next(f.raw for f in frames if f.name == "HEARTBEAT"))
        deadline_s = time.monotonic() + PATIENCE_S
        while not sdk.get_systems():
            assert time.monotonic() < deadline_s
            time.sleep(0.01)
        plugin = MavlinkDirect(sdk.get_systems()[0])
        plugin.subscribe_message(name, lambda message, _: decoded.put(message.fields_json))
        for frame in frames:
            sdk.pass_received_raw_bytes(frame.raw)
            if frame.name == name:
                heard.append(json.loads(decoded.get(timeout=PATIENCE_S)))
    return heard


@pytest.mark.parametrize("message", ["vision_position_estimate", "odometry"])
def test_mavsdk_reads_the_truth_in_ned(tmp_path, message):
    flying = Flying(tmp_path, f"autopilot.message={message}", scenario=BRISK)
    heard = read_by_mavsdk(flying.run(8).sent, message.upper())

    def column(*names):
        return np.array([[fields[name] for name in names] for fields in heard])

    stamps_s = column("time_usec" if message == "odometry" else "usec")[:, 0] / 1e6
    assert 1 / np.median(np.diff(stamps_s)) == pytest.approx(50, abs=3)
    truth = flying.flight.truth.at([flying.firmware.flight_time(stamp) for stamp in stamps_s])
    to_ned = np.diag([1.0, -1.0, -1.0])  # and from forward, left, up to forward, right, down
    attitudes = to_ned @ rotations.matrix_from_quat(truth.orientations) @ to_ned
    expected = {
        "position": truth.positions_m @ to_ned,
        "angles": rotations.rpy_from_matrix(attitudes),
    }
    found = {"position": column("x", "y", "z")}
    if message == "odometry":
        quaternions = np.roll(column("q")[:, 0], -1, axis=1)
        found["angles"] = rotations.rpy_from_matrix(rotations.matrix_from_quat(quaternions))
        found["velocity"] = column("vx", "vy", "vz")
        expected["velocity"] = np.einsum("nji,nj->ni", attitudes, truth.velocities_mps @ to_ned)
    else:
        found["angles"] = column("roll", "pitch", "yaw")
    assert found["position"][-1, 2] < -0.5  # it has climbed
    for name, values in found.items():  # a wrong sign or axis would make an error this large
        error = np.abs(values - expected[name]).mean(axis=0)
        assert (error < 0.35 * np.abs(expected[name]).mean(axis=0)).all(), (name, error)
