"""What carries the odometry's poses into a frame that does not drift, such as the map's."""

import numpy as np
from msgspec.structs import replace

from riod.estimates import Estimate
from riod.frame.place import Place
from riod.samples import Array

PLACE_ROWS = np.ix_([0, 1, 2, 5], [0, 1, 2, 5])
"""Selects x, y, z and yaw from an estimate's covariance."""
_IN_PLACE = np.array([1.0, 1, 1, 0, 0, 1, 0, 0, 0])
_OTHER_ROWS = np.outer(1 - _IN_PLACE, 1 - _IN_PLACE)


class Correction:
    """A turn about z and a shift. It never changes, so a thread can hand it over.

    `move` is the shift along x, y and z, and the turn. `jumps` counts the corrections so far.

    `covariance` is that of the corrected x, y, z and yaw, along the new frame's axes, at the time
    of the odometry's estimate `since`. A later pose also gets what the odometry's variances have
    grown by. Without `since` it gets all of them, and without `covariance` it keeps its own.
    """

    def __init__(
        self,
        move: Array,
        jumps: int,
        covariance: Array | None = None,
        since: Estimate | None = None,
    ) -> None:
        self.move, self.jumps, self.covariance, self.since = move, jumps, covariance, since
        x, y, z, turn_rad = move.tolist()
        self.transform = Place((x, y, z), turn_rad)
        self._covariance = np.zeros((9, 9))
        if covariance is not None:
            self._covariance[PLACE_ROWS] = covariance
        self._variances = self.transform.carry_pose(since).covariance.diagonal() if since else 0.0

    def apply(self, pose: Estimate) -> Estimate:
        """The corrected pose. Each jump counts as a reset."""
        if not self.jumps and self.covariance is None:
            return pose
        pose = self.transform.carry_pose(pose)
        covariance = pose.covariance
        if self.covariance is not None:
            growth = np.maximum(covariance.diagonal() - self._variances, 0)
            covariance = covariance * _OTHER_ROWS + self._covariance
            covariance.flat[::10] += growth * _IN_PLACE
        return replace(pose, covariance=covariance, resets=pose.resets + self.jumps)
