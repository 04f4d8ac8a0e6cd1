"""Whether the fixes, or a change of source, moved a vehicle. It touches no clock or port."""

import math

import numpy as np

from riod.bench.hil.results import Check, Findings
from riod.samples import Array

_LURCH_M, _LURCH_DEG = 0.5, 5.0
_LURCH_S, _LURCH_WAY_M = 5.0, 6.0
"""A lurch is a change within this time, and within this way. Over longer ones it is drift."""
_DRIFT_M = 4.0  # half of what the fixes run astray by
_HOLD_MARGIN_M, _HOLD_HEIGHT_M = 1.0, 1.0
_HOME_M, _HOME_AFTER_RESTART_M = 1.5, 3.0


def lurch(times_s: Array, true_m: Array, errors: Array) -> Findings:
    """`errors` are rows of x, y, z and yaw: the autopilot's estimate less the truth.

    Whatever that changes by, a vehicle with a fixed target flies. A compass that is a few degrees
    off bends every path steadily, with or without riod. That is no lurch, so a change is excused as
    far as the bend explains it. The figure `change_m` is the largest with nothing excused.
    """
    steps_m = np.diff(true_m, axis=0, prepend=true_m[:1])
    bent_m = np.cumsum(errors[:, 3:] * steps_m[:, [1, 0, 2]] * (-1, 1, 0), axis=0)
    ways_m = np.cumsum(np.linalg.norm(steps_m, axis=1))
    ends = np.minimum(
        np.searchsorted(times_s, times_s + _LURCH_S), np.searchsorted(ways_m, ways_m + _LURCH_WAY_M)
    )
    worst = np.full(3, 0.0 if len(times_s) else math.nan)
    for start, end in enumerate(ends):
        changes, bends_m = (each[start : end + 1] - each[start] for each in (errors, bent_m))
        whole_m, rest_m = np.linalg.norm([changes[:, :3], changes[:, :3] - bends_m], axis=2)
        worst = np.maximum(
            worst, np.max([np.minimum(whole_m, rest_m), abs(changes[:, 3]), whole_m], axis=1)
        )
    moved_m, turned_rad, change_m = worst.tolist()
    return [
        Check.at_most("lurch_m", moved_m, _LURCH_M, "the autopilot's position lurched"),
        Check.at_most("turn_deg", math.degrees(turned_rad), _LURCH_DEG, "its heading lurched"),
    ], {"change_m": change_m}


def drift(errors_m: Array) -> Check:
    """The autopilot's level position stayed near the truth, each counted from the take-off."""
    worst_m = float(np.linalg.norm(errors_m[:, :2], axis=1).max()) if len(errors_m) else math.nan
    return Check.at_most(
        "drift_m", worst_m, _DRIFT_M, "its position followed the fixes, or drifted"
    )


def held(true_m: Array, of_gps_m: float) -> list[Check]:
    """`of_gps_m` is how far a vehicle that followed the fixes exactly would have moved."""
    moved_m = true_m - true_m[0]
    level_m = float(np.linalg.norm(moved_m[:, :2], axis=1).max())
    return [
        Check.at_most("moved_m", level_m, of_gps_m + _HOLD_MARGIN_M, "it did not hold its place"),
        Check.at_most(
            "climb_m", float(abs(moved_m[:, 2]).max()), _HOLD_HEIGHT_M, "it climbed or sank"
        ),
    ]


def home(landed_m: Array, restarted: bool = False) -> Check:
    """It landed where it took off. A new daemon does not know the error of the first fixes."""
    most_m = _HOME_AFTER_RESTART_M if restarted else _HOME_M
    return Check.at_most("landed_m", math.hypot(*landed_m[:2]), most_m, "it missed its start")
