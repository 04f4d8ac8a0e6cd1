"""Prints every table of docs/results.md that needs no program but riod.

    python -m benchmarks.results [PART ...] [--quick] [--out DIR]

Each part is a section of that page, and runs the commands that make its figures. A command that
reads the recordings in ../shared/data is skipped without them. The exit code is 1 if any command
failed. The parts `emulated` and `speed` measure time, so run them on an idle computer.
"""

import argparse
import os
import shlex
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
RECORDINGS = ROOT.parent / "shared" / "data"


class Command(NamedTuple):
    """What follows `python -m`, and the arguments that set the size of its study."""

    module: str
    full: str = ""
    quick: str = ""
    recorded: bool = False  # it cannot run without the recordings

    def line(self, quick: bool) -> str:
        return f"{self.module} {self.quick if quick and self.quick else self.full}".strip()


PARTS = {
    "honesty": [
        Command("benchmarks.honesty", quick="buildings air fine-bins --seeds 1000 1001"),
    ],
    "real": [
        Command(
            "benchmarks.height kart kart-barometer kart-both", quick="--draws 1", recorded=True
        ),
        Command("benchmarks.height walk", quick="--draws 1", recorded=True),
    ],
    "flights": [
        Command("benchmarks.height simulated pair", "--draws 3", "--draws 1"),
        Command("benchmarks.height hours", "--draws 3", "--draws 1"),
        Command("benchmarks.estimator mounting"),
    ],
    "buildings": [Command("benchmarks.simulator", quick="--seeds 1")],
    "map": [
        Command("benchmarks.mapping buildings", "--seeds 300 306", "--seeds 300 301"),
        Command(
            "benchmarks.mapping shared echoes walk kart", quick="--seeds 300 301", recorded=True
        ),
        Command("benchmarks.mapping sites", "--seeds 300 303", "--seeds 300 301"),
        Command("benchmarks.mapping revisits", "--seeds 300 302", "--seeds 300 301"),
    ],
    "gnss": [
        Command(
            "benchmarks.gnss",
            "door doors door-velocity door-1hz return jump slow slower start settling --draws 6",
            "door --seeds 100 101 --draws 1",
        ),
        Command(
            "benchmarks.gnss",
            "km km-velocity km-white km-boastful km-rtk spikes gap --seeds 100 104 --draws 4",
            "km --seeds 100 101 --draws 1",
        ),
    ],
    "obstacles": [
        Command("benchmarks.obstacles shared", recorded=True),
        Command("benchmarks.obstacles places", "--seeds 5 --first-seed 500", "--seeds 1"),
        Command("benchmarks.obstacles mountings", "--seeds 5 --first-seed 400", "--seeds 1"),
        Command("benchmarks.obstacles people", quick="--seeds 1"),
    ],
    "checks": [
        Command("benchmarks.checks shared", quick="walk", recorded=True),
        Command("benchmarks.checks flights", "--seeds 100 200", "--seeds 100 101"),
        Command("benchmarks.checks clocks", "--seeds 100 200", "--seeds 100 101"),
        Command("benchmarks.checks aids", "--seeds 100 148", "--seeds 100 101"),
        Command("benchmarks.recordings rig", quick="--seeds 100 101"),
    ],
    "additions": [Command("benchmarks.estimator ablation", recorded=True)],
    "back-ends": [
        Command("benchmarks.backends", "simulated --seeds 1"),
        Command("benchmarks.backends start", "--seeds 4", "--seeds 1"),
    ],
    "matchers": [Command("benchmarks.matchers", "accuracy speed --seeds 1", "speed")],
    "anchors": [Command("benchmarks.anchors", quick="--seeds 1")],
    "raw-signals": [Command("benchmarks.dsp")],
    "emulated": [
        Command("riod hil", quick="--fault radar_gap"),
        Command("benchmarks.soak", quick="--minutes 0.3"),
        Command("benchmarks.radar_driver"),
    ],
    "speed": [
        Command("benchmarks.estimator speed", recorded=True),
        Command("benchmarks.daemon", quick="--seconds 6"),
        Command("benchmarks.daemon --everything", quick="--seconds 10"),
        Command("benchmarks.memory", quick="--minutes 7"),
        Command("benchmarks.report", quick="--seconds 10"),
        Command("benchmarks.recorder", quick="--seconds 3"),
        Command("benchmarks.telemetry"),
        Command("benchmarks.recordings memory", "--seconds 40", "--seconds 6"),
    ],
}


def printed_by(line: str) -> Iterator[str]:
    """The output of `python -m LINE` as it comes. Raises CalledProcessError if that fails."""
    arguments = [sys.executable, "-u", "-m", *shlex.split(line)]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    with subprocess.Popen(
        arguments, cwd=ROOT, env=environment, stdout=subprocess.PIPE, text=True
    ) as process:
        yield from process.stdout
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, arguments)


def section(
    name: str, commands: Sequence[Command], quick: bool, failed: list[str]
) -> Iterator[str]:
    """The text of one part. Each command that fails is added to `failed`, and the rest go on."""
    yield f"# {name}\n"
    for command in commands:
        line = command.line(quick)
        yield f"\n$ python -m {line}\n"
        if command.recorded and not RECORDINGS.is_dir():
            yield f"Skipped: the recordings are not in {RECORDINGS}.\n"
            continue
        before = os.times()
        try:
            yield from printed_by(line)
        except subprocess.CalledProcessError as error:
            failed.append(line)
            yield f"FAILED with exit code {error.returncode}.\n"
        after = os.times()
        cpu_s = after.children_user + after.children_system
        yield f"({cpu_s - before.children_user - before.children_system:.0f} s of CPU)\n"
    yield "\n"


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; default: all"
    )
    parser.add_argument(
        "--quick",
        action="store_true",
        help="use the smallest sizes, only to see that all still run",
    )
    parser.add_argument("--list", action="store_true", help="print the commands, and run none")
    parser.add_argument("--out", type=Path, metavar="DIR", help="also keep each part as PART.txt")
    args = parser.parse_args(arguments)
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"there is no part {', '.join(sorted(unknown))}. Use {', '.join(PARTS)}")
    names = args.parts or list(PARTS)
    if args.list:
        for name in names:
            print(*(f"{name:<12} python -m {c.line(args.quick)}" for c in PARTS[name]), sep="\n")
        return 0
    if args.out:
        try:
            args.out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            parser.error(f"cannot make the folder {args.out}: {error.strerror}")
    failed: list[str] = []
    for name in names:
        path = args.out / f"{name}.txt" if args.out else Path(os.devnull)
        with path.open("w", encoding="utf-8", buffering=1) as kept:
            for text in section(name, PARTS[name], args.quick, failed):
                print(text, end="", flush=True)
                kept.write(text)
    for line in failed:
        print(f"Failed: python -m {line}", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
