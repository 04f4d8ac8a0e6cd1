"""Height from the floor and the ceiling, where they stand out among the radars' own points."""

import math
from bisect import bisect

from riod._fast.radar import Cloud, gather_steep_points
from riod.estimator.layout import Layout
from riod.estimator.outcomes import NOTHING, Outcome
from riod.estimator.protocols import Backend
from riod.estimator.sensors.level import GROUND, Level
from riod.samples import RadarScan

_PERIOD_S = 0.49
# A surface is a layer this thin that holds most of the points on its side. A wall is none.
_LAYER_M, _LEAST_POINTS, _LEAST_SHARE = 0.2, 4, 0.5
# What lies below may be a thing on the floor, of any height up to the radar's.
_SIGMA_M, _FLOOR_SIGMA_SHARE = 0.12, 0.25
# One that shows only now and then is more likely a thing than a surface.
_GLIMPSE_SIGMA_M, _PRESENCE_GAIN = 1.0, 0.3


class Surfaces:
    """Follows the Doppler step of any radar, as only its static points count."""

    def __init__(self, layout: Layout, clouds: list[Cloud]) -> None:
        self._levels = {name: Level(layout, name, GROUND) for name in ("floor", "ceiling")}
        self._absence = dict.fromkeys(self._levels, 1.0)  # the share of recent periods without it
        self._clouds = clouds
        # The body's heights over the points of each side, less what it had climbed by then.
        self._sides: tuple[list[float], list[float]] = [], []
        self._since_s = self._time_s = self._climbed_m = 0.0

    def update(self, scan: RadarScan, backend: Backend) -> Outcome:
        """Gather the steep points, and fuse their layers once in a period."""
        state = backend.state
        time_s = state.time_s
        if not 0 <= time_s - self._time_s < _PERIOD_S:
            self._begin(time_s)
        self._climbed_m += (time_s - self._time_s) * state.velocity.item(2)
        self._time_s = time_s
        below, above = self._sides
        cloud = self._clouds[scan.radar]
        gather_steep_points(cloud, state, scan.radar, -self._climbed_m, below, above)
        if time_s - self._since_s < _PERIOD_S:
            return NOTHING
        tallies = {}
        for (name, level), side in zip(self._levels.items(), self._sides, strict=True):
            layer_m = _layer_m(side)
            self._absence[name] += _PRESENCE_GAIN * ((layer_m is None) - self._absence[name])
            if layer_m is not None:
                above_m = layer_m + self._climbed_m
                sigma_m = math.hypot(
                    _SIGMA_M,
                    _FLOOR_SIGMA_SHARE * max(above_m, 0),
                    _GLIMPSE_SIGMA_M * self._absence[name] * min(abs(above_m), 1),
                )
                tallies[name] = level.update(backend, above_m, sigma_m)
        self._begin(time_s)
        return Outcome(
            tallies, holds_height=any(self._levels[name].holds for name in tallies), by_radar=True
        )

    def _begin(self, time_s: float) -> None:
        self._sides, self._since_s, self._time_s, self._climbed_m = ([], []), time_s, time_s, 0.0


def _layer_m(heights_m: list[float]) -> float | None:
    """The middle of the fullest layer, if that is a surface."""
    if len(heights_m) < _LEAST_POINTS:
        return None
    heights_m.sort()
    stride = 1 + len(heights_m) // 32
    count, first = max(
        (bisect(heights_m, heights_m[first] + _LAYER_M) - first, first)
        for first in range(0, len(heights_m) // 2 + 1, stride)
    )
    if count < max(_LEAST_POINTS, _LEAST_SHARE * len(heights_m)):
        return None
    return sum(heights_m[first : first + count]) / count
