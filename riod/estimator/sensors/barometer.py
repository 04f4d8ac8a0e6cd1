"""Height from static pressure, with a bias that wanders."""

import math
from collections import Counter, deque

import numpy as np

from riod.estimator.layout import HEIGHT, Layout
from riod.estimator.outcomes import Outcome
from riod.estimator.protocols import Backend, Scan
from riod.estimator.sensors.aid import Aid
from riod.samples import BaroSample

_BIAS_SIGMA_M, _BIAS_WALK_M = 0.3, 0.02
_PERIOD_S = 0.25  # between updates: faster ones would share their noise
_SIGMA_M = 0.25
_GATE = 9.0
# A door, a fan or the ground effect shifts the pressure for good. Then the bias is learnt anew.
_REJECTIONS_BEFORE_NEW_BIAS = 8
_POSSIBLE_PA = (20e3, 120e3)
_IDLE = Outcome({"barometer": (0, 0, 0.0)})


class Barometer(Aid[BaroSample]):
    """Averages the samples between scans, and fuses them as height."""

    kind = BaroSample

    def __init__(self, layout: Layout, counts: Counter[str]) -> None:
        self._bias = layout.add("barometer bias", [_BIAS_SIGMA_M], _BIAS_WALK_M)
        self._counts = counts
        self._columns = [HEIGHT, self._bias.first]
        self._row = np.full((1, 2), 1 / _SIGMA_M)
        self._heights: deque[tuple[float, float]] = deque(maxlen=256)
        self._ground_m: float | None = None
        self._starts = self._rejections = 0

    def add(self, sample: BaroSample) -> None:
        """Keep it as a height."""
        if _POSSIBLE_PA[0] < sample.pressure_pa < _POSSIBLE_PA[1] and math.isfinite(sample.time_s):
            height_m = 44330.8 * (1 - (sample.pressure_pa / 101325) ** 0.190263)
            self._heights.append((sample.time_s, height_m))
        else:
            self._counts["dropped_baro_invalid"] += 1

    def update(self, scan: Scan, backend: Backend) -> Outcome:
        """Fuse the mean of the samples, once in a period."""
        state = backend.state
        if backend.starts != self._starts:
            self._heights.clear()
            self._starts, self._ground_m, self._rejections = backend.starts, None, 0
        if not self._heights or abs(state.time_s - self._heights[0][0]) < _PERIOD_S:
            return _IDLE
        samples = np.array(self._heights)
        self._heights.clear()
        ages_s = state.time_s - samples[:, 0]
        near = np.abs(ages_s) < 2 * _PERIOD_S
        if not near.any():
            return _IDLE
        measured_m = float(np.mean(samples[near, 1] + ages_s[near] * state.velocity[2]))
        residual_m = measured_m - state.position[2] - self._bias.of(state)[0]
        if self._ground_m is None or self._rejections == _REJECTIONS_BEFORE_NEW_BIAS:
            self._ground_m, self._rejections = residual_m, 0
            return _IDLE
        residual = (residual_m - self._ground_m) / _SIGMA_M
        variance = backend.covariance[np.ix_(self._columns, self._columns)].sum() / _SIGMA_M**2
        nis = float(residual**2 / (1 + variance))
        if nis < _GATE:
            backend.fuse(self._columns, self._row, np.array([residual]))
            self._rejections = 0
            return Outcome({"barometer": (1, 0, nis)})
        self._rejections += 1
        return Outcome({"barometer": (0, 1, 0.0)})
