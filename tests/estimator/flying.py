"""Runs the estimator over samples, and keeps what a test may ask about."""

from functools import cache

import numpy as np
from msgspec.structs import replace

from riod.config import load_config
from riod.estimates import State
from riod.estimator import Estimator
from riod.ground.metrics import compare, evaluate
from riod.samples import ImuSample, RadarScan
from riod.sim import SCENARIOS, simulate
from riod.trajectory import Trajectory


@cache
def flight(name="hall", seed=1, duration_s=20.0, **changes):
    return simulate(replace(SCENARIOS[name], **changes), seed, duration_s)


class Run:
    """Health and estimate after every fourth IMU sample."""

    def __init__(self, flight, *settings, samples=None):
        self.truth, self.reports, self.estimates, self.health = flight.truth, [], [], []
        config = load_config(None, settings, flight.config)
        self.estimator = estimator = Estimator(config, self.reports.append)
        count = 0
        for sample in flight.samples if samples is None else samples:
            estimator.add(sample)
            if isinstance(sample, ImuSample) and (count := count + 1) % 4 == 0:
                self.health.append((sample.time_s, estimator.health))
                if estimate := estimator.estimate():
                    self.estimates.append(estimate)
        self.trajectory = Trajectory.from_estimates(self.estimates)

    @property
    def metrics(self):
        return evaluate(self.trajectory, self.truth)

    def states(self, start_s, end_s=np.inf):
        return {health.state for time_s, health in self.health if start_s <= time_s < end_s}

    def reasons(self):
        return " | ".join(sorted({health.reason for _, health in self.health}))

    def between(self, start_s, end_s=np.inf):
        return [e for e in self.estimates if start_s <= e.time_s < end_s]

    def worst_tracking_velocity_mps(self):
        errors = compare(self.trajectory, self.truth)
        wrong = np.linalg.norm(errors.truth.velocities_mps - errors.estimate.velocities_mps, axis=1)
        tracking = np.array([e.state is State.TRACKING for e in self.estimates])[errors.used]
        return wrong[tracking].max()


def alone(flight, *settings, **options):
    """Without the aids for height."""
    return Run(flight, "estimator.barometer=false", *settings, **options)


def edit(flight, kind, start_s, end_s, change):
    """The samples, with each of a kind in a span replaced by the list that `change` returns."""
    return [
        new
        for old in flight.samples
        for new in (
            change(old) if isinstance(old, kind) and start_s <= old.time_s < end_s else [old]
        )
    ]


def edit_points(flight, start_s, end_s, change):
    return edit(
        flight, RadarScan, start_s, end_s, lambda s: [replace(s, points=change(s.points.copy()))]
    )
