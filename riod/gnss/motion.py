"""The odometry's poses as steps, each with the error that it adds."""

import cmath
import math

from msgspec import Struct

from riod.estimates import Estimate
from riod.rotations import rpy_from_quat

# The odometry's own covariance gives most of a step's error. These cover what it may not know.
_LEVEL_M2_PER_M = 0.02**2
_HEIGHT_M2_PER_M = 0.05**2
_TURN_RAD2_PER_S = math.radians(0.05) ** 2
_TURN_RAD2_PER_M = math.radians(0.08) ** 2
_SCALE_VARIANCE_PER_M = 0.0007**2
_VELOCITY_ERROR_LASTS_S = 8.0
_ORDINARY_CORRECTION_M = 0.03
_COASTING_MPS = 0.1
_GAP_S = 0.5
"""Poses that are further apart than this have a silence between them."""
# What the vehicle may have done unseen, while the estimator started anew.
_UNSEEN_MPS, _UNSEEN_RADPS = 1.0, 0.3


class Step(Struct, frozen=True, gc=False):
    """A stretch of the flight. Level quantities are x + iy along the odometry's axes."""

    duration_s: float
    level_m: complex
    climb_m: float
    velocity_mps: complex  # at its end
    level_variance_m2: float  # of each axis
    height_variance_m2: float
    turn_variance_rad2: float
    scale_variance: float
    axes: complex = 1  # the odometry's old x axis along its new ones, if it has jumped


def level_of(pose: Estimate) -> complex:
    """Its x + iy."""
    return complex(pose.position_m.item(0), pose.position_m.item(1))


def level_velocity_of(pose: Estimate) -> complex:
    """Likewise for its velocity."""
    return complex(pose.velocity_mps.item(0), pose.velocity_mps.item(1))


class Odometer:
    """Sums the way flown from pose to pose, until it is taken as a step."""

    def __init__(self, first: Estimate) -> None:
        self.pose = first
        """The newest."""
        self.began = first
        """The pose at which the last step was taken."""
        self.level_m = 0j
        """The way since then."""
        self.total_m = 0j
        """The way since the first pose."""
        self._velocity_mps = level_velocity_of(first)
        self._position_m = level_of(first)

    def follow(self, pose: Estimate, interrupted: bool) -> list[Step]:
        """Take the next pose. After a jump or a silence, returns the steps that lead up to it."""
        last, step_s = self.pose, pose.time_s - self.pose.time_s
        position_m, velocity_mps, steps = level_of(pose), level_velocity_of(pose), []
        if interrupted or pose.resets != last.resets or not 0 <= step_s < _GAP_S:
            steps = [
                self.take(),
                _bridged(last, pose, interrupted or pose.restarts != last.restarts),
            ]
            self.began = pose
        else:
            # Far from its start, the estimator moves its position by decimetres whenever it
            # corrects its heading. That mends the way behind, and is no motion.
            flown_m = (velocity_mps + self._velocity_mps) * step_s / 2
            corrected_m = position_m - self._position_m - flown_m
            flown_m += corrected_m / (1 + (abs(corrected_m) / _ORDINARY_CORRECTION_M) ** 2)
            self.level_m += flown_m
            self.total_m += flown_m
        self.pose, self._position_m, self._velocity_mps = pose, position_m, velocity_mps
        return steps

    def take(self) -> Step:
        """The step up to the newest pose."""
        before, after, level_m = self.began, self.pose, self.level_m
        self.began, self.level_m = after, 0j
        duration_s = after.time_s - before.time_s
        climb_m = after.position_m.item(2) - before.position_m.item(2)
        way_m, walk_s2 = math.hypot(abs(level_m), climb_m), _VELOCITY_ERROR_LASTS_S * duration_s
        return Step(
            duration_s,
            level_m,
            climb_m,
            self._velocity_mps,
            _LEVEL_M2_PER_M * way_m + velocity_variance(after) * walk_s2,
            _HEIGHT_M2_PER_M * way_m + max(after.covariance.item(8, 8), 0.0) * walk_s2,
            _TURN_RAD2_PER_S * duration_s + _TURN_RAD2_PER_M * way_m + _growth(before, after, 5),
            _SCALE_VARIANCE_PER_M * way_m,
        )


def _bridged(before: Estimate, after: Estimate, restarted: bool) -> Step:
    """The step over a jump or a silence. `restarted` says that the estimator has begun anew."""
    duration_s, level_m = abs(after.time_s - before.time_s), level_of(after) - level_of(before)
    climb_m, axes = after.position_m.item(2) - before.position_m.item(2), complex(1)
    level_m2 = (_growth(before, after, 0) + _growth(before, after, 1)) / 2
    height_m2 = _growth(before, after, 2)
    turn_rad2 = _TURN_RAD2_PER_S * duration_s + _growth(before, after, 5)
    if restarted:
        unseen_s = max(duration_s, _GAP_S)
        speed_mps = max(abs(level_velocity_of(pose)) for pose in (before, after)) + _UNSEEN_MPS
        level_m2, height_m2 = (speed_mps * unseen_s) ** 2, (_UNSEEN_MPS * unseen_s) ** 2
        turn_rad2 = min(_UNSEEN_RADPS * unseen_s, 1.0) ** 2
    elif duration_s < _GAP_S:  # the odometry has moved, as onto anchors, and the vehicle has not
        turn_rad = _yaw_rad(after) - _yaw_rad(before) - after.body_rate_radps.item(2) * duration_s
        level_m, axes = level_velocity_of(before) * duration_s, cmath.rect(1, turn_rad)
    else:  # the estimator has gone on with the IMU alone
        level_m2 += (_COASTING_MPS * duration_s) ** 2
    return Step(
        duration_s,
        level_m,
        climb_m,
        level_velocity_of(after),
        level_m2,
        height_m2,
        turn_rad2,
        0.0,
        axes,
    )


def _yaw_rad(pose: Estimate) -> float:
    return rpy_from_quat(*pose.orientation.tolist())[2]


def _growth(before: Estimate, after: Estimate, index: int) -> float:
    return max(after.covariance.item(index, index) - before.covariance.item(index, index), 0.0)


def velocity_variance(pose: Estimate) -> float:
    """Of one level axis, without the part that the heading's error causes: that is the turn's."""
    item = pose.covariance.item
    of_heading = (item(5, 6) ** 2 + item(5, 7) ** 2) / item(5, 5) if item(5, 5) > 0 else 0.0
    return max(item(6, 6) + item(7, 7) - of_heading, 0.0) / 2
