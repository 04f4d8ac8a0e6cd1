"""Runs the release e5e0e16 and this checkout in turn, and prints the median ratio of the pairs.

Run `make compare ARGS="[PART ...]"` on an idle computer. The parts:

  estimator  its CPU time on the real walk, with each back end
  daemon     CPU, latency and memory on emulated devices, as benchmarks/daemon.py measures them
  everything the same with two radars, map, obstacles and GNSS, against the release's plain daemon
  compile    CPU time and peak memory of building the kernels; minutes for each pair
  aarch64    instructions on the walk under qemu, as a Pi 4's and a Pi Zero 2 W's processor, and
             where NEON does the arithmetic; one pair, since a count has no noise

The first two are the default, and take five minutes once the release is built.
"""

import argparse
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

from benchmarks.compare import aarch64, measures
from benchmarks.compare.sides import RELEASE, Side, checkout, release

PARTS = ("estimator", "daemon", "everything", "compile", "aarch64")


def compare(measure: Callable[[Side], measures.Figures], old: Side, new: Side, count: int) -> None:
    pairs = []
    for pair in range(count):
        # Neither always goes first, onto the cooler processor.
        figures = {side: measure(side) for side in ((new, old) if pair % 2 else (old, new))}
        pairs.append((figures[old], figures[new]))
    for name in pairs[0][0]:
        before, after = zip(*((a[name], b[name]) for a, b in pairs), strict=True)
        ratios = [b / a for a, b in zip(before, after, strict=True)]
        spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
        medians = f"{median(before):.4g} | {median(after):.4g} | {median(ratios):.2f}"
        print(f"| {name} | {medians} | {spread} | {count} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument(
        "--release",
        type=Path,
        metavar="FOLDER",
        help=f"a checkout of {RELEASE}, installed in its .venv; otherwise it is built in build/",
    )
    parser.add_argument("--pairs", type=int, default=7)
    parser.add_argument("--seconds", type=float, default=10, help="of each run of the daemon")
    args = parser.parse_args()
    parts = args.parts or PARTS[:2]
    if unknown := set(parts) - set(PARTS):
        parser.error(f"there is no part {', '.join(sorted(unknown))}")
    if args.pairs < 1:
        parser.error("--pairs must be 1 or more")
    if {"estimator", "aarch64"} & set(parts) and not measures.WALK.is_dir():
        parser.error(f"the walk is not in {measures.WALK}. Choose the parts daemon or compile")

    old, new = release(args.release), checkout()
    print(f"Load average at the start: {os.getloadavg()[0]:.1f}\n")
    print(f"| What | {RELEASE} | This checkout | Ratio | Its range | Pairs |\n{'|---' * 6}|")
    if "estimator" in parts:
        for backend in ("ekf", "graph"):
            compare(partial(measures.estimator, backend=backend), old, new, args.pairs)
    if "daemon" in parts:
        compare(partial(measures.daemon, seconds=args.seconds), old, new, args.pairs)
    if "everything" in parts:
        measure = partial(measures.daemon, seconds=args.seconds, everything=new)
        compare(measure, old, new, args.pairs)
    if "compile" in parts:
        compare(measures.compiling, old, new, args.pairs)
    if "aarch64" in parts:
        compare(aarch64.instructions, old, new, 1)
        aarch64.print_hot_spots(new)


if __name__ == "__main__":
    main()
