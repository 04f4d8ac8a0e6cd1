"""A real autopilot flies on the daemon's poses. The radar is emulated from its own simulator."""

import asyncio
import gc
import math
import tempfile
import time
from collections.abc import AsyncGenerator
from pathlib import Path

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from riod.bench.hil import flight_judge, judge
from riod.bench.hil.ardupilot import ArduPilot
from riod.bench.hil.companion import POLL_S, Companion
from riod.bench.hil.courses import COURSES
from riod.bench.hil.pilot import Pilot
from riod.bench.hil.px4 import Px4
from riod.bench.hil.results import Case, Check
from riod.bench.hil.station import Station
from riod.bench.radars import mounted_as, with_profiles
from riod.config import Config
from riod.errors import InputError, RiodError
from riod.samples import Array
from riod.sim.board import UNCALIBRATED
from riod.sim.scenarios import Scenario
from riod.trajectory import write_tum

STATIONS: dict[str, type[Station]] = {"px4": Px4, "ardupilot": ArduPilot}
FAULTS = {
    "radar_gap": (1.0, "nothing arrives from the radar, and riod coasts"),
    "radar_long_gap": (4.0, "nothing arrives from the radar, and the autopilot coasts"),
    "restart": (0.2, "the daemon is killed in flight and started again"),
    "imu_failover": (2.0, "ArduPilot's first IMU fails, for the rest of the flight"),
    "ground_restart": (12.0, "landed after a quarter turn, riod is stopped and starts afresh"),
}
"""How long each lasts, and what happens."""
_AFTERMATH_S = 8.0
_CASE_S = 40.0
"""The most that a fault's case flies along the course."""


class Plan(Struct, frozen=True, kw_only=True):
    """`url` is the bench's own link to the autopilot. The config has the daemon's."""

    kind: str
    url: str
    duration_s: float
    faults: tuple[str, ...] = ()
    course: str = "eights"
    poor_radar: bool = False
    seed: int = 0


class _Leg(Struct):
    """A stretch of the flight that becomes a case."""

    name: str
    start_s: float
    end_s: float = math.inf
    cause_ended_s: float = math.inf
    checks: list[Check] = []
    problem: str = ""


async def fly_closed_loop(
    config: Config, plan: Plan, out: Path | None = None
) -> AsyncGenerator[Case, None]:
    """The cases. Those of the flight are judged once it is over, which would else be held up."""
    async with STATIONS[plan.kind](plan.url, config.autopilot.baud) as station:
        case = await _inspect(station, config)
        yield case
        if case.outcome == "passed":
            await station.start_streams()
            with tempfile.TemporaryDirectory(prefix="riod-hil-") as scratch:
                flight = _Flight(station, config, plan, Path(scratch), out)
                await flight.run()
                for case in flight.cases():
                    yield case


async def _inspect(station: Station, config: Config) -> Case:
    start_s, description = time.monotonic(), "whether it is safe to arm"
    try:
        simulator = await station.verify_simulating()
        await station.verify_same(config.autopilot.url, config.autopilot.baud)
    except RiodError as error:
        checks = [Check.without("simulating", str(error))]
    else:
        description = f"both links lead to a simulator: {simulator}"
        armed = "it is armed already. Land it, or reboot it." if station.armed else ""
        checks = [
            Check.without("simulating", ""),
            Check.without("disarmed", armed),
            Check.without("parameters", await station.parameter_problem()),
        ]
    return Case.judged("autopilot", description, time.monotonic() - start_s, checks)


def _world(config: Config, plan: Plan) -> tuple[Scenario, Array]:
    """A hall around the course, and where in it the course begins."""
    course, flight_s = COURSES[plan.course], plan.duration_s + _CASE_S * len(plan.faults)
    along_m = [course.at(time_s)[0][0] for time_s in np.linspace(0, flight_s, 100)]
    extent_m = (max(float(np.ptp(along_m)) / 2, course.side_m), course.side_m)
    world = replace(with_profiles(mounted_as(config.radar), config), extent_m=extent_m)
    if plan.poor_radar:
        world = replace(
            world, boards=UNCALIBRATED, points_per_scan=8.0, leakage_points=0, airframe_points=0
        )
    return world, np.array([-(max(along_m) + min(along_m)) / 2, 0.0, 0.0])


class _Flight:
    def __init__(
        self, station: Station, config: Config, plan: Plan, scratch: Path, out: Path | None
    ) -> None:
        self._station, self._plan, self._out = station, plan, out
        self._message = config.autopilot.message.upper()
        self._companion = Companion(
            station, config, *_world(config, plan), plan.seed, scratch, out or scratch
        )
        self._pilot = Pilot(station, COURSES[plan.course], self._companion.trouble)
        self._legs: list[_Leg] = []
        self._has_flown = False

    async def run(self) -> None:
        station, companion = self._station, self._companion
        gc.freeze()  # a collection that walked the libraries would hold up the truth
        async with companion, companion.subject:
            try:
                await self._fly()
            except InputError:  # the daemon refuses the config
                raise
            except RiodError as error:
                self._legs[-1].problem = str(error)
            finally:
                self._legs[-1].end_s = min(self._legs[-1].end_s, time.monotonic())
                if station.armed:
                    station.set_mode(station.LAND)
                self._mend_imu()
                gc.unfreeze()
            await asyncio.sleep(POLL_S * 3)  # the last poses are on their way

    def cases(self) -> list[Case]:
        if not self._has_flown:
            leg = self._legs[0]
            checks = [Check.without("flown", leg.problem)]
            cases = [Case.judged(leg.name, self._describe(leg), leg.end_s - leg.start_s, checks)]
        else:
            cases = [self._judge(leg) for leg in self._legs]
            if self._out:
                poses, stamps_s = self._companion.poses()
                write_tum(self._out / "poses.tum", replace(poses.sent, times_s=stamps_s))
                write_tum(self._out / "truth.tum", replace(poses.truth, times_s=stamps_s))
        for name in self._plan.faults:
            if all(case.name != name for case in cases):
                why = "the flight had ended" if self._applies(name) else "PX4 simulates one IMU"
                cases.append(Case(name, why, "skipped"))
        return cases

    def _applies(self, name: str) -> bool:
        return name != "imu_failover" or isinstance(self._station, ArduPilot)

    def _mend_imu(self) -> None:
        """ArduPilot does not arm with a failed one."""
        if isinstance(self._station, ArduPilot) and "imu_failover" in self._plan.faults:
            self._station.fail_first_imu(False)

    def _begin(self, name: str) -> _Leg:
        if self._legs:
            self._legs[-1].end_s = min(self._legs[-1].end_s, time.monotonic())
        self._legs.append(_Leg(name, time.monotonic()))
        return self._legs[-1]

    async def _fly(self) -> None:
        plan, pilot = self._plan, self._pilot
        leg = self._begin("steady" if plan.faults else "closed_loop")
        await self._companion.start()
        await pilot.arm()
        leg.start_s, self._has_flown = time.monotonic(), True
        await pilot.take_off()
        await pilot.fly(plan.duration_s)
        for name in plan.faults:
            if name != "ground_restart" and self._applies(name):
                await self._fly_through(self._begin(name))
        if "ground_restart" in plan.faults:
            await self._restart_on_the_ground(self._begin("ground_restart"))
        await pilot.land()

    async def _fly_through(self, leg: _Leg) -> None:
        fault = asyncio.create_task(self._inflict(leg))
        try:
            await self._pilot.fly(0, until=fault.done)
            await fault
        finally:
            fault.cancel()
        await self._pilot.fly(_AFTERMATH_S)
        leg.end_s = time.monotonic()
        if leg.name == "imu_failover":
            status = self._companion.status
            seen = status and "autopilot_imu_switches" in status.counters | status.drops
            leg.checks = [Check.without("switched", "" if seen else "riod saw no other IMU.")]

    async def _inflict(self, leg: _Leg) -> None:
        companion, duration_s = self._companion, FAULTS[leg.name][0]
        if leg.name == "restart":
            await companion.subject.kill()
            await asyncio.sleep(duration_s)
            await companion.start()
            leg.cause_ended_s = companion.subject.up_s
            return
        if isinstance(self._station, ArduPilot) and leg.name == "imu_failover":
            self._station.fail_first_imu(True)
        else:
            for radar in companion.radars:
                radar.inject("silence", duration_s)
        await asyncio.sleep(duration_s)
        leg.cause_ended_s = time.monotonic()

    async def _restart_on_the_ground(self, leg: _Leg) -> None:
        """Without its saved flight, only the autopilot can tell riod which way it faces."""
        companion, pilot = self._companion, self._pilot
        await pilot.turn_to(math.pi / 2)
        await pilot.land()
        await companion.subject.kill()
        companion.subject.forget_flight()
        self._mend_imu()
        await asyncio.sleep(FAULTS[leg.name][0])
        leg.start_s = time.monotonic()
        await companion.start()
        leg.cause_ended_s = companion.subject.up_s
        await pilot.arm()
        leg.checks = [flight_judge.arming(time.monotonic() - leg.start_s)]
        await pilot.take_off()
        await pilot.hover(_AFTERMATH_S)
        leg.end_s = time.monotonic()

    def _describe(self, leg: _Leg) -> str:
        if leg.name in FAULTS:
            return FAULTS[leg.name][1]
        plan = self._plan
        radar = ", with a poor radar" if plan.poor_radar else ""
        return f"{plan.duration_s:g} s on {self._message}: {COURSES[plan.course].summary}{radar}"

    def _judge(self, leg: _Leg) -> Case:
        span = (leg.start_s, leg.end_s)
        (poses, stamps_s), errors = self._companion.poses(leg.end_s), self._pilot.errors(span)
        checks = [Check.without("flown", leg.problem), *leg.checks]
        figures = flight_judge.bench_figures(poses, stamps_s, self._station.truth, span)
        if leg.name in FAULTS:
            on_ground = leg.name == "ground_restart"
            if len(errors) or not leg.problem:
                checks += flight_judge.lurch(errors if on_ground else errors - errors[:1])
            checks.append(flight_judge.recovery(poses, leg.cause_ended_s, leg.end_s))
            if leg.name in ("radar_gap", "imu_failover"):
                checks.append(flight_judge.unbroken(poses, span))
        else:
            checks += [flight_judge.height(errors), flight_judge.unbroken(poses, span)]
            checks.append(judge.tracking_share(poses.tracking))
            figures["wander_m"] = flight_judge.wander_m(errors)
            figures["forwarded_poses"] = self._station.forwarded_poses
        if leg.name == "closed_loop":
            plan, truth = self._plan, self._station.truth.trajectory()
            measured, more = flight_judge.drift(poses.sent, truth, plan.duration_s, plan.poor_radar)
            checks, figures = checks + measured, figures | more
        checks += judge.honesty(poses, leg.start_s)
        return Case.judged(leg.name, self._describe(leg), span[1] - span[0], checks, figures)
