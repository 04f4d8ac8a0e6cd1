"""`riod replay`: estimate a trajectory from a recording."""

import argparse
import shlex
from pathlib import Path
from typing import Any

import numpy as np

from riod.cli._options import add_config_options
from riod.cli._reading import (
    found_rig,
    open_with_config,
    print_table,
    reading_progress,
    rig_rows,
    states_mounting,
)
from riod.config import Config
from riod.errors import RiodError
from riod.recording import Recording
from riod.recording.base import unused_lines
from riod.recording.formats import KNOWN
from riod.recording.rig.causes import Cause
from riod.recording.rig.check import check_recording
from riod.replay.files import replay_to_folder
from riod.replay.geo import gnss_rows
from riod.replay.mapped import check_map_options, map_rows
from riod.replay.obstacles import obstacle_rows
from riod.replay.rig_finder import HOW_TO_MOVE
from riod.replay.saved_config import LEARNT_DIGITS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "recording",
        type=Path,
        metavar="RECORDING",
        help=f"{KNOWN}; or a folder of flights, or a capture of riod doctor",
    )
    add_config_options(parser)
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="the folder for the results"
    )
    parser.add_argument(
        "--export", action="store_true", help="also write DIR/replay.mcap, for Foxglove's 3D view"
    )
    parser.add_argument(
        "--smooth",
        action="store_true",
        help="then solve the whole recording as one graph, for the best trajectory and calibration",
    )
    parser.add_argument(
        "--save-map", type=Path, metavar="FILE", help="save the map; needs map.enabled"
    )
    parser.add_argument(
        "--strict", action="store_true", help="exit with 1 unless the verdict is good"
    )


def run(args: argparse.Namespace) -> int:
    recording, config, problems = _prepared(args)
    with reading_progress("replay", recording) as on_progress:
        summary = replay_to_folder(
            recording,
            config,
            args.out,
            args.export,
            on_progress,
            args.smooth,
            problems,
            args.save_map,
        )
    report = f"riod report {shlex.quote(str(args.out))}"
    print_table(_rows(summary) | {"results": str(args.out), "next": report})
    verdict, health = summary["verdict"], summary["health"]
    cause = "".join(f"{cause} " for cause in verdict["causes"][:1])
    if not summary["poses"]:
        raise RiodError(
            f"the estimator gave no pose ({health['state']}: {health['reason']}). "
            f"{cause}For likely causes, run: {report}"
        )
    if verdict["wrong"]:
        raise RiodError(f"the path is wrong. {cause.rstrip()}")
    if args.strict and not verdict["good"]:
        raise RiodError(f"--strict: the verdict is not good. {cause}For more, run: {report}")
    return 0


def _prepared(args: argparse.Namespace) -> tuple[Recording, Config, list[Cause]]:
    """Checked and converted. Only a flight is replayed whatever is wrong, to show what it sent."""
    recording, config = open_with_config(args, args.recording)
    check_map_options(config, args.out, args.save_map)
    if states_mounting(args, recording):
        with reading_progress("check", recording) as on_progress:
            checked = check_recording(recording, config, on_progress=on_progress)
        config, problems, doubts, untold = checked.config, checked.problems, checked.doubts, False
    else:
        rig = found_rig(recording, config)
        recording, config, problems, doubts = rig.recording, rig.config, rig.problems, rig.doubts
        untold = rig.moves and not all(rig.calibrations)
        if all(rig.calibrations):
            how = f"riod doctor {shlex.quote(str(args.recording))} --write FILE"
            found = f"no config was given, so it is found from the recording, as by: {how}"
            print_table({"rig": found} | rig_rows(rig))
            recording.note("No config was given: the radar's mounting is found from the recording.")
        elif not rig.moves and not problems:
            recording.note("No config was given, and nothing moves: the default mounting is used.")
    if untold or (problems and not recording.config):
        print_table({"notes": recording.notes, "not used": unused_lines(recording.unused)})
        unmounted = (
            "no config was given, and the motion does not show how the radar is turned. Give "
            f"radar.rotation_deg with -c FILE. Or: {HOW_TO_MOVE}"
        )
        raise RiodError(" ".join([*map(str, doubts + problems), *[unmounted] * (not problems)]))
    return recording, config, doubts + problems


def _dropped_in_bulk(s: dict[str, Any]) -> list[str]:
    """What the estimator left out, where that is over a hundredth of a sensor's samples."""
    dropped = {name: count for name, count in s["counters"].items() if name.startswith("dropped_")}
    totals = {
        name: s["imu_samples"] if name.startswith("dropped_imu") else s["scans"] for name in dropped
    }
    return [
        f"{count} {name.removeprefix('dropped_').replace('_', ' ')}"
        for name, count in dropped.items()
        if count > max(totals[name] / 100, 2)
    ]


def _rows(s: dict[str, Any]) -> dict[str, Any]:
    verdict = s["verdict"]
    rows = {
        "notes": s["notes"],
        "read": f"{s['imu_samples']} IMU samples, {s['scans']} scans",
        "not used": unused_lines(s["unused"]),
        "left out": s["dropped_in_reading"],
        "dropped": _dropped_in_bulk(s),
        "estimator CPU": f"{s['estimator_cpu_s']:.3f} s",
        "poses": "none",
    }
    if s["poses"]:
        rows |= {
            "poses": f"{s['poses']} over {s['duration_s']:.1f} s and {s['path_m']:.1f} m, "
            f"in {s['share_with_poses']:.0%} of the recording",
            "start to end": f"{s['start_to_end_m']:.3f} m",
            "final state": ": ".join(filter(None, s["health"].values())),
            "resets": s["resets"],
        }
        if "smoothing_cpu_s" in s:
            rows["smoothed"] = (
                f"in {s['smoothing_cpu_s']:.1f} s; what would have been sent is in causal.tum"
            )
            rows["calibration"] = [
                f"extra_radar.{number}." * bool(number)
                + f"{key} = {np.round(learnt[key], digits).tolist()}"
                for number, learnt in enumerate(s.get("calibrations", [s["calibration"]]))
                for key, digits in LEARNT_DIGITS.items()
            ]
        if "anchor_problem" in s:
            rows["anchors"] = s["anchor_problem"] or "fixing position and yaw at the end"
    rows |= map_rows(s.get("map")) | obstacle_rows(s.get("obstacles")) | gnss_rows(s.get("gnss"))
    if sent := s.get("sent_poses"):
        rows["sent poses"] = (
            f"all {sent['recorded']} reproduced bit for bit"
            if sent["bit_for_bit"]
            else f"{sent['identical']} of {sent['recorded']} reproduced, the others up to "
            f"{sent['largest_difference_m']:.3g} m away: {sent['reason']}"
        )
    # Whatever else is wrong, a height or a radar that failed must not go unsaid.
    first, others = verdict["causes"][:1], verdict["causes"][1:]
    return rows | {
        "verdict": [verdict["headline"], *verdict["findings"][: 0 if verdict["good"] else 1]],
        "likeliest": first,
        "also": [cause for cause in others if cause.startswith(("Height", "Radar "))],
    }
