"""A pilot who sees the building, and so steers against the drift of the poses."""

import bisect
from collections.abc import Callable

import numpy as np

from riod.samples import Array

_LAG_S = 1.5
"""The pilot reacts this slowly, so a lurch still moves the vehicle."""


class Sight:
    """Give `offset_m` to `Pilot.fly_route`. `drift_m()` is the pilot's, and needs the truth."""

    def __init__(self, drift_m: Callable[[], Array]) -> None:
        self._drift_m = drift_m
        self._times_s = [0.0]
        self._offsets_m: list[Array] = [np.zeros(3)]

    def offset_m(self, time_s: float) -> Array:
        """What to add to the setpoint now, at this time of the route."""
        share = min(max(time_s - self._times_s[-1], 0.0) / _LAG_S, 1.0)
        last_m = self._offsets_m[-1]
        self._times_s.append(time_s)
        self._offsets_m.append(last_m + share * (self._drift_m() - last_m))
        return self._offsets_m[-1]

    def recalled_m(self, time_s: float) -> Array:
        """What was added at that time of the route."""
        return self._offsets_m[max(bisect.bisect(self._times_s, time_s) - 1, 0)]

    @property
    def largest_m(self) -> float:
        """How far the vehicle would have been off its route without the pilot."""
        return float(np.linalg.norm(self._offsets_m, axis=1).max())
