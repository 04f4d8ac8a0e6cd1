"""How far the odometry may have drifted, and so where a place is sought."""

import math

import numpy as np
from msgspec.structs import replace

from riod.frame.correction import PLACE_ROWS
from riod.mapping.places import seen_from, turned, wrapped
from riod.mapping.search import Window
from riod.mapping.submaps import Submap
from riod.samples import Array

_SIGMAS = 4.0
_LARGEST_RADIUS_M = 8.0

_KNOWN = np.eye(4) * 1e-8
# The sigmas of a restart of the estimator cover 5 m and 30 degrees. Those of a start on a saved
# map cover 5 m and any heading. Both keep to one storey, as the next may look the same.
_RESTART = np.diag(np.square([1.4, 1.4, 0.5, math.radians(8.5)]))
_ON_SAVED = np.diag(np.square([1.4, 1.4, 0.5, math.pi / _SIGMAS]))
# Beside what the estimator admits: for each step, and for the root of each metre flown.
_STEP = np.array([0.01, 0.01, 0.01, math.radians(0.12)])
_ALONG_M, _ACROSS_M = 0.012, 0.022


class Odometry:
    """The estimator's places at the submaps' times, with hindsight.

    When the filter learns its mounting or a bias, it updates its position without having flown: it
    mends what lies behind it. So each update is spread over the earlier places, as a Rauch-Tung-
    Striebel smoother would. The newest place is always the estimator's own.
    """

    def __init__(self, on_saved: bool) -> None:
        self.times_s: list[float] = []
        self.places: Array = np.zeros((0, 4))
        self.last: Submap | None = None
        self._start = _ON_SAVED if on_saved else _KNOWN
        self._first = 0  # the first place since the estimator started
        self._gains: Array = np.zeros((0, 3))  # the share of a new update that each place takes

    def add(self, submap: Submap, follows: bool) -> tuple[Array, Array]:
        """Returns the step to it, with its covariance. `follows` is false after a restart."""
        last, self.last = self.last, submap
        if last and follows:
            covariance, updates_m = _step_noise(last, submap), submap.updates_m - last.updates_m
            known, now = (s.pose.covariance.diagonal()[:3] for s in (last, submap))
            noise = np.maximum(now - known, covariance.diagonal()[:3])
            self._gains *= known / (known + noise)
            if submap.pose.resets == last.pose.resets:
                moves_m = self._remounting_m(last, submap)
                self.places[:, :3] += moves_m[:-1] + self._gains * (updates_m - moves_m[-1])
            else:  # the jump may be the way through a gap, or mend what closures have mended
                covariance[:3, :3] += np.diag(_squares(updates_m))
        else:
            covariance = _RESTART if last else self._start
            self._gains[:], self._first = 0, len(self.places)
        step = seen_from(self.places[-1], submap.place) if last else submap.place
        self.times_s.append(submap.pose.time_s)
        self.places = np.vstack([self.places, submap.place])
        self._gains = np.vstack([self._gains, np.ones(3)])
        return step, covariance

    def forget_updates(self, submap: Submap) -> None:
        """Spread none of the updates up to this submap."""
        self.last = self.last and replace(self.last, updates_m=submap.updates_m)

    def _remounting_m(self, last: Submap, submap: Submap) -> Array:
        """How far each place, and this submap's, moves with what was learnt of the mountings.

        A radar that is turned measures a turned velocity, so every step turns in the body's frame.
        """
        changes = [
            last.mountings[radar][:, :3] @ np.linalg.inv(mounting[:, :3]) - np.eye(3)
            for radar, mounting in submap.mountings.items()
            if radar in last.mountings
        ]
        places = np.vstack([self.places, submap.place])
        steps = np.diff(places, axis=0)
        yaws_rad = places[:-1, 3] + wrapped(steps[:, 3]) / 2
        change = sum(changes, np.zeros((3, 3))) / max(len(changes), 1)
        moves_m = turned(turned(steps[:, :3], -yaws_rad) @ change, yaws_rad)
        moves_m[: self._first] = 0
        return np.vstack([np.zeros(3), moves_m.cumsum(axis=0)])


def window_of(place: Array, covariance: Array) -> Window:
    """Errors of yaw and position go together, as if the place had swung about a pivot."""
    swing_x, swing_y = covariance[:2, 3] / covariance[3, 3]
    variances = np.array([np.linalg.eigvalsh(_apart(covariance)[:2, :2])[1], covariance[3, 3]])
    level, yaw = _SIGMAS * np.sqrt(variances.clip(min=0))
    return Window(
        pivot_m=place[:2] + np.array([-swing_y, swing_x]),
        yaw_rad=min(yaw, math.pi),
        radius_m=min(level, _LARGEST_RADIUS_M),
    )


def is_within(window: Window, expected: Array, found: Array, covariance: Array) -> bool:
    """Whether the window allows a place that was found with this covariance."""
    *levels, _, yaw = _SIGMAS * np.sqrt(covariance.diagonal())
    turn_rad = float(wrapped(found[3] - expected[3]))
    # The fit's own yaw is too coarse for a long arm, so the best swing near it counts.
    swings = np.linspace(turn_rad - yaw, turn_rad + yaw, 15).clip(-window.yaw_rad, window.yaw_rad)
    arms = np.tile(expected[:2] - window.pivot_m, (len(swings), 1))
    gap_m = np.hypot(*(window.pivot_m + turned(arms, swings) - found[:2]).T).min()
    level = gap_m < math.hypot(window.radius_m, min(levels))
    return bool(level and abs(turn_rad) < math.hypot(window.yaw_rad, yaw))


def _step_noise(last: Submap, submap: Submap) -> Array:
    """The covariance of the step between them, along the axes of the later one.

    The estimator's largest level variance comes from a lasting error of course. That turns the
    whole map about its start and bends no loop, so only the smallest one counts. A variance may
    also fall, as errors undo themselves on the way back. The step is no surer for that.
    """
    variances = []
    for pose in (last.pose, submap.pose):
        apart = _apart(pose.covariance[PLACE_ROWS])
        variances.append([*[np.linalg.eigvalsh(apart[:2, :2])[0]] * 2, apart[2, 2], apart[3, 3]])
    covariance: Array = np.diag(abs(np.diff(variances, axis=0)[0]) + _STEP**2)
    step_m = seen_from(submap.place, last.place[:3])
    way_m = math.hypot(*step_m) + 1e-9
    covariance[:3, :3] += _ACROSS_M**2 * way_m * np.eye(3)
    covariance[:3, :3] -= (_ACROSS_M**2 - _ALONG_M**2) / way_m * np.outer(step_m, step_m)
    return covariance


def _squares(step_m: Array) -> list[float]:
    """Variances that allow for this step, whichever way it points from above."""
    level_m2 = float(step_m[:2] @ step_m[:2])
    return [level_m2, level_m2, float(step_m[2] ** 2)]


def _apart(covariance: Array) -> Array:
    """Without the part of the position's error that yaw explains."""
    apart = np.diag(covariance.diagonal())
    swing = np.outer(covariance[:2, 3], covariance[:2, 3]) / max(covariance[3, 3], 1e-18)
    apart[:2, :2] = covariance[:2, :2] - swing
    return apart
