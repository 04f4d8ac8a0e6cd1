"""The flights that the estimator is measured on, and one run over each."""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from riod.config import Config, load_config
from riod.estimates import Estimate
from riod.ground.metrics import Metrics, evaluate, pose_nees
from riod.recording import open_recording
from riod.replay.run import Replay, Step, replay
from riod.samples import Array, Sample
from riod.sim import SCENARIOS, simulate
from riod.trajectory import Trajectory, read_tum

SHARED = Path(__file__).resolve().parents[3] / "shared" / "data"
OUTSIDE_FLIGHTS = ("hall", "sparse", "fast", "hover", "rough")
UNKIND_RIGS = {
    "uncalibrated antenna": replace(
        SCENARIOS["hall"], direction_scale=(1.05, 0.95), direction_bias=(0.02, 0.04)
    ),
    "legs in view": replace(SCENARIOS["sparse"], points_per_scan=20.0, airframe_points=10),
    "no peak grouping": replace(SCENARIOS["hall"], neighbour_share=0.6),
}
_SETTLING_S = 1.0  # the first poses define the frame, and have next to no covariance

Table = Iterator[list[str]]
"""The header, then the rows."""


def print_table(name: str, rows: Table, needs_recordings: bool) -> None:
    print(f"\n## {name}\n")
    if needs_recordings and not SHARED.is_dir():
        print(f"Skipped: the recordings are not in {SHARED}.")
        return
    header = next(rows)
    for cells in chain([header, ["---"] * len(header)], rows):
        print("|", " | ".join(cells), "|", flush=True)


class Case(NamedTuple):
    samples: list[Sample]
    config: Config
    truth: Trajectory | None = None


class Outcome(NamedTuple):
    replay: Replay
    gap_m: Array
    metrics: Metrics | None
    nees: float


@cache
def walk() -> Case:
    config = load_config(SHARED / "walk/walk.toml")
    return Case(list(open_recording(SHARED / "walk/walk.bag", config)), config)


@cache
def outside(name: str) -> Case:
    """A flight from the simulator that the peers' figures were measured on."""
    folder = SHARED / "flights"
    config = load_config(folder / "flights.toml")
    samples = list(open_recording(folder / f"{name}-1.bag", config))
    return Case(samples, config, read_tum(folder / f"{name}-1.truth.tum"))


def ours(name: str, seed: int) -> Case:
    flight = simulate(UNKIND_RIGS.get(name, name), seed)
    return Case(flight.samples, flight.config, flight.truth)


def run(case: Case, *settings: str) -> Outcome:
    estimates: list[Estimate] = []

    def keep(steps: Sequence[Step]) -> None:
        estimates.extend(step.estimate for step in steps if step.estimate)

    result = replay(case.samples, load_config(None, settings, case.config), on_steps=keep)
    gap_m = estimates[-1].position_m - estimates[0].position_m
    if case.truth is None:
        return Outcome(result, gap_m, None, np.nan)
    settling = sum(e.time_s < estimates[0].time_s + _SETTLING_S for e in estimates)
    nees = float(pose_nees(estimates, case.truth)[settling:].mean())
    return Outcome(result, gap_m, evaluate(result.trajectory, case.truth), nees)
