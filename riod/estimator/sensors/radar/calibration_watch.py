"""Keeps the filter from growing sure of a calibration that is still moving.

While a filter's model holds, the estimate of a constant moves, in the mean square, by just as much
as its variance falls. It moves further if the stated calibration was far off, so that the filter
was linearised in the wrong place, or if the mounting shifts in flight. Such a move is taken for
process noise, which lets the filter learn the rest.
"""

import math

import numpy as np

from riod.estimator.layout import Layout
from riod.estimator.outcomes import NOTHING, Outcome
from riod.estimator.protocols import Backend
from riod.samples import RadarScan

_PERIOD_S = 0.99
_MEMORY = 0.9  # per period
_SIGMAS = 1.7
_SETTLED = 3.0  # a calibration has settled if it has lately lost less than this times its variance
_LAG = 1.5  # the filter lags behind a calibration that moves, and shows only part of the move
_LEAST_LEARNT = 0.3  # of a variance: the allowance of an error of which nothing was learnt


class CalibrationWatch:
    """For one radar's mounting and antenna."""

    def __init__(self, layout: Layout, radar: int) -> None:
        errors = layout.radars[radar]
        self._radar, self._errors = radar, np.r_[errors.position, errors.rotation, errors.antenna]
        self._starts, self._time_s = -1, -math.inf
        self._rotation, self._values = np.eye(3), np.zeros(len(self._errors))
        self._variances = self._moved = self._learnt = self._values
        self.tilt_moves = 0.0
        """The recent sum of that noise for the radar's tilt, once it had settled."""

    def update(self, scan: RadarScan, backend: Backend) -> Outcome:
        """Once in a period, compare how far each estimate has moved with what was learnt of it."""
        same_run = backend.starts == self._starts
        if same_run and backend.state.time_s - self._time_s < _PERIOD_S:
            return NOTHING
        radar = backend.state.radars[self._radar]
        values = np.concatenate([radar.position, (0, 0, 0), radar.antenna])
        variances = backend.covariance.diagonal()[self._errors]
        if same_run:
            moves = values - self._values
            turn = (radar.rotation[:, None] * self._rotation).sum(axis=2)
            moves[3:6] = turn[2, 1], turn[0, 2], turn[1, 0]
            self._moved = _MEMORY * self._moved + moves
            self._learnt = _MEMORY**2 * self._learnt + np.maximum(self._variances - variances, 0)
            self.tilt_moves *= _MEMORY
            allowed = _SIGMAS**2 * (self._learnt + _LEAST_LEARNT * variances) + 1e-12
            for index in (self._moved**2 > allowed).nonzero()[0].tolist():
                noise = (_LAG * self._moved[index]) ** 2
                backend.disturb(self._errors[index], noise)
                if index in (3, 4) and self._learnt[index] < _SETTLED * variances[index]:
                    self.tilt_moves += float(noise)
                variances[index] += noise
                self._moved[index] = 0
        self._starts, self._time_s = backend.starts, backend.state.time_s
        self._rotation, self._values, self._variances = radar.rotation.copy(), values, variances
        return NOTHING
