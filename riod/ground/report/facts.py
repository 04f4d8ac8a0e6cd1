"""What a replay's history shows, before any of it is judged or drawn."""

import numpy as np
from msgspec import Struct

from riod.ground import metrics
from riod.ground.report.truth_clock import truth_shift_s
from riod.replay.evidence import Evidence
from riod.replay.history import History, Step
from riod.samples import Array
from riod.trajectory import Trajectory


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
    """Everything that a report rests on. All times count from the start of the recording."""

    history: History
    seen: Evidence
    trajectory: Trajectory
    sigmas: Array  # for each pose: position, attitude, velocity
    accuracy: Accuracy | None

    def steps_of(self, radar: int) -> tuple[Array, list[Step]]:
        """One radar's processed scans, after their times."""
        steps = [step for step in self.history.steps if step.radar == radar]
        return np.array([step.time_s for step in steps]) - self.seen.origin_s, steps


def gather(history: History, truth: Trajectory | None = None) -> Facts:
    """Work out the facts of a replay."""
    seen = Evidence(history.header, history.records)
    # Scans that arrive together share a pose.
    estimates = list({estimate.time_s: estimate for estimate in history.estimates}.values())
    trajectory = Trajectory.from_estimates(estimates)
    variances = np.array([e.covariance.diagonal() for e in estimates]).reshape(-1, 9)
    sigmas = np.sqrt(variances.clip(min=0))
    accuracy = None
    if truth is not None and estimates:
        errors = metrics.compare(trajectory, truth)
        figures = metrics.summarise(errors)
        accuracy = Accuracy(
            errors,
            figures,
            errors.estimate.times_s - seen.origin_s,
            np.hstack(
                [errors.position_m @ errors.alignment, errors.attitude_rad @ errors.alignment]
            ),
            sigmas[errors.used, :6],
            metrics.pose_nees(estimates, truth),
            truth_shift_s(trajectory, truth, figures.mae_m),
        )
    return Facts(history, seen, trajectory, sigmas, accuracy)
