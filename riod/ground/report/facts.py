"""What a replay's history shows, before any of it is judged or drawn."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from riod.ground import metrics
from riod.ground.report.curves import Curves, sigmas_of
from riod.ground.report.truth import sample_truth
from riod.ground.report.truth_clock import truth_shift_s
from riod.replay.evidence import Evidence
from riod.replay.history import Header, History, Record
from riod.samples import Array
from riod.trajectory import Trajectory


class StreamedHistory(NamedTuple):
    """One whose records are read while they are used."""

    header: Header
    records: Iterable[Record]


class Accuracy(Struct, frozen=True, eq=False):
    """The comparison with the truth. Errors and sigmas have columns of position, then attitude."""

    errors: metrics.Errors
    figures: metrics.Metrics
    times_s: Array
    values: Array  # in metres and radians, along the estimate's axes
    sigmas: Array
    nees: Array
    truth_shift_s: float | None  # added to the truth's times, it removes most of the error

    @property
    def share_inside(self) -> float:
        """How much of the time all three position errors are within 3σ."""
        inside = np.abs(self.values[:, :3]) <= 3 * self.sigmas[:, :3] + 1e-6
        return float(inside.all(axis=1).mean())


class Facts(Struct, frozen=True, eq=False):
    """Everything that a report rests on. It takes the same memory for a flight of any length.

    Of a long flight, `trajectory` and `accuracy` hold evenly spaced poses, with the first and last.
    """

    seen: Evidence
    curves: Curves
    trajectory: Trajectory
    sigmas: Array  # for each pose: position, attitude, velocity
    accuracy: Accuracy | None


def gather(
    history: History | StreamedHistory, truth: Trajectory | Iterable[Trajectory] | None = None
) -> Facts:
    """Work out the facts of a replay. The truth may come in parts."""
    curves = Curves(history.header)
    seen = Evidence(history.header, curves.following(history.records))
    estimates = curves.poses.items
    trajectory = Trajectory.from_estimates(estimates)
    sigmas = np.reshape([sigmas_of(estimate) for estimate in estimates], (-1, 9))
    accuracy = None
    if truth is not None and estimates:
        true = sample_truth([truth] if isinstance(truth, Trajectory) else truth, trajectory)
        # Between its poses, the sampled truth has nothing to interpolate.
        known = np.isin(trajectory.times_s, true.at_poses.times_s)
        compared = [estimate for estimate, used in zip(estimates, known, strict=True) if used]
        errors = metrics.compare(Trajectory.from_estimates(compared), true.at_poses)
        errors = replace(errors, used=known, distance_m=true.distances_m - true.distances_m[0])
        figures = metrics.summarise(errors)
        accuracy = Accuracy(
            errors,
            figures,
            errors.estimate.times_s - seen.origin_s,
            np.hstack(
                [errors.position_m @ errors.alignment, errors.attitude_rad @ errors.alignment]
            ),
            sigmas[known, :6],
            metrics.pose_nees(compared, true.at_poses),
            truth_shift_s(trajectory, true.coarse, figures.mae_m),
        )
    return Facts(seen, curves, trajectory, sigmas, accuracy)
