"""Flies a simulating PX4 around a fixed course in offboard mode, and lands it."""

import asyncio
import math
import time
from collections.abc import Callable

import numpy as np

from riod import rotations
from riod.bench.hil.px4 import LAND, OFFBOARD, Belief, Px4
from riod.errors import RiodError
from riod.samples import Array

REACH_M = (3.0, 2.0)
_HEIGHT_M, _HEIGHT_SWING_M = 1.5, 0.4
_YAW_SWING_RAD = 1.2
# In three minutes it flies 2.25 figures of eight, and so lands 3 m from where it took off:
# a landing at the start would hide errors of scale and heading.
_LAP_S = 78.0
_RAMP_S = 4.0
_STEP_S = 0.1
_COMMAND_PERIOD_S = 1.0
_ARMING_TIMEOUT_S = 45.0
_LANDING_TIMEOUT_S = 40.0
_TRUTH_SILENCE_S = 2.0
_ASTRAY_M = 3.0


def course(time_s: float) -> tuple[Array, float]:
    """Position and yaw, from the place and heading of the take-off."""
    ramp = min(max(time_s / _RAMP_S, 0.0), 1.0)
    phase = math.tau / _LAP_S * (_RAMP_S * ramp**2 / 2 + max(time_s - _RAMP_S, 0.0))
    height_m = ramp**2 * (3 - 2 * ramp) * _HEIGHT_M + _HEIGHT_SWING_M * math.sin(2.7 * phase)
    position_m = [REACH_M[0] * math.sin(phase), REACH_M[1] * math.sin(2 * phase), height_m]
    return np.array(position_m), _YAW_SWING_RAD * math.sin(1.6 * phase)


class Pilot:
    """Its steps raise RiodError when the flight fails, as when `trouble()` names a problem."""

    def __init__(self, px4: Px4, trouble: Callable[[], str]) -> None:
        self._px4, self._trouble = px4, trouble

    async def arm(self) -> None:
        """Switch to offboard mode and arm, as soon as PX4 trusts its position."""
        holding = asyncio.create_task(self._hold())
        try:
            await self._arm()
        finally:
            holding.cancel()

    async def fly(self, duration_s: float) -> None:
        """Take off and follow the course."""
        px4, start_s, home = self._px4, time.monotonic(), self._px4.belief
        assert home
        turn, true_home_m = rotations.exp([0, 0, home.yaw_rad]), px4.truth.at(start_s)[0]
        true_yaw = rotations.rpy_from_matrix(rotations.matrix_from_quat(px4.truth.at(start_s)[1]))[
            2
        ]
        true_turn = rotations.exp([0, 0, true_yaw])
        while (time_s := time.monotonic() - start_s) < duration_s:
            position_m, yaw_rad = course(time_s)
            velocity_mps = (course(time_s + _STEP_S)[0] - position_m) / _STEP_S
            heading_rad = math.remainder(home.yaw_rad + yaw_rad, math.tau)
            px4.steer(home.position_m + turn @ position_m, turn @ velocity_mps, heading_rad)
            await self._pause(_STEP_S)
            if not px4.armed or px4.mode != OFFBOARD:
                raise RiodError(f"PX4 gave up the flight after {time_s:.0f} s.{self._its_words()}")
            flown_m = px4.truth.at(time.monotonic())[0] - true_home_m
            if np.linalg.norm(flown_m - true_turn @ position_m) > _ASTRAY_M:
                raise RiodError(f"the vehicle was {_ASTRAY_M:g} m off course after {time_s:.0f} s.")

    async def land(self) -> None:
        """Land where it is, and wait until PX4 disarms."""
        deadline_s = time.monotonic() + _LANDING_TIMEOUT_S
        while self._px4.armed:
            if time.monotonic() > deadline_s:
                raise RiodError(f"PX4 did not land and disarm.{self._its_words()}")
            if self._px4.mode != LAND:
                self._px4.set_mode(LAND)
            await self._pause(_COMMAND_PERIOD_S / 2)

    async def _arm(self) -> None:
        px4, deadline_s = self._px4, time.monotonic() + _ARMING_TIMEOUT_S
        while not px4.armed:
            if time.monotonic() > deadline_s:
                step = "arm" if px4.mode == OFFBOARD else "enter offboard mode"
                raise RiodError(
                    f"PX4 would not {step}.{self._its_words()} "
                    "Check that it gets the poses, and that COM_RC_IN_MODE is 4."
                )
            if px4.mode == OFFBOARD and px4.belief:
                await px4.arm()
            else:
                px4.set_mode(OFFBOARD)
            await self._pause(_COMMAND_PERIOD_S * 1.2)  # until a heartbeat has shown the effect

    async def _hold(self) -> None:
        """Offboard mode needs setpoints before it starts. These stay on the ground."""
        while True:
            here = self._px4.belief or Belief(np.zeros(3), 0.0)
            self._px4.steer(here.position_m, np.zeros(3), here.yaw_rad)
            await asyncio.sleep(_STEP_S)

    async def _pause(self, duration_s: float) -> None:
        await asyncio.sleep(duration_s)
        if time.monotonic() - self._px4.truth.times_s[-1] > _TRUTH_SILENCE_S:
            raise RiodError("PX4's simulator has fallen silent. Check its link and the CPU load.")
        if problem := self._trouble():
            raise RiodError(problem)

    def _its_words(self) -> str:
        texts = "; ".join(dict.fromkeys(self._px4.texts))
        return f" It said: {texts}." if texts else ""
