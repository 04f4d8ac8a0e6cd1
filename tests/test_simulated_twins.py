"""Behaviours that would otherwise be tested only on recordings that a fresh clone lacks."""

import json
import struct

import numpy as np
import pytest
from msgspec.structs import replace

from riod.bench.emulators.radar_firmware import encode_frame
from riod.cli import main
from riod.config import load_config
from riod.drivers.autopilot.wire import mavlink
from riod.drivers.radar.describe import describe_profile
from riod.drivers.radar.profile import parse_profile
from riod.drivers.radar.tlv import MAGIC
from riod.errors import InputError
from riod.estimates import State
from riod.estimator import Estimator
from riod.recording import open_recording
from riod.recording.imported.recording import Imported
from riod.recording.rig.check import check_recording
from riod.recording.rig.doppler import range_rates
from riod.recording.rig.motion import Motion
from riod.samples import RadarScan
from riod.sim import SCENARIOS, simulate
from tests.radar.support import INDOOR, cloud, edited
from tests.recording.driver import Driver
from tests.recording.test_autopilot_logs import with_px4
from tests.recording.test_bag import only

LIGHT = {"imu_rate_hz": 100.0, "vibration_mps2": 0.3}


def mavlink_stream(autopilot, imu_message):
    """Three seconds with an IMU at 20 Hz, packed by pymavlink."""
    link = mavlink.MAVLink(None, 1, 1)
    messages = [mavlink.MAVLink_heartbeat_message(2, autopilot, 0, 0, 3, 3)]
    messages += [imu_message(1_000_000 + 50_000 * n) for n in range(60)]
    return b"".join(message.pack(link) for message in messages)


def highres_imu(stamp_us):
    return mavlink.MAVLink_highres_imu_message(stamp_us, 0, 0, -9.8, *[0] * 10, 63)


def raw_imu(stamp_us):
    return mavlink.MAVLink_raw_imu_message(stamp_us, 0, 0, -1000, *[0] * 6)


def sdk_3_stream():
    frames = (encode_frame(INDOOR, cloud(5, n), n, 20_000_000 * n, 0.004) for n in range(1, 31))
    return b"".join(frames)


def sdk_2_stream():
    """30 frames at 10 Hz of an xWR1642, which counts 600 MHz, with a point in Doppler bin -8."""
    point = struct.pack("<2H" + "HhH3h", 1, 9, 50, -8, 99, 256, 1024, -128)
    frames = []
    for n in range(1, 31):
        header = struct.pack("<8I", 0x02010004, 64, 0xA1642, n, 60_000_000 * n, 1, 1, 0)
        frames.append(MAGIC + header + struct.pack("<2I", 1, len(point)) + point)
    return b"".join(frames)


FILES = {
    "PX4's stream": (
        lambda: mavlink_stream(mavlink.MAV_AUTOPILOT_PX4, highres_imu),
        {"kind": "mavlink_capture", "autopilot": "px4", "imu_samples": 60},
    ),
    "ArduPilot's stream": (
        lambda: mavlink_stream(mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA, raw_imu),
        {"kind": "mavlink_capture", "imu_message": "RAW_IMU", "imu_samples": 60},
    ),
    "SDK 3": (sdk_3_stream, {"kind": "uart_capture", "frames": 30, "points": 150, "rate_hz": 10}),
    "SDK 2": (sdk_2_stream, {"kind": "uart_capture", "frames": 30, "points": 30, "rate_hz": 10}),
    "a profile": (INDOOR.source.encode, {"kind": "chirp_profile", "doppler_bins": 64}),
}


@pytest.mark.parametrize("name", FILES)
def test_inspect_tells_a_file_by_its_content(name, tmp_path, capsys):
    content, expected = FILES[name]
    (tmp_path / "unnamed").write_bytes(content())
    assert main(["inspect", str(tmp_path / "unnamed"), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert {key: found[key] for key in expected} == expected
    if found["kind"] == "mavlink_capture":
        assert "too slow" in found["warnings"][0]


def test_a_stream_of_sdk_2_needs_the_doppler_step(tmp_path):
    with_px4(tmp_path)
    (tmp_path / "radar.dat").write_bytes(sdk_2_stream())
    with pytest.raises(InputError, match=r"\.cfg.*bag\.doppler_scale"):
        open_recording(tmp_path)
    config = load_config(None, ["bag.doppler_scale=0.125"])
    scans = only(RadarScan, open_recording(tmp_path, config))
    assert [scan.points[0, 3] for scan in scans] == [-1] * 30
    assert np.diff([scan.time_s for scan in scans]) == pytest.approx(0.1, abs=1e-4)


def test_a_profile_s_bins_follow_from_its_chirps():
    (chirp,) = INDOOR.find("profileCfg")
    start_ghz, idle_us, adc_us, ramp_us, _, _, slope_mhz_us, _, samples, rate_ksps = chirp.values[
        1:11
    ]
    slope_hz_s, rate_hz, period_s = slope_mhz_us * 1e12, rate_ksps * 1e3, (idle_us + ramp_us) / 1e6
    centre_hz = start_ghz * 1e9 + slope_hz_s * (adc_us / 1e6 + samples / rate_hz / 2)
    limit_mps = 3e8 / (4 * centre_hz * period_s * 3)
    derived = INDOOR.range_step_m, INDOOR.doppler_max_mps, INDOOR.doppler_step_mps
    expected = 3e8 * rate_hz / (2 * slope_hz_s * 256), limit_mps, limit_mps / 32
    assert derived == pytest.approx(expected, rel=2e-3)  # the radar rounds the slope


def test_a_range_profile_in_the_output_takes_the_time_of_its_bytes():
    with_profile = parse_profile(edited(("guiMonitor -1 1 0", "guiMonitor -1 1 1")))
    assert INDOOR.max_points - with_profile.max_points == pytest.approx((8 + 2 * 256) / 20, abs=2)


def test_a_profile_that_stops_is_refused(tmp_path):
    (frames,) = INDOOR.find("frameCfg")
    start = "frameCfg {:g} {:g} {:g}".format(*frames.values[:3])
    (tmp_path / "short.cfg").write_text(edited((f"{start} 0", f"{start} 1000")))
    (error,) = describe_profile(tmp_path / "short.cfg")["errors"]
    assert "stops after 1000 frames" in error


def checked(flight, config, mounted=True):
    recording = Imported(Driver(flight), config)
    return check_recording(recording, config, mounted), recording.notes


@pytest.mark.parametrize("rotation", [None, np.eye(3)], ids=["mounting unknown", "known"])
@pytest.mark.parametrize(("turn_radps", "reversed_"), [(0.0, True), (2.7, False)])
def test_quick_turns_do_not_pass_for_a_reversed_doppler(turn_radps, reversed_, rotation):
    """The points ahead recede while their Doppler says that they approach.

    Without a turn, that shows a reversed Doppler. In a quick turn, they are other reflectors.
    """
    times_s = np.arange(60) / 3.2
    scans = []
    for time_s in times_s:
        ranges_m = np.array([[2.0], [4.0], [6.0]]) + time_s % 5
        scans.append(RadarScan(time_s, np.float32(ranges_m * [1, 0, 0, 0, 0] + [0, 0, 0, -1, 20])))
    imu = [(time_s, 0, 0, 9.81, 0, 0, turn_radps) for time_s in np.arange(-1, 20, 0.02)]
    found = range_rates(scans, Motion(np.array(imu)), 0.0, rotation)
    assert (found is not None and found[2] < 0) == reversed_


def test_a_poor_but_right_rig_is_left_alone():
    flight = simulate("shaky", 1, 20)
    result, notes = checked(flight, flight.config)
    assert (result.config, result.problems, notes) == (flight.config, [], [])


def test_a_doppler_that_wraps_gets_its_limit():
    flight = simulate(replace(SCENARIOS["hall"], speed_mps=1.3, rest_s=0.0, **LIGHT), 1, 15)
    result, _ = checked(flight, load_config(), mounted=False)
    assert result.config.radar.doppler_max_mps == pytest.approx(1.504, abs=0.01)


def test_speed_is_no_uncertainty():
    """Speed times the heading's sigma is a large sigma of the velocity along the world's axes."""
    flight = simulate(replace(SCENARIOS["outdoor"], speed_mps=3.5, **LIGHT), 1, 15)
    vague = ["anchors.positions_m=[[500, 0, 0]]", "anchors.start_yaw_sigma_deg=5"]
    estimator, states, sigmas_mps = Estimator(load_config(None, vague, flight.config)), [], []
    for sample in flight.samples:
        estimator.add(sample)
        if isinstance(sample, RadarScan) and (estimate := estimator.estimate()):
            states.append(estimate.state)
            sigmas_mps.append(np.sqrt(estimate.covariance.diagonal()[6:].max()))
    assert max(sigmas_mps) > 0.25
    assert set(states) == {State.TRACKING}
