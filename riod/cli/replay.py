"""`riod replay`: estimate a trajectory from a recording."""

import argparse
import shlex
from pathlib import Path
from typing import Any

import numpy as np

from riod.cli._options import add_config_options, config_from
from riod.cli._reading import print_table, reading_progress
from riod.errors import RiodError
from riod.recording import open_recording
from riod.replay.files import replay_to_folder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "recording",
        type=Path,
        metavar="RECORDING",
        help="a ROS 1 or ROS 2 bag, a riod .mcap file, or a folder of flights",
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


def run(args: argparse.Namespace) -> int:
    config = config_from(args)
    recording = open_recording(args.recording, config)
    if recording.config:
        config = config_from(args, recording.config)
    elif not args.config and not any(text.startswith("radar.") for text in args.overrides):
        recording.note("A bag does not say how the radar is mounted. Give that with -c FILE.")
    with reading_progress("replay", recording) as on_progress:
        summary = replay_to_folder(
            recording, config, args.out, args.export, on_progress, args.smooth
        )
    print_table(_rows(summary))
    report = f"riod report {shlex.quote(str(args.out))}"
    if not summary["poses"]:
        health = summary["health"]
        raise RiodError(
            f"the estimator gave no pose ({health['state']}: {health['reason']}). "
            f"For likely causes, run: {report}"
        )
    print_table({"results": str(args.out), "next": report})
    return 0


def _rows(s: dict[str, Any]) -> dict[str, Any]:
    rows = {
        "notes": s["notes"],
        "read": f"{s['imu_samples']} IMU samples, {s['scans']} scans",
        "left out": s["dropped_in_reading"],
        "estimator CPU": f"{s['estimator_cpu_s']:.3f} s",
    }
    if s["poses"]:
        rows |= {
            "poses": f"{s['poses']} over {s['duration_s']:.1f} s and {s['path_m']:.1f} m",
            "start to end": f"{s['start_to_end_m']:.3f} m",
            "final state": ": ".join(filter(None, s["health"].values())),
            "resets": s["resets"],
        }
        if "smoothing_cpu_s" in s:
            rows["smoothed"] = (
                f"in {s['smoothing_cpu_s']:.1f} s; what would have been sent is in causal.tum"
            )
            rows["calibration"] = [
                f"{key} = {np.round(s['calibration'][key], digits).tolist()}"
                for key, digits in (("position_m", 4), ("rotation_deg", 3), ("time_offset_s", 5))
            ]
        if "anchor_problem" in s:
            rows["anchors"] = s["anchor_problem"] or "fixing position and yaw at the end"
    if sent := s.get("sent_poses"):
        rows["sent poses"] = (
            f"all {sent['recorded']} reproduced bit for bit"
            if sent["bit_for_bit"]
            else f"{sent['identical']} of {sent['recorded']} reproduced, the others up to "
            f"{sent['largest_difference_m']:.3g} m away: {sent['reason']}"
        )
    return rows
