"""A level that height is measured from: a pressure, the terrain, a floor or a ceiling."""

import math

import numpy as np

from riod.estimator.layout import CLIMB, HEIGHT, Layout
from riod.estimator.outcomes import Tally
from riod.estimator.protocols import Backend

IDLE: Tally = (0, 0, 0.0)
_REJECTED: Tally = (0, 1, 0.0)
_UNKNOWN_M = 3.0  # the sigma of a level that the next reading is to set
_GATE = 3.5
# A shift too small for the gate still leans the innovations to one side.
_LEAN_GAIN, _LEAN_LIMIT = 0.25, 1.25
# Ground: its roughness per root metre, and a slope that lasts for up to this far.
_ROUGHNESS, _SLOPE, _SLOPE_LASTS_M = 0.015, 0.02, 25.0


class Level:
    """One state, which wanders a little and now and then jumps.

    A reading that disagrees is the radar's fault for as far as the height's covariance, and
    `lag_s` of the climb rate's error, can explain it. It is then fused. Beyond that the level
    has moved: it is set anew, and counts as restless for about `settles_s`.
    """

    def __init__(
        self, layout: Layout, name: str, *, lag_s: float, unrest_m: float, settles_s: float
    ) -> None:
        self._block = layout.add(name, [_UNKNOWN_M])
        self._columns = [HEIGHT, self._block.first]
        self._lag_s, self._unrest_m, self._settles_s = lag_s, unrest_m, settles_s
        self._starts = -1
        self._offset_m = self._lean = self._unrest = 0.0
        self._known = self._opened = self._missed = False
        self._first = self._last = (0.0, 0.0, 0.0)  # time, x and y

    def age_s(self, backend: Backend) -> float:
        """How long this run has had readings."""
        return backend.state.time_s - self._first[0] if backend.starts == self._starts else 0.0

    def update(
        self, backend: Backend, above_m: float, sigma_m: float, walk: float, ground: bool = False
    ) -> Tally:
        """Take the height above it. It wanders by `walk` a root second, and `ground` by the way."""
        state, index = backend.state, self._block.first
        x, y, z = state.position.tolist()
        now = (state.time_s, x, y)
        if backend.starts != self._starts:
            self._starts, self._first, self._last, self._unrest = backend.starts, now, now, 0.0
            self._open(backend)
            return IDLE
        if now[0] <= self._last[0]:
            return IDLE
        variance = self._wandered(now, walk, ground)
        backend.disturb(index, variance)  # counts from the next step, so it adds to this noise too
        variance += sigma_m**2
        residual_m = float(self._block.of(state)[0]) + self._offset_m + above_m - z
        if not self._known:
            self._offset_m -= residual_m
            self._known = True
            self._fuse(backend, 0.0, sigma_m**2)
            return IDLE

        p = backend.covariance
        spread = variance + p[HEIGHT, HEIGHT] + p[index, index] - 2 * p[HEIGHT, index]
        surprise = residual_m / math.sqrt(spread + self._lag_s**2 * p[CLIMB, CLIMB])
        self._lean += _LEAN_GAIN * (max(-_GATE, min(surprise, _GATE)) - self._lean)
        if abs(surprise) < _GATE and abs(self._lean) < _LEAN_LIMIT:
            self._missed = False
            self._fuse(backend, residual_m, variance)
            return 1, 0, float(residual_m**2 / spread)
        if self._missed:  # one alone is an outlier
            self._open(backend)
            self._unrest = self._unrest_m**2
        self._missed = self._known
        return _REJECTED

    def _open(self, backend: Backend) -> None:
        backend.disturb(self._block.first, _UNKNOWN_M**2)
        self._known, self._missed, self._lean = False, False, 0.0

    def _wandered(self, now: tuple[float, float, float], walk: float, ground: bool) -> float:
        """The variance that the level has gained since the last reading."""
        last, self._last = self._last, now
        passed_s = now[0] - last[0]
        spent = self._unrest * -math.expm1(-passed_s / self._settles_s)
        self._unrest -= spent
        variance = spent + walk**2 * passed_s
        if ground:
            away_m = min(math.dist(now[1:], self._first[1:]), _SLOPE_LASTS_M)
            variance += (_ROUGHNESS**2 + 2 * _SLOPE**2 * away_m) * math.dist(now[1:], last[1:])
        return variance

    def _fuse(self, backend: Backend, residual_m: float, variance: float) -> None:
        weight = variance**-0.5
        backend.fuse(self._columns, np.array([[weight, -weight]]), np.array([weight * residual_m]))
