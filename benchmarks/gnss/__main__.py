"""Scores the fusion of GNSS on drawn flights, with drawn errors of the fixes.

Each run has another turn between the odometry and the Earth, which no compass tells.
Run: python -m benchmarks.gnss [CASE ...] [--seeds FIRST END] [--draws N] [--cache DIR]
"""

import argparse
import cmath
import math
import os
from itertools import chain
from pathlib import Path
from typing import NamedTuple

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

from benchmarks.estimator.flights import print_table
from benchmarks.gnss.cases import CASES, Case
from benchmarks.gnss.odometry import Odometry, odometry
from riod.gnss import GeoAlignment
from riod.gnss.earth import Plane
from riod.samples import GnssFix
from riod.sim.gnss import Receiver, false_velocity_mps

HEADER = (
    *("Case", "Runs", "Worst error: median, 90 %, most (m)", "Runs within 2.5 m"),
    *(
        "RMS (m)",
        "RMS of the fixes (m)",
        "Runs that beat the fixes",
        "Within 3σ",
        "Median σ (m)",
        "Fixes used",
    ),
)
_PLANE = Plane(47.4, 8.5)


class Score(NamedTuple):
    worst_m: float
    rms_m: float
    fixes_rms_m: float
    within: float
    sigma_m: float
    used: float


def score(case: Case, flight: Odometry, rng: np.random.Generator) -> Score:
    """The fixes are stamped up to 0.1 s late, and arrive with the next pose."""
    turn, late_s = cmath.rect(1, rng.uniform(0, math.tau)), rng.uniform(0, 0.1)
    receiver, fault = Receiver(case.errors(rng), _PLANE, rng), case.fault(rng, flight.door_m)
    times_s = np.array([pose.time_s for pose in flight.poses])
    true_m = (flight.true_m[:, 0] + 1j * flight.true_m[:, 1]) * turn
    true_mps, fixes, fix_errors_m, before_m = np.gradient(true_m, times_s), [], [], 0j
    for time_s in np.arange(times_s[0], times_s[-1], 1 / case.rate_hz).tolist():
        after = int(np.searchsorted(times_s, time_s))
        if times_s[after] - time_s > 0.5:
            continue  # the truth is kept only where there are poses
        level_m = complex(np.interp(time_s - late_s, times_s, true_m))
        fix = GnssFix(time_s)
        if found := fault(time_s, flight.true_m[after, 0]):
            astray_m = (found[0].real, found[0].imag, 0.0)
            velocity_mps = complex(np.interp(time_s - late_s, times_s, true_mps))
            velocity_mps += false_velocity_mps(found[0], before_m, 1 / case.rate_hz)
            motion = (astray_m, found[1], velocity_mps if case.velocity else None)
            fix, before_m = (
                receiver.fix(time_s, level_m, 488 + flight.true_m[after, 2], *motion),
                found[0],
            )
            fix_m = _PLANE.position_m(fix.latitude_deg, fix.longitude_deg)
            if time_s >= case.from_s:
                fix_errors_m.append(abs(fix_m - np.interp(time_s, times_s, true_m)))
        fixes.append(fix)

    alignment, located = GeoAlignment(), []
    fixes.reverse()
    for pose in flight.poses:
        while fixes and fixes[-1].time_s <= pose.time_s:
            alignment.add(fixes.pop())
        alignment.follow(pose)
        located.append(alignment.locate())
    errors_m = abs([_PLANE.position_m(g.latitude_deg, g.longitude_deg) for g in located] - true_m)
    sigmas_m = np.array([each.horizontal_sigma_m for each in located])
    counted = errors_m[(times_s >= case.from_s) & (flight.true_m[:, 0] < flight.door_m + 3)]
    return Score(
        counted.max(),
        math.sqrt(np.mean(counted**2)),
        math.sqrt(np.mean(np.square(fix_errors_m))),
        np.mean(errors_m <= 3 * sigmas_m),
        np.median(sigmas_m),
        alignment.counters["fixes_used"] / alignment.counters.total(),
    )


def row(name: str, seeds: range, draws: int, cache: Path | None) -> tuple[str, ...]:
    case, scores = CASES[name], []
    for seed in seeds:
        flight = odometry(case.flight, seed, cache)
        scores += [score(case, flight, np.random.default_rng([seed, n])) for n in range(draws)]
    each = Score(*np.transpose(scores))
    return (
        f"{name}: {case.description}",
        str(len(scores)),
        ", ".join(f"{value:.1f}" for value in np.percentile(each.worst_m, [50, 90, 100])),
        f"{np.mean(each.worst_m <= 2.5):.0%}",
        f"{np.median(each.rms_m):.2f}",
        f"{np.median(each.fixes_rms_m):.2f}",
        f"{np.mean(each.rms_m <= each.fixes_rms_m):.0%}",
        f"{np.mean(each.within):.1%}",
        f"{np.median(each.sigma_m):.2f}",
        f"{np.mean(each.used):.0%}",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; default: all")
    parser.add_argument("--seeds", nargs=2, type=int, default=(100, 105), help="of the flights")
    parser.add_argument("--draws", type=int, default=10, help="of the fixes, for each flight")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the flights' poses")
    args = parser.parse_args()
    if unknown := set(args.cases) - set(CASES):
        parser.error(f"there is no case {', '.join(sorted(unknown))}")
    rows = (row(name, range(*args.seeds), args.draws, args.cache) for name in args.cases or CASES)
    print_table("GNSS", chain([HEADER], rows), False)
