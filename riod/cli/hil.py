"""`riod hil`: the hardware-in-the-loop bench test."""

import argparse
import asyncio
import contextlib
import os
import signal
import sys
from collections.abc import AsyncGenerator
from pathlib import Path

from msgspec.structs import replace

from riod.bench.hil import closed_loop, plan
from riod.bench.hil.bench import Wiring, flight_needed_s, open_bench
from riod.bench.hil.closed_loop import BUILDING_COURSES
from riod.bench.hil.courses import COURSES
from riod.bench.hil.faults import FAULTS, faults_for, find_faults
from riod.bench.hil.flight_judge import FLIGHT_S
from riod.bench.hil.parameter_file import shipped_files
from riod.bench.hil.results import Case, Report, overload_hint, to_json, to_junit, to_text
from riod.bench.hil.retrace import require_example
from riod.bench.hil.tampering import BREAKAGES
from riod.cli._options import add_config_options, config_from
from riod.config import Config, load_config
from riod.config.autopilot import parse_url
from riod.errors import InputError

_STEADY_S = 10.0
_MAX_DURATION_S = 3600.0
# ODOMETRY carries the velocity, so that it can be judged.
DEFAULTS = ("autopilot.message=odometry", "telemetry.endpoint=")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_options(parser)
    parser.add_argument(
        "--duration",
        type=float,
        metavar="SECONDS",
        help=f"of flight without faults (default: {_STEADY_S:g}; "
        f"in closed loop without --fault or --mode, {FLIGHT_S:g})",
    )
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="of flight and hall")
    parser.add_argument(
        "--fault",
        action="append",
        metavar="NAME",
        help="this fault, 'all' or 'none'; repeatable "
        "(default: all; in closed loop without --mode, none)",
    )
    parser.add_argument("--list", action="store_true", help="list the set-up's faults and exit")

    emulated = parser.add_argument_group("all emulated (the default)")
    emulated.add_argument(
        "--autopilot", choices=("px4", "ardupilot"), help="which to emulate (default: px4)"
    )

    serial = parser.add_argument_group("the emulated devices, wired to a computer under test")
    serial.add_argument(
        "--radar-ports",
        nargs=2,
        action="extend",
        metavar=("CLI", "DATA"),
        help="serial ports to be a radar on; once for each radar",
    )
    serial.add_argument(
        "--autopilot-port", metavar="PORT", help="serial port to be the autopilot on"
    )

    loop = parser.add_argument_group("closed loop; the daemon's link is autopilot.url")
    loop.add_argument("--px4", metavar="URL", help="the bench's link to a PX4 that runs SIH")
    loop.add_argument(
        "--ardupilot", metavar="URL", help="the bench's link to ArduCopter's software build"
    )
    loop.add_argument(
        "--course",
        choices=(*COURSES, *BUILDING_COURSES),
        help="eights: figures of eight (the default); out: straight out, 200 m in 180 s; "
        + "; ".join(f"{name}: {course.SUMMARY}" for name, course in BUILDING_COURSES.items()),
    )
    loop.add_argument(
        "--poor-radar", action="store_true", help="few points, whose elevation reads 11° low"
    )
    loop.add_argument(
        "--mode",
        action="append",
        choices=(*plan.MODES, "all"),
        help="fly the faults in this flight mode, with an origin at 488 m; repeatable",
    )
    loop.add_argument(
        "--parameters",
        action="append",
        type=Path,
        metavar="FILE",
        help="fail unless the autopilot has these; repeatable, and a later file overrides "
        "(default with --mode, and in a building: riod's own files)",
    )
    poses = loop.add_mutually_exclusive_group()
    poses.add_argument(
        "--control", action="store_true", help="fly on the true poses, with the same outages"
    )
    poses.add_argument(
        "--retrace",
        action="store_true",
        help="with --course building, return along the flown trail: by SmartRTL on ArduCopter, "
        "and by examples/retrace.py on PX4",
    )
    poses.add_argument(
        "--broken", choices=BREAKAGES, help="break riod on purpose: the flight must then fail"
    )

    output = parser.add_argument_group("output")
    output.add_argument(
        "--json", nargs="?", const="-", metavar="FILE", help="print the result as JSON, or write it"
    )
    output.add_argument("--junit", type=Path, metavar="FILE", help="write the result as JUnit XML")
    output.add_argument(
        "--out", type=Path, metavar="DIR", help="keep the results, log, recording, poses and truth"
    )


def run(args: argparse.Namespace) -> int:
    kind = next((kind for kind in closed_loop.STATIONS if getattr(args, kind) is not None), "")
    course = BUILDING_COURSES.get(args.course)
    if args.list:
        for name in _closed_loop_faults(args, ["all"]) if kind else FAULTS:
            fault = (course.FAULTS if course else plan.FAULTS)[name] if kind else FAULTS[name]
            print(f"{name:<19}{fault.duration_s:>4g} s  {fault.description}")
        return 0
    defaults = DEFAULTS + (course.DEFAULTS if course else ())
    config = config_from(args, load_config(overrides=defaults))
    _check_usage(args, config)
    _check_closed_loop(args, config, kind)
    if kind:
        names = _closed_loop_faults(args, args.fault or ["all" if args.mode else "none"])
    else:
        names = faults_for(config) if args.fault is None else find_faults(args.fault)
    json_paths = [Path(args.json)] if args.json not in (None, "-") else []
    junit_paths = [args.junit] if args.junit else []
    if args.out:
        json_paths.append(args.out / "result.json")
        junit_paths.append(args.out / "junit.xml")
    for path in (*json_paths, *junit_paths):  # fail now, and leave no earlier run's verdict
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(b"")

    stop_cleanly_on_signals()
    cases = asyncio.run(_run_cases(args, config, kind, names))
    report = Report(
        setup=kind or ("serial" if args.radar_ports else "emulated"),
        seed=args.seed,
        passed=all(case.outcome != "failed" for case in cases),
        cases=cases,
    )
    if kind:
        poses = "truth" if args.control else args.broken or "riod"
        report = replace(report, poses=poses, message=config.autopilot.message)
    for paths, render in ((json_paths, to_json), (junit_paths, to_junit)):
        for path in paths:
            path.write_text(render(report), encoding="utf-8")
    if hint := overload_hint(cases):
        _say(args, hint)
    counts = (f"{report.count(end)} {end}" for end in ("passed", "failed", "skipped"))
    _say(args, f"{'PASS' if report.passed else 'FAIL'}: {', '.join(counts)}")
    if args.json == "-":
        print(to_json(report), end="")
    return 0 if report.passed else 1


def stop_cleanly_on_signals() -> None:
    """Let SIGTERM act as Ctrl-C, so that the daemon is stopped too and the evidence is written."""
    # A script's background job starts with SIGINT ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))


def _closed_loop_faults(args: argparse.Namespace, asked: list[str]) -> list[str]:
    if course := BUILDING_COURSES.get(args.course):
        return find_faults(asked, course.FAULTS)
    possible = plan.MODE_FAULTS if args.mode else plan.COURSE_FAULTS
    for name in find_faults((name for name in asked if "all" not in name.split(",")), plan.FAULTS):
        if name not in possible:
            cure = "is flown only on the course. Leave out --mode" if args.mode else "needs --mode"
            raise InputError(f"the fault {name} {cure}.")
    return find_faults(asked, possible)


def _check_usage(args: argparse.Namespace, config: Config) -> None:
    if sys.platform != "linux":
        raise InputError("the bench test needs Linux. Run it on the Pi, or in a virtual machine.")
    if args.duration is not None and not 1 <= args.duration <= _MAX_DURATION_S:
        raise InputError(f"--duration must be from 1 to {_MAX_DURATION_S:g} seconds.")
    if args.seed < 0:
        raise InputError("--seed must not be negative.")
    if bool(args.radar_ports) != bool(args.autopilot_port):
        raise InputError("give both --radar-ports and --autopilot-port: they show one flight.")
    if args.radar_ports:
        ports = [*args.radar_ports, args.autopilot_port]
        if len(set(map(os.path.realpath, ports))) < len(ports):
            raise InputError("a serial port is given twice. The bench needs different ones.")
        if len(args.radar_ports) != 2 * (radars := len(config.radars)):
            raise InputError(f"give --radar-ports once for each radar. The config has {radars}.")


def _check_closed_loop(args: argparse.Namespace, config: Config, kind: str) -> None:
    if not kind:
        if args.course or args.poor_radar:
            raise InputError("--course and --poor-radar need --px4 or --ardupilot.")
        for option in ("mode", "parameters", "control", "broken", "retrace"):
            if getattr(args, option):
                raise InputError(f"--{option} needs --px4 or --ardupilot.")
        return
    if args.px4 is not None and args.ardupilot is not None:
        raise InputError("give either --px4 or --ardupilot.")
    if args.radar_ports or args.autopilot:
        raise InputError(f"--{kind} flies a real autopilot. Leave out the emulator's options.")
    if course := BUILDING_COURSES.get(args.course):
        for option in ("duration", "fault", "mode", "poor_radar", "control", "broken", "retrace"):
            if getattr(args, option) and option not in course.OPTIONS:
                flag = option.replace("_", "-")
                raise InputError(f"--course {course.NAME} has its own plan. Leave out --{flag}.")
    elif args.retrace:
        raise InputError("--retrace needs --course building.")
    if args.retrace and kind == "px4":
        require_example()
    if args.broken == "origin_altitude" and not (kind == "px4" and args.mode):
        raise InputError(
            "--broken origin_altitude needs --px4 and --mode: only they suffer from it."
        )
    try:
        address = parse_url(getattr(args, kind))
    except ValueError as error:
        raise InputError(f"--{kind}: {error}.") from error
    if address == parse_url(config.autopilot.url):
        raise InputError(f"--{kind} and autopilot.url are the same link. Give each its own.")


async def _run_cases(
    args: argparse.Namespace, config: Config, kind: str, names: list[str]
) -> list[Case]:
    if kind:
        modes = plan.MODES if "all" in (args.mode or ()) else args.mode or ()
        course = BUILDING_COURSES.get(args.course)
        files = tuple(args.parameters or ())
        if not files and (modes or (course and kind in course.PARAMETER_FILES)):
            files = shipped_files(kind, *(course.PARAMETER_FILES[kind] if course else ()))
        flight = plan.Plan(
            kind=kind,
            url=getattr(args, kind),
            duration_s=args.duration or (_STEADY_S if names or modes else FLIGHT_S),
            faults=tuple(dict.fromkeys(names)),
            course=args.course or "eights",
            poor_radar=args.poor_radar,
            seed=args.seed,
            modes=tuple(dict.fromkeys(modes)),
            parameters=files,
            control=args.control,
            broken=args.broken or "",
            retrace=args.retrace,
        )
        total_s = course.FLIGHT_S if course else flight.total_s
        name = closed_loop.STATIONS[kind].NAME
        _say(args, f"Closed loop with {name} on {flight.url}: about {total_s:.0f} s.")
        if args.broken:
            _say(args, f"Broken on purpose: {BREAKAGES[args.broken]}.")
        running = closed_loop.fly_closed_loop(config, flight, args.out)
    else:
        _say(args, f"A simulated flight in real time, with {len(names)} of the named faults.")
        running = _fly_emulated(args, config, names)
    cases = []
    async with contextlib.aclosing(running):
        async for case in running:
            _say(args, to_text(case))
            cases.append(case)
    return cases


async def _fly_emulated(
    args: argparse.Namespace, config: Config, names: list[str]
) -> AsyncGenerator[Case, None]:
    steady_s, kind = args.duration or _STEADY_S, args.autopilot or "px4"
    wiring = None
    if args.radar_ports:  # absolute, so that no name is taken for a kind of link
        *radars, autopilot = map(os.path.abspath, (*args.radar_ports, args.autopilot_port))
        wiring = Wiring(tuple(radars), autopilot)
    flight_s = flight_needed_s(steady_s, names)
    async with open_bench(
        config, flight_s, args.out, seed=args.seed, kind=kind, wiring=wiring
    ) as bench:
        yield await bench.start()
        for name in ("steady", *names):
            if bench.problem or not bench.rig.flight.cleared:
                yield Case(name, "there was no daemon left to test", "skipped")
            else:
                yield await (bench.steady(steady_s) if name == "steady" else bench.fault(name))


def _say(args: argparse.Namespace, text: str) -> None:
    print(text, file=sys.stderr if args.json == "-" else sys.stdout, flush=True)
