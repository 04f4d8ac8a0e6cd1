"""`riod inspect`: show what a recording, an autopilot's log, a UART capture or a profile holds."""

import argparse
from pathlib import Path
from typing import Any

import msgspec

from riod.cli._options import add_config_options, config_from
from riod.cli._reading import open_with_config, print_table, reading_progress, states_mounting
from riod.drivers.autopilot import describe as autopilot
from riod.drivers.radar import describe as radar
from riod.errors import InputError
from riod.mapping.describe import describe_map
from riod.mapping.file import is_map
from riod.recording.base import unused_lines
from riod.recording.describe import describe_autopilot_log, describe_recording
from riod.recording.formats import is_recording
from riod.recording.formats.folder import autopilot_of
from riod.recording.rig.check import check_recording
from riod.replay.capture import PortCapture, is_port_capture

_HEAD_BYTES = 1 << 17
_MIN_MAVLINK_FRAMES = 2  # one checksum can match by chance


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        type=Path,
        metavar="FILE",
        help="a bag, a folder of logs, a riod recording, PX4's .ulg or ArduPilot's .bin, a capture "
        "of riod doctor, of the radar's data port or of MAVLink, a map, or a chirp profile (a "
        "shipped one by its name)",
    )
    add_config_options(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument(
        "--export", type=Path, metavar="FILE", help="write a map's points as FILE.ply or FILE.pcd"
    )


def run(args: argparse.Namespace) -> int:
    found = _describe(args)
    if args.json:
        print(msgspec.json.encode(found).decode())
        return 0
    if unused := found.get("unused"):
        found["unused"] = unused_lines(unused, most=len(unused))
    tables = found.pop("config", {})
    found |= {f"[{name}]": table for name, table in tables.items() if isinstance(table, dict)}
    print_table(found, width=max(map(len, found)) + 2)
    return 0


def _describe(args: argparse.Namespace) -> dict[str, Any]:
    path: Path = args.file
    config = config_from(args)  # a wrong option is refused for every kind of file
    if path.suffix == ".cfg" and not path.exists():
        return radar.describe_profile(str(path))
    head = b""
    if not path.is_dir():
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a device or a pipe. Save a capture to a file first.")
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
    if is_map(head) or args.export or path.suffix == ".map":
        return describe_map(path, args.export)
    if head and autopilot_of(path):
        return describe_autopilot_log(path, config.bag, config.gnss.enabled)
    if is_port_capture(path) or is_recording(path):
        return _describe_recording(args)
    if radar.is_capture(head):
        return radar.describe_capture(path)
    if radar.is_profile(head):
        return radar.describe_profile(path)
    if autopilot.describe_capture(head)["frames"] >= _MIN_MAVLINK_FRAMES:
        return autopilot.describe_capture(path.read_bytes())
    raise InputError(
        f"{path} is {'of no known kind' if head else 'empty'}. Give a bag, a folder of logs, a "
        "riod recording, an autopilot's log, a chirp profile, or a capture of riod doctor, of "
        "MAVLink or of the radar's data port. A capture taken at the wrong baud rate holds no "
        "frames."
    )


def _describe_recording(args: argparse.Namespace) -> dict[str, Any]:
    recording, config = open_with_config(args, args.file)
    with reading_progress("inspect", recording) as on_progress:
        checked = check_recording(recording, config, states_mounting(args, recording), on_progress)
        found = describe_recording(recording, checked, on_progress)
    return found | recording.findings() if isinstance(recording, PortCapture) else found
