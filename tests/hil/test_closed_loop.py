"""The guard, the pilot and the truth, against a mock. PX4 itself is not part of the tests."""

import asyncio
import math

import numpy as np
import pytest

from riod import rotations
from riod.bench.hil import pilot, px4
from riod.bench.hil.closed_loop import FLIGHT_S, fly_closed_loop
from riod.config import Config
from riod.errors import RiodError
from tests.hil.mock_px4 import ARM, GOOD, SOFTWARE_UID, MockPx4, free_url, truth_message

SOFTWARE = {"uid": SOFTWARE_UID, "has_truth": True}
HARDWARE = {"hitl": 2, "hil_flag": True, "has_truth": True}


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(px4, "_ANSWER_TIMEOUT_S", 1.5)
    monkeypatch.setattr(pilot, "_COMMAND_PERIOD_S", 0.1)


def with_mock(traits, act):
    async def main():
        url = free_url()
        async with MockPx4(url, **traits).running() as mock, px4.Px4(url, 921600) as link:
            await act(mock, link)

    asyncio.run(main())


@pytest.mark.parametrize(
    ("traits", "words"),
    [
        ({}, "not simulating"),
        ({"has_truth": True}, "not simulating"),  # SIH started by hand, with the motors live
        (HARDWARE | {"hil_flag": False}, "not simulating"),  # SYS_HITL set, but not rebooted
        (HARDWARE | {"hitl": 1}, "not simulating"),
        (HARDWARE | {"hitl": None}, "not simulating"),
        (HARDWARE | {"has_truth": False}, "simulator is not running"),
        (HARDWARE | {"autopilot": 3}, "not PX4"),
        (SOFTWARE | {"armed": True}, "armed already"),
        (SOFTWARE | {"parameters": GOOD | {"EKF2_GPS_CTRL": 7}}, "Set EKF2_GPS_CTRL to 0"),
        (SOFTWARE | {"parameters": GOOD | {"EKF2_EV_CTRL": 4}}, "Set EKF2_EV_CTRL to 15"),
    ],
)
def test_an_unfit_autopilot_is_never_told_to_fly(traits, words):
    async def main():
        url = free_url()
        async with MockPx4(url, **traits).running() as mock:
            return mock, [case async for case in fly_closed_loop(Config(), url, 5)]

    mock, (case,) = asyncio.run(main())
    assert case.outcome == "failed"
    assert words in case.complaints[0]
    assert not mock.was_told_to_fly


def test_another_vehicle_that_simulates_does_not_vouch_for_ours():
    async def act(mock, link):
        with pytest.raises(RiodError, match="not simulating"):
            await link.arm()
        async with MockPx4(link._url, system=2, **HARDWARE).running():
            with pytest.raises(RiodError, match="not simulating"):
                await link.arm()
        assert ARM not in mock.commands

    with_mock({}, act)


def test_the_proof_is_taken_again_just_before_arming():
    async def act(mock, link):
        assert "board" in await link.verify_simulating()
        mock.hitl, mock.hil_flag = 0, False
        with pytest.raises(RiodError, match="not simulating"):
            await pilot.Pilot(link, str).arm()
        assert ARM not in mock.commands

    with_mock(HARDWARE, act)


@pytest.mark.parametrize("traits", [HARDWARE, SOFTWARE | {"system": 3, "uid": SOFTWARE_UID + 2}])
def test_a_simulating_autopilot_is_armed_flown_and_landed(traits):
    async def act(mock, link):
        await link.verify_simulating()
        flier = pilot.Pilot(link, str)
        await flier.arm()
        assert mock.armed
        assert mock.mode == px4.OFFBOARD
        await flier.fly(1.5)
        north, east, down = mock.position_ned
        assert north > 0 > max(east, down)
        await flier.land()
        assert not mock.armed

    with_mock(traits, act)


def test_a_refusal_to_arm_is_reported_in_px4s_words(monkeypatch):
    monkeypatch.setattr(pilot, "_ARMING_TIMEOUT_S", 2.0)

    async def act(_, link):
        await link.verify_simulating()
        with pytest.raises(RiodError, match=r"would not arm\. It said: Preflight Fail: a test\."):
            await pilot.Pilot(link, str).arm()

    with_mock(SOFTWARE | {"obeys": False, "mode": px4.OFFBOARD}, act)


def test_a_failsafe_ends_the_flight():
    async def act(mock, link):
        await link.verify_simulating()
        flier = pilot.Pilot(link, str)
        await flier.arm()
        mock.mode = px4.LAND
        with pytest.raises(RiodError, match="gave up the flight"):
            await flier.fly(30)

    with_mock(SOFTWARE, act)


def test_the_course_is_long_enough_and_ends_away_from_its_start():
    positions_m = np.array([pilot.course(t)[0] for t in np.arange(0, FLIGHT_S, 0.5)])
    assert np.linalg.norm(np.diff(positions_m, axis=0), axis=1).sum() > 30
    assert np.linalg.norm(positions_m[-1, :2]) > 2.5
    assert positions_m[10:, 2].min() > 1


def test_the_truth_is_free_of_px4s_rounding_and_in_our_frames():
    truth, times_s = px4.Truth(), np.arange(0, 20, 0.008)
    facing_east = (math.sqrt(0.5), 0, 0, math.sqrt(0.5))
    for time_s in times_s:
        ned_m = [2 * math.sin(time_s / 10), 2 - 2 * math.cos(time_s / 10), -0.055 * time_s]
        velocity_mps = [0.2 * math.cos(time_s / 10), 0.2 * math.sin(time_s / 10), -0.055]
        truth.add(truth_message(ned_m, velocity_mps, facing_east, (0, 0, 0.1)), time_s)
    flown = truth.trajectory()
    speed_mps = math.hypot(0.2, 0.055)
    assert flown.distances_m()[-1] == pytest.approx(20 * speed_mps, rel=0.003)
    speeds_mps = np.linalg.norm(flown.velocities_mps, axis=1)
    assert speeds_mps.mean() == pytest.approx(speed_mps, rel=0.005)
    position_m, orientation, _, rate_radps = truth.at(10.004)
    assert position_m == pytest.approx([2 * math.sin(1), 2 * math.cos(1) - 2, 0.55], abs=0.012)
    assert rotations.matrix_from_quat(orientation)[:, 0] == pytest.approx([0, -1, 0])
    assert rate_radps == pytest.approx([0, 0, -0.1])
