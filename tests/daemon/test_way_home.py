"""Home and the trail are in the frame of the setpoints, whatever corrects or restarts the poses."""

import math
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from riod import telemetry
from riod.config import load_config
from riod.daemon.state_file import StateFile
from riod.daemon.way_home import WayHome
from riod.frame import Correction, Frame, Place
from riod.ground.dashboard import render
from riod.ground.feed import Feed
from tests.autopilot.bench import estimate_at
from tests.daemon.flying import Flying

SAMPLE = Path(__file__).with_name("trail-v1.json")


class Trip:
    """Made-up odometry, with a frame and a correction that the test sets."""

    def __init__(self, folder, *settings, armed=False, same_flight=False):
        state_file = StateFile(folder / "state.json")
        state_file.close()
        state_file.saved = SimpleNamespace(is_same_boot=lambda vehicle: same_flight)
        self.way = WayHome(load_config(overrides=settings), state_file)
        self.frame, self.correction, self.time_s = Frame(), None, 0.0
        self.vehicle = SimpleNamespace(armed=armed)

    def to(self, *places_m, armed=True):
        self.vehicle.armed = armed
        for place_m in places_m:
            for _ in range(3):
                self.time_s += 0.5
                pose = estimate_at(self.time_s, place_m)
                if message := self.way.update(pose, self.frame, self.correction, self.vehicle):
                    self.message = message
        return self

    def correct(self, x=0.0, y=0.0, turn_deg=0.0, passed_on=True):
        self.correction = Correction(np.array([x, y, 0, math.radians(turn_deg)]), 1)
        if passed_on:
            self.frame.transform = self.correction.transform
        return self


def out(folder, *settings):
    return Trip(folder, *settings).to((0, 0, 0), armed=False).to((0, 0, 0), (0, 0, 1), (4, 0, 1))


def test_home_is_where_the_vehicle_was_last_armed(tmp_path):
    trip = out(tmp_path)
    assert trip.message.points_cm == [(0, 0, 0), (0, 0, 100), (400, 0, 100)]
    assert trip.message.from_home and trip.way.distance_m == pytest.approx(math.hypot(4, 1))
    trip.to((4, 0, 0), (9, 0, 0), armed=False).to((9, 0, 0), (9, 0, 2))
    assert trip.way.home_m == (9, 0, 0) and trip.message.points_cm == [(900, 0, 0), (900, 0, 200)]


@pytest.mark.parametrize(("passed_on", "home_m"), [(True, (0, 0, 0)), (False, (0, -1, 0))])
def test_a_closure_moves_home_only_in_a_frame_that_has_not_followed_it(tmp_path, passed_on, home_m):
    trip = out(tmp_path).correct(y=1.0, passed_on=passed_on).to((4, 0, 1))
    assert trip.way.home_m == pytest.approx(home_m)
    assert trip.message.points_cm[-1] == (400, 100 * passed_on, 100)


def test_finding_a_saved_map_carries_the_whole_trail_into_its_frame(tmp_path):
    trip = out(tmp_path, "map.enabled=true", "map.file=hall.map").correct(2.0, turn_deg=90)
    assert trip.to((4, 0, 1)).message.points_cm == [(200, 0, 0), (200, 0, 100), (200, 400, 100)]


def test_a_shift_before_the_saved_map_is_found_is_not_counted_twice(tmp_path):
    trip = Trip(tmp_path, "map.enabled=true", "map.file=hall.map")
    trip.correction = Correction(np.array([0.3, 0, 0, 0]), 0)
    trip.to((0, 0, 0), armed=False).to((0, 0, 0), (4, 0, 1)).correct(2.0, turn_deg=90).to((4, 0, 1))
    assert trip.message.points_cm == [(200, 0, 0), (200, 400, 100)]


def test_a_state_file_that_is_a_folder_stops_nothing():
    state_file = StateFile(Path("."))
    assert state_file.problem and not WayHome(load_config(), state_file).problem


def test_with_a_compass_it_is_turned_into_the_autopilots_own_frame(tmp_path):
    trip = out(tmp_path, "autopilot.message=odometry", "autopilot.frame=frd")
    trip.frame.continuity.sent = Place((4, 0, 1), 0.0)
    trip.frame.continuity.believed = Place((1, 4, 1), math.pi / 2)
    assert trip.to((4, 0, 1)).way.home_m == pytest.approx((1, 0, 0))


def test_the_saved_sample_is_continued_and_the_unseen_stretch_is_stated(tmp_path):
    (tmp_path / "state.json.trail").write_bytes(SAMPLE.read_bytes())
    message = Trip(tmp_path, armed=True, same_flight=True).to((4, 3, 1.5)).message
    assert message.points_cm == [(0, 0, 0), (0, 0, 150), (400, 0, 150), (400, 300, 150)]
    assert message.from_home and message.unseen_m == 3


@pytest.mark.parametrize(
    ("content", "same_flight"),
    [
        (SAMPLE.read_bytes(), False),
        (SAMPLE.read_bytes()[:40], True),
        (SAMPLE.read_bytes().replace(b'"version":1', b'"version":2'), True),
        (b'{"version":1,"from_home":true,"points_m":[],"error_m":0,"unseen_m":0}', True),
    ],
)
def test_a_start_in_flight_without_its_trail_claims_no_home(tmp_path, content, same_flight):
    (tmp_path / "state.json.trail").write_bytes(content)
    trip = Trip(tmp_path, armed=True, same_flight=same_flight).to((4, 3, 1), (5, 3, 1))
    assert trip.way.home_m is None and trip.way.distance_m is None and not trip.message.from_home


def test_a_trail_that_cannot_be_saved_is_a_warning(tmp_path):
    (tmp_path / "state.json.trail").mkdir()
    trip = out(tmp_path)
    trip.way.close()
    assert "would lose the way home" in trip.way.problem


def test_the_daemon_keeps_home_over_a_restart_in_flight(tmp_path):
    flying = Flying(tmp_path)

    def fly(duration_s):
        for _ in range(round(duration_s / 0.2)):
            flying.run(0.2).pipeline.extend_trail()
        return flying.pipeline.way_home

    home_m = fly(8).home_m
    flying.stop()
    flying.pipeline.close()
    flying.run(0.5).start()
    way = fly(2)
    true_m = flying.flight.state(flying.firmware.flight_time(flying.now_s))[0]
    assert way.home_m == home_m and math.hypot(*home_m) < 0.05
    assert way.distance_m == pytest.approx(math.hypot(*true_m), abs=0.3) and way.distance_m > 1


def test_the_monitor_shows_the_distance_to_home():
    feed = Feed(SimpleNamespace(problem="", endpoint="", malformed=0, last_malformed=""))
    feed.add(telemetry.StatusMessage(timestamp=0.0, state=telemetry.State.TRACKING), 0.0)
    assert "home" not in render(feed, 0.0).plain
    status = telemetry.StatusMessage(timestamp=1.0, state=feed.status.state, home_distance_m=12.34)
    feed.add(status, 0.1)
    assert "12.3 m away" in render(feed, 0.1).plain
