"""Lets a large correction of the position reach the autopilot gradually.

Once the filter learns a heading or a mounting, it corrects all the way flown so far: by metres
within a second, far from the start. An autopilot takes that for motion, and flies after it.
"""

import math

import numpy as np
from msgspec.structs import replace

from riod.estimates import Estimate

AT_ONCE_M = 0.25
"""Corrections of up to this pass unchanged. It is half of what PX4's gate lets through."""
SPEED_MPS = 0.15
_LONGEST_STEP_S = 0.5
_NOTHING = np.zeros(3)


class Easing:
    """Give it every pose that is sent. A jump with a reset is left to the autopilot."""

    def __init__(self) -> None:
        self.held_m = _NOTHING
        """What the last pose lacked."""
        self._resets = -1
        self._time_s = -math.inf
        self._motion = [0.0] * 6
        self._recent_m = (0.0, 0.0, 0.0)  # the sum of the corrections, which drains at SPEED_MPS

    def eased(self, estimate: Estimate, resets: int) -> Estimate:
        """The estimate without what is held back, which its covariance then admits."""
        motion = estimate.position_m.tolist() + estimate.velocity_mps.tolist()
        (x, y, z, vx, vy, vz), (x0, y0, z0, vx0, vy0, vz0) = motion, self._motion
        step_s, unbroken = estimate.time_s - self._time_s, resets == self._resets
        self._time_s, self._resets, self._motion = estimate.time_s, resets, motion
        self.held_m = _NOTHING
        if not unbroken or step_s > _LONGEST_STEP_S:
            self._recent_m = (0.0, 0.0, 0.0)
            return estimate
        dx, dy, dz = self._recent_m
        dx += x - x0 - (vx + vx0) / 2 * step_s
        dy += y - y0 - (vy + vy0) / 2 * step_s
        dz += z - z0 - (vz + vz0) / 2 * step_s
        size_m = math.hypot(dx, dy, dz)
        left_m = size_m - SPEED_MPS * step_s
        share = left_m / size_m if left_m > 0 else 0.0
        self._recent_m = (dx * share, dy * share, dz * share)
        if left_m <= AT_ONCE_M:
            return estimate
        self.held_m = held_m = np.multiply(self._recent_m, 1 - AT_ONCE_M / left_m)
        covariance = estimate.covariance.copy()
        covariance[:3, :3] += np.outer(held_m, held_m)
        return replace(estimate, position_m=estimate.position_m - held_m, covariance=covariance)
