"""Flight modes, the origin, the control and the corrections, against a mock that stands still."""

import asyncio
import math

import numpy as np
import pytest

from riod.bench.hil import closed_loop, control, mode_pilot, pilot, plan, station
from riod.bench.hil.px4 import Px4
from riod.cli import main
from riod.config import load_config
from riod.config.autopilot import AutopilotConfig
from tests.hil.mock_autopilot import SOFTWARE_UID, MockAutopilot, free_url, truth_message

SOFTWARE = {"uid": SOFTWARE_UID, "has_truth": True}
RETURN = (4, 5)


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(station, "_ANSWER_TIMEOUT_S", 1.5)
    monkeypatch.setattr(pilot, "_COMMAND_PERIOD_S", 0.1)
    monkeypatch.setattr(pilot, "_CLIMB_S", 0.3)
    monkeypatch.setattr(mode_pilot, "SETTLING_S", 0.3)
    monkeypatch.setattr(control, "_ORIGIN_PERIOD_S", 0.1)
    monkeypatch.setitem(plan.FAULTS, "radio_loss", plan.Fault(1.5, "", 0.0))


async def fly(traits, **planned):
    urls = free_url(), free_url()
    config = load_config(overrides=[f"autopilot.url={urls[1]}"])
    flown = plan.Plan(kind="px4", url=urls[0], duration_s=0.2, **planned)
    async with MockAutopilot(*urls, **SOFTWARE | traits).running() as mock:
        return mock, {case.name: case async for case in closed_loop.fly_closed_loop(config, flown)}


def check(case, name):
    (found,) = [check for check in case.checks if check.name == name]
    return found


def test_a_lost_radio_must_end_in_hold():
    async def all_three():
        planned = {"control": True, "modes": ("mission",), "faults": ("radio_loss",)}
        actions = ((4, 3), RETURN, None)
        return await asyncio.gather(*(fly({"failsafe_mode": mode}, **planned) for mode in actions))

    flights = asyncio.run(all_three())
    holds, returns, ignores = (cases["mission/radio_loss"] for _, cases in flights)
    assert holds.outcome == "passed", holds
    assert "mode 4.5" in check(returns, "mode").message
    assert "did not hold its place" in check(ignores, "mode").message
    mock, cases = flights[0]
    speed, waypoint = mock.mission
    assert (speed.param2, waypoint.z) == pytest.approx((0.3, 1.5), abs=0.16)
    assert (waypoint.x - mock.origin[0]) / 1e7 * 111132 == pytest.approx(200, abs=1)
    assert mock.origin[2] == 0 and check(cases["steady"], "origin").passed and not mock.armed


@pytest.mark.parametrize(("origin", "words"), [(None, "has no origin"), ((1, 2, 0), "Reboot it")])
def test_without_the_origin_that_was_asked_for_nothing_is_flown(monkeypatch, origin, words):
    monkeypatch.setattr(pilot, "_ORIGIN_TIMEOUT_S", 0.0)
    traits = {"origin": origin, "takes_origin": False}
    mock, cases = asyncio.run(fly(traits, control=True, modes=("hold",), faults=("restart",)))
    assert words in cases["steady"].complaints[0]
    assert cases["hold/restart"].outcome == "skipped" and not mock.was_told_to_fly


def test_an_autopilot_that_differs_from_the_file_is_not_flown(tmp_path):
    path = tmp_path / "my.params"
    path.write_text("EKF2_EV_CTRL,15\nEKF2_GPS_CTRL,0\nNAV_RCL_ACT,1\nMAV_1_CONFIG,102\n")
    mock, cases = asyncio.run(fly({}, parameters=(path,)))
    (complaint,) = cases["autopilot"].complaints
    assert ": EKF2_EV_CTRL is 11 and not 15; it has no NAV_RCL_ACT. " in complaint
    assert not mock.was_told_to_fly


def test_the_control_is_silent_for_the_whole_outage(monkeypatch):
    monkeypatch.setitem(plan.FAULTS, "restart", plan.Fault(0.2, "", 0.5))
    mock, cases = asyncio.run(fly({}, control=True, modes=("hold",), faults=("restart",)))
    assert cases["hold/restart"].outcome == "passed"
    assert np.diff([time_s for time_s, _ in mock.poses]).max() > control.RESTART_OUTAGE_S - 0.2
    assert min(pose.z for _, pose in mock.poses) < -1.3


def test_the_control_sends_the_truth_in_the_autopilots_frames():
    px4, facing_east = Px4(free_url(), 921600), (math.sqrt(0.5), 0, 0, math.sqrt(0.5))
    px4._add_truth(truth_message((0, 0, 0)), 0.0)
    px4._add_truth(truth_message((1, 2, -3), (0, 2, 0), facing_east, (0, 0, 0.1)), 1.0)
    pose = control.TruePoses(px4, AutopilotConfig())._pose(1.0)
    assert (pose.x, pose.y, pose.z, pose.yaw) == pytest.approx((1, 2, -3, math.pi / 2), abs=0.02)
    pose = control.TruePoses(px4, AutopilotConfig(message="odometry"))._pose(1.0)
    assert (*pose.q, pose.vx, pose.vy) == pytest.approx((*facing_east, 2, 0), abs=0.02)
    assert pose.yawspeed == pytest.approx(0.1)


def test_the_corrections_reach_the_autopilot_of_a_daemon_that_withholds_none(monkeypatch):
    monkeypatch.setitem(plan.FAULTS, "height_correction", plan.Fault(0.0, "", 2.0))
    monkeypatch.setitem(plan.FAULTS, "map_correction", plan.Fault(0.0, "", 6.0))
    faults = ("height_correction", "map_correction")
    planned = {"modes": ("hold",), "faults": faults, "broken": "raw_corrections"}
    mock, cases = asyncio.run(fly({"stuck": True, "failsafe_mode": None}, **planned))
    assert all(check(cases[f"hold/{fault}"], "corrected").passed for fault in faults)
    steps = np.diff([(pose.y, pose.z, math.degrees(pose.yaw)) for _, pose in mock.poses], axis=0)
    assert np.abs(steps).max(axis=0) == pytest.approx([2, 1, 25], rel=0.1)


def test_a_vehicle_is_judged_against_the_line_that_it_was_asked_to_fly():
    flier = mode_pilot.ModePilot(None, None, str)
    # Time, position, yaw and the way asked for. It stops after 1 m, and turns through 180 degrees.
    flier._track = [(t, 5 + min(t, 1), 0.1 * t, 2, math.pi * (-1) ** t, 3 + t) for t in range(4)]
    assert flier.strays((0, 3))[-1] == pytest.approx([-2, 0.3, 0, 0])
    assert flier.strays((0, 3), may_stop=True)[-1] == pytest.approx([0, 0.3, 0, 0])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--mode all", "--mode needs --px4"),
        ("--px4 URL --fault radio_loss", "radio_loss needs --mode"),
        ("--px4 URL --mode hold --fault ground_restart", "Leave out --mode"),
        ("--ardupilot URL --mode all --broken origin_altitude", "needs --px4"),
        ("--px4 URL --parameters nothing.params", "cannot read the parameter file"),
    ],
)
def test_bad_usage_names_the_cure(arguments, words, capsys):
    assert main(["hil", *arguments.replace("URL", free_url()).split()]) == 2
    assert words in capsys.readouterr().err
