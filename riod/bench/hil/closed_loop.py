"""A real autopilot flies on the daemon's poses. The radar is emulated from its own simulator."""

import tempfile
import time
from collections import ChainMap
from collections.abc import AsyncGenerator, Mapping
from pathlib import Path

from msgspec.structs import replace

from riod.bench.hil.ardupilot import ArduPilot
from riod.bench.hil.building_course import BuildingCourse
from riod.bench.hil.companion import Companion
from riod.bench.hil.door import DoorCourse
from riod.bench.hil.door_exit import ExitCourse
from riod.bench.hil.flight import Flight
from riod.bench.hil.flight_cases import judge_flight
from riod.bench.hil.parameter_file import differences, read_parameter_file
from riod.bench.hil.plan import Plan
from riod.bench.hil.px4 import Px4
from riod.bench.hil.results import Case, Check
from riod.bench.hil.station import Station
from riod.bench.hil.storeys import StoreysCourse
from riod.bench.hil.tampering import ORIGIN_ALTITUDE_M
from riod.bench.hil.wall import WallCourse
from riod.config import Config
from riod.errors import RiodError
from riod.trajectory import write_tum

STATIONS: dict[str, type[Station]] = {"px4": Px4, "ardupilot": ArduPilot}
BUILDING_COURSES: dict[str, type[BuildingCourse]] = {
    course.NAME: course for course in (WallCourse, DoorCourse, ExitCourse, StoreysCourse)
}


async def fly_closed_loop(
    config: Config, plan: Plan, out: Path | None = None
) -> AsyncGenerator[Case, None]:
    """The cases. Those of the flight are judged once it is over, which would else be held up."""
    parameters = dict(ChainMap(*map(read_parameter_file, reversed(plan.parameters))))
    async with STATIONS[plan.kind](plan.url, config.autopilot.baud) as station:
        case = await _inspect(station, config, plan, parameters)
        yield case
        if case.outcome == "passed":
            await station.start_streams()
            with tempfile.TemporaryDirectory(prefix="riod-hil-") as scratch:
                config = _with_origin(config, plan, station)
                parts = (station, config, plan, Path(scratch), out)
                flight: Flight | BuildingCourse
                if plan.course in BUILDING_COURSES:
                    flight = BUILDING_COURSES[plan.course](*parts)
                    cases = await flight.run()
                else:
                    flight = Flight(*parts)
                    await flight.run()
                    cases = judge_flight(flight)
                if out and flight.has_flown:
                    _write_trajectories(station, flight.companion, out)
                for case in cases:
                    yield case


async def _inspect(
    station: Station, config: Config, plan: Plan, parameters: Mapping[str, float]
) -> Case:
    start_s, description = time.monotonic(), "whether it is safe to arm"
    try:
        simulator = await station.verify_simulating()
        await station.verify_same(config.autopilot.url, config.autopilot.baud)
    except RiodError as error:
        checks = [Check.without("simulating", str(error))]
    else:
        description = f"both links lead to a simulator: {simulator}"
        alone = _on_riod_alone(plan)
        armed = "it is armed already. Land it, or reboot it." if station.armed else ""
        checks = [
            Check.without("simulating", ""),
            Check.without("disarmed", armed),
            Check.without("parameters", await station.parameter_problem() if alone else ""),
        ]
        if parameters:
            read = await station.read_parameters(parameters)
            description += f", with {len(read)} parameters read back"
            found = "; ".join(differences(parameters, read))
            files = " with ".join(map(str, plan.parameters))
            cure = f"{station.NAME} differs from {files}: {found}. Load it, and reboot."
            checks.append(Check.without("parameter_file", found and cure))
    return Case.judged("autopilot", description, time.monotonic() - start_s, checks)


def _on_riod_alone(plan: Plan) -> bool:
    return plan.course not in BUILDING_COURSES or BUILDING_COURSES[plan.course].RIOD_ALONE


def _with_origin(config: Config, plan: Plan, station: Station) -> Config:
    """Hold and missions need an origin, and ArduPilot does not arm without one."""
    origin, start = config.autopilot.global_origin, station.truth.origin
    assert start
    if plan.modes or plan.retrace:
        origin = origin or (start[0], start[1], ORIGIN_ALTITUDE_M)
    elif station.KIND == "ardupilot" and _on_riod_alone(plan):
        origin = origin or start
    return replace(config, autopilot=replace(config.autopilot, global_origin=origin))


def _write_trajectories(station: Station, companion: Companion | None, out: Path) -> None:
    if companion:
        poses, stamps_s = companion.poses()
        write_tum(out / "poses.tum", replace(poses.sent, times_s=stamps_s))
        write_tum(out / "truth.tum", replace(poses.truth, times_s=stamps_s))
    else:
        write_tum(out / "truth.tum", station.truth.trajectory())
