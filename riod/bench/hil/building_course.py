"""What the closed-loop courses through a simulated building share.

A course is a subclass in a file of its own, which `closed_loop.BUILDING_COURSES` lists.
"""

import asyncio
import gc
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import ClassVar

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from riod.bench.hil import flight_judge
from riod.bench.hil.companion import POLL_S, Companion
from riod.bench.hil.control import TruePoses
from riod.bench.hil.courses import COURSES
from riod.bench.hil.judge import Span
from riod.bench.hil.mode_pilot import ModePilot
from riod.bench.hil.plan import Fault, Plan
from riod.bench.hil.results import Case, Check, Findings
from riod.bench.hil.station import Station
from riod.bench.radars import with_profiles
from riod.config import Config
from riod.errors import InputError, RiodError
from riod.samples import Array
from riod.sim import SCENARIOS
from riod.sim.buildings.building import Building
from riod.sim.radar import Radar
from riod.sim.world import World

RADIUS_M = 0.25
"""Of the vehicle, to the tips of its propellers."""
_BOOT_S = 8.0  # ArduPilot forgets an origin that it is given while its estimator starts


class Stage(Struct):
    """A stretch of the flight that becomes a case. `problem` says why the flight ended in it."""

    name: str
    start_s: float
    end_s: float = math.inf
    problem: str = ""


class BuildingCourse(ABC):
    """`run` it once. The truth, the building and every route share the frame of the take-off.

    The autopilot's simulator knows no walls, so the vehicle flies through any that it meets.
    """

    NAME: ClassVar[str]
    SUMMARY: ClassVar[str]
    FLIGHT_S: ClassVar[float]
    """About how long it takes."""
    DEFAULTS: ClassVar[tuple[str, ...]] = ()
    """Settings of the daemon, which the user's config overrides."""
    OPTIONS: ClassVar[tuple[str, ...]] = ()
    """Those of `riod hil` that it takes, beyond the seed and the parameter file."""
    FAULTS: ClassVar[Mapping[str, Fault]] = {}
    """What `--fault` may name, if that is among the options."""
    PARAMETER_FILES: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    """An autopilot that is listed must have riod's parameter file, and after it these of deploy."""
    RIOD_ALONE: ClassVar[bool] = True
    """Whether the autopilot must have no other source of its position or heading."""

    def __init__(
        self, station: Station, config: Config, plan: Plan, scratch: Path, out: Path | None
    ) -> None:
        self.station, self.config, self.plan, self.out = station, config, plan, out
        self.building = self.draw_building()
        self.companion = None if plan.control else self._companion(scratch, out or scratch)
        """None in a control flight."""
        self.source = self.companion or TruePoses(station, config.autopilot)
        self.pilot = ModePilot(station, COURSES["out"], self.source.trouble)
        self.stages: list[Stage] = []
        self.has_flown = False

    @abstractmethod
    def draw_building(self) -> Building:
        """The building of `self.plan.seed`."""

    @abstractmethod
    def describe_stages(self) -> Mapping[str, str]:
        """The name and description of each stage, in the order in which they are flown."""

    @abstractmethod
    async def fly(self) -> None:
        """From `take_off` to the landing. The first stage has begun, and `begin` starts the next.

        A RiodError ends the flight, and fails the stage.
        """

    @abstractmethod
    def judge(self, name: str, span: Span) -> Findings:
        """What a stage that was flown to its end has shown. It is called after the flight."""

    async def run(self) -> list[Case]:
        """One case for each stage."""
        station, descriptions = self.station, self.describe_stages()
        gc.freeze()  # a collection that walked the libraries would hold up the truth
        async with self.source:
            try:
                self.begin(next(iter(descriptions)))
                await self.fly()
            except InputError:  # the daemon refuses the config
                raise
            except RiodError as error:
                self.stages[-1].problem = str(error)
            finally:
                self.stages[-1].end_s = time.monotonic()
                if station.armed:
                    station.set_mode(station.LAND)
                gc.unfreeze()
            await asyncio.sleep(3 * POLL_S)  # the last poses are on their way
        cases = {stage.name: self._case(stage, descriptions[stage.name]) for stage in self.stages}
        return [cases.get(n) or Case(n, "the flight had ended", "skipped") for n in descriptions]

    def begin(self, name: str) -> None:
        """End the present stage, and begin this one."""
        now_s = time.monotonic()
        if self.stages:
            self.stages[-1].end_s = now_s
        self.stages.append(Stage(name, now_s))

    async def take_off(self) -> None:
        """Start the poses, arm, and climb to `courses.HEIGHT_M`."""
        await asyncio.sleep(_BOOT_S - self.station.boot_s)
        await self.source.start()
        if origin := self.config.autopilot.global_origin:
            await self.pilot.await_origin(origin)
        await self.pilot.arm()
        self.has_flown = True
        await self.pilot.take_off()

    def track(self, span: Span) -> tuple[Array, Array]:
        """The times and the true positions of the vehicle."""
        truth = self.station.truth
        flown = truth.trajectory(*np.searchsorted(truth.times_s, span).tolist())
        return flown.times_s, flown.positions_m

    def clearance(self, span: Span) -> Check:
        """No wall, floor, ceiling or piece of furniture came within the vehicle's radius.

        On the ground the floor does, so this is for the stages between take-off and landing.
        """
        gap_m = float(self.building.clearances_m(self.track(span)[1][::2]).min()) - RADIUS_M
        return Check.at_least("clearance_m", gap_m, 0.0, "the vehicle touched the building")

    def _case(self, stage: Stage, description: str) -> Case:
        span = (stage.start_s, stage.end_s)
        checks, figures = ([], {}) if stage.problem else self.judge(stage.name, span)
        if self.has_flown:
            figures = figures | flight_judge.bench_figures(self.station.truth, span)
        checks = [Check.without("flown", stage.problem), *checks]
        return Case.judged(stage.name, description, span[1] - span[0], checks, figures)

    def _companion(self, scratch: Path, out: Path) -> Companion:
        config, seed = self.config, self.plan.seed
        scenario = replace(
            SCENARIOS["room"],
            radar_position_m=config.radar.position_m,
            radar_rotation_deg=config.radar.rotation_deg,
            time_offset_s=config.radar.time_offset_s,
            poor_board=False,
        )
        scenario = with_profiles(scenario, config)
        world = World(scenario, seed)
        world.building = self.building
        radars = [Radar(scenario, seed, index, world) for index in range(len(config.radars))]
        return Companion(self.station, config, radars, np.zeros(3), self.plan, scratch, out)
