"""`riod detect`: find targets in raw ADC samples."""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec
from msgspec.structs import replace

from riod.cli._numbers import between
from riod.cli._options import add_config_options, config_from
from riod.cli._waveform import waveform_from
from riod.drivers.radar.profile import load_profile
from riod.dsp import ECHO_THRESHOLD, FALSE_ALARM_RATE
from riod.dsp.capture import Capture, open_capture
from riod.dsp.waveform import Waveform
from riod.errors import InputError, require
from riod.progress import progress_bar
from riod.recording import open_recording
from riod.replay.raw_merge import first_scan_s, write_merged

if TYPE_CHECKING:
    from riod.dsp.frames import PointFrame, RangeFrame

_FEWEST_LOOPS = 4
_FEWEST_SAMPLES = 16
_PICTURES = (".png", ".svg", ".pdf")
_DECIMALS = {
    "snr_db": 1,
    "range_m": 3,
    "doppler_mps": 3,
    "azimuth_deg": 1,
    "elevation_deg": 1,
    "rcs_db": 1,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="a .npy array or a DCA1000 .bin capture")
    add("--profile", metavar="CFG", help="its chirp profile; without one, results are in bins")
    add("--json", action="store_true", help="print a list of objects")
    add("--frames", type=between(int, 1, 10**9), metavar="N", help="read only the first N frames")
    add("--swap-iq", action="store_true", help="the capture has Q before I")
    add(
        "--false-alarm-rate",
        type=between(float, 1e-15, 0.1),
        default=FALSE_ALARM_RATE,
        metavar="RATE",
        help="for each cell of the map (default: %(default)g)",
    )
    add("--plot", type=Path, metavar="IMAGE", help="also draw into a .png, .svg or .pdf file")
    add(
        "--plot-frame",
        type=between(int, 0, 10**9),
        default=0,
        metavar="N",
        help="the frame to draw (default: 0, the first)",
    )

    add = parser.add_argument_group("ranges from single chirps").add_argument
    add(
        "--ranges",
        type=between(float, 0, 10**5),
        nargs=2,
        metavar=("MIN", "MAX"),
        help="find only ranges, within this band in metres (without a profile, in bins)",
    )
    add(
        "--threshold",
        type=between(float, 0, 0.99),
        default=ECHO_THRESHOLD,
        metavar="SHARE",
        help="of the strongest echo in the band (default: %(default)g)",
    )

    add = parser.add_argument_group("a recording for riod replay").add_argument
    add("--out", type=Path, metavar="MCAP", help="write the scans with the IMU into this new file")
    add("--imu", type=Path, metavar="RECORDING", help="the recording or bag that holds the IMU")
    add(
        "--start",
        type=between(float, -(10**11), 10**11),
        metavar="SECONDS",
        help="the first frame's time on the IMU's clock (default: the recording's first scan)",
    )
    add_config_options(parser)


def run(args: argparse.Namespace) -> int:
    _check_options(args)
    require("scipy", "dsp")
    waveform = waveform_from(load_profile(args.profile)) if args.profile else None
    capture = open_capture(args.file, waveform, args.frames, args.swap_iq)
    _check_capture(args, capture)
    if args.plot:
        require("matplotlib", "dsp")
        title = f"{args.file.name}, frame {args.plot_frame}"
        _process(args, capture, waveform, args.plot_frame).draw(args.plot, title)
    if args.out and waveform:
        _write(args, capture, waveform)
    if args.json:
        _print_json(args, capture, waveform)
    elif not args.out:
        _print_table(args, capture, waveform)
    return 0


def _check_options(args: argparse.Namespace) -> None:
    if args.ranges and args.ranges[0] >= args.ranges[1]:
        raise InputError("--ranges needs the nearer end of the band first, as in: 0.1 1.7.")
    if args.plot and args.plot.suffix.lower() not in _PICTURES:
        raise InputError(f"--plot {args.plot}: end the name with one of {', '.join(_PICTURES)}.")
    if not args.out:
        if args.imu or args.start is not None or args.config or args.overrides:
            raise InputError("--imu, --start, -c and --set describe a recording: add --out MCAP.")
    elif not (args.imu and args.profile):
        raise InputError("--out writes scans with an IMU: give --profile CFG and --imu RECORDING.")
    elif args.out.exists():
        raise InputError(f"{args.out} exists. Delete it, or give --out another file name.")


def _check_capture(args: argparse.Namespace, capture: Capture) -> None:
    loops, antennas, samples = capture.shape
    if samples < _FEWEST_SAMPLES:
        raise InputError(
            f"{args.file} has {samples} samples in a chirp, but at least {_FEWEST_SAMPLES} are "
            "needed. Put the samples on the array's last axis, as complex numbers."
        )
    if not args.ranges and loops < _FEWEST_LOOPS:
        raise InputError(
            f"Doppler needs {_FEWEST_LOOPS} loops in a frame, but {args.file} has {loops}. "
            "For ranges from single chirps, add --ranges MIN MAX."
        )
    if args.out and not args.ranges and antennas < 2:
        raise InputError(
            f"{args.file} holds one antenna, so its points have no direction. "
            "Capture all receivers, or add --ranges MIN MAX."
        )
    if args.plot_frame >= capture.frames:
        raise InputError(f"--plot-frame: give a frame from 0 to {capture.frames - 1}.")
    if capture.looks_mirrored():
        print(
            "riod: the strongest echoes are at the farthest range, as when I and Q are swapped. "
            f"Try {'without' if args.swap_iq else 'with'} --swap-iq.",
            file=sys.stderr,
        )


def _process(
    args: argparse.Namespace, capture: Capture, waveform: Waveform | None, index: int
) -> "PointFrame | RangeFrame":
    from riod.dsp.frames import PointFrame, RangeFrame  # scipy is an extra

    if args.ranges:
        return RangeFrame(capture.frame(index), waveform, tuple(args.ranges), args.threshold)
    return PointFrame(capture.frame(index), waveform, args.false_alarm_rate)


def _indices(capture: Capture, printing: bool) -> Iterator[int]:
    """Count the frames, with a progress bar unless it would run through printed lines."""
    if printing and sys.stdout.isatty():
        yield from range(capture.frames)
        return
    with progress_bar("detecting", capture.frames, "frames") as bar:
        for index in range(capture.frames):
            yield index
            bar.update(1)


def _print_json(args: argparse.Namespace, capture: Capture, waveform: Waveform | None) -> None:
    separator = "\n"
    print(end="[")
    for index in _indices(capture, printing=True):
        for row in _process(args, capture, waveform, index).rows():
            print(separator, msgspec.json.encode({"frame": index} | row).decode(), end="")
            separator = ",\n"
    print("\n]")


def _print_table(args: argparse.Namespace, capture: Capture, waveform: Waveform | None) -> None:
    count = 0
    for index in _indices(capture, printing=True):
        for row in _process(args, capture, waveform, index).rows():
            cells = {"frame": str(index)} | {
                name: "-" if value is None else f"{value:z.{_DECIMALS.get(name, 0)}f}"
                for name, value in row.items()
                if not name.startswith("fine_")
            }
            if not count:
                print("  ".join(cells))
            print("  ".join(text.rjust(len(name)) for name, text in cells.items()))
            count += 1
    if sketch := _process(args, capture, waveform, args.plot_frame).sketch():
        print(f"\nFrame {args.plot_frame}, {sketch}\n")
    print(f"detections: {count}, frames: {capture.frames}")


def _write(args: argparse.Namespace, capture: Capture, waveform: Waveform) -> None:
    recording = open_recording(args.imu, config_from(args))
    config = config_from(args, recording.config)
    radar = replace(config.radar, doppler_max_mps=waveform.resolution.doppler_max_mps)
    start_s = first_scan_s(recording) if args.start is None else args.start
    scans = (
        _process(args, capture, waveform, index).scan(start_s + index * waveform.frame_period_s)
        for index in _indices(capture, printing=False)
    )
    args.out.parent.mkdir(parents=True, exist_ok=True)
    write_merged(args.out, replace(config, radar=radar), recording, scans)
    for note in recording.notes:
        print(f"riod: {note}", file=sys.stderr)
    summary = f"{capture.frames} scans from {start_s:.3f} s on, with the IMU, in {args.out}"
    print(summary, file=sys.stderr if args.json else sys.stdout)
