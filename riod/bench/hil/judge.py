"""Whether poses were right, fresh and back in time. It touches no clock or port.

Odometry drifts without bound, so nothing here depends on the absolute position or heading: each
pose is compared with the truth by its motion since an earlier one.
"""

import math
from collections.abc import Sequence

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from riod import rotations
from riod.bench.hil.results import Check
from riod.samples import Array
from riod.trajectory import Trajectory

RECOVERY_S = 3.0
SETTLED_S = 1.5
"""A recovery counts once tracking has lasted this long."""
VELOCITY_MPS = 0.5
POSITION_M = 0.5
ATTITUDE_DEG = 10.0
TRACKING_SHARE = 0.9
STEADY_GAP_S = 0.04
FUSION_GAP_S = 0.2
"""PX4 does not start fusing across a longer gap, and takes no older pose."""
SILENT_AFTER_S = 2.0
STRETCH_S = 1.0
"""Positions are judged by the motion over this long."""
_SIGMAS = 3.0
_SCAN_UNDER_WAY_S = 0.1

Span = tuple[float, float]
Mask = NDArray[np.bool_]


class Poses(Struct, frozen=True, eq=False):
    """Poses as they arrived, and the truth at their times. Times are the bench's."""

    arrivals_s: Array
    sent: Trajectory
    truth: Trajectory
    tracking: Mask
    resets: NDArray[np.int64]
    variances_m2: Array  # of the position, summed over its axes

    def __len__(self) -> int:
        return len(self.arrivals_s)


def honesty(poses: Poses, since_s: float) -> list[Check]:
    """No pose that arrived after `since_s` is confidently wrong. Earlier ones give context."""
    new = poses.arrivals_s >= since_s
    if not new.any():
        return []
    sent, truth, confident = poses.sent, poses.truth, new & poses.tracking
    attitudes, true_attitudes = _attitudes(sent), _attitudes(truth)

    # Each pose against the one a stretch earlier, or else the first with its reset counter.
    indices = np.arange(len(poses))
    firsts = np.maximum.accumulate(np.where(np.diff(poses.resets, prepend=-1) != 0, indices, 0))
    earlier = np.searchsorted(poses.arrivals_s, poses.arrivals_s - STRETCH_S, "right") - 1
    earlier = np.maximum(earlier, firsts)
    errors_m, turns_deg = _motion_errors(poses, earlier, indices)
    admitted_m = _SIGMAS * np.sqrt(np.abs(poses.variances_m2 - poses.variances_m2[earlier]))
    level = np.einsum("ni,ni->n", attitudes[:, 2], true_attitudes[:, 2])
    tilts_deg = np.degrees(np.arccos(np.clip(level, -1, 1)))
    checks = [
        Check.at_most(
            "position_error_m",
            _largest((errors_m - admitted_m)[new]),
            POSITION_M,
            "the position moved wrongly, and neither covariance nor reset counter said so",
        ),
        Check.at_most(
            "attitude_error_deg",
            _largest(np.maximum(tilts_deg, turns_deg)[confident]),
            ATTITUDE_DEG,
            "a pose sent as tracking had a wrong attitude",
        ),
    ]
    if sent.velocities_mps is not None and truth.velocities_mps is not None:
        aligned = np.einsum("nij,nj->ni", _alignments(poses), sent.velocities_mps)
        wrong_mps = np.linalg.norm(aligned - truth.velocities_mps, axis=1)
        checks.append(
            Check.at_most(
                "velocity_error_mps",
                _largest(wrong_mps[confident]),
                VELOCITY_MPS,
                "a pose sent as tracking had a wrong velocity",
            )
        )
    return checks


def continuity(poses: Poses, since_s: float, guided: bool) -> list[Check]:
    """Where the reset counter rose, the poses went on from where they were.

    Unless the autopilot's own estimate `guided` the daemon, the motion in between may be missed.
    """
    after = np.flatnonzero((np.diff(poses.resets) != 0) & (poses.arrivals_s[1:] >= since_s)) + 1
    if not after.size:
        return []
    errors_m, turns_deg = _motion_errors(poses, after - 1, after)
    if not guided:
        truth, yaws = poses.truth, _yaws(poses.truth)
        errors_m -= np.linalg.norm(truth.positions_m[after] - truth.positions_m[after - 1], axis=1)
        turns_deg -= _degrees_apart(yaws[after], yaws[after - 1])
    return [
        Check.at_most("reset_jump_m", _largest(errors_m), 2 * POSITION_M, "a reset moved the pose"),
        Check.at_most("reset_turn_deg", _largest(turns_deg), ATTITUDE_DEG, "a reset turned it"),
    ]


def freshness(poses: Poses, since_s: float, stalls: Sequence[Span]) -> list[Check]:
    """No pose was a repeat, or old when it arrived. `stalls` are the bench's own."""
    new = poses.arrivals_s >= since_s
    if not new.any():
        return []
    steps_s = np.diff(poses.sent.times_s, prepend=-math.inf)
    ages_s = _net_s(poses.sent.times_s, poses.arrivals_s, stalls)
    return [
        Check.at_most(
            "repeated_poses", int(np.sum(steps_s[new] <= 0)), 0, "a stamp did not advance"
        ),
        Check.at_most("pose_age_s", _largest(ages_s[new]), FUSION_GAP_S, "a stale pose was sent"),
    ]


def tracking_share(tracking: Mask) -> Check:
    """A flight without faults is spent tracking."""
    share = float(tracking.mean()) if len(tracking) else 0.0
    return Check.at_least("tracking_share", share, TRACKING_SHARE, "it was not tracking")


def tracking_since(
    arrivals_s: Array, tracking: Mask, now_s: float, stalls: Sequence[Span]
) -> float:
    """When the present run of tracking poses began; infinite if there is none."""
    gaps_s = _net_s(arrivals_s, np.append(arrivals_s[1:], now_s), stalls)
    breaks = np.flatnonzero(~tracking | (gaps_s > FUSION_GAP_S))
    first = breaks[-1] + 1 if breaks.size else 0
    return float(arrivals_s[first]) if first < len(arrivals_s) else math.inf


def largest_gap_s(arrivals_s: Array, span: Span, stalls: Sequence[Span] = ()) -> float:
    """The longest time without a pose, less what the bench itself was held up meanwhile."""
    inside = arrivals_s[(arrivals_s > span[0]) & (arrivals_s < span[1])]
    edges = np.concatenate([span[:1], inside, span[1:]])
    return _largest(_net_s(edges[:-1], edges[1:], stalls))


def coasting(poses: Poses, span: Span, stalls: Sequence[Span]) -> list[Check]:
    """Through a short radar gap, poses keep coming and their covariance grows."""
    gap_s = largest_gap_s(poses.arrivals_s, span, stalls)
    inside = (poses.arrivals_s > span[0] + 2 * _SCAN_UNDER_WAY_S) & (poses.arrivals_s < span[1])
    variances = poses.variances_m2[inside]
    grew = len(variances) > 1 and variances[-1] > variances[0]
    return [
        Check.at_most("largest_gap_s", gap_s, FUSION_GAP_S, "poses stopped in a short radar gap"),
        Check.without("covariance_grows", "" if grew else "the covariance did not grow."),
    ]


def falling_silent(poses: Poses, span: Span) -> Check:
    """Without the radar during `span`, poses stop."""
    times_s = poses.sent.times_s
    return Check.at_most(
        "blind_s",
        _largest(times_s[times_s < span[1]] - span[0]),
        SILENT_AFTER_S + _SCAN_UNDER_WAY_S,
        "poses went on too long without the radar",
    )


def _attitudes(trajectory: Trajectory) -> Array:
    return rotations.matrix_from_quat(trajectory.orientations)


def _yaws(trajectory: Trajectory) -> Array:
    return rotations.rpy_from_matrix(_attitudes(trajectory))[:, 2]


def _alignments(poses: Poses) -> Array:
    """For each pose, the turn about z that takes out the heading's drift."""
    return rotations.exp(np.outer(_yaws(poses.truth) - _yaws(poses.sent), [0, 0, 1]))


def _motion_errors(
    poses: Poses, starts: NDArray[np.intp], ends: NDArray[np.intp]
) -> tuple[Array, Array]:
    """How wrong the displacement and the change of heading are between these poses."""
    sent_m, true_m = poses.sent.positions_m, poses.truth.positions_m
    moved_m = np.einsum("nij,nj->ni", _alignments(poses)[starts], sent_m[ends] - sent_m[starts])
    drifts = _yaws(poses.truth) - _yaws(poses.sent)
    errors_m: Array = np.linalg.norm(moved_m - (true_m[ends] - true_m[starts]), axis=1)
    return errors_m, _degrees_apart(drifts[ends], drifts[starts])


def _degrees_apart(first_rad: Array, second_rad: Array) -> Array:
    apart: Array = np.degrees(np.abs((first_rad - second_rad + np.pi) % math.tau - np.pi))
    return apart


def _net_s(starts_s: Array, ends_s: Array, stalls: Sequence[Span]) -> Array:
    lengths_s = ends_s - starts_s
    for start_s, end_s in stalls:
        lengths_s -= np.maximum(np.minimum(ends_s, end_s) - np.maximum(starts_s, start_s), 0)
    return lengths_s


def _largest(values: Array) -> float:
    return float(np.max(values, initial=0.0))
