"""From a take-off on GPS, in through a door, out again, and home by Return."""

import asyncio
import cmath
import math
import time
from collections.abc import Awaitable, Mapping
from typing import ClassVar

import numpy as np

from riod.bench.hil import door_judge, flight_judge
from riod.bench.hil.building_course import BuildingCourse
from riod.bench.hil.courses import HEIGHT_M
from riod.bench.hil.fixes import FIXES
from riod.bench.hil.judge import Span
from riod.bench.hil.pilot import STEP_S
from riod.bench.hil.plan import Fault
from riod.bench.hil.results import Check, Findings
from riod.bench.hil.route import Route
from riod.bench.hil.sight import Sight
from riod.bench.hil.station import Mode
from riod.drivers.autopilot.wire import mavlink
from riod.errors import InputError, RiodError
from riod.samples import Array, Vec3
from riod.sim.buildings import plan as layout
from riod.sim.buildings.building import Building
from riod.sim.gnss import smooth_step
from riod.sim.scenarios import Stream

_OUTSIDE_M, _INSIDE_M, _DOOR_M = 30.0, 20.0, 1.5
_RETURN_FROM_M = 10.0  # outside the door
_SPEED_MPS, _FLIGHT_HEIGHT_M = 1.3, 1.3
_ASTRAY_M, _ASTRAY_UP_M, _WRONG_M = 8.0, 3.0, 50.0
_WORST_FIXES_M, _LAST_FIXES_M = 1.0, 3.0  # inside the door
_STOPS_M = {"radar_unplugged": 8.0, "riod_killed": 16.0}
_RESUMING_S, _RETURN_TIMEOUT_S, _ORIGIN_TIMEOUT_S = 10.0, 90.0, 60.0
_AIRBORNE_M = 0.05
_SWITCH_TIMEOUT_S = 6.0
_POSITION, _ATTITUDE = mavlink.MAVLINK_MSG_ID_LOCAL_POSITION_NED, mavlink.MAVLINK_MSG_ID_ATTITUDE
_ORIGIN = mavlink.MAVLINK_MSG_ID_GPS_GLOBAL_ORIGIN


def draw_hall(seed: int, door_m: float, inward: int) -> Building:
    """A field, and a furnished hall that lies along x from its door, in the direction `inward`."""
    plan = layout.Plan(Stream.WORLD.generator(seed))
    floor, wall = plan.finish(layout.CONCRETE), plan.finish(layout.PLASTER, layout.BRICK)
    back_m, edge_m = door_m + inward * (_INSIDE_M + 4), door_m - inward * (_OUTSIDE_M + 10)
    plan.fly((1, 1), *((x_m, 0, _FLIGHT_HEIGHT_M) for x_m in (0, back_m - inward, edge_m)))
    hall, field = (
        (min(door_m, back_m), max(door_m, back_m)),
        (min(door_m, edge_m), max(door_m, edge_m)),
    )
    y, z = (-plan.draw(3, 5), plan.draw(3, 5)), (0, plan.draw(3, 4.5))
    plan.block(field, (-12, 12), (-1, 0), plan.finish(layout.GRASS))
    plan.furnish(field, (-12, -4), (0,), (0.01, 0.03))
    plan.tube(hall, y, z, floor, wall)
    plan.cross_wall(door_m, y, z, plan.finish(layout.BRICK), (-_DOOR_M / 2, _DOOR_M / 2))
    plan.cross_wall(back_m, y, z, wall)
    plan.furnish((hall[0] + layout.WALL_M, hall[1]), y, (0,), (0.1, 0.3))
    return plan.build()


class DoorCourse(BuildingCourse):
    """The pilot steers through the door by sight, and switches nothing there.

    Sight would hide a slow pull of the fixes, so the autopilot's estimate is judged as well.
    """

    NAME = "door"
    SUMMARY = "a take-off on GPS, in through a door, out again, and Return"
    FLIGHT_S = 150.0
    DEFAULTS = ("gnss.enabled=true",)
    OPTIONS: ClassVar[tuple[str, ...]] = ("fault",)
    FAULTS: ClassVar = {
        "radar_unplugged": Fault(20.0, "outdoors, the radar is unplugged, and plugged in again"),
        "riod_killed": Fault(20.0, "outdoors, the daemon is killed, and started again"),
        "restart": Fault(0.75, "indoors, the daemon is killed and started again"),
        "wrong_fixes": Fault(10.0, f"on the way out, the fixes come back {_WRONG_M:g} m wrong"),
    }
    PARAMETER_FILES: ClassVar = {
        "px4": ("px4-gnss.params",),
        "ardupilot": ("ardupilot-gnss.param",),
    }
    RIOD_ALONE = False
    DOOR_X_M: ClassVar = _OUTSIDE_M
    INWARD: ClassVar = 1

    def draw_building(self) -> Building:
        return draw_hall(self.plan.seed, self.DOOR_X_M, self.INWARD)

    def describe_stages(self) -> Mapping[str, str]:
        stages = {"take_off": "from the first fix to a hover"}
        for name in _STOPS_M:
            if name in self.plan.faults:
                stages[f"to_{name}"] = "some way over the field"
                stages[name] = self.FAULTS[name].description
        stages["in"] = f"through the door, while the fixes run {_ASTRAY_M:g} m astray and end"
        if "restart" in self.plan.faults:
            stages["restart"] = self.FAULTS["restart"].description
        stages["out"] = "out again, while the fixes come back astray"
        if "wrong_fixes" in self.plan.faults:
            stages["out"] = self.FAULTS["wrong_fixes"].description
        return stages | {"return": "the autopilot's own Return, and its landing"}

    async def fly(self) -> None:
        if not self.config.gnss.enabled:
            raise InputError(f"--course {self.NAME} needs gnss.enabled = true.")
        rng = np.random.default_rng([self.plan.seed, len(Stream)])
        self._astray, self._wrong = (cmath.rect(1, turn) for turn in rng.uniform(0, math.tau, 2))
        self._astray_length_m, self._blocked_s = rng.uniform(3, 6), -math.inf
        self._fixes = FIXES[self.station.KIND](self.station, self._sky, rng)
        self._positions: list[tuple[float, ...]] = []  # the autopilot's, on its clock
        self._headings: list[tuple[float, float]] = []
        self._failsafes: list[tuple[float, str]] = []
        self._here_m, self._yaw_rad = np.array([0, 0, HEIGHT_M]), 0.0
        self._sight = Sight(self.pilot.drift_m)
        self._flown_s = 0.0
        tasks = [asyncio.create_task(job) for job in (self._fixes.keep_sending(), self._watch())]
        try:
            await asyncio.sleep(1.0)  # its own reading of parameters comes first
            await self._fixes.connected()
            await self._fly_stages()
        finally:
            for task in tasks:
                task.cancel()
            ends = await asyncio.gather(*tasks, return_exceptions=True)
        if errors := [end for end in ends if isinstance(end, Exception)]:
            raise errors[0]

    def judge(self, name: str, span: Span) -> Findings:
        if name == "take_off":
            return [], {}
        times_s, true_m, errors = self._estimate_errors()
        inside = (times_s >= span[0]) & (times_s <= span[1])
        inside &= true_m[:, 2] > _AIRBORNE_M  # on the ground, no estimate moves the vehicle
        first = int(np.searchsorted(times_s, self.stages[1].start_s))
        drift_m = errors[inside, :3] - errors[first, :3]
        said = [words for time_s, words in self._failsafes if span[0] <= time_s <= span[1]]
        checks = [Check.without("failsafe", "".join(said[:1]))]
        fix_errors_m = [
            error_m for at_s, error_m in self._fixes.errors if span[0] <= at_s <= span[1]
        ]
        figures = {"worst_fix_m": max(map(abs, fix_errors_m), default=0.0)}
        lurch, changes = door_judge.lurch(times_s[inside], true_m[inside], errors[inside])
        figures |= changes
        if name in _STOPS_M:
            own_m = complex(*errors[inside][0, :2]) + self._origin_error_m
            figures["gps_wander_m"] = max(abs(error_m - own_m) for error_m in fix_errors_m)
            checks += [*door_judge.held(self.track(span)[1], figures["gps_wander_m"]), lurch[1]]
            return checks, figures
        checks += [*lurch, door_judge.drift(drift_m)]
        if name == "return":
            restarted = not {"riod_killed", "restart"}.isdisjoint(self.plan.faults)
            return [*checks, door_judge.home(self.track(span)[1][-1], restarted)], figures
        figures["off_route_m"] = float(np.linalg.norm(self.pilot.errors(span)[:, :3], axis=1).max())
        checks.append(self.clearance(span))
        if self.companion and name != "restart":
            checks.append(flight_judge.unbroken(self.companion.poses(span[1])[0], span))
        return checks, figures

    async def _fly_stages(self) -> None:
        assert self.companion
        await self.companion.start()
        await self._await_origin()
        await self._take_off()
        for name, x_m in _STOPS_M.items():
            if name in self.plan.faults:
                self.begin(f"to_{name}")
                await self._fly_to(x_m)
                self.begin(name)
                await self._hover_during(self._inflict(name))
        self.begin("in")
        await self._fly_to(_OUTSIDE_M + _INSIDE_M)
        if "restart" in self.plan.faults:
            self.begin("restart")
            await self._hover_during(self._inflict("restart"))
        self.begin("out")
        await self._fly_to(_OUTSIDE_M - _RETURN_FROM_M)
        self.begin("return")
        await self._return()

    def _sky(self, position_m: Array) -> tuple[Vec3, float] | None:
        depth_m, now_s = self.INWARD * (position_m[0] - self.DOOR_X_M), time.monotonic()
        if depth_m > _LAST_FIXES_M:
            self._blocked_s = now_s
            return None
        share = smooth_step((depth_m - _WORST_FIXES_M) / self._astray_length_m + 1)
        astray_m, wrong = share * _ASTRAY_M * self._astray, self.FAULTS.get("wrong_fixes")
        if (
            wrong
            and "wrong_fixes" in self.plan.faults
            and now_s - self._blocked_s < wrong.duration_s
        ):
            astray_m, share = _WRONG_M * self._wrong, 0.0
        return (astray_m.real, astray_m.imag, share * _ASTRAY_UP_M), share

    async def _await_origin(self) -> None:
        """Sets how far it is from the true place of the take-off, along the truth's axes."""
        station, deadline_s = self.station, time.monotonic() + _ORIGIN_TIMEOUT_S
        while (origin := await station.fetch(_ORIGIN)) is None:
            if time.monotonic() > deadline_s:
                raise RiodError(f"{station.NAME} has no origin.{self.pilot.its_words()}")
        origin_m = self._fixes.plane.position_m(origin.latitude / 1e7, origin.longitude / 1e7)
        self._origin_error_m = origin_m / cmath.rect(1, station.truth.first_yaw_rad)

    async def _take_off(self) -> None:
        await self.pilot.arm()
        self.has_flown = True
        await self.pilot.take_off()

    async def _switch(self, mode: Mode) -> None:
        station = self.station
        if not await station.ask(
            lambda: station.set_mode(mode), lambda: station.mode == mode, _SWITCH_TIMEOUT_S
        ):
            number = ".".join(map(str, mode))
            raise RiodError(f"{station.NAME} refused its mode {number}.{self.pilot.its_words()}")

    async def _fly_to(self, x_m: float) -> None:
        there_m = np.array([x_m, 0, _FLIGHT_HEIGHT_M])
        route, began_s = Route([self._here_m, there_m], _SPEED_MPS, self._yaw_rad), self._flown_s
        await self.pilot.fly_route(
            route, offset_m=lambda time_s: self._sight.offset_m(began_s + time_s)
        )
        self._here_m, self._yaw_rad = there_m, route.final_yaw_rad
        self._flown_s += route.duration_s

    async def _hover_during(self, fault: Awaitable[None]) -> None:
        """On a fixed target: the pilot does not steer."""
        task, still = asyncio.ensure_future(fault), Route([self._here_m], 1.0, self._yaw_rad)
        offset_m = self._sight.recalled_m(self._flown_s)
        try:
            while not task.done():
                await self.pilot.fly_route(still, 0.0, 0.5, lambda _: offset_m)
            await task
        finally:
            task.cancel()

    async def _inflict(self, name: str) -> None:
        companion, duration_s = self.companion, self.FAULTS[name].duration_s
        assert companion
        if name == "radar_unplugged":
            for radar in companion.radars:
                radar.inject("unplug", duration_s)
            await asyncio.sleep(duration_s)
        elif name == "riod_killed":
            await companion.stop()
            await asyncio.sleep(duration_s)
            await companion.start()
        else:
            await companion.inflict(name)
        await asyncio.sleep(_RESUMING_S)

    async def _return(self) -> None:
        station, deadline_s = self.station, time.monotonic() + _RETURN_TIMEOUT_S
        await self._switch(station.RETURN)
        while station.armed:
            if time.monotonic() > deadline_s:
                raise RiodError(f"{station.NAME} did not land and disarm.{self.pilot.its_words()}")
            await self.pilot.pause(STEP_S)

    async def _watch(self) -> None:
        station = self.station
        while True:
            await asyncio.sleep(STEP_S)
            position, attitude = station.newest(_POSITION), station.newest(_ATTITUDE)
            if station.armed and position and attitude:
                self._positions.append(
                    (position.time_boot_ms / 1e3, position.x, -position.y, -position.z)
                )
                self._headings.append((attitude.time_boot_ms / 1e3, -attitude.yaw))
                if station.in_failsafe:
                    words = f"{station.NAME} was in a failsafe.{self.pilot.its_words()}"
                    self._failsafes.append((time.monotonic(), words))

    def _estimate_errors(self) -> tuple[Array, Array, Array]:
        """Times, true positions, and the autopilot's x, y, z and yaw less the true ones."""
        truth, positions, headings = (
            self.station.truth,
            np.array(self._positions),
            np.array(self._headings),
        )
        times_s, flown = truth.host_times(positions[:, 0]), truth.trajectory()
        true_m = flown.at(times_s).positions_m
        level_m = (positions[:, 1] + 1j * positions[:, 2]) / cmath.rect(1, truth.first_yaw_rad)
        x, y, z, w = flown.at(truth.host_times(headings[:, 0])).orientations.T
        turns_rad = np.unwrap(
            headings[:, 1] - np.arctan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))
        )
        believed_m = np.column_stack([level_m.real, level_m.imag, positions[:, 3]])
        return times_s, true_m, np.column_stack([believed_m - true_m, turns_rad])
