"""One closed-loop flight, from the first pose to the landing, as a list of legs."""

import asyncio
import gc
import math
import random
import time
from collections.abc import Awaitable, Callable
from pathlib import Path

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from riod.bench.hil import flight_judge
from riod.bench.hil.ardupilot import ArduPilot
from riod.bench.hil.companion import POLL_S, Companion
from riod.bench.hil.control import TruePoses
from riod.bench.hil.courses import COURSES
from riod.bench.hil.mode_pilot import SETTLING_S, SPEEDS_MPS, ModePilot
from riod.bench.hil.plan import FAULTS, Plan
from riod.bench.hil.results import Check
from riod.bench.hil.station import Station
from riod.bench.hil.tampering import MAP_SHIFT_M
from riod.bench.radars import mounted_as, simulate_radars, with_profiles
from riod.config import Config
from riod.errors import InputError, RiodError
from riod.samples import Array
from riod.sim.board import UNCALIBRATED
from riod.sim.radar import Radar

_CASE_S = 40.0
"""The most that a fault's case flies along the course."""
_RESUMING_S = 2.0

_Fly = Callable[..., Awaitable[None]]


class Leg(Struct):
    """A stretch of the flight that becomes a case. One with only a mode spans all its faults."""

    mode: str
    fault: str
    start_s: float
    end_s: float = math.inf
    cause_ended_s: float = math.inf
    checks: list[Check] = []
    problem: str = ""


class Flight:
    """`run` it once. There is no `companion` in a control flight."""

    def __init__(
        self, station: Station, config: Config, plan: Plan, scratch: Path, out: Path | None
    ) -> None:
        self.station, self.config, self.plan = station, config, plan
        self.companion = (
            None
            if plan.control
            else Companion(station, config, *_world(config, plan), plan, scratch, out or scratch)
        )
        self._source = self.companion or TruePoses(station, config.autopilot)
        self.pilot = ModePilot(station, COURSES[plan.course], self._source.trouble)
        self.legs: list[Leg] = []
        self.has_flown = False
        self._random = random.Random(plan.seed)

    def applies(self, fault: str) -> bool:
        """Whether this autopilot's simulator can have the fault."""
        return fault != "imu_failover" or isinstance(self.station, ArduPilot)

    async def run(self) -> None:
        """A problem that ends the flight is noted in its leg."""
        station = self.station
        gc.freeze()  # a collection that walked the libraries would hold up the truth
        async with self._source:
            try:
                await self._fly()
            except InputError:  # the daemon refuses the config
                raise
            except RiodError as error:
                unfinished = [leg for leg in self.legs if math.isinf(leg.end_s)]
                (unfinished or self.legs)[-1].problem = str(error)
            finally:
                for leg in self.legs:
                    leg.end_s = min(leg.end_s, time.monotonic())
                station.has_radio = True
                if station.armed:
                    station.set_mode(station.LAND)
                if self.plan.modes:
                    station.take_sticks(False)
                self._mend_imu()
                gc.unfreeze()
            await asyncio.sleep(POLL_S * 3)  # the last poses are on their way

    async def _fly(self) -> None:
        plan, pilot, leg = self.plan, self.pilot, self._begin("", "")
        if plan.modes:
            self.station.take_sticks(True)
        await self._source.start()
        if origin := self.config.autopilot.global_origin:
            await pilot.await_origin(origin)
            leg.checks.append(Check.without("origin", ""))
        await pilot.arm()
        leg.start_s, self.has_flown = time.monotonic(), True
        await pilot.take_off()
        await pilot.fly(plan.duration_s)
        if plan.modes or plan.faults:
            leg.end_s = time.monotonic()
        for mode in plan.modes:
            await self._fly_mode(mode)
        if not plan.modes:
            for fault in plan.faults:
                if fault != "ground_restart" and self.applies(fault):
                    await self._fly_through(self._begin("", fault), pilot.fly)
            if "ground_restart" in plan.faults:
                await self._restart_on_the_ground(self._begin("", "ground_restart"))
        await pilot.land()

    def _begin(self, mode: str, fault: str) -> Leg:
        self.legs.append(Leg(mode, fault, time.monotonic()))
        return self.legs[-1]

    async def _fly_mode(self, mode: str) -> None:
        pilot, whole = self.pilot, self._begin(mode, "")
        await pilot.enter(mode)
        whole.start_s = time.monotonic()
        for fault in self.plan.faults:
            if not pilot.in_mode or self.legs[-1].fault == "radio_loss":
                await pilot.enter(mode)
            # So that the seeds meet the simulator's noise and the daemon's timers differently.
            await pilot.stay(self._random.random())
            await self._fly_through(self._begin(mode, fault), pilot.stay)
        if not self.plan.faults:
            await pilot.stay(self.plan.duration_s)
        elif self.plan.faults[-1] == "map_correction":
            await self._forget_corrections()
        whole.end_s = time.monotonic()

    async def _forget_corrections(self) -> None:
        """Restart the daemon, so that the next mode is not moved by what this one withheld."""
        await self.pilot.switch("hold")
        await self._fly_during("restart", self.pilot.stay)
        await self.pilot.stay(_RESUMING_S)

    async def _fly_during(self, fault: str, fly: _Fly) -> float:
        """Returns when the fault's cause ended."""
        inflicting = asyncio.create_task(self._inflict(fault))
        try:
            await fly(0, until=inflicting.done)
            return await inflicting
        finally:
            inflicting.cancel()

    async def _fly_through(self, leg: Leg, fly: _Fly) -> None:
        leg.cause_ended_s = await self._fly_during(leg.fault, fly)
        await fly(FAULTS[leg.fault].aftermath_s)
        leg.end_s, self.station.has_radio = time.monotonic(), True
        if leg.fault == "imu_failover" and self.companion:
            status = self.companion.status
            seen = status and "autopilot_imu_switches" in status.counters | status.drops
            leg.checks = [Check.without("switched", "" if seen else "riod saw no other IMU.")]

    async def _inflict(self, fault: str) -> float:
        """Returns when its cause ended."""
        if fault == "radio_loss":
            self.station.has_radio = False
        elif fault == "imu_failover" and isinstance(self.station, ArduPilot):
            self.station.fail_first_imu(True)
        else:
            return await self._source.inflict(fault)
        await asyncio.sleep(FAULTS[fault].duration_s)
        return time.monotonic()

    async def _restart_on_the_ground(self, leg: Leg) -> None:
        """Without its saved flight, only the autopilot can tell riod which way it faces."""
        pilot, fault = self.pilot, FAULTS[leg.fault]
        await pilot.turn_to(math.pi / 2)
        await pilot.land()
        await self._source.stop()
        self._mend_imu()
        await asyncio.sleep(fault.duration_s)
        leg.start_s = time.monotonic()
        await self._source.start()
        if self.companion:
            leg.cause_ended_s = self.companion.subject.up_s
        await pilot.arm()
        leg.checks = [flight_judge.arming(time.monotonic() - leg.start_s)]
        await pilot.take_off()
        await pilot.hover(fault.aftermath_s)
        leg.end_s = time.monotonic()

    def _mend_imu(self) -> None:
        """ArduPilot does not arm with a failed one."""
        if isinstance(self.station, ArduPilot) and "imu_failover" in self.plan.faults:
            self.station.fail_first_imu(False)


def _world(config: Config, plan: Plan) -> tuple[list[Radar], Array]:
    """The radars in a hall around the flight, and where in it the flight begins."""
    course, side_m = COURSES[plan.course], COURSES[plan.course].side_m
    course_s = plan.duration_s + (0 if plan.modes else _CASE_S * len(plan.faults))
    along_m = [course.at(time_s)[0][0] for time_s in np.linspace(0, course_s, 100)]
    for mode in plan.modes:
        mode_s = 2 * SETTLING_S + (plan.faults_s or plan.duration_s)
        along_m.append(along_m[-1] + SPEEDS_MPS[mode] * mode_s)
        side_m += MAP_SHIFT_M * plan.faults.count("map_correction")
    extent_m = (max(float(np.ptp(along_m)) / 2, side_m), side_m)
    world = replace(with_profiles(mounted_as(config.radar), config), extent_m=extent_m)
    if plan.poor_radar:
        world = replace(
            world, boards=UNCALIBRATED, points_per_scan=8.0, leakage_points=0, airframe_points=0
        )
    start_m = np.array([-(max(along_m) + min(along_m)) / 2, 0.0, 0.0])
    return simulate_radars(world, plan.seed), start_m
