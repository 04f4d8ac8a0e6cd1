"""The real go-kart: two poor radars, no true poses, but a known final height."""

import heapq
from functools import cache

import numpy as np
from msgspec.structs import asdict, replace

from benchmarks.estimator.flights import SHARED, Case, Table
from benchmarks.height.tables import Options, Run, cells
from riod.config import load_config
from riod.config.radar import ExtraRadarConfig
from riod.recording import open_recording
from riod.samples import RadarScan, Sample
from riod.sim.air import Air, barometer_samples

# How far below its start each run may end: the car park may fall by two degrees.
FALLS_M = {
    "outside1": 0.0,
    "outside5": 1.5,
    "outside6": 1.5,
    "labDriveAround1": 0.0,
    "labDriveAround2": 0.0,
    "labHallway1": 0.0,
}
SIDES = ("left", "right")
TRACES = [(name, side) for name in FALLS_M for side in SIDES]


@cache
def trace(name: str, side: str) -> Case:
    config = load_config(SHARED / f"kart/{side}.toml")
    return Case(list(open_recording(SHARED / f"kart/{name}.bag", config)), config)


def _merged(case: Case, more: list[Sample]) -> Case:
    return case._replace(samples=list(heapq.merge(case.samples, more, key=lambda s: s.time_s)))


def _error_m(name: str, run: Run) -> float:
    return float(run.gap_m[2] - np.clip(run.gap_m[2], -FALLS_M[name], 0))


def alone(options: Options) -> Table:
    yield ["Trace", "Height error, m", "Of the path, %", "In sigmas", "Pitch, °", "Its sigma, °"]
    rows = []
    for name, side in TRACES:
        run = Run(trace(name, side), options)
        error_m, found = _error_m(name, run), run.estimator.calibration
        path_m = np.linalg.norm(np.diff(run.trajectory.positions_m[::5, :2], axis=0), axis=1).sum()
        errors = [error_m, 100 * error_m / path_m, error_m / run.height_sigma_m]
        rows.append([*errors, found.rotation_deg[1], found.rotation_sigma_deg[1]])
        yield [f"{name}, {side}", *cells(rows[-1], 1)]
    table = np.array(rows)
    medians = [*np.median(np.abs(table[:, :3]), axis=0), *np.median(table[:, 3:], axis=0)]
    yield ["median", *cells(medians, 1)]
    yield ["beyond 3 sigma", "", "", f"{sum(np.abs(table[:, 2]) > 3)} of {len(table)}", "", ""]
    scatter = [table[side::2, 3].std(ddof=1) / table[side::2, 4].mean() for side in (0, 1)]
    yield ["scatter over sigma: left, right", "", "", "", ", ".join(cells(scatter, 1)), ""]


def with_barometer(options: Options) -> Table:
    """The simulated barometer says that the ground is level, so the error is from that."""
    yield ["With a simulated barometer", "Final height errors, m", "Worst, in sigmas"]
    worst = np.zeros(2)
    for index, (name, side) in enumerate(TRACES):
        case, runs = trace(name, side), []
        span_s = np.array([case.samples[0].time_s, case.samples[-1].time_s])
        for seed in options.seeds(3):
            rng = np.random.default_rng([seed, index])
            pressures = barometer_samples(Air(), span_s, np.zeros(2), np.zeros(2), rng)
            runs.append(Run(_merged(case, pressures), options))
        errors = np.array([[run.gap_m[2], run.gap_m[2] / run.height_sigma_m] for run in runs])
        worst = np.maximum(worst, np.abs(errors).max(axis=0))
        yield [f"{name}, {side}", ", ".join(cells(errors[:, 0])), f"{abs(errors[:, 1]).max():.1f}"]
    yield ["worst", *cells(worst)]


def both_radars(options: Options) -> Table:
    yield [
        "Left, right, both",
        "Height error, m",
        "Level gap, m",
        "Learnt together: left, °",
        "Right, °",
    ]
    errors_m = []
    for name in FALLS_M:
        left, right = (trace(name, side) for side in SIDES)
        second = [replace(s, radar=1) for s in right.samples if isinstance(s, RadarScan)]
        config = replace(left.config, extra_radar=(ExtraRadarConfig(**asdict(right.config.radar)),))
        both = _merged(left._replace(config=config), second)
        runs = [Run(case, options) for case in (left, right, both)]
        errors_m.append([abs(_error_m(name, run)) for run in runs])
        gaps_m = [np.linalg.norm(run.gap_m[:2]) for run in runs]
        mountings = [found.rotation_deg for found in runs[-1].estimator.calibrations]
        yield [name, *(", ".join(cells(row, 1)) for row in (errors_m[-1], gaps_m, *mountings))]
    means_m = np.mean(errors_m, axis=0)
    yield ["mean", ", ".join(cells(means_m)), "", "", ""]
    yield ["both over one", f"{means_m[2] / means_m[:2].mean():.2f}", "", "", ""]
