"""What is flown in closed loop, from the place and heading of the take-off."""

import math
from collections.abc import Callable

import numpy as np
from msgspec import Struct

from riod.samples import Array

HEIGHT_M = 1.5
_HEIGHT_SWING_M, _HEIGHT_PERIOD_S = 0.4, 29.0
_RAMP_S = 4.0
_YAW_SWING_RAD = 1.2
# In three minutes it flies 2.25 figures of eight, and so lands 3 m from where it took off:
# a landing at the start would hide errors of scale and heading.
_LAP_S = 78.0
_OUTWARD_MPS = 1.15


class Course(Struct, frozen=True):
    """`shape(time_s)` gives x, y and yaw. The hall reaches `side_m` and more to either side."""

    summary: str
    shape: Callable[[float], tuple[float, float, float]]
    side_m: float

    def at(self, time_s: float) -> tuple[Array, float]:
        """Position and yaw. It begins at rest, at HEIGHT_M."""
        ramp = min(max(time_s / _RAMP_S, 0.0), 1.0)
        time_s = _RAMP_S * ramp**2 / 2 + max(time_s - _RAMP_S, 0.0)
        x, y, yaw_rad = self.shape(time_s)
        height_m = HEIGHT_M + _HEIGHT_SWING_M * math.sin(math.tau * time_s / _HEIGHT_PERIOD_S)
        return np.array([x, y, height_m]), yaw_rad


def _eights(time_s: float) -> tuple[float, float, float]:
    phase = math.tau * time_s / _LAP_S
    return 3 * math.sin(phase), 2 * math.sin(2 * phase), _YAW_SWING_RAD * math.sin(1.6 * phase)


COURSES = {
    "eights": Course("figures of eight", _eights, 3.0),
    "out": Course("straight out, nose first", lambda time_s: (_OUTWARD_MPS * time_s, 0, 0), 30.0),
}
