"""Setpoints along a line of waypoints: nose first, with rounded corners, from rest to rest."""

import math
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from riod.samples import Array

_STEP_S = 0.05
_CORNER_S, _TURN_S = 2.0, 4.0
"""Each change of velocity, and each change of heading, is spread over this time."""
_CLIMB_MPS = 0.5
_SHARPEST_TURN_RAD = math.radians(100)
"""The vehicle stops for a sharper one, and for the turn into its first leg."""


class Route:
    """Waypoints and headings count from the place and heading of the take-off, with z up."""

    def __init__(self, waypoints_m: ArrayLike, speed_mps: float, yaw_rad: float = 0.0) -> None:
        """`yaw_rad` is the heading at the first waypoint."""
        places_m = np.asarray(waypoints_m, dtype=np.float64)
        rows, at_rest = [_leg(places_m[0], places_m[0], yaw_rad, _CORNER_S / 2)], True
        for start_m, end_m in pairwise(places_m):
            x, y, z = end_m - start_m
            if math.hypot(x, y):
                turn_rad = math.remainder(math.atan2(y, x) - yaw_rad, math.tau)
                stops = abs(turn_rad) > (math.radians(10) if at_rest else _SHARPEST_TURN_RAD)
                if stops:
                    headings_rad = [yaw_rad + turn_rad * share for share in (0, 0.5, 1)]
                    rows += [_leg(start_m, start_m, yaw, _TURN_S / 2) for yaw in headings_rad]
                yaw_rad, at_rest = yaw_rad + turn_rad, False
            duration_s = max(math.hypot(x, y, z) / speed_mps, abs(z) / _CLIMB_MPS)
            rows.append(_leg(start_m, end_m, yaw_rad, duration_s))
        rows.append(_leg(places_m[-1], places_m[-1], yaw_rad, _TURN_S / 2))
        spans_s = (_CORNER_S, _CORNER_S, _CORNER_S, _TURN_S)
        self._columns = list(map(_smoothed, np.vstack(rows).T, spans_s))
        self._times_s = _STEP_S * np.arange(len(self._columns[0]))
        self.duration_s = float(self._times_s[-1])
        self.length_m = float(np.linalg.norm(np.diff(places_m, axis=0), axis=1).sum())
        self.final_yaw_rad = yaw_rad

    def at(self, time_s: float) -> tuple[Array, float]:
        """Position and yaw. Both stay at their last values after `duration_s`."""
        *position_m, yaw_rad = (np.interp(time_s, self._times_s, axis) for axis in self._columns)
        return np.array(position_m), float(yaw_rad)

    def time_near(self, place_m: Array) -> float:
        """When it comes nearest to this place."""
        offsets_m = np.column_stack(self._columns[:3]) - place_m
        return float(self._times_s[np.linalg.norm(offsets_m, axis=1).argmin()])


def _leg(start_m: Array, end_m: Array, yaw_rad: float, duration_s: float) -> Array:
    """Rows of x, y, z and yaw, one for each step."""
    places_m = np.linspace(start_m, end_m, round(duration_s / _STEP_S), endpoint=False)
    return np.column_stack([places_m, np.full(len(places_m), yaw_rad)])


def _smoothed(values: Array, span_s: float) -> Array:
    half = round(span_s / _STEP_S / 2)
    window = np.hanning(2 * half + 1)
    return np.convolve(np.pad(values, half, "edge"), window / window.sum(), "valid")
