"""A flight from waypoint to waypoint, facing ahead."""

import numpy as np

from riod.samples import Array

Waypoints = tuple[tuple[float, float], ...]

_CORNER_S = 0.6  # a corner takes about five times this


class Route:
    """Starts at the first waypoint, and stops at the last. Smooth, so that an IMU can follow it."""

    def __init__(self, waypoints_m: Waypoints, speed_mps: float) -> None:
        legs = np.diff(waypoints_m, axis=0)
        lengths_m = np.linalg.norm(legs, axis=1)
        self._corners_s = np.cumsum(lengths_m) / speed_mps
        self._velocities = np.vstack([speed_mps * legs / lengths_m[:, None], [0, 0]])
        headings = np.unwrap(np.arctan2(legs[:, 1], legs[:, 0]))
        self._headings = np.append(headings, headings[-1])
        self.duration_s = float(self._corners_s[-1])

    def positions_m(self, times_s: Array) -> Array:
        """From the first waypoint, (times, 2)."""
        since_s = _CORNER_S * np.logaddexp(0, (times_s[:, None] - self._corners_s) / _CORNER_S)
        turned: Array = since_s @ np.diff(self._velocities, axis=0)
        positions: Array = times_s[:, None] * self._velocities[:1] + turned
        return positions

    def yaws_rad(self, times_s: Array) -> Array:
        """The heading."""
        shares = (1 + np.tanh((times_s[:, None] - self._corners_s) / (2 * _CORNER_S))) / 2
        yaws: Array = self._headings[0] + shares @ np.diff(self._headings)
        return yaws
