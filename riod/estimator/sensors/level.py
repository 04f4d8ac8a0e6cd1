"""A level that height is measured from: a pressure, the terrain, a floor or a ceiling."""

import math

import numpy as np

from riod.estimator.layout import CLIMB, HEIGHT, Layout
from riod.estimator.outcomes import Tally
from riod.estimator.protocols import Backend

IDLE: Tally = (0, 0, 0.0)
_REJECTED: Tally = (0, 1, 0.0)
_UNKNOWN_M = 3.0  # the sigma of a level that a reading is to set
_GATE, _STEADY, _SUSPECT = 3.5, 2.5, 1.5  # in sigmas
# A shift too small for the gate still leans the innovations to one side.
_LEAN_GAIN, _LEAN_LIMIT = 0.25, 1.25
# A poor radar can run away for a second by this many sigmas of its climb rate.
_RUNAWAY, _POOR_CLIMB_MPS, _RECENT_S = 15.0, 0.08, 2.5
_SLOPE = 0.025  # the sigma of the ground's, along x and along y


class Level:
    """One state, which wanders a little and now and then jumps.

    A reading that disagrees is the radar's fault for as far as the height's covariance, and
    `lag_s` of the climb rate's error, can explain it. It is then fused. Beyond that the level
    has moved, and is set anew once the readings have been steady for `settles_s`.
    Ground has a `roughness`, in metres per root metre of the way, and all of it shares a slope.

    A door moves the reading, and a radar that runs away moves the estimate. So if only the
    estimate of a poor radar has moved, the height is put in doubt, and air is believed. Ground is
    not, as the vehicle may be following it.
    """

    def __init__(
        self, layout: Layout, name: str, *, lag_s: float, settles_s: float, roughness: float = 0.0
    ) -> None:
        self._columns = [HEIGHT, layout.add(name, [_UNKNOWN_M]).first]
        if roughness:
            shared = [block for block in layout.blocks if block.name == "slope"]
            slope = shared[0] if shared else layout.add("slope", [_SLOPE] * 2)
            self._columns += [slope.first, slope.first + 1]
        self._lag_s, self._settles_s, self._roughness = lag_s, settles_s, roughness
        self._starts = -1
        self._offset_m = self._lean = 0.0
        self._recent_m = (0.0, 0.0)  # running means of the reading and of the height
        self._missed = False
        self._first = self._last = (0.0, 0.0, 0.0)  # time, x and y
        self._trial: tuple[float, float] | None = None  # while unknown: a time and its residual

    def age_s(self, backend: Backend) -> float:
        """How long this run has had readings."""
        return backend.state.time_s - self._first[0] if backend.starts == self._starts else 0.0

    def take_back(self, backend: Backend, rise_m: float) -> None:
        """It has not risen by this much, as was believed: the height has, and is wrong."""
        self._offset_m -= rise_m
        self._missed, self._lean = False, 0.0
        backend.disturb(HEIGHT, rise_m**2)

    def update(self, backend: Backend, above_m: float, sigma_m: float, walk_m: float) -> Tally:
        """Take the body's height above it. `walk_m` is how far it wanders in a root second."""
        state, index = backend.state, self._columns[1]
        x, y, z = state.position.tolist()
        last, self._last = self._last, (state.time_s, x, y)
        if backend.starts != self._starts:
            self._starts, self._first = backend.starts, self._last
            self._recent_m = above_m, z
            self._open(backend)
            return IDLE
        kept = math.exp((last[0] - state.time_s) / _RECENT_S)
        read_m, flown_m = above_m - self._recent_m[0], z - self._recent_m[1]
        self._recent_m = above_m - kept * read_m, z - kept * flown_m
        row = [1.0, -1.0, self._first[1] - x, self._first[2] - y][: len(self._columns)]
        terms, extras = list(zip(row, self._columns, strict=True)), state.extras.tolist()
        expected_m = z - self._offset_m
        for weight, column in terms[1:]:
            expected_m += weight * extras[column - state.size]
        residual_m = above_m - expected_m
        covariance = backend.covariance.item
        climb_variance = covariance(CLIMB, CLIMB)
        if self._trial:
            if self._settled(state.time_s, residual_m, sigma_m, climb_variance):
                self._offset_m -= residual_m
                self._fuse(backend, row, 0.0, sigma_m)
            return IDLE

        wandered = walk_m**2 * (state.time_s - last[0])
        wandered += self._roughness**2 * math.dist(last[1:], (x, y))
        backend.disturb(index, wandered)  # counts from the next step, so it adds to this noise too
        noise = spread = sigma_m**2 + wandered
        for weight, column in terms:
            for other_weight, other in terms:
                spread += weight * other_weight * covariance(column, other)
        surprise = residual_m / math.sqrt(spread + self._lag_s**2 * climb_variance)
        self._lean += _LEAN_GAIN * (max(-_GATE, min(surprise, _GATE)) - self._lean)
        fits = abs(surprise) < _GATE and abs(self._lean) < _LEAN_LIMIT
        ran_away = (
            residual_m**2 > _SUSPECT**2 * spread
            and abs(read_m) < abs(flown_m) * 0.7
            and residual_m * flown_m < 0
            and climb_variance > max(_POOR_CLIMB_MPS, abs(residual_m) / _RUNAWAY) ** 2
        )
        believed = ran_away and not self._roughness
        if believed or (ran_away and not fits):
            backend.disturb(HEIGHT, residual_m**2 / 4)
        if fits:
            self._missed = False
            self._fuse(backend, row, residual_m, math.sqrt(noise))
            return 1, 0, residual_m**2 / spread
        if believed:
            self._missed, self._lean = False, 0.0
            return _REJECTED
        if self._missed:  # one alone is an outlier
            self._open(backend)
        else:
            self._missed = True
        return _REJECTED

    def _fuse(self, backend: Backend, row: list[float], residual_m: float, sigma_m: float) -> None:
        rows = np.array([[weight / sigma_m for weight in row]])
        backend.fuse(self._columns, rows, np.array([residual_m / sigma_m]))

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
