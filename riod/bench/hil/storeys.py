"""Through the rooms of a building, up a storey and home again, on the map's pose."""

import asyncio
import math
import time
from collections.abc import Mapping
from itertools import pairwise
from typing import ClassVar

import numpy as np

from riod.bench.hil import flight_judge, judge
from riod.bench.hil.building_course import BuildingCourse
from riod.bench.hil.courses import HEIGHT_M
from riod.bench.hil.judge import Span
from riod.bench.hil.pilot import STEP_S
from riod.bench.hil.results import Check, Findings
from riod.bench.hil.retrace import retracing
from riod.bench.hil.route import Route
from riod.bench.hil.sight import Sight
from riod.errors import RiodError
from riod.samples import Array, Vec3
from riod.sim.buildings import plan as layout
from riod.sim.buildings.building import Building
from riod.sim.scenarios import Stream

GAP_S = 2.0
_DOOR_M, _APPROACH_M = 1.5, 1.7
"""A door's width, and how far the route runs straight on either side of it."""
_FLIGHT_HEIGHT_M = 1.3  # above each floor
_SPEED_MPS = 0.8
_SETTLING_S, _HOVER_S = 4.0, 12.0
_RETRACE_S, _LANDING_M = 240.0, 0.4
_HOME_M = 0.3
"""For one flight. `limits.judge_medians` has the stricter limit on the median of several."""


def draw_storeys(seed: int) -> Building:
    """Three rooms in a row, a hall with the stairs, and three rooms above the first."""
    plan = layout.Plan(Stream.WORLD.generator(seed))
    floor, wall = plan.finish(layout.CONCRETE), plan.finish(layout.PLASTER, layout.BRICK)
    walls_m = np.cumsum([-3.0, *plan.rng.uniform(7.2, 8.2, 3)])
    y, storey_m = (-plan.draw(3, 4), plan.draw(3, 4)), plan.draw(3.0, 3.4)
    rooms, hall = (walls_m[0], walls_m[-1]), (walls_m[-1], walls_m[-1] + plan.draw(5.5, 6.5))
    plan.closed_room((rooms[0], hall[1]), y, (0, 2 * storey_m - layout.WALL_M), floor, wall)
    plan.block(rooms, y, (storey_m - layout.WALL_M, storey_m), floor)
    ways: list[list[Vec3]] = []
    for floor_m, side in ((0.0, -1), (storey_m, 1)):
        z, height_m = (floor_m, floor_m + storey_m - layout.WALL_M), floor_m + _FLIGHT_HEIGHT_M
        doors_m = side * plan.rng.uniform([-0.3, 0.2, 0.9], [0.5, 0.8, 1.1])
        ways.append([])
        for x_m, door_m in zip(walls_m[1:], doors_m, strict=True):
            plan.cross_wall(x_m, y, z, wall, (door_m - _DOOR_M / 2, door_m + _DOOR_M / 2))
            ends_m = x_m - _APPROACH_M, x_m + layout.WALL_M + _APPROACH_M
            ways[-1] += [(end_m, door_m, height_m) for end_m in ends_m]
    (below, above), landing_m = ways, hall[1] - 1.6
    halfway_m = _FLIGHT_HEIGHT_M + storey_m / 2
    turn = [(landing_m, way[-1][1], halfway_m) for way in ways]
    end = (0.0, 0.0, storey_m + _FLIGHT_HEIGHT_M)
    plan.fly((_SPEED_MPS,) * 2, (0, 0, _FLIGHT_HEIGHT_M), *below, *turn, *above[::-1], end)
    _add_stairs(plan, (below[-1][0], landing_m), hall, (below[-1][1], above[-1][1]), storey_m)
    for start_m, end_m in pairwise(walls_m):
        for floor_m in (0.0, storey_m):
            plan.furnish((start_m + layout.WALL_M, end_m), y, (floor_m,), (0.2, 0.45))
    return plan.build()


def _add_stairs(
    plan: layout.Plan, x: Span, hall: Span, lanes_m: tuple[float, float], storey_m: float
) -> None:
    """Two flights of steps over this span of x, with a landing between them and one at the top."""
    tread, rise_m = plan.finish(layout.CONCRETE_STEP, layout.OPEN_STEP), storey_m / 2
    edges_m = np.linspace(*x, 10)
    for flight, lane_m in enumerate(lanes_m):
        lane = lane_m - 0.8, lane_m + 0.8
        for step, going in enumerate(list(pairwise(edges_m))[:: 1 - 2 * flight]):
            top_m = rise_m * (flight + (step + 0.5) / 9)
            plan.block(going, lane, (top_m - rise_m / 9, top_m), tread)
    across = lanes_m[0] - 0.8, lanes_m[1] + 0.8
    plan.block((x[1], hall[1]), across, (rise_m - layout.WALL_M, rise_m), tread)
    plan.block((hall[0], x[0]), lane, (storey_m - layout.WALL_M, storey_m), tread)


class StoreysCourse(BuildingCourse):
    """Out by sight, as no map helps on new ground, and back on the poses alone.

    The way back repeats the setpoints of the way out, and ends at the take-off's coordinates.
    """

    NAME = "building"
    SUMMARY = "100 m through doors, up a storey and home, on the map's pose"
    FLIGHT_S = 200.0
    # The rangefinders of the autopilots' simulators see through the upper floor.
    DEFAULTS = ("map.enabled=true", "autopilot.pose=map", "estimator.rangefinder=false")
    OPTIONS = ("control", "retrace")
    PARAMETER_FILES: ClassVar = {"px4": (), "ardupilot": ()}

    def draw_building(self) -> Building:
        return draw_storeys(self.plan.seed)

    def describe_stages(self) -> Mapping[str, str]:
        stages = {
            "take_off": "from the first pose to a hover",
            "out": "by sight through three doors, up the stairs, and through three more",
            "radar_gap": f"in the last room, the radar is silent for {GAP_S:g} s",
            "back": "the same setpoints in reverse, on the poses alone",
            "home": f"{_HOVER_S:g} s of hovering over the start",
            "landing": "at the start",
        }
        if self.plan.retrace:
            stages["back"] = "along the flown trail, by SmartRTL or riod's example for PX4"
            del stages["home"]
        return stages

    async def fly(self) -> None:
        pilot, waypoints_m = self.pilot, self.building.route_m[1:]
        self._sight = sight = Sight(pilot.drift_m)
        there = Route([(0, 0, HEIGHT_M), *waypoints_m], _SPEED_MPS)
        gap_s = there.time_near(waypoints_m[-2])
        await self.take_off()
        self.begin("out")
        await pilot.fly_route(there, 0.0, gap_s, sight.offset_m)
        self.begin("radar_gap")
        silence = asyncio.create_task(self.source.silence_radar(GAP_S))
        try:
            await pilot.fly_route(there, gap_s, there.duration_s + _SETTLING_S, sight.offset_m)
        finally:
            silence.cancel()
        self.begin("back")
        await (self._retrace() if self.plan.retrace else self._repeat_setpoints(there))

    async def _repeat_setpoints(self, there: Route) -> None:
        pilot, sight = self.pilot, self._sight
        back = Route(self.building.route_m[:0:-1], _SPEED_MPS, there.final_yaw_rad)

        def as_before_m(time_s: float) -> Array:
            return sight.recalled_m(there.time_near(back.at(time_s)[0]))

        await pilot.fly_route(back, offset_m=as_before_m)
        await pilot.fly_route(back, back.duration_s, back.duration_s + _SETTLING_S)
        self.begin("home")
        await pilot.fly_route(back, back.duration_s, back.duration_s + _HOVER_S)
        self.begin("landing")
        await pilot.land()

    async def _retrace(self) -> None:
        """The landing begins just above the floor, so that the whole descent needs clearance."""
        station, pilot, deadline_s = self.station, self.pilot, time.monotonic() + _RETRACE_S
        assert self.companion
        await pilot.switch("hold")
        async with retracing(station, self.companion.endpoint) as problem:
            while station.truth.newest[0][2] > _LANDING_M:
                late = "it did not come home in time." if time.monotonic() > deadline_s else ""
                if why := problem() or late:
                    raise RiodError(f"{why}{pilot.its_words()}")
                await pilot.pause(STEP_S)
        self.begin("landing")
        await pilot.land()

    def judge(self, name: str, span: Span) -> Findings:
        if name == "landing" and self.plan.retrace:
            return [_home(self.track(span)[1][-1])], {}
        if name in ("take_off", "landing"):
            return [], {}
        checks, figures, errors = [self.clearance(span)], {}, self.pilot.errors(span)
        if len(errors):
            figures["off_route_m"] = float(np.linalg.norm(errors[:, :3], axis=1).max())
        if name == "out":
            figures["drift_m"] = self._sight.largest_m
        if name == "home":
            checks += [_home(errors.mean(axis=0)), flight_judge.height(errors)]
        if self.companion:
            poses, _ = self.companion.poses(span[1])
            if name == "radar_gap":
                checks.append(flight_judge.recovery(poses, span[0] + GAP_S, span[1]))
            else:
                checks.append(flight_judge.unbroken(poses, span))
            checks += judge.honesty(poses, span[0])
        return checks, figures


def _home(error_m: Array) -> Check:
    return Check.at_most("home_m", math.hypot(*error_m[:2]), _HOME_M, "it missed its start")
