"""`riod doctor`: check the rig before a flight."""

import argparse
import asyncio
import contextlib
import shutil
import signal
import sys
import textwrap
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import msgspec

from riod.cli import _doctor_recording
from riod.cli._options import add_config_options, config_from
from riod.config import Config
from riod.doctor import Check, examine
from riod.drivers.capture import CaptureWriter
from riod.drivers.radar.profile import load_profile
from riod.errors import InputError

FORMAT_VERSION = 1
MIN_WAVE_S, MAX_WAVE_S = 4, 120
_COLUMN, _COLUMN_WITH_RADARS = 22, 30


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _doctor_recording.add_arguments(parser)
    add_config_options(parser)
    parser.add_argument(
        "--wave",
        type=float,
        default=10.0,
        metavar="SECONDS",
        help="how long to wave the drone to check the mounting; 0 skips that (default: 10)",
    )
    parser.add_argument(
        "--capture",
        type=Path,
        metavar="FILE",
        help="keep all that passes on the ports, for riod inspect, riod replay or a bug report",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(args: argparse.Namespace) -> int:
    if args.recording and args.capture:
        raise InputError("--capture needs the live devices. Leave the recording out.")
    if args.recording or args.write:
        return _doctor_recording.run(args)
    if args.wave != 0 and not MIN_WAVE_S <= args.wave <= MAX_WAVE_S:
        raise InputError(f"--wave {args.wave:g}: give 0, or {MIN_WAVE_S} to {MAX_WAVE_S} seconds.")
    config = config_from(args)
    checks: list[Check] = []
    indent = " " * (_COLUMN_WITH_RADARS if config.extra_radar else _COLUMN)

    def report(check: Check) -> None:
        checks.append(check)
        if not args.json:
            print(_lines(check, indent), flush=True)

    if args.config is None and not args.overrides:
        _say("Checking the default settings. To check your own, add -c FILE.")
    with _capturing(args.capture, config) as capture:
        asyncio.run(examine(config, args.wave, report, _say, capture))
    counts = Counter(check.status for check in checks)
    if args.json:
        result = {"version": FORMAT_VERSION, "passed": not counts["fail"], "checks": checks}
        print(msgspec.json.encode(result).decode())
    else:
        verdict = "Do not fly" if counts["fail"] else "No check failed"
        tally = "{} passed, {} warned, {} failed, {} skipped"
        print(
            f"\n{verdict}: {tally.format(*(counts[s] for s in ('pass', 'warn', 'fail', 'skip')))}."
        )
    return 1 if counts["fail"] else 0


@contextlib.contextmanager
def _capturing(path: Path | None, config: Config) -> Iterator[CaptureWriter | None]:
    """The capture is written however the doctor ends."""
    if path is None:
        yield None
        return
    capture = CaptureWriter(path, config, [load_profile(radar.profile) for radar in config.radars])
    fatal = [n for n in (signal.SIGTERM, signal.SIGHUP) if signal.getsignal(n) is signal.SIG_DFL]
    for number in fatal:
        signal.signal(number, signal.default_int_handler)
    try:
        yield capture
    finally:
        capture.close()
        for number in fatal:
            signal.signal(number, signal.SIG_DFL)
        cut = " It reached its size limit before the end." if capture.full else ""
        _say(f"The capture is in {path}. It holds your config, and any GPS position sent.{cut}")


def _lines(check: Check, indent: str) -> str:
    status = check.status.upper() if check.status in ("warn", "fail") else check.status
    lines = [_wrapped(check.found, f"{status}  {check.name}".ljust(len(indent)), indent)]
    lines += (_wrapped(text, indent + "-> ", indent + "   ") for text in check.advice)
    return "\n".join(lines)


def _say(text: str) -> None:
    print(f"\n{_wrapped(text)}\n", file=sys.stderr, flush=True)


def _wrapped(text: str, first: str = "", rest: str = "") -> str:
    """Wrapped on a terminal only, so that a log can be searched for a message."""
    width = max(60, shutil.get_terminal_size().columns) if sys.stdout.isatty() else sys.maxsize
    return textwrap.fill(
        text,
        width,
        initial_indent=first,
        subsequent_indent=rest,
        break_long_words=False,
        break_on_hyphens=False,
    )
