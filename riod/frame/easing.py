"""How much of a correction can reach the autopilot without a reset, and how fast.

An autopilot takes such a change for motion, and flies against it. So the true vehicle moves by
all that is eased, in every flight mode.
"""

import math

from riod.frame.place import ORIGIN, Place
from riod.samples import Vec3

AT_ONCE_M = 0.25
"""The filter's ordinary corrections pass up to this. It is half of what PX4's gate lets through."""
SMALL_M, SMALL_RAD = 0.2, math.radians(3)
"""A correction of up to this is taken for the removal of drift, and is eased in every mode."""
SPEED_MPS = 0.15
"""Level, and in height: a long level shift does not slow the height down."""
TURN_RATE_RADPS = math.radians(0.2)
"""An autopilot takes a turn for a gyro bias of this size, for as long as it lasts."""
ASKEW_LAG_S = 8.0
"""While a turn is withheld, each motion changes the level shift. Following that at once would turn
the position's axes against the heading, and the vehicle would circle ever wider."""


class Allowance:
    """Sums the filter's ordinary corrections. The sum drains at SPEED_MPS."""

    def __init__(self) -> None:
        self._recent_m = (0.0, 0.0, 0.0)

    def excess(self, correction_m: Vec3, step_s: float) -> Place | None:
        """The part of this correction that takes the sum beyond AT_ONCE_M."""
        (x, y, z), (dx, dy, dz) = self._recent_m, correction_m
        x, y, z = x + dx, y + dy, z + dz
        size_m = math.hypot(x, y, z)
        left_m = size_m - SPEED_MPS * step_s
        kept = min(left_m, AT_ONCE_M) / size_m if left_m > 0 else 0.0
        self._recent_m = (x * kept, y * kept, z * kept)
        if left_m <= AT_ONCE_M:
            return None
        over = (left_m - AT_ONCE_M) / size_m
        return Place((x * over, y * over, z * over), 0.0)


def chosen(first: Place, second: Place, level: bool, height: bool, turn: bool) -> Place:
    """The named parts of the first step, and the other parts of the second."""
    x, y, _ = (first if level else second).position_m
    z = (first if height else second).position_m[2]
    return Place((x, y, z), (first if turn else second).yaw_rad)


def small_parts(step: Place) -> tuple[bool, bool, bool]:
    """Whether its level shift, its height and its turn are small."""
    x, y, z = step.position_m
    return math.hypot(x, y) <= SMALL_M, abs(z) <= SMALL_M, abs(step.yaw_rad) <= SMALL_RAD


def portion(step: Place, step_s: float, askew: bool) -> Place:
    """As much of a step as may be eased in this time. `askew` says that a turn is withheld."""
    if step == ORIGIN:
        return step
    (x, y, z), most_m, most_rad = step.position_m, SPEED_MPS * step_s, TURN_RATE_RADPS * step_s
    share = most_m / max(math.hypot(x, y), most_m)
    share = min(share, step_s / ASKEW_LAG_S) if askew else share
    rise_m, turn_rad = min(max(z, -most_m), most_m), min(max(step.yaw_rad, -most_rad), most_rad)
    return Place((x * share, y * share, rise_m), turn_rad)
