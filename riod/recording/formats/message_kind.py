"""How the messages of one type become readings."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from riod.recording.imported.log import Role, Topic

NO_AXES = (math.nan,) * 3
"""Stands for the gyro in a message of an accelerometer alone, and the other way round."""
NO_FIX = (math.nan,) * 5
"""The reading of a satellite receiver that has no fix."""


class Kind(NamedTuple):
    """`read` raises ValueError if a message does not hold together, and gives None to skip it.

    `layouts` stand in for a definition that a bag lacks, as bags of Humble and before do. CDR
    lets up to three more bytes follow, which covers the flags that PX4 has added over the years.
    `axes` is `Topic.axes`.
    """

    role: Role
    read: Callable[[Any], Any]
    layouts: tuple[str, ...] = ()
    axes: str = "flu"

    def of_autopilot(self, name: str, count: int, origin: str, faster_imu: str) -> Topic:
        """The topic of `count` such messages in an autopilot's own log."""
        topic = Topic(self.role, name, count, self.axes, "file", origin)
        return topic._replace(steady=True, faster_imu=faster_imu)


def within_limits(distance: float, least: float, most: float) -> float:
    """The distance, or NaN at and beyond its limits, as a sensor without an echo reports it."""
    valid = max(least, 0.0) < distance < (most if most > least else math.inf)
    return float(distance) if valid else math.nan
