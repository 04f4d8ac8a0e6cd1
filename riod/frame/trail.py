"""The path that has been flown, as a line with a bounded number of corners."""

import math
from collections.abc import Iterable

import numpy as np

from riod.frame.place import Place
from riod.samples import Array, Vec3

MOST_CORNERS = 500
TOLERANCE_M = 0.1
"""The line keeps this near to the path, until it has MOST_CORNERS."""
_SPACING_M = 0.2
"""Places that are nearer than this to the one before are left out, so a hover adds none."""
_MOST_PENDING = 200


class Trail:
    """`corners_m` begin it, oldest first. `error_m` is how far they may be from the path."""

    def __init__(self, corners_m: Iterable[Vec3], error_m: float = TOLERANCE_M) -> None:
        self._corners_m: Array = np.array(list(corners_m), dtype=np.float64)
        self._errors_m = [error_m] * len(self._corners_m)  # of the leg that ends at each corner
        self._pending_m: list[Vec3] = []  # the places since the last corner

    @property
    def points_m(self) -> list[Vec3]:
        """The corners, and then the newest place."""
        return [*map(tuple, self._corners_m.tolist()), *self._pending_m[-1:]]

    @property
    def start_m(self) -> Vec3:
        """The first corner, which is never left out."""
        return tuple(self._corners_m[0].tolist())

    @property
    def error_m(self) -> float:
        """No place that was added is further from the line than about this."""
        return max(self._errors_m)

    def add(self, place_m: Vec3) -> None:
        """Take the vehicle's newest place."""
        pending_m, corner_m = self._pending_m, self._corners_m[-1]
        if math.dist(place_m, pending_m[-1] if pending_m else corner_m) < _SPACING_M:
            return
        if pending_m and (
            len(pending_m) == _MOST_PENDING
            or _distances_m(np.array(pending_m), corner_m, np.array(place_m)).max() > TOLERANCE_M
        ):
            self._corners_m = np.vstack([self._corners_m, pending_m[-1]])
            self._errors_m.append(TOLERANCE_M)
            pending_m.clear()
            while len(self._corners_m) > MOST_CORNERS:
                self._drop_a_corner()
        pending_m.append(place_m)

    def carry(self, frame: Place) -> None:
        """Move all of it into the frame around this one."""
        self._corners_m = np.array(carried(frame, self._corners_m.tolist()))
        self._pending_m = carried(frame, self._pending_m)

    def _drop_a_corner(self) -> None:
        """The one whose loss leaves the smallest error."""
        corners_m, errors_m = self._corners_m, np.array(self._errors_m)
        merged_m = np.maximum(errors_m[1:-1], errors_m[2:])
        merged_m += _distances_m(corners_m[1:-1], corners_m[:-2], corners_m[2:])
        index = int(merged_m.argmin()) + 1
        self._errors_m[index : index + 2] = [float(merged_m[index - 1])]
        self._corners_m = np.delete(corners_m, index, axis=0)


def carried(frame: Place, points_m: Iterable[Vec3]) -> list[Vec3]:
    """Points that are given in this frame, in the frame around it."""
    (x0, y0, z0), cos, sin = frame.position_m, math.cos(frame.yaw_rad), math.sin(frame.yaw_rad)
    return [(x0 + cos * x - sin * y, y0 + sin * x + cos * y, z0 + z) for x, y, z in points_m]


def _distances_m(points_m: Array, starts_m: Array, ends_m: Array) -> Array:
    """From each point to the straight leg between its start and its end."""
    legs_m, offsets_m = ends_m - starts_m, points_m - starts_m
    shares = (offsets_m * legs_m).sum(axis=-1) / np.maximum((legs_m**2).sum(axis=-1), 1e-12)
    distances_m: Array = np.linalg.norm(offsets_m - shares.clip(0, 1)[:, None] * legs_m, axis=1)
    return distances_m
