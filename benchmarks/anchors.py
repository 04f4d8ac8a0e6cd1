"""Accuracy with reflectors at known positions, in simulation. Exits with 1 if a target is missed.

Errors are against the truth in the anchors' frame, with no alignment.

Run: python benchmarks/anchors.py
"""

import argparse
import math
import sys

import numpy as np
from msgspec.structs import replace

from riod import rotations
from riod.config import Config, load_config
from riod.config.anchors import AnchorsConfig
from riod.replay.run import Replay, replay
from riod.sim import Flight, simulate

RANGES_RMSE_M = 0.025
LEVER_ARM_M = 0.01
LEAST_COVERAGE = 0.9
PAD_PATH_M = 150.0
PAD_FINAL_M = 0.05


def errors(result: Replay, flight: Flight) -> tuple[np.ndarray, np.ndarray]:
    """Of each pose: position in metres, and attitude in degrees."""
    poses = result.trajectory
    if not len(poses):
        sys.exit(f"no pose: {result.estimator.health.reason}")
    truth = flight.truth.at(poses.times_s)
    ours, true = (rotations.matrix_from_quat(each.orientations) for each in (poses, truth))
    turns = rotations.log(ours @ true.swapaxes(1, 2))
    return (
        np.linalg.norm(poses.positions_m - truth.positions_m, axis=1),
        np.degrees(np.linalg.norm(turns, axis=1)),
    )


def rms(values: np.ndarray | list[float]) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def check(name: str, value: str, met: bool) -> bool:
    print(f"  {name}: {value}{'' if met else '  MISSED'}")
    return met


def ranges(seeds: range, overrides: list[str]) -> bool:
    print("anchors: ranges alone")
    print(
        "  seed  RMSE cm  largest cm  attitude deg  lever arm cm  with poses  resets  CPU ms/scan"
    )
    rmses, levers, coverages = [], [], []
    for seed in seeds:
        flight = simulate("anchors", seed)
        result = replay(flight.samples, configured(flight, overrides))
        metres, degrees = errors(result, flight)
        steps_s = np.diff(result.trajectory.times_s)
        before_m = math.dist(flight.config.radar.position_m, flight.radar_position_m)
        rmses.append(rms(metres))
        levers.append(math.dist(result.estimator.calibration.position_m, flight.radar_position_m))
        coverages.append(steps_s[steps_s < 0.1].sum() / flight.scenario.duration_s)
        print(
            f"  {seed:4} {100 * rmses[-1]:8.2f} {100 * metres.max():11.1f} {rms(degrees):13.2f} "
            f"{100 * before_m:6.1f} > {100 * levers[-1]:4.2f} {coverages[-1]:11.0%} "
            f"{result.estimator.resets:7} {1000 * result.estimator_cpu_s / result.scans:12.2f}",
            flush=True,
        )
    return all(
        [
            check(
                f"position RMSE (target: under {100 * RANGES_RMSE_M} cm)",
                f"{100 * rms(rmses):.2f} cm, worst seed {100 * max(rmses):.2f} cm",
                rms(rmses) < RANGES_RMSE_M,
            ),
            check(
                f"lever arm's final error (target: under {100 * LEVER_ARM_M} cm)",
                f"{100 * max(levers):.2f} cm at worst",
                max(levers) < LEVER_ARM_M,
            ),
            check(
                f"time with poses (target: over {LEAST_COVERAGE:.0%})",
                f"{min(coverages):.0%} at worst",
                min(coverages) > LEAST_COVERAGE,
            ),
        ]
    )


def pad(seeds: range, overrides: list[str]) -> bool:
    print("pad: point clouds, with the pad listed and without")
    print("  seed  path m  final cm  without cm  largest cm  without cm  resets  CPU s  without s")
    paths, finals, unaided = [], [], []
    for seed in seeds:
        flight = simulate("pad", seed)
        config = configured(flight, overrides)
        result = replay(flight.samples, config)
        plain = replay(flight.samples, replace(config, anchors=AnchorsConfig()))
        metres, plain_metres = errors(result, flight)[0], errors(plain, flight)[0]
        paths.append(flight.truth.distances_m()[-1])
        finals.append(metres[-1] if result.estimator.estimate() else math.inf)
        unaided.append(plain_metres[-1])
        print(
            f"  {seed:4} {paths[-1]:7.0f} {100 * finals[-1]:9.1f} {100 * unaided[-1]:11.1f} "
            f"{100 * metres.max():11.1f} {100 * plain_metres.max():11.1f} "
            f"{result.estimator.resets:7} {result.estimator_cpu_s:6.2f} "
            f"{plain.estimator_cpu_s:10.2f}",
            flush=True,
        )
    print(f"  without the pad: median {np.median(unaided):.2f} m, worst {max(unaided):.2f} m")
    return all(
        [
            check(
                f"path (target: over {PAD_PATH_M:.0f} m)",
                f"{min(paths):.0f} to {max(paths):.0f} m",
                min(paths) > PAD_PATH_M,
            ),
            check(
                f"final error (target: under {100 * PAD_FINAL_M} cm)",
                f"median {100 * np.median(finals):.1f} cm, worst {100 * max(finals):.1f} cm",
                max(finals) < PAD_FINAL_M,
            ),
        ]
    )


def configured(flight: Flight, overrides: list[str]) -> Config:
    return load_config(overrides=overrides, base=flight.config)


if __name__ == "__main__":
    parts = {"ranges": ranges, "pad": pad}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first", type=int, default=0, metavar="SEED")
    parser.add_argument("--set", action="append", default=[], metavar="table.key=value")
    args = parser.parse_args()
    seeds = range(args.first, args.first + args.seeds)
    met = [part(seeds, args.set) for name, part in parts.items() if args.only in (None, name)]
    sys.exit(0 if all(met) else 1)
