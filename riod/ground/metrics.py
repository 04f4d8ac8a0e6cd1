"""How far a trajectory is from the truth, once its first pose's position and yaw are aligned."""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from riod import rotations
from riod.errors import InputError
from riod.estimates import Estimate
from riod.samples import Array, Vec3
from riod.trajectory import Trajectory

RELATIVE_STRETCH_M = 10.0
# The truth is not interpolated across a hole that is both this long and unusually long for it.
_HOLE_S = 0.25
_HOLE_STEPS = 3.5
# Drift means nothing on a shorter path.
_SHORTEST_PATH_M = 0.01
# A filter knows its first position and yaw exactly, so its covariance starts out singular.
_VARIANCE_FLOOR = 1e-12


class Errors(Struct, frozen=True, eq=False):
    """The comparison pose by pose. Errors are truth minus estimate, along the truth's axes."""

    estimate: Trajectory  # aligned
    truth: Trajectory  # at the estimate's times
    used: NDArray[np.bool_]  # which of the given poses the truth covers
    alignment: Array  # the rotation about z that took the estimate's axes to the truth's
    distance_m: Array  # along the true path
    position_m: Array
    attitude_rad: Array  # e in R_true = Exp(e) R


class Metrics(Struct, frozen=True):
    """The comparison in figures. Those that need a longer path are None."""

    poses: int
    poses_without_truth: int
    duration_s: float
    path_m: float
    mae_m: float  # the norm of mae_axes_m
    mae_axes_m: Vec3
    rmse_m: float
    max_error_m: float
    final_error_m: float
    drift_percent: float | None  # the final error over the path
    relative_error_percent: float | None  # RMS over all stretches of RELATIVE_STRETCH_M
    attitude_rmse_deg: float
    tilt_rmse_deg: float
    yaw_rmse_deg: float
    final_yaw_error_deg: float


def compare(estimate: Trajectory, truth: Trajectory, align: bool = True) -> Errors:
    """Compare each estimated pose with the truth interpolated at its time."""
    used = _comparable(estimate, truth)
    times_s, positions_m = estimate.times_s[used], estimate.positions_m[used]
    attitudes = rotations.matrix_from_quat(estimate.orientations[used])
    reference = truth.at(times_s)
    true_attitudes = rotations.matrix_from_quat(reference.orientations)

    alignment = np.eye(3)
    if align:
        # The nearest rotation about z: unlike a difference of Euler angles, it holds at any tilt.
        turn = true_attitudes[0] @ attitudes[0].T
        yaw = np.arctan2(turn[1, 0] - turn[0, 1], turn[0, 0] + turn[1, 1])
        alignment = rotations.exp([0.0, 0.0, yaw])
        positions_m = (positions_m - positions_m[0]) @ alignment.T + reference.positions_m[0]
        attitudes = alignment @ attitudes
    velocities = estimate.velocities_mps
    aligned = Trajectory(
        times_s,
        positions_m,
        rotations.quat_from_matrix(attitudes),
        None if velocities is None else velocities[used] @ alignment.T,
    )
    distance_m = np.interp(times_s, truth.times_s, truth.distances_m())
    return Errors(
        estimate=aligned,
        truth=reference,
        used=used,
        alignment=alignment,
        distance_m=distance_m - distance_m[0],
        position_m=reference.positions_m - positions_m,
        attitude_rad=rotations.log(true_attitudes @ attitudes.swapaxes(1, 2)),
    )


def summarise(errors: Errors) -> Metrics:
    """Reduce a comparison to its figures."""
    lengths_m = np.linalg.norm(errors.position_m, axis=1)
    mae_m = np.abs(errors.position_m).mean(axis=0)
    attitude_deg = np.degrees(errors.attitude_rad)
    path_m, final_m = float(errors.distance_m[-1]), float(lengths_m[-1])
    return Metrics(
        poses=len(lengths_m),
        poses_without_truth=int(np.count_nonzero(~errors.used)),
        duration_s=float(np.ptp(errors.truth.times_s)),
        path_m=path_m,
        mae_m=float(np.linalg.norm(mae_m)),
        mae_axes_m=tuple(mae_m.tolist()),
        rmse_m=_rms(errors.position_m),
        max_error_m=float(lengths_m.max()),
        final_error_m=final_m,
        drift_percent=100 * final_m / path_m if path_m >= _SHORTEST_PATH_M else None,
        relative_error_percent=_relative_error_percent(errors),
        attitude_rmse_deg=_rms(attitude_deg),
        tilt_rmse_deg=_rms(attitude_deg[:, :2]),
        yaw_rmse_deg=_rms(attitude_deg[:, 2:]),
        final_yaw_error_deg=float(attitude_deg[-1, 2]),
    )


def evaluate(estimate: Trajectory, truth: Trajectory) -> Metrics:
    """The figures of `riod eval`."""
    return summarise(compare(estimate, truth))


def pose_nees(estimates: Sequence[Estimate], truth: Trajectory) -> Array:
    """Each pose's normalised error squared per degree of freedom: an honest filter averages 1."""
    errors = compare(Trajectory.from_estimates(estimates), truth)
    covariances = np.array([e.covariance[:6, :6] for e in estimates])[errors.used]
    # The covariances are along the estimate's own axes, so the errors are turned back to those.
    error = np.hstack(
        [errors.position_m @ errors.alignment, errors.attitude_rad @ errors.alignment]
    )
    weighted = np.linalg.solve(covariances + _VARIANCE_FLOOR * np.eye(6), error[..., None])
    nees: Array = (error * weighted[..., 0]).mean(axis=1)
    return nees


def check_order(name: str, times_s: Array, earlier: int = 0) -> None:
    """Raise InputError if time runs backwards. So many `earlier` poses came before these."""
    if (back := np.flatnonzero(np.diff(times_s) < 0)).size:
        raise InputError(
            f"the {name}'s time runs backwards at pose {earlier + back[0] + 2}. "
            "Sort the poses by time or, if the clock restarted, split the file there."
        )


def covered(times_s: Array, truth: Trajectory) -> NDArray[np.bool_]:
    """Which times lie within the truth, and in none of its holes."""
    known_s = truth.times_s
    used: NDArray[np.bool_] = (times_s >= known_s[0]) & (times_s <= known_s[-1])
    if len(truth) > 1:
        before = np.maximum(np.searchsorted(known_s, times_s, side="right") - 1, 0)
        after = np.minimum(np.searchsorted(known_s, times_s), len(truth) - 1)
        hole_s = max(_HOLE_S, _HOLE_STEPS * float(np.median(np.diff(known_s))))
        used &= known_s[after] - known_s[before] <= hole_s
    return used


def no_common_time(estimate: Trajectory, truth: Trajectory) -> InputError:
    """The error for a truth that covers no pose."""
    times_s, known_s = estimate.times_s, truth.times_s
    return InputError(
        f"the estimate ({times_s[0]:.3f} to {times_s[-1]:.3f} s) and the truth "
        f"({known_s[0]:.3f} to {known_s[-1]:.3f} s) have no time in common. "
        "Give both in seconds on the same clock."
    )


def _comparable(estimate: Trajectory, truth: Trajectory) -> NDArray[np.bool_]:
    for name, trajectory in (("estimate", estimate), ("truth", truth)):
        if not len(trajectory):
            raise InputError(f"the {name} holds no poses, so there is nothing to compare.")
        check_order(name, trajectory.times_s)
    used = covered(estimate.times_s, truth)
    if not used.any():
        raise no_common_time(estimate, truth)
    return used


def _relative_error_percent(errors: Errors) -> float | None:
    """The error of each stretch's displacement, as seen from the body at its start."""
    ends = np.searchsorted(errors.distance_m, errors.distance_m + RELATIVE_STRETCH_M)
    starts = np.flatnonzero(ends < len(ends))
    if not starts.size:
        return None

    def displacements(trajectory: Trajectory) -> Array:
        moved = trajectory.positions_m[ends[starts]] - trajectory.positions_m[starts]
        attitudes = rotations.matrix_from_quat(trajectory.orientations[starts])
        in_body: Array = np.einsum("nji,nj->ni", attitudes, moved)
        return in_body

    error_m = _rms(displacements(errors.truth) - displacements(errors.estimate))
    return 100 * error_m / RELATIVE_STRETCH_M


def _rms(vectors: Array) -> float:
    return float(np.sqrt((vectors**2).sum(axis=1).mean()))
