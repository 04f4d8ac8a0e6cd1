"""A level that height is measured from: a pressure, the terrain, a floor or a ceiling."""

import math

import numpy as np

from riod.estimator.layout import CLIMB, HEIGHT, Layout
from riod.estimator.outcomes import Tally
from riod.estimator.protocols import Backend

IDLE: Tally = (0, 0, 0.0)
_REJECTED: Tally = (0, 1, 0.0)
_UNKNOWN_M = 3.0  # the sigma of a level that a reading is to set
_GATE, _STEADY = 3.5, 2.5  # in sigmas
# A shift too small for the gate still leans the innovations to one side.
_LEAN_GAIN, _LEAN_LIMIT = 0.25, 1.25
_SLOPE = 0.025  # the sigma of the ground's, along x and along y
_ROUGHNESS = 0.025  # metres per root metre


class Level:
    """One state, which wanders a little and now and then jumps.

    A reading that disagrees is the radar's fault for as far as the height's covariance, and
    `lag_s` of the climb rate's error, can explain it. It is then fused. Beyond that the level
    has moved, and is set anew once the readings have been steady for `settles_s`.
    Levels of the `ground` also share a slope, and wander with the way.
    """

    def __init__(
        self, layout: Layout, name: str, *, lag_s: float, settles_s: float, ground: bool = False
    ) -> None:
        self._columns = [HEIGHT, layout.add(name, [_UNKNOWN_M]).first]
        if ground:
            shared = [block for block in layout.blocks if block.name == "slope"]
            slope = shared[0] if shared else layout.add("slope", [_SLOPE] * 2)
            self._columns += [slope.first, slope.first + 1]
        self._among = np.ix_(self._columns, self._columns)
        self._lag_s, self._settles_s, self._ground = lag_s, settles_s, ground
        self._starts = -1
        self._offset_m = self._lean = 0.0
        self._missed = False
        self._first = self._last = (0.0, 0.0, 0.0)  # time, x and y
        self._trial: tuple[float, float] | None = None  # while unknown: a time and its residual

    def age_s(self, backend: Backend) -> float:
        """How long this run has had readings."""
        return backend.state.time_s - self._first[0] if backend.starts == self._starts else 0.0

    def update(self, backend: Backend, above_m: float, sigma_m: float, walk_m: float) -> Tally:
        """Take the body's height above it. `walk_m` is how far it wanders in a root second."""
        state, index = backend.state, self._columns[1]
        x, y, z = state.position.tolist()
        last, self._last = self._last, (state.time_s, x, y)
        if backend.starts != self._starts:
            self._starts, self._first = backend.starts, self._last
            self._open(backend)
            return IDLE
        row = [1.0, -1.0, self._first[1] - x, self._first[2] - y][: len(self._columns)]
        extras = state.extras.tolist()
        expected_m = z - self._offset_m
        for weight, column in zip(row[1:], self._columns[1:], strict=True):
            expected_m += weight * extras[column - state.size]
        residual_m = above_m - expected_m
        climb_variance = float(backend.covariance[CLIMB, CLIMB])
        if self._trial:
            if self._settled(state.time_s, residual_m, sigma_m, climb_variance):
                self._offset_m -= residual_m
                backend.fuse(self._columns, np.array([row]) / sigma_m, np.zeros(1))
            return IDLE

        wandered = walk_m**2 * (state.time_s - last[0])
        wandered += self._ground * _ROUGHNESS**2 * math.dist(last[1:], (x, y))
        backend.disturb(index, wandered)  # counts from the next step, so it adds to this noise too
        noise, rows = sigma_m**2 + wandered, np.array([row])
        spread = noise + float((rows.T * backend.covariance[self._among] * rows).sum())
        surprise = residual_m / math.sqrt(spread + self._lag_s**2 * climb_variance)
        self._lean += _LEAN_GAIN * (max(-_GATE, min(surprise, _GATE)) - self._lean)
        if abs(surprise) < _GATE and abs(self._lean) < _LEAN_LIMIT:
            self._missed = False
            backend.fuse(self._columns, rows * noise**-0.5, np.array([residual_m * noise**-0.5]))
            return 1, 0, residual_m**2 / spread
        if self._missed:  # one alone is an outlier
            self._open(backend)
        else:
            self._missed = True
        return _REJECTED

    def _open(self, backend: Backend) -> None:
        backend.disturb(self._columns[1], _UNKNOWN_M**2)
        self._trial, self._missed, self._lean = (backend.state.time_s, math.inf), False, 0.0

    def _settled(
        self, time_s: float, residual_m: float, sigma_m: float, climb_variance: float
    ) -> bool:
        """Ends the trial, if the readings have kept up with the estimate for long enough."""
        assert self._trial
        since_s, change_m = time_s - self._trial[0], residual_m - self._trial[1]
        if change_m**2 > _STEADY**2 * (2 * sigma_m**2 + climb_variance * since_s**2):
            self._trial = time_s, residual_m
        elif since_s >= self._settles_s:
            self._trial = None
        return self._trial is None
