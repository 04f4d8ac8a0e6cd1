"""The EKF beside the factor graph, and the smoothed trajectory beside both.

Run: python benchmarks/backends.py [shared] [simulated] [start]
`shared` needs the recordings in ../shared/data.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from riod._fast.ekf import Ekf
from riod._fast.graph import Graph
from riod.config import load_config
from riod.estimator import Estimator
from riod.estimator.graph_smoother import smooth
from riod.estimator.layout import VELOCITY
from riod.ground.metrics import evaluate
from riod.recording import open_recording
from riod.replay.run import replay
from riod.sim import SCENARIOS, simulate
from riod.trajectory import read_tum

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
FLIGHTS = ("hall", "sparse", "fast", "hover", "rough")
BACKENDS = {"ekf": Ekf, "graph": Graph}
DURATION_S = 60.0
WRONG_MPS, CLOSE_MPS = (2.0, 2.0, 0.0), 0.05
HEADER = f"{'':12}{'EKF':>8}{'graph':>8}{'smooth':>8}   CPU, ms a scan: EKF, graph, smooth"


def using(config, backend):
    return replace(config, estimator=replace(config.estimator, backend=backend))


def compare(samples, config, truth):
    """The three errors (the MAE, or without a truth the loop's gap), and the three times."""
    ekf, graph = (replay(samples, using(config, name)) for name in BACKENDS)
    started_s = time.process_time()
    whole = smooth(samples, config, ekf.estimator.calibration.time_offset_s)
    times_s = [ekf.estimator_cpu_s, graph.estimator_cpu_s, time.process_time() - started_s]
    errors_m = [
        evaluate(poses, truth).mae_m
        if truth
        else np.linalg.norm(poses.positions_m[-1] - poses.positions_m[0])
        for poses in (ekf.trajectory, graph.trajectory, whole.trajectory)
    ]
    return np.array([*errors_m, *(1e3 * seconds / ekf.scans for seconds in times_s)])


def show(name, row):
    errors, times = "".join(f"{e:8.3f}" for e in row[:3]), ", ".join(f"{t:.2f}" for t in row[3:])
    print(f"{name:12}{errors}   {times}", flush=True)
    return row


def shared(_seeds):
    if not DATA.is_dir():
        print("shared: skipped, as the recordings are not in ../shared/data")
        return
    print(HEADER)
    config, rows = load_config(DATA / "flights/flights.toml"), []
    for name in FLIGHTS:
        samples = list(open_recording(DATA / f"flights/{name}-1.bag", config))
        truth = read_tum(DATA / f"flights/{name}-1.truth.tum")
        rows.append(show(f"{name}-1", compare(samples, config, truth)))
    show("mean", np.mean(rows, axis=0))
    config = load_config(DATA / "walk/walk.toml")
    show("walk's gap", compare(list(open_recording(DATA / "walk/walk.bag", config)), config, None))


def simulated(seeds):
    print(HEADER)
    rows = []
    for name in FLIGHTS:
        flights = (simulate(name, seed, DURATION_S) for seed in seeds)
        rows.append([compare(f.samples, f.config, f.truth) for f in flights])
        show(name, np.mean(rows[-1], axis=0))
    table = np.concatenate(rows)
    show("mean", table.mean(axis=0))
    ratios = table[:, 1] / table[:, 0]
    print(f"graph over EKF, flight by flight: {ratios.min():.2f} to {ratios.max():.2f}")


def wrong_start(flight, backend, admitted):
    """The seconds until the velocity's error stays under CLOSE_MPS, and the resets that it took."""
    starts_s = []

    class Misled(BACKENDS[backend]):
        # Just before the first scan: at the start itself, the health logic would end the run.
        def predict(self, time_s, radar):
            if not starts_s:
                state, covariance = self.state.copy(), np.array(self.covariance)
                state.velocity[:] += WRONG_MPS
                covariance[VELOCITY, VELOCITY] += admitted * np.diag(np.square(WRONG_MPS))
                starts_s.append(state.time_s)
                self.start(state, covariance)
            super().predict(time_s, radar)

    estimator = Estimator(using(flight.config, backend), _backend=Misled)
    wrong_until_s = 0.0
    for sample in flight.samples:
        estimator.add(sample)
        estimate = estimator.estimate()
        if estimate is None or np.linalg.norm(estimate.velocity_mps) > CLOSE_MPS:
            wrong_until_s = max(wrong_until_s, sample.time_s)
    recovered = wrong_until_s < flight.scenario.duration_s - 1
    return max(0, wrong_until_s - starts_s[0]) if recovered else np.inf, estimator.resets


def start(seeds):
    """The thesis' experiment: ten seconds on the ground, from a velocity that is far off."""
    print(f"seconds to {CLOSE_MPS} m/s from {list(WRONG_MPS)}: median, worst; resets in all")
    for name in ("hall", "sparse"):
        scenario = replace(SCENARIOS[name], rest_s=20.0)
        flights = [simulate(scenario, seed, 10.0) for seed in seeds]
        for admitted in (True, False):
            line = f"{name:8}{'admitted' if admitted else 'not admitted':14}"
            for backend in BACKENDS:
                times_s, resets = np.array([wrong_start(f, backend, admitted) for f in flights]).T
                line += f"{backend:>8} {np.median(times_s):.2f}, {times_s.max():.2f}"
                line += f"; {resets.sum():.0f}"
            print(line, flush=True)


def main():
    parts = {part.__name__: part for part in (shared, simulated, start)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--seeds", type=int, default=3, help="simulated flights of each kind")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"there is no part {', '.join(unknown)}")
    for name in args.parts or parts:
        parts[name](range(1, args.seeds + 1))


if __name__ == "__main__":
    main()
