"""What carries the odometry's poses into the map's frame."""

import math

import numpy as np

from riod import rotations
from riod.estimates import Estimate
from riod.samples import Array

_SIGMA_M = 0.05  # of a closure, which the odometry's covariance does not know


class Correction:
    """Never changes, so a thread can hand it over. `jumps` counts the corrections before it."""

    def __init__(self, move: Array, jumps: int) -> None:
        self.move, self.jumps = move, jumps
        self._turn = rotations.exp([0, 0, move[3]])
        self._turns = np.kron(np.eye(3), self._turn)
        self._variances = np.diag([_SIGMA_M**2] * 3 + [0] * 6)
        w, z = math.cos(move[3] / 2), math.sin(move[3] / 2)
        self._product = np.array([[w, -z, 0, 0], [z, w, 0, 0], [0, 0, w, z], [0, 0, -z, w]])

    def apply(self, pose: Estimate) -> Estimate:
        """The pose in the map's frame. Each jump counts as a reset."""
        if not self.jumps:
            return pose
        return Estimate(
            pose.time_s,
            self._turn.dot(pose.position_m) + self.move[:3],
            self._product.dot(pose.orientation),
            self._turn.dot(pose.velocity_mps),
            pose.body_rate_radps,
            self._turns.dot(pose.covariance).dot(self._turns.T) + self._variances,
            pose.state,
            pose.resets + self.jumps,
        )
