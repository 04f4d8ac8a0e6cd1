"""`riod calibrate`: measure a radar's range bias and antenna phases, and write its profile."""

import argparse
import asyncio
import contextlib
import json
import os
import sys
from pathlib import Path

from riod.cli._options import add_config_options, config_from
from riod.doctor.calibration import calibrate
from riod.drivers.radar import calibration
from riod.drivers.radar.limits import require_usable
from riod.drivers.radar.ports import require_distinct, table_name
from riod.drivers.radar.profile import ChirpProfile, load_profile
from riod.errors import InputError

MIN_DISTANCE_M, MAX_DISTANCE_M = 0.8, 5.0
_HEADING = "% Calibrated by riod calibrate"
_STEPS = """\
1. Take the propellers off, and stop the riod service.
2. Stand a metal corner reflector, with edges of 10 cm or more, on something that is not metal.
3. Fix the drone so that {radar} looks straight into it, both about 1 m above the floor.
4. Make it {distance_m:g} m, to 1 cm, from the antennas to the reflector's inner corner.
5. Clear all else that is as far from the radar, switch other radars off, and step behind it.
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_options(parser)
    parser.add_argument(
        "--distance",
        type=float,
        default=1.5,
        metavar="METRES",
        help="from the antennas to the inner corner of a reflector straight ahead (default: 1.5)",
    )
    parser.add_argument(
        "--out", type=Path, required=True, metavar="FILE", help="the new chirp profile, a .cfg file"
    )
    parser.add_argument(
        "--radar",
        type=int,
        metavar="N",
        help="with several radars: 1 is [radar], 2 the first [[extra_radar]]",
    )


def run(args: argparse.Namespace) -> int:
    radars, distance_m, out = config_from(args).radars, args.distance, args.out
    if args.radar not in (range(1, len(radars) + 1) if len(radars) > 1 else (None, 1)):
        raise InputError(f"say which radar: give --radar with a number from 1 to {len(radars)}.")
    index = (args.radar or 1) - 1
    require_distinct(radars)
    profile = _usable(load_profile(radars[index].profile), distance_m)
    if out.exists():
        raise InputError(f"{out} exists. Give --out another name, or remove it.")
    if not (out.parent.is_dir() and os.access(out.parent, os.W_OK)):
        raise InputError(f"cannot write into {out.parent}. Check the path and its permissions.")

    which = f"radar {index + 1}" if len(radars) > 1 else "the radar"
    print(_STEPS.format(radar=which, distance_m=distance_m), file=sys.stderr, flush=True)
    if sys.stdin and sys.stdin.isatty():
        with contextlib.suppress(EOFError):
            input("Press Enter, and keep still for 10 s. ")
    found = asyncio.run(calibrate(radars, index, profile, distance_m))

    rows = calibration.with_lines(profile, [found.line]).source.strip("\n").split("\n")
    stale = (_HEADING, "% Neutral.")
    heading = f"{_HEADING} at {distance_m:g} m. It is right for one board, with these chirps."
    text = "\n".join([heading, *(row for row in rows if not row.startswith(stale))])
    out.write_text(text + "\n", encoding="utf-8")
    print(
        f"The range bias is {found.bias_m * 1e3:.0f} mm. Single answers scattered by "
        f"{found.bias_scatter_m * 1e3:.1f} mm and {found.phase_scatter_deg:.1f} degrees.\n"
        "With the new line, the radar sees the reflector where it is.\n"
        f"To use it, set {table_name(index)}.profile in your config:\n"
        f"profile = {json.dumps(str(out.absolute()), ensure_ascii=False)}"
    )
    return 0


def _usable(profile: ChirpProfile, distance_m: float) -> ChirpProfile:
    """The profile with its measurement off, if it can be calibrated at this distance."""
    if any(any(command.values[:1]) for command in profile.find(calibration.MEASURE)):
        profile = calibration.with_lines(profile, [f"{calibration.MEASURE} 0 1.5 0.2"])
    require_usable(profile)
    farthest_m = min(MAX_DISTANCE_M, profile.range_max_m - calibration.WINDOW_M)
    if not MIN_DISTANCE_M <= distance_m <= farthest_m:
        raise InputError(
            f"--distance {distance_m:g}: give {MIN_DISTANCE_M} to {farthest_m:.2g}, in metres."
        )
    if profile.tx_count < 3:
        raise InputError(f"{profile.name} leaves a transmitter out. Calibrate with all three.")
    if profile.range_step_m > calibration.WINDOW_M / 3:
        raise InputError(
            f"{profile.name} has range bins of {profile.range_step_m:.2f} m, too coarse to find a "
            "bias of centimetres. Use a steeper slope, or a shipped profile."
        )
    return profile
