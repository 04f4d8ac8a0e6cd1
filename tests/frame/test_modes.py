"""What each flight mode is given of a correction, and how far that would move the vehicle."""

import math

import numpy as np
import pytest

from riod.drivers.autopilot.modes import flight_mode
from riod.drivers.autopilot.wire import mavlink
from riod.frame import Frame, Mode
from tests.autopilot.bench import estimate_at
from tests.frame.steered import Steered

KINDS = ["px4", "ardupilot"]


def withheld(flight):
    (x, y, z), turn_rad = flight.frame.withheld.position_m, flight.frame.withheld.yaw_rad
    return math.hypot(x, y), abs(z), abs(math.degrees(turn_rad))


def problem(flight):
    return flight.frame.problem(flight.session.vehicle)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("mode", ["sticks", "hold", "mission", "offboard"])
def test_no_event_makes_the_vehicle_climb_turn_or_lurch(kind, mode):
    flight = Steered(kind, mode).run(3)
    events = [
        lambda: flight.jump(z=1.0),
        lambda: flight.correct(x=2.0, turn_deg=25),
        lambda: flight.gap(2.0, y=0.2, turn_deg=0.5),
    ]
    path = [flight.guidance.unasked.copy()]
    for event in events:
        event()
        path += [flight.run(1).guidance.unasked.copy() for _ in range(5)]
    level_m, height_m, turn_deg = flight.guidance.unasked_figures
    assert height_m < 0.05 and turn_deg < 1
    assert np.linalg.norm(np.diff(path, axis=0)[:, :3], axis=1).max() < 0.4  # within a second
    assert level_m == pytest.approx(0 if mode in ("sticks", "hold") else 1.4, abs=0.3)
    assert flight.fusing and not flight.firmware.fusion.refusals


@pytest.mark.parametrize("kind", KINDS)
def test_the_emulator_moves_a_vehicle_whose_poses_are_corrected_at_once(kind):
    for mode, expected in (("hold", (2, 1, 25)), ("sticks", (0, 0, 25 * (kind == "ardupilot")))):
        flight = Steered(kind, mode).run(1)
        flight.frame = Frame()
        flight.frame.resets = 1
        flight.jump(x=2.0, z=1.0, turn_deg=25).run(0.1)
        assert flight.guidance.unasked_figures == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(("kind", "turn_deg"), [("px4", 0), ("ardupilot", 25)])
def test_what_hold_withholds_is_named_and_goes_in_one_reset_on_the_sticks(kind, turn_deg):
    flight = Steered(kind).run(3).correct(2.0, 0, 1.0, 25).run(2)
    assert withheld(flight) == pytest.approx((2, 1, 25))
    assert "2.0 m in position and 1.0 m in height and 25 degrees" in problem(flight)
    if kind == "px4":  # ArduPilot is told less
        assert flight.poses[-1].position_variances == pytest.approx((4.01, 0.01, 1.01))
    flight.guidance.mode = "sticks"
    assert withheld(flight.run(4)) == pytest.approx((0, 0, turn_deg), abs=1e-6)
    assert flight.guidance.unasked_figures == pytest.approx((0, 0, 0), abs=0.01)
    assert flight.poses[-1].position_m == pytest.approx((2, 0, -2.5))
    assert len({pose.position_m for pose in flight.poses}) == 2
    assert ("cannot reset its heading" in problem(flight)) if turn_deg else not problem(flight)


@pytest.mark.parametrize("gap_s", [0, 1.0])
def test_px4_is_left_no_turn_to_apply_again_when_it_leaves_offboard(gap_s):
    flight = Steered(mode="sticks").run(3).correct(turn_deg=25)
    while not flight.frame.resets:
        flight.step()
    if gap_s:
        flight.gap(gap_s)
    flight.guidance.switch("offboard")
    assert flight.run(2.5).poses[-1].resets == 2 + bool(gap_s)
    flight.guidance.switch("hold")
    assert flight.guidance.unasked_figures[2] < 0.01


def test_the_velocity_that_is_sent_includes_the_easing():
    flight = Steered(mode="mission", speed_mps=0.3, message="odometry").run(1).correct(y=2.0)
    first, last = flight.run(1).poses[-1], flight.run(1).poses[-1]
    moved_mps = np.subtract(last.position_m, first.position_m) / (last.stamp_s - first.stamp_s)
    assert last.velocity_mps == pytest.approx(moved_mps, abs=0.005) and moved_mps[1] < -0.14


class Swaying(Steered):
    def truth(self, time_s):
        return (0.2 * math.sin(time_s), 0.0, 1.5), (0.2 * math.cos(time_s), 0.0, 0.0), 0.0


@pytest.mark.parametrize("mode", ["sticks", "mission"])
def test_while_a_turn_is_withheld_the_positions_axes_stay_with_the_heading(mode):
    """Else a controller's every push would seem to go sideways, and the vehicle would circle."""
    flight = Swaying("ardupilot", mode).run(1).correct(turn_deg=25)
    flight.poses.clear()
    north_m, east_m, _ = np.transpose([pose.position_m for pose in flight.run(7).poses])
    assert np.ptp(east_m) / np.ptp(north_m) < math.radians(10)


def test_a_reset_waits_for_a_fresh_report_of_the_mode():
    flight = Steered(mode="sticks").run(3.3)
    flight.guidance.mode = "hold"  # which the next heartbeat tells
    assert flight.correct(2.0).run(3).poses[-1].resets == 0


def test_a_turn_waits_for_slow_flight_but_a_shift_does_not():
    flight = Steered(mode="sticks", speed_mps=2.0).run(3)
    assert withheld(flight.correct(y=2.0).run(1.5)) == (0, 0, 0)
    assert withheld(flight.correct(turn_deg=25).run(4))[2] == pytest.approx(25)


@pytest.mark.parametrize("kind", KINDS)
def test_small_corrections_keep_removing_drift_without_a_reset(kind):
    flight = Steered(kind).run(1)
    for _ in range(5):
        flight.correct(0.15, 0, 0.1, 0.3).run(2)
    last = flight.poses[-1]
    assert (*last.position_m, math.degrees(last.rpy_rad[2])) == pytest.approx((0.75, 0, -2, -1.5))
    assert last.resets == 0 and not problem(flight)
    assert np.abs(np.diff([pose.position_m for pose in flight.poses], axis=0)).max() < 0.005


def test_a_large_correction_in_small_pieces_is_withheld_too():
    flight = Steered(mode="mission").run(1)
    for _ in range(10):
        flight.correct(z=0.15, turn_deg=2.5).run(0.05)
    assert np.less(flight.run(3).guidance.unasked_figures, (0.01, 0.35, 3.5)).all()


def test_a_mission_is_led_to_the_corrected_place_and_stops_moving_in_hold():
    flight = Steered(mode="mission").run(1).correct(y=1.0).run(2)
    flight.guidance.mode = "hold"
    left_m = withheld(flight.run(1.1))[0]
    assert 0.5 < left_m < 0.8 and withheld(flight.run(2))[0] == pytest.approx(left_m)
    flight.guidance.mode = "mission"
    assert flight.run(6).poses[-1].position_m == pytest.approx((0, -1, -1.5))
    assert flight.poses[-1].resets == 0


@pytest.mark.parametrize("mode", ["sticks", "mission"])
def test_no_shift_is_passed_on_between_axes_that_are_far_apart(mode):
    flight = Steered("ardupilot", mode).run(3).correct(3.0, turn_deg=120).run(3)
    assert flight.poses[-1].position_m == pytest.approx((0, 0, -1.5))
    assert "3.0 m in position and 120 degrees" in problem(flight)


@pytest.mark.parametrize(("kind", "left_deg"), [("px4", 0), ("ardupilot", 9)])
def test_on_the_ground_the_heading_is_turned(kind, left_deg):
    flight = Steered(kind, "disarmed").run(3).correct(2.0, turn_deg=10).run(5)
    assert withheld(flight) == pytest.approx((0, 0, left_deg), abs=0.05)


@pytest.mark.parametrize(("size_m", "at_once_m"), [(0.2, 0.2), (1.0, 0.25)])
def test_the_filters_own_corrections_pass_at_once_only_while_small(size_m, at_once_m):
    flight = Steered(mode="offboard", speed_mps=3.0).run(1)
    flight.poses.clear()
    poses = flight.jump(y=size_m, reset=False).run(6).poses
    north_m, east_m, _ = np.transpose([pose.position_m for pose in poses])
    assert east_m[[0, -1]] == pytest.approx([-at_once_m, -size_m], abs=0.01)
    assert np.abs(np.diff(east_m)).max() < 0.004
    assert np.diff(north_m) == pytest.approx(0.06, abs=0.016)
    variances = np.array([pose.position_variances[1] for pose in poses])
    assert (variances >= (east_m + size_m) ** 2).all() and variances[-1] == pytest.approx(0.01)


@pytest.mark.parametrize("kind", KINDS)
def test_after_a_gap_the_poses_go_on_from_the_autopilots_estimate(kind):
    flight = Steered(kind, speed_mps=1.0).run(2).gap(3.0, y=3.0, z=2.0, turn_deg=40).run(1)
    assert flight.poses[-1].resets == 1 and not flight.firmware.fusion.refusals
    assert flight.guidance.unasked_figures == pytest.approx((0.25, 0.25, 0.0), abs=1e-3)


@pytest.mark.parametrize("mode", ["hold", "mission"])
def test_after_a_gap_a_large_level_difference_does_not_hold_back_the_height(mode):
    flight = Steered(mode=mode).run(2).gap(3.0, y=3.0, z=0.4).run(4)
    assert flight.local_height_m == pytest.approx(1.9, abs=0.01)


def test_a_gap_just_after_a_reset_does_not_count_its_jump_twice():
    flight = Steered(mode="sticks").run(3).correct(2.0, turn_deg=25)
    while not flight.frame.resets:
        flight.step()
    last = flight.run(0.02).gap(1.0).run(0.1).poses[-1]
    assert (*last.position_m, math.degrees(last.rpy_rad[2])) == pytest.approx((2, 0, -1.5, -25))


@pytest.mark.parametrize("figure", [math.nan, math.inf, 1e300])
def test_an_estimate_that_is_no_number_leaves_no_trace(figure):
    flight = Steered().run(1)
    flight.frame.steer(estimate_at(1.0, (figure, 0, 0)), flight.session.vehicle)
    assert flight.run(0.2).poses[-1].position_m == (0, 0, -1.5)


def test_an_unknown_mode_or_vehicle_is_never_moved():
    assert flight_mode("px4", mavlink.MAV_TYPE_QUADROTOR, 3 << 16 | 1 << 24) is Mode.HOLD  # Orbit
    assert flight_mode("ardupilot", mavlink.MAV_TYPE_QUADROTOR, 99) is Mode.HOLD
    assert flight_mode("ardupilot", mavlink.MAV_TYPE_GROUND_ROVER, 5) is Mode.HOLD
