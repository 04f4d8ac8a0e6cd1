"""The pipeline with GNSS, against the emulated autopilots in virtual time."""

import cmath
import math
from itertools import pairwise
from pathlib import Path

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

from riod import telemetry
from riod.bench.hil.parameter_file import read_parameter_file
from riod.config import load_config
from riod.daemon import gnss_output
from riod.daemon.loop import Daemon
from riod.doctor.gnss import check_gnss
from riod.doctor.parameters import check_parameters, parameter_names
from riod.drivers.autopilot.wire import FrameParser, FrameWriter, mavlink
from riod.errors import InputError
from riod.gnss import FixUse
from riod.gnss.earth import Px4Plane
from riod.ground.dashboard import render
from riod.recording import FlightRecorder, open_recording
from riod.replay.files import replay_to_folder
from riod.samples import GnssFix
from tests.autopilot.bench import Bench
from tests.daemon.flying import Flying
from tests.ground.test_monitor import offline_feed, status

DEPLOY = Path(__file__).parents[2] / "deploy"
FILES = {
    "px4": ("px4.params", "px4-gnss.params"),
    "ardupilot": ("ardupilot.param", "ardupilot-gnss.param"),
}
PLANE = Px4Plane(47.4, 8.5)
ORIGIN = (474000000, 85000000, 488000)
_WRITER = FrameWriter(1, mavlink.MAV_COMP_ID_AUTOPILOT1)
_SET_SOURCES, _OWN, _FIXES, _POSES = 42007, 1, 2, 3


def shipped(kind, count=2):
    values = {}
    for name in FILES[kind][:count]:
        values |= read_parameter_file(DEPLOY / name)
    return {name: int(value) if value.is_integer() else value for name, value in values.items()}


def raw_fix(usec, level_m=0j, kind=3, accuracy_mm=1000, velocity_mps=0j):
    place = [round(1e7 * value) for value in PLANE.coordinates_deg(level_m)]
    motion = (
        round(100 * abs(velocity_mps)),
        round(-100 * math.degrees(cmath.phase(velocity_mps))) % 36000,
    )
    fields = (*place, 488000, 80, 150, *motion, 12, 0, accuracy_mm, 2 * accuracy_mm, 250)
    return _WRITER.pack(mavlink.MAVLink_gps_raw_int_message(usec, kind, *fields))


class Outdoors(Flying):
    """Its receiver reports the truth plus `error_m`, or no fix if that is None."""

    def __init__(self, folder, *settings, kind="px4", files=2, origin=ORIGIN, **keys):
        super().__init__(folder, "gnss.enabled=true", *settings, kind=kind, **keys)
        self.firmware.parameters |= shipped(kind, files)
        self.firmware.origin, self.error_m = origin, 0j

    def step(self):
        super().step()
        if self._steps % 40 == 0:
            time_s = self.firmware.flight_time(self.now_s)
            true = self.flight.truth.at(time_s)
            true_m, true_mps = (
                complex(*true.positions_m[0, :2]),
                complex(*true.velocities_mps[0, :2]),
            )
            usec = round(1e6 * (time_s + self.firmware.uptime_at_start_s))
            frame = raw_fix(
                usec, true_m + (self.error_m or 0), 1 if self.error_m is None else 3, 1000, true_mps
            )
            self._on_the_way.append((self.now_s, frame))

    def messages(self, *names):
        frames = FrameParser().feed(b"".join(self.sent))
        return [frame.decode() for frame in frames if frame.name in names]

    @property
    def fixes(self):
        return self.messages("HIL_GPS", "GPS_INPUT")

    @property
    def sources(self):
        return [m.param1 for m in self.messages("COMMAND_LONG") if m.command == _SET_SOURCES]


def level_m(fix):
    return PLANE.position_m(fix.lat / 1e7, fix.lon / 1e7)


@pytest.mark.parametrize("kind", FILES)
def test_the_poses_go_back_as_fixes_and_a_lost_radar_hands_over_without_a_jump(tmp_path, kind):
    bench = Outdoors(tmp_path, kind=kind).run(5)
    assert bench.firmware.armed
    bench.error_m = 0.9j
    bench.run(2)
    fix, (north_m, east_m, _) = bench.fixes[-1], bench.poses[-1].position_m
    assert (fix.fix_type, fix.satellites_visible) == (3, 20)
    assert abs(level_m(fix) - complex(north_m, -east_m)) < 0.3
    bench.radar_on = False
    bench.sent.clear()
    bench.run(4)
    places_m = [level_m(fix) for fix in bench.fixes]
    assert len(places_m) > 30
    assert max(abs(a - b) for a, b in pairwise(places_m)) < 0.4
    bench.run(17)
    assert bench.fixes[-1].fix_type == mavlink.GPS_FIX_TYPE_NO_FIX
    assert not bench.sources


@pytest.mark.parametrize("kind", FILES)
def test_indoors_a_lost_radar_does_not_hand_over_to_stray_fixes(tmp_path, kind):
    bench = Outdoors(tmp_path, kind=kind).run(5)
    bench.error_m = None
    bench.run(3.5)
    bench.error_m, bench.radar_on = 30j, False
    bench.run(4)
    if kind == "px4":
        assert (bench.fixes[-1].fix_type, bench.fixes[-1].satellites_visible) == (3, 0)
    else:
        assert bench.sources[-2:] == [_FIXES, _POSES]
    bench.run(9)  # unless they stay good for long: the pilot has flown it out
    assert bench.fixes[-1].fix_type == mavlink.GPS_FIX_TYPE_NO_FIX
    assert kind == "px4" or bench.sources[-1] == _OWN


@pytest.mark.parametrize("kind", FILES)
def test_the_configured_origin_never_preempts_the_receivers(tmp_path, kind):
    bench = Outdoors(tmp_path, "autopilot.global_origin=[1, 2, 3]", kind=kind, origin=None)
    bench.error_m = None
    bench.run(5)
    assert bench.poses
    assert bench.firmware.origin is None
    assert "global_origin is ignored" in bench.warnings
    assert not any(fix.fix_type == 3 and fix.satellites_visible for fix in bench.fixes)
    assert kind == "px4" or not any(fix.fix_type == 3 for fix in bench.fixes)


@pytest.mark.parametrize("kind", FILES)
def test_after_a_start_indoors_the_origin_leaves_the_local_position_as_it_is(
    tmp_path, monkeypatch, kind
):
    monkeypatch.setattr(gnss_output, "_ORIGIN_AT_REST_S", 3.0)
    bench = Outdoors(tmp_path, kind=kind, origin=None)
    bench.error_m = None
    bench.run(5).error_m = 200 + 100j  # where the building stands
    assert bench.run(2.5).firmware.origin is None
    assert (bench.fixes[-1].fix_type, bench.fixes[-1].satellites_visible) == (3, 0)
    latitude, longitude, altitude_mm = bench.run(2).firmware.origin
    assert abs(PLANE.position_m(latitude / 1e7, longitude / 1e7) - bench.error_m) < 0.3
    assert altitude_mm == pytest.approx(488000, abs=2000)
    assert bench.fixes[-1].satellites_visible == 20
    level = np.array([pose.position_m[:2] for pose in bench.poses])
    assert np.abs(np.diff(level, axis=0)).max() < 0.1


def test_the_monitor_says_whether_the_fixes_are_used_and_why_not(tmp_path):
    def line():
        found = bench.pipeline.gnss.status(bench.session.clock.time_s)
        feed = offline_feed()
        feed.add(telemetry.decode([b"status", msgspec.msgpack.encode(status(gnss=found))]), 0.0)
        return next(row for row in render(feed, 0.0).plain.splitlines() if "GNSS" in row)

    bench = Outdoors(tmp_path).run(4)
    assert line().split()[:4] == ["GNSS", "used:", "47.400000,", "8.500000"]
    bench.error_m = 8j
    bench.run(1)
    assert line().endswith("not used: the fixes disagree with the odometry (8 m)")


def test_px4s_origin_gets_the_altitude_that_it_lacks(tmp_path):
    bench = Outdoors(tmp_path, origin=(*ORIGIN[:2], 0)).run(5)
    assert bench.firmware.origin == pytest.approx(ORIGIN, abs=300)
    assert len(bench.messages("SET_GPS_GLOBAL_ORIGIN")) == 1


@pytest.mark.parametrize("kind", FILES)
def test_an_autopilot_that_is_not_set_up_gets_only_the_poses(tmp_path, kind):
    bench = Outdoors(tmp_path, kind=kind, files=1).run(5)
    assert bench.poses
    assert not (bench.fixes or bench.sources or bench.pipeline.gnss.correction)
    assert FILES[kind][1] in bench.pipeline.gnss.warnings(bench.now_s)[0]
    assert bench.pipeline.gnss.status(bench.session.clock.time_s).problem == ""


def test_a_defect_in_the_fusion_stops_no_pose(tmp_path):
    bench = Outdoors(tmp_path).run(2)
    bench.pipeline.gnss.alignment.follow, count = None, len(bench.poses)
    assert len(bench.run(1).poses) > count + 40
    assert bench.fixes[-1].fix_type == mavlink.GPS_FIX_TYPE_NO_FIX
    assert "GNSS fusion has failed" in bench.pipeline.guard.problems[0]


def test_a_flight_replays_to_the_same_place_bit_for_bit(tmp_path):
    settings = ["gnss.enabled=true", f"recorder.directory={tmp_path / 'flights'}"]
    with FlightRecorder(load_config(overrides=settings)) as recorder:
        bench = Outdoors(tmp_path, recorder=recorder).run(7)
    recording = open_recording(tmp_path / "flights")
    summary = replay_to_folder(recording, recording.config, tmp_path / "out")
    alignment = bench.pipeline.gnss.alignment
    assert alignment.use(bench.session.clock.time_s) is FixUse.USED
    assert summary["sent_poses"]["bit_for_bit"]
    assert summary["gnss"]["horizontal_sigma_m"] == alignment.locate().horizontal_sigma_m
    assert summary["gnss"]["bearing_deg"] == alignment.locate().bearing_deg


def test_the_driver_times_each_fix_once_and_only_with_gnss():
    plain, bench = Bench().run(1), Bench()
    assert not plain.session.receive(raw_fix(21_000_000), plain.now_s)
    assert not [r for r in plain.firmware.requests if r[0] == mavlink.MAVLINK_MSG_ID_GPS_RAW_INT]
    bench.session = type(bench.session)(load_config().autopilot, bench.send, gnss=True)
    bench.run(1)
    now_s = bench.session.clock.time_s
    frames = [
        raw_fix(20_900_000),
        raw_fix(20_900_000),
        raw_fix(1_700_000_000 * 10**6, accuracy_mm=0),
    ]
    frames += [raw_fix(0, kind=kind) for kind in (0, 2, 1)]
    timed, by_utc, none = bench.session.receive(b"".join(frames), bench.now_s)
    assert replace(timed, time_s=0) == GnssFix(0, 47.4, 8.5, 488, 1, 2, 0, 0, 0.25)
    assert timed.time_s == pytest.approx(now_s - 0.1, abs=0.02)
    assert (by_utc.time_s, by_utc.horizontal_sigma_m) == (now_s, 1.6)
    assert math.isnan(none.latitude_deg)


@pytest.mark.parametrize("kind", FILES)
@pytest.mark.parametrize(("files", "enabled"), [(1, False), (1, True), (2, False), (2, True)])
def test_the_doctor_knows_both_setups_and_which_one_the_config_needs(kind, files, enabled):
    held = Bench(kind).firmware.parameters | shipped(kind, files)
    values = {name: held[name] for name in parameter_names(kind, enabled) if name in held}
    check = check_parameters(kind, values, load_config().autopilot, True, enabled)
    assert check.status == ("pass" if enabled == (files == 2) else "fail")
    assert check.status == "pass" or FILES[kind][1] in check.advice[0]


def test_the_doctor_tells_what_the_receiver_has(tmp_path):
    bench = Outdoors(tmp_path)
    bench.error_m = None
    (check,) = check_gnss(bench.config, bench.run(1).session.vehicle)
    assert (check.status, check.found) == ("warn", "no fix")
    bench.error_m = 0j
    (check,) = check_gnss(bench.config, bench.run(0.5).session.vehicle)
    assert (check.status, check.found[:24]) == ("pass", "a fix from 12 satellites")
    assert not check_gnss(load_config(), bench.session.vehicle)


@pytest.mark.parametrize(
    "settings",
    [
        ["map.enabled=true", "autopilot.pose=map"],
        ["autopilot.message=odometry", "autopilot.frame=frd"],
    ],
)
def test_the_vehicle_flies_in_one_frame_only(settings):
    with pytest.raises(InputError, match="Earth's frame"):
        Daemon(load_config(overrides=["gnss.enabled=true", *settings]), None)
