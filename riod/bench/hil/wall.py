"""Full stick at a wall and along a corridor: the autopilot must brake for riod's obstacles."""

import math
import time
from collections.abc import Mapping

import numpy as np
from msgspec import Struct

from riod.bench.hil.building_course import RADIUS_M, BuildingCourse
from riod.bench.hil.courses import HEIGHT_M
from riod.bench.hil.judge import Span
from riod.bench.hil.pilot import STEP_S
from riod.bench.hil.results import Check, Findings
from riod.bench.hil.station import Setpoint
from riod.errors import RiodError
from riod.samples import Array
from riod.sim.buildings import plan as layout
from riod.sim.buildings.building import Building
from riod.sim.scenarios import Stream

_WALL_M, _CORRIDOR_M, _HALF_WIDTH_M = 7.0, (-11.0, -3.0), 1.5
_LEAST_GAP_M, _MOST_GAP_M, _LEAST_SPEED_MPS = 0.5, 2.0, 1.2
_LEAST_SIDE_GAP_M = 0.1  # in the corridor, which it must get through without touching
_RUN_S, _STANDING_S, _PROGRESS_M = 40.0, 3.0, 0.05
_RETURN_MPS, _TURN_RADPS, _SETTLING_S = 1.5, 0.9, 1.0


class Run(Struct, frozen=True):
    """It begins above the take-off. The wall is ahead of that, and the corridor behind."""

    description: str
    heading_deg: float


RUNS = {
    "head_on": Run("full stick at a wall, head-on", 0.0),
    "slanted": Run("full stick at a wall, 30° from head-on", 30.0),
    "corridor": Run("full stick along a corridor 3 m wide", 180.0),
}


def draw_hall(seed: int) -> Building:
    """The seed draws smooth or rough walls, and furniture that is lower than the flight."""
    plan = layout.Plan(Stream.WORLD.generator(seed))
    floor, wall = plan.finish(layout.CONCRETE), plan.finish(layout.PLASTER, layout.BRICK)
    (far_m, near_m), z = _CORRIDOR_M, (0, plan.draw(2.8, 4))
    x, y, lane = (near_m, _WALL_M), (-6.0, 18.0), (-_HALF_WIDTH_M, _HALF_WIDTH_M)
    plan.fly((1, 1), (0, 0, HEIGHT_M), (far_m, 0, HEIGHT_M))
    plan.tube(x, y, z, floor, wall)
    plan.cross_wall(_WALL_M, y, z, wall)
    for side in ((y[0], lane[0]), (lane[1], y[1])):
        plan.block((near_m - layout.WALL_M, near_m), side, z, wall)
    plan.tube((far_m - 8, near_m), lane, z, floor, wall)
    plan.cross_wall(far_m - 8 - layout.WALL_M, lane, z, wall)
    plan.furnish(x, y, (0,), (0.1, 0.3))
    return plan.build()


def judge_run(name: str, building: Building, times_s: Array, places_m: Array) -> list[Check]:
    """A vehicle that never set off, or that stopped for nothing, has not passed."""
    gap_m = float(building.walls.gaps_m(places_m[:, None] * [1, 1, 0] + [0, 0, HEIGHT_M]).min())
    gap_m -= RADIUS_M
    least_m = _LEAST_SIDE_GAP_M if name == "corridor" else _LEAST_GAP_M
    checks = [Check.at_least("gap_m", gap_m, least_m, "it came too near to a wall")]
    if name == "corridor":
        left_m = max(float(places_m[:, 0].min()) - _CORRIDOR_M[0], 0.0)
        return [*checks, Check.at_most("left_m", left_m, 0, "it did not get through")]
    steps_m = np.linalg.norm(places_m[5:, :2] - places_m[:-5, :2], axis=1)
    speed_mps = float((steps_m / (times_s[5:] - times_s[:-5])).max(initial=0))
    short_m = _WALL_M - RADIUS_M - float(places_m[:, 0].max())
    slow = "it flew too slowly to tell (on PX4, set SIH_KDV to 0.2)"
    return [
        *checks,
        Check.at_most("short_m", short_m, _MOST_GAP_M, "it stopped far from the wall"),
        Check.at_least("speed_mps", speed_mps, _LEAST_SPEED_MPS, slow),
    ]


class WallCourse(BuildingCourse):
    """A stage for each of RUNS."""

    NAME = "wall"
    SUMMARY = "full stick at a wall and along a corridor, with obstacles turned on"
    FLIGHT_S = 100.0
    DEFAULTS = ("obstacles.enabled=true", "radar.rotation_deg=[0, 10, 0]")

    def draw_building(self) -> Building:
        return draw_hall(self.plan.seed)

    def describe_stages(self) -> Mapping[str, str]:
        runs = {name: run.description for name, run in RUNS.items()}
        return {"take_off": "from the first pose to a hover", **runs, "landing": "where it stopped"}

    async def fly(self) -> None:
        self._tracks: dict[str, tuple[Array, Array]] = {}
        self.station.take_sticks(True)
        try:
            await self.take_off()
            for name, run in RUNS.items():
                self.begin(name)
                await self._line_up(math.radians(run.heading_deg))
                self._tracks[name] = await self._push()
            self.begin("landing")
            await self.pilot.land()
        finally:
            self.station.take_sticks(False)

    def judge(self, name: str, span: Span) -> Findings:
        return judge_run(name, self.building, *self._tracks[name]) if name in RUNS else [], {}

    async def _line_up(self, heading_rad: float) -> None:
        """Fly to above the take-off by setpoints, which no autopilot checks for obstacles."""
        station = self.station
        start = station.belief
        assert start
        place_m, yaw_rad = station.truth.newest
        turn_rad = math.remainder(heading_rad - yaw_rad, math.tau)
        way = -complex(*place_m[:2]) * np.exp(1j * (start.yaw_rad - yaw_rad))
        way_m = np.array([way.real, way.imag, HEIGHT_M - place_m[2]])
        moving_s = math.pi / 2 * max(abs(way) / _RETURN_MPS, abs(turn_rad) / _TURN_RADPS, 0.5)
        began_s = time.monotonic()
        while (time_s := time.monotonic() - began_s) < moving_s + _SETTLING_S:
            phase = math.pi * min(time_s / moving_s, 1)
            share, rate = (1 - math.cos(phase)) / 2, math.pi * math.sin(phase) / 2 / moving_s
            pose = start.position_m + share * way_m, start.yaw_rad + share * turn_rad
            station.steer(Setpoint(*pose, rate * way_m, rate * turn_rad))
            if station.mode != station.STEERED:
                station.set_mode(station.STEERED)
            await self.pilot.pause(STEP_S)

    async def _push(self) -> tuple[Array, Array]:
        """Hold the stick forward until it gets no further. Returns the true times and places."""
        station, times_s, places_m = self.station, [], []
        await self.pilot.switch("sticks")
        began_s = advanced_s = time.monotonic()
        station.forward_stick, furthest_m = 1.0, 0.0
        try:
            while (now_s := time.monotonic()) < min(began_s + _RUN_S, advanced_s + _STANDING_S):
                place_m = station.truth.newest[0]
                times_s.append(station.truth.times_s[-1])
                places_m.append(place_m)
                if abs(place_m[0]) > furthest_m + _PROGRESS_M:
                    furthest_m, advanced_s = abs(place_m[0]), now_s
                if not _CORRIDOR_M[0] < place_m[0] < _WALL_M:
                    break
                if not (station.armed and self.pilot.in_mode):
                    words = self.pilot.its_words()
                    raise RiodError(f"{station.NAME} left the pilot's mode.{words}")
                await self.pilot.pause(STEP_S)
        finally:
            station.forward_stick = 0.0
        await self.pilot.pause(_SETTLING_S)
        return np.array(times_s), np.array(places_m)
