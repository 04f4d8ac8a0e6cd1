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
# An estimate has settled if it has lately lost less than this times its variance, and less than
# half of all that it has lost.
_SETTLED = 3.0
_UNSETTLED_SHARE = 0.02  # of the noise, that counts as a tilt which moves before it has settled
_LAG = 1.5  # the filter lags behind a calibration that moves, and shows only part of the move
_LEAST_LEARNT = 0.3  # of a variance: the allowance of an error of which nothing was learnt
# Among a radar's estimates. A turn is counted from the last period's rotation.
_TURN, _TILT = (3, 4, 5), (3, 4)


class _Estimate:
    """One number of the calibration: its last value and variance, and their recent changes."""

    def __init__(self, error: int) -> None:
        self.error = error
        self.value = self.variance = self.moved = self.learnt = self.ever_learnt = 0.0


class CalibrationWatch:
    """For one radar's mounting and antenna."""

    def __init__(self, layout: Layout, radar: int) -> None:
        errors = layout.radars[radar]
        watched = np.r_[errors.position, errors.rotation, errors.antenna].tolist()
        self._radar, self._estimates = radar, [_Estimate(error) for error in watched]
        self._starts, self._time_s = -1, -math.inf
        self._rotation = np.eye(3).tolist()
        self.tilt_moves = 0.0
        """The recent sum of that noise for the radar's tilt."""

    def update(self, scan: RadarScan, backend: Backend) -> Outcome:
        """Once in a period, compare how far each estimate has moved with what was learnt of it."""
        same_run = backend.starts == self._starts
        if same_run and backend.state.time_s - self._time_s < _PERIOD_S:
            return NOTHING
        radar, variances = backend.state.radars[self._radar], backend.covariance.diagonal().tolist()
        now, then = radar.rotation.tolist(), self._rotation
        turn = [_dot(now[2], then[1]), _dot(now[0], then[2]), _dot(now[1], then[0])]
        values = radar.position.tolist() + turn + radar.antenna.tolist()
        self.tilt_moves *= _MEMORY
        for index, (estimate, value) in enumerate(zip(self._estimates, values, strict=True)):
            variance = variances[estimate.error]
            if same_run:
                loss = max(estimate.variance - variance, 0)
                estimate.ever_learnt += loss
                estimate.moved = moved = _MEMORY * estimate.moved + value - estimate.value
                estimate.learnt = learnt = _MEMORY**2 * estimate.learnt + loss
                if moved * moved > _SIGMAS**2 * (learnt + _LEAST_LEARNT * variance) + 1e-12:
                    noise = (_LAG * moved) ** 2
                    backend.disturb(estimate.error, noise)
                    settled = learnt < min(_SETTLED * variance, estimate.ever_learnt / 2)
                    if index in _TILT:
                        self.tilt_moves += noise * (1 if settled else _UNSETTLED_SHARE)
                    variance, estimate.moved = variance + noise, 0.0
            estimate.value, estimate.variance = 0.0 if index in _TURN else value, variance
        self._starts, self._time_s, self._rotation = backend.starts, backend.state.time_s, now
        return NOTHING


def _dot(a: list[float], b: list[float]) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
