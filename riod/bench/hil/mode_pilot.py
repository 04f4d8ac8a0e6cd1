"""Flies the modes that pilots use: each asks for a level, straight line, or for staying put."""

import math
import time
from collections.abc import Callable

import numpy as np

from riod.bench.hil import mission
from riod.bench.hil.courses import Course
from riod.bench.hil.judge import Span
from riod.bench.hil.pilot import ASTRAY_M, STEP_S, Pilot
from riod.bench.hil.station import Mode, Setpoint, Station
from riod.errors import RiodError
from riod.samples import Array

SPEEDS_MPS = {"sticks": 0.0, "hold": 0.0, "mission": 0.3, "offboard": -0.3}
"""Along the hall: the mission flies out, and offboard back."""
SETTLING_S = 5.0
"""From entering a mode to its first fault."""
_ENTERING_TIMEOUT_S = 10.0
_ASTRAY_HEIGHT_M = 3.0


class ModePilot(Pilot):
    """After the course, `enter` a mode and `stay` in it."""

    def __init__(self, station: Station, course: Course, trouble: Callable[[], str]) -> None:
        super().__init__(station, course, trouble)
        self._mode = ""
        self._start = Setpoint(np.zeros(3), 0.0)  # of the line, in the autopilot's frame
        self._true_start_m = np.zeros(3)
        self._entered_s = 0.0  # on the autopilot's clock, which can run slower than the host's
        self._track: list[tuple[float, ...]] = []
        self._states: list[tuple[float, Mode, bool]] = []

    async def enter(self, mode: str) -> None:
        """Switch to the mode, and let the vehicle settle in it."""
        station, wanted = self._station, self._station.MODES[mode]
        station.texts.clear()
        if mode == "mission":  # the upload takes too long for a mode that needs setpoints
            await self.switch("hold")
            await mission.upload_leg(station, self._hall_heading_rad, SPEEDS_MPS[mode])
        await self.switch(mode)
        if mode == "mission":
            mission.repeat_speed(station, SPEEDS_MPS[mode])
        await self.stay(SETTLING_S)
        if station.mode != wanted:
            raise RiodError(f"{station.NAME} did not stay in {mode}.{self.its_words()}")

    async def switch(self, mode: str) -> None:
        """Switch to the mode, whose line begins here."""
        station, deadline_s = self._station, time.monotonic() + _ENTERING_TIMEOUT_S
        here, heading_rad = station.belief, self._hall_heading_rad
        assert here
        velocity_mps = SPEEDS_MPS[mode] * np.array(
            [math.cos(heading_rad), math.sin(heading_rad), 0]
        )
        self._mode, self._start = mode, Setpoint(here.position_m, here.yaw_rad, velocity_mps)
        self._true_start_m, self._entered_s = station.truth.newest[0], station.boot_s
        station.set_mode(station.MODES[mode])  # also out of a failsafe that has the same mode
        await self._step()
        while not self.in_mode:
            if time.monotonic() > deadline_s:
                raise RiodError(f"{station.NAME} would not fly in {mode}.{self.its_words()}")
            station.set_mode(station.MODES[mode])
            await self._step()
            await self._step()

    @property
    def in_mode(self) -> bool:
        """Whether it is still in the mode that was entered."""
        return self._station.mode == self._station.MODES[self._mode]

    async def stay(self, duration_s: float, until: Callable[[], bool] = lambda: True) -> None:
        """Go on for this long, and then until the condition holds."""
        station, end_s = self._station, time.monotonic() + duration_s
        while time.monotonic() < end_s or not until():
            now_s, (position_m, yaw_rad) = time.monotonic(), station.truth.newest
            asked_m = SPEEDS_MPS[self._mode] * (station.boot_s - self._entered_s)
            self._track.append((now_s, *position_m.tolist(), yaw_rad, asked_m))
            self._states.append((now_s, station.mode, station.in_failsafe))
            along_m, across_m, up_m = position_m - self._true_start_m
            along_m -= np.clip(along_m, min(asked_m, 0), max(asked_m, 0))
            if not station.armed:
                raise RiodError(f"{station.NAME} landed and disarmed.{self.its_words()}")
            if abs(up_m) > _ASTRAY_HEIGHT_M or math.hypot(along_m, across_m) > ASTRAY_M:
                raise RiodError(
                    f"the vehicle flew away, {math.hypot(along_m, across_m):.1f} m level and "
                    f"{up_m:+.1f} m in height.{self.its_words()}"
                )
            await self._step()

    def strays(self, span: Span, may_stop: bool = False) -> Array:
        """As `errors`, from the line through the first place and heading of the span.

        With `may_stop`, every place on the line so far is right.
        """
        rows = np.array(self._track).reshape(-1, 6)
        rows = rows[(rows[:, 0] >= span[0]) & (rows[:, 0] <= span[1]), 1:]
        rows[:, 3] = np.unwrap(rows[:, 3])
        moved: Array = rows[:, :4] - rows[:1, :4]
        asked_m = rows[:, 4] - rows[:1, 4]
        if may_stop:
            asked_m = np.clip(moved[:, 0], np.minimum(asked_m, 0), np.maximum(asked_m, 0))
        moved[:, 0] -= asked_m
        return moved

    def mode_problem(self, span: Span, mode: str, radio_lost: bool) -> str:
        """Empty if it kept the mode or, without the radio, ended holding its place in failsafe."""
        station = self._station
        states = [state[1:] for state in self._states if span[0] <= state[0] <= span[1]]
        allowed = {station.MODES[mode], station.MODES["hold" if radio_lost else mode]}
        if others := [number for number, _ in states if number not in allowed]:
            return f"{station.NAME} changed to its mode {'.'.join(map(str, others[0]))}."
        if radio_lost and states[-1:] != [(station.MODES["hold"], True)]:
            return f"{station.NAME} did not hold its place in a failsafe when the radio was lost."
        return ""

    @property
    def _hall_heading_rad(self) -> float:
        """The direction of the truth's x in the autopilot's frame."""
        assert self._station.belief
        return self._station.belief.yaw_rad - self._station.truth.newest[1]

    async def _step(self) -> None:
        if self._mode == "offboard":
            start, time_s = self._start, self._station.boot_s - self._entered_s
            position_m = start.position_m + np.multiply(start.velocity_mps, time_s)
            self._station.steer(Setpoint(position_m, start.yaw_rad, start.velocity_mps))
        await self.pause(STEP_S)
