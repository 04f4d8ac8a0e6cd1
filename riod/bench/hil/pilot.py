"""Flies a simulating autopilot along a course by setpoints, and lands it."""

import asyncio
import math
import time
from collections.abc import Callable

import numpy as np
from msgspec.structs import replace

from riod import rotations
from riod.bench.hil.courses import HEIGHT_M, Course
from riod.bench.hil.judge import Span
from riod.bench.hil.route import Route
from riod.bench.hil.station import Setpoint, Station
from riod.errors import RiodError
from riod.samples import Array, Vec3

STEP_S = 0.1
_CLIMB_S = 4.0
_CLIMB_TIMEOUT_S = 20.0
_ARRIVED_M = 0.15
_TURN_S = 6.0
_COMMAND_PERIOD_S = 0.5
_ORIGIN_TIMEOUT_S = 20.0
_ARMING_TIMEOUT_S = 60.0
_LANDING_TIMEOUT_S = 40.0
_TRUTH_SILENCE_S = 2.0
ASTRAY_M, _ASTRAY_SHARE = 8.0, 0.2
"""How far from the course the flight is given up: this, and this share of the way from home."""


class Pilot:
    """Its steps raise RiodError when the flight fails, as when `trouble()` names a problem."""

    def __init__(self, station: Station, course: Course, trouble: Callable[[], str]) -> None:
        self._station, self._course, self._trouble = station, course, trouble
        self._home = self._true_home = Setpoint(np.zeros(3), 0.0)
        self._start_s = 0.0
        self._errors: list[tuple[float, ...]] = []

    def errors(self, span: Span) -> Array:
        """How far the true vehicle was from its setpoints: rows of x, y, z and yaw."""
        rows = np.array(self._errors).reshape(-1, 5)
        inside: Array = rows[(rows[:, 0] >= span[0]) & (rows[:, 0] <= span[1]), 1:]
        return inside

    async def await_origin(self, origin: Vec3) -> None:
        """Wait until the autopilot has it. The daemon gives one only before the vehicle arms."""
        deadline_s = time.monotonic() + _ORIGIN_TIMEOUT_S
        while problem := await self._station.origin_problem(origin):
            if time.monotonic() > deadline_s or self._trouble():
                raise RiodError(self._trouble() or problem)
            await asyncio.sleep(_COMMAND_PERIOD_S)

    async def arm(self) -> None:
        """Switch to the steered mode and arm, as soon as the autopilot trusts its position."""
        station, deadline_s = self._station, time.monotonic() + _ARMING_TIMEOUT_S
        holding = asyncio.create_task(self._hold())
        try:
            while not station.armed:
                steered = station.mode == station.STEERED
                if time.monotonic() > deadline_s:
                    step = "arm" if steered else "take setpoints"
                    words = f"{self.its_words()} {station.ARMING_CURE}"
                    raise RiodError(f"{station.NAME} would not {step}.{words}")
                if problem := self._trouble():
                    raise RiodError(problem)
                if steered and station.belief:
                    await station.arm()
                else:
                    station.set_mode(station.STEERED)
                await self.pause(_COMMAND_PERIOD_S)
        finally:
            holding.cancel()

    async def take_off(self) -> None:
        """Climb to where the course begins."""
        station, start_s, home = self._station, time.monotonic(), self._station.belief
        assert home
        station.texts.clear()  # of why it did not arm at first
        self._home, self._true_home = home, Setpoint(*station.truth.newest)
        while (time_s := time.monotonic() - start_s) < _CLIMB_S or not self._has_climbed():
            if time_s > _CLIMB_TIMEOUT_S:
                raise RiodError(f"{station.NAME} did not take off.{self.its_words()}")
            station.climb(_placed(_moving(_climb, time_s), home), HEIGHT_M)
            await self.pause(STEP_S)
        self._start_s = time.monotonic()

    async def fly(self, duration_s: float, until: Callable[[], bool] = lambda: True) -> None:
        """Go on along the course for this long, and then until the condition holds."""
        end_s = time.monotonic() + duration_s
        while time.monotonic() < end_s or not until():
            await self._follow(_moving(self._course.at, time.monotonic() - self._start_s))

    async def fly_route(
        self,
        route: Route,
        from_s: float = 0.0,
        to_s: float | None = None,
        offset_m: Callable[[float], Array] | None = None,
    ) -> None:
        """Fly this part of a route, by its own times. Beyond its end, the vehicle hovers there.

        `offset_m(time_s)` is added to the setpoints, but `errors` count from the route itself.
        """
        start_s, to_s = time.monotonic() - from_s, route.duration_s if to_s is None else to_s
        while (time_s := time.monotonic() - start_s) < to_s:
            await self._follow(_moving(route.at, time_s), offset_m(time_s) if offset_m else 0.0)

    def drift_m(self) -> Array:
        """The autopilot's estimate less the truth, each counted from its own take-off."""
        belief, true_m = self._station.belief, self._station.truth.newest[0]
        assert belief
        return _from(self._home, belief.position_m) - _from(self._true_home, true_m)

    async def hover(self, duration_s: float) -> None:
        """Stay where the course begins, which then begins anew."""
        while time.monotonic() < self._start_s + duration_s:
            await self._follow(Setpoint(*self._course.at(0)))
        self._start_s = time.monotonic()

    async def turn_to(self, heading_rad: float) -> None:
        """Leave the course, and turn on the spot to this heading of the autopilot's frame."""
        position_m, yaw_rad = self._course.at(time.monotonic() - self._start_s)
        angle_rad = math.remainder(heading_rad - self._home.yaw_rad - yaw_rad, math.tau)
        start_s = time.monotonic()

        def turn(time_s: float) -> tuple[Array, float]:
            return position_m, yaw_rad + angle_rad * _eased(time_s / _TURN_S)

        while (time_s := time.monotonic() - start_s) < _TURN_S + 1:
            await self._follow(_moving(turn, time_s))

    async def land(self) -> None:
        """Land where it is, and wait until the autopilot disarms."""
        station, deadline_s = self._station, time.monotonic() + _LANDING_TIMEOUT_S
        while station.armed:
            if time.monotonic() > deadline_s:
                raise RiodError(f"{station.NAME} did not land and disarm.{self.its_words()}")
            if station.mode != station.LAND:
                station.set_mode(station.LAND)
            await self.pause(_COMMAND_PERIOD_S)

    async def _follow(self, setpoint: Setpoint, offset_m: Array | float = 0.0) -> None:
        station, time_s = self._station, time.monotonic() - self._start_s
        sent = replace(setpoint, position_m=setpoint.position_m + offset_m)
        station.steer(_placed(sent, self._home))
        (position_m, yaw_rad), wanted = station.truth.newest, _placed(setpoint, self._true_home)
        error_m = position_m - wanted.position_m
        turn_rad = math.remainder(yaw_rad - wanted.yaw_rad, math.tau)
        self._errors.append((time.monotonic(), *error_m.tolist(), turn_rad))
        if not station.armed or station.mode != station.STEERED:
            words = self.its_words()
            raise RiodError(f"{station.NAME} gave up the flight after {time_s:.0f} s.{words}")
        off_m = math.hypot(*error_m)
        if off_m > ASTRAY_M + _ASTRAY_SHARE * math.hypot(*setpoint.position_m[:2]):
            raise RiodError(f"the vehicle was {off_m:.0f} m off course after {time_s:.0f} s.")
        await self.pause(STEP_S)

    def _has_climbed(self) -> bool:
        here = self._station.belief or self._home
        return bool(here.position_m[2] - self._home.position_m[2] > HEIGHT_M - _ARRIVED_M)

    async def _hold(self) -> None:
        """PX4's offboard mode needs setpoints before it starts. These stay on the ground."""
        while True:
            self._station.steer(self._station.belief or Setpoint(np.zeros(3), 0.0))
            await asyncio.sleep(STEP_S)

    async def pause(self, duration_s: float) -> None:
        """Wait, and then check that the simulator and the daemon still run."""
        await asyncio.sleep(duration_s)
        if time.monotonic() - self._station.truth.times_s[-1] > _TRUTH_SILENCE_S:
            raise RiodError("the simulator has fallen silent. Check its link and the CPU load.")
        if problem := self._trouble():
            raise RiodError(problem)

    def its_words(self) -> str:
        """The autopilot's newest warnings, to append to a message."""
        texts = "; ".join(dict.fromkeys(self._station.texts))
        return f" It said: {texts}." if texts else ""


def _eased(share: float) -> float:
    share = min(max(share, 0.0), 1.0)
    return share**2 * (3 - 2 * share)


def _climb(time_s: float) -> tuple[Array, float]:
    return np.array([0.0, 0.0, HEIGHT_M * _eased(time_s / _CLIMB_S)]), 0.0


def _moving(path: Callable[[float], tuple[Array, float]], time_s: float) -> Setpoint:
    (position_m, yaw_rad), (next_m, next_rad) = path(time_s), path(time_s + STEP_S)
    rates = (next_m - position_m) / STEP_S, (next_rad - yaw_rad) / STEP_S
    return Setpoint(position_m, yaw_rad, *rates)


def _from(home: Setpoint, position_m: Array) -> Array:
    return (position_m - home.position_m) @ rotations.exp([0, 0, home.yaw_rad])


def _placed(setpoint: Setpoint, home: Setpoint) -> Setpoint:
    turn = rotations.exp([0, 0, home.yaw_rad])
    return Setpoint(
        home.position_m + turn @ setpoint.position_m,
        home.yaw_rad + setpoint.yaw_rad,
        turn @ setpoint.velocity_mps,
        setpoint.yaw_rate_radps,
    )
