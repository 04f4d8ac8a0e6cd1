"""The daemon through half an hour of random faults, on the emulated devices, in real time.

It must not exit, not grow in memory, and never send a pose as tracking whose velocity is wrong
by more than 0.5 m/s. Every other check of `riod hil` applies too. Exit 1 if any fails.
"""

import argparse
import asyncio
import random
import statistics
import sys
import time
from pathlib import Path

from riod.bench.hil.bench import open_bench
from riod.bench.hil.faults import FAULTS, Expect
from riod.bench.hil.results import Case, overload_hint, to_text
from riod.cli._options import add_config_options, config_from
from riod.cli.hil import DEFAULTS, stop_cleanly_on_signals
from riod.config import load_config

# A restart would hide a leak.
NAMES = [name for name, fault in FAULTS.items() if Expect.RESUMES not in fault.expect]
PAIR_SHARE = 0.3
GROWTH_MB = 1.0
SPARE_S = 90.0


def draw_faults(rng: random.Random) -> dict[str, float]:
    """One fault or two at once, each for a third to twice its usual time."""
    names = rng.sample(NAMES, 2 if rng.random() < PAIR_SHARE else 1)
    return {name: FAULTS[name].duration_s * rng.uniform(1 / 3, 2) for name in names}


async def soak(args: argparse.Namespace) -> list[Case]:
    config, rng = config_from(args, load_config(overrides=DEFAULTS)), random.Random(args.seed)
    flight_s = 60 * args.minutes
    async with open_bench(config, flight_s + SPARE_S, args.out, seed=args.seed) as bench:
        start_s = time.monotonic()
        cases = [await bench.start()]
        if not bench.rig.flight.cleared:
            return cases
        while (elapsed_s := time.monotonic() - start_s) < flight_s and not bench.problem:
            cases.append(await bench.mixture(draw_faults(rng), then_s=rng.uniform(0, 4)))
            print(f"{elapsed_s:5.0f} s  {to_text(cases[-1])}", flush=True)
    return cases


def summarise(cases: list[Case]) -> bool:
    def values(name: str) -> list[float]:
        return [value for case in cases if (value := case.value(name)) is not None]

    # The first sixth is left out: buffers and the allocator's arenas are still filling.
    memory_mb = [case.figures["memory_mb"] for case in cases]
    sixth = max(len(cases) // 6, 1)
    early_mb = statistics.median(memory_mb[sixth : 2 * sixth] or memory_mb)
    late_mb = statistics.median(memory_mb[-sixth:])
    failed = [case for case in cases if case.outcome == "failed"]
    exits = sum(not check.passed for c in cases for check in c.checks if check.name == "running")
    rows = {
        "flown": f"{sum(case.duration_s for case in cases) / 60:.1f} min",
        "faults": sum(len(case.name.split("+")) for case in cases[1:]),
        "poses": f"{sum(case.figures['poses'] for case in cases):.0f}",
        "exits": exits,
        "memory": f"{early_mb:.2f} MB in the second sixth, {late_mb:.2f} MB in the last",
        "worst velocity as tracking": f"{max(values('velocity_error_mps'), default=0):.2f} m/s",
        "slowest recovery": f"{max(values('recovery_s'), default=0):.2f} s",
        "cases failed": f"{len(failed)} of {len(cases)}",
    }
    print("", *(f"{name:<28}{value}" for name, value in rows.items()), sep="\n")
    for case in failed:
        print(f"{case.description}: {' '.join(case.complaints)}")
    if hint := overload_hint(cases):
        print(hint)
    passed = not failed and late_mb - early_mb < GROWTH_MB
    print("PASS" if passed else "FAIL")
    return passed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add_config_options(parser)
    parser.add_argument("--minutes", type=float, default=30.0)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--out", type=Path, help="keep the log, recording, poses and truth")
    args = parser.parse_args()
    if args.out:
        args.out.mkdir(parents=True, exist_ok=True)
    stop_cleanly_on_signals()
    return 0 if summarise(asyncio.run(soak(args))) else 1


if __name__ == "__main__":
    sys.exit(main())
