"""What a set of anchors cannot do, wherever the vehicle is."""

import numpy as np

from riod.samples import Array

_THIN_M = 0.05


def spread_m(places_m: Array) -> float:
    """The root mean square distance from their centre, seen from above."""
    return float(np.sqrt(places_m[:, :2].var(axis=0).sum()))


def is_collinear(places_m: Array) -> bool:
    """Whether they lie on one line, as fewer than three always do."""
    if len(places_m) < 3:
        return True
    return bool(np.linalg.svd(places_m - places_m.mean(axis=0), compute_uv=False)[1] < _THIN_M)


def layout_problem(places_m: Array, ranges_only: bool) -> str:
    """Why these anchors cannot fix position and yaw, or nothing."""
    if len(places_m) < 3 and not ranges_only:
        return "too few anchors: it takes three to recognise them among clutter"
    if len(places_m) < 2:
        return "too few anchors: one cannot fix position and yaw; list three or more"
    if spread_m(places_m) < _THIN_M:
        return "the anchors are on one vertical line, which cannot fix yaw; move one sideways"
    if ranges_only and is_collinear(places_m):
        return (
            "the anchors are on one line: only motion fixes the position around it; "
            "add one beside that line"
        )
    return ""
