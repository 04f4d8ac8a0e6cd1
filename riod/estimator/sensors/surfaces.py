"""Height from the floor and the ceiling, where they stand out among the radars' own points."""

import numpy as np

from riod._fast.core import CoreState
from riod._fast.radar import Cloud
from riod.estimator.layout import HEIGHT, Layout
from riod.estimator.outcomes import NOTHING, Outcome
from riod.estimator.protocols import Backend
from riod.estimator.sensors.level import Level
from riod.estimator.tables import PointColumn
from riod.samples import Array, RadarScan

_NEEDED_FROM_M = 0.15  # the height's sigma: a radar that holds it better has nothing to gain
_PERIOD_S = 0.5
# Further to the side, an error of elevation is too large an error of height.
_REACH_M, _LEAST_SINE = 1.5, 0.3
# A surface is a layer this thin that holds most of the points on its side. A wall is none.
_LAYER_M, _LEAST_POINTS, _LEAST_SHARE = 0.2, 4, 0.5
_AIRFRAME_M = 1.5
_SIGMA_M = 0.08
_WALK_M = 0.015  # per root second


class Surfaces:
    """Follows the Doppler step of any radar, as only its static points count."""

    def __init__(self, layout: Layout, clouds: list[Cloud]) -> None:
        self._levels = {
            name: Level(layout, name, lag_s=1.0, settles_s=0.4, ground=True)
            for name in ("floor", "ceiling")
        }
        self._needed = False
        self._clouds = clouds
        self._seen: list[Array] = []  # rows of the body's height above a point, and the time
        self._since_s = 0.0

    def update(self, scan: RadarScan, backend: Backend) -> Outcome:
        """Gather the steep points, and fuse their layers once in a period."""
        if not self._needed:
            self._needed = backend.covariance[HEIGHT, HEIGHT] > _NEEDED_FROM_M**2
            return NOTHING
        state = backend.state
        if not 0 <= state.time_s - self._since_s < 2 * _PERIOD_S:
            self._seen, self._since_s = [], state.time_s
        above_m = self._steep_points(scan.radar, state)
        self._seen.append(np.column_stack([above_m, np.full(len(above_m), state.time_s)]))
        if state.time_s - self._since_s < _PERIOD_S:
            return NOTHING
        above_m, times_s = np.concatenate(self._seen).T
        self._seen, self._since_s = [], state.time_s
        carried_m = above_m + (state.time_s - times_s) * state.velocity[2]
        tallies = {}
        for (name, level), side in zip(
            self._levels.items(), (above_m > 0, above_m < 0), strict=True
        ):
            if (layer_m := _layer_m(carried_m[side])) is not None:
                tallies[name] = level.update(backend, layer_m, _SIGMA_M, _WALK_M)
        return Outcome(tallies, holds_height=any(used for used, _, _ in tallies.values()))

    def _steep_points(self, index: int, state: CoreState) -> Array:
        """How far the body is above each."""
        table, radar, up = self._clouds[index].table(), state.radars[index], state.attitude[2]
        points = table[:, : PointColumn.DOPPLER].astype(float)
        rises_m = (points * (up @ radar.rotation)).sum(axis=1)
        ranges2 = (points**2).sum(axis=1)
        # The airframe would pass for a floor that follows every slow climb.
        rides = (table[:, PointColumn.DOPPLER] == 0) & (ranges2 < _AIRFRAME_M**2)
        steep = rises_m**2 > np.maximum(ranges2 - _REACH_M**2, ranges2 * _LEAST_SINE**2)
        chosen = (table[:, PointColumn.TRACKABLE] > 0) & steep & ~rides
        above_m: Array = -rises_m[chosen] - up @ radar.position
        return above_m


def _layer_m(heights_m: Array) -> float | None:
    """The middle of the fullest layer, if that is a surface."""
    if len(heights_m) < _LEAST_POINTS:
        return None
    heights_m = np.sort(heights_m)
    counts = np.searchsorted(heights_m, heights_m + _LAYER_M) - np.arange(len(heights_m))
    first = counts.argmax()
    if counts[first] < max(_LEAST_POINTS, _LEAST_SHARE * len(heights_m)):
        return None
    return float(heights_m[first : first + counts[first]].mean())
