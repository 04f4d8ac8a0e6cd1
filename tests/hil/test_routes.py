"""Routes, and the courses through a building, against a mock."""

import asyncio
import math
from typing import ClassVar

import numpy as np
import pytest

from riod.bench.hil import building_course, closed_loop, pilot, plan
from riod.bench.hil.building_course import RADIUS_M, BuildingCourse
from riod.bench.hil.route import Route
from riod.bench.hil.storeys import draw_storeys
from riod.config import load_config
from riod.errors import RiodError
from riod.sim.buildings import plan as layout
from tests.hil.mock_autopilot import SOFTWARE_UID, MockAutopilot, free_url


def sampled(route):
    places_m, yaws_rad = zip(*map(route.at, np.arange(0, route.duration_s + 1, 0.1)), strict=True)
    return np.array(places_m), np.array(yaws_rad)


def test_a_route_goes_from_rest_to_rest_nose_first_and_stops_to_turn_back():
    route = Route([(0, 0, 1), (6, 0, 1), (6, 6, 2), (6, 0, 2)], 1.0)
    places_m, yaws_rad = sampled(route)
    velocities_mps = np.diff(places_m, axis=0) / 0.1
    assert places_m[0] == pytest.approx([0, 0, 1]) and places_m[-1] == pytest.approx([6, 0, 2])
    assert abs(velocities_mps[[0, -1]]).max() < 0.01
    assert np.linalg.norm(np.diff(velocities_mps, axis=0), axis=1).max() / 0.1 < 1.6
    assert abs(np.diff(yaws_rad)).max() / 0.1 < 1.0
    fast = np.linalg.norm(velocities_mps, axis=1) > 0.95
    askew_rad = np.arctan2(velocities_mps[:, 1], velocities_mps[:, 0]) - yaws_rad[1:]
    assert np.cos(askew_rad[fast]).min() > math.cos(math.radians(30))
    assert route.at(route.time_near(np.array([3, 1, 1])))[0] == pytest.approx([3, 0, 1], abs=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_the_buildings_route_is_100_m_there_and_back_and_fits_through_its_doors(seed):
    building = draw_storeys(seed)
    route = Route(building.route_m[1:], 1.0)
    places_m, _ = sampled(route)
    assert route.length_m > 50 and np.ptp(places_m[:, 2]) >= 3
    assert 0.3 < building.clearances_m(places_m).min() - RADIUS_M <= 0.5


class ThroughAWall(BuildingCourse):
    NAME, STAGES = "test", ("take_off", "free", "blocked", "broken", "never")
    ENDS_M: ClassVar = {"free": (0.0, 0.7), "blocked": (0.7, 1.4)}

    def draw_building(self):
        drawn = layout.Plan(np.random.default_rng(0))
        drawn.block((1.2, 1.3), (-1, 1), (0, 3), layout.PLASTER)
        return drawn.build()

    def describe_stages(self):
        return dict.fromkeys(self.STAGES, "")

    async def fly(self):
        await self.take_off()
        for name, ends_m in self.ENDS_M.items():
            self.begin(name)
            route = Route([(x_m, 0, 1.5) for x_m in ends_m], 2.0)
            await self.pilot.fly_route(route, 1.5, 2.2)
        self.begin("broken")
        raise RiodError("a test.")

    def judge(self, name, span):
        return [self.clearance(span)], {}


def test_a_course_fails_the_stages_that_touch_a_wall_or_break_off(monkeypatch):
    monkeypatch.setattr(building_course, "_BOOT_S", 0.0)
    monkeypatch.setattr(pilot, "_COMMAND_PERIOD_S", 0.1)
    monkeypatch.setattr(pilot, "_CLIMB_S", 0.3)
    monkeypatch.setitem(closed_loop.BUILDING_COURSES, "test", ThroughAWall)

    async def main(urls):
        config = load_config(overrides=[f"autopilot.url={urls[1]}"])
        flight = plan.Plan(kind="px4", url=urls[0], duration_s=1, course="test", control=True)
        async with MockAutopilot(*urls, uid=SOFTWARE_UID, has_truth=True).running():
            return [case async for case in closed_loop.fly_closed_loop(config, flight)]

    cases = asyncio.run(main((free_url(), free_url())))[1:]
    assert [case.outcome for case in cases] == ["passed", "passed", "failed", "failed", "skipped"]
    assert "touched the building" in cases[2].complaints[0] and cases[3].complaints == ["a test."]
