"""Keeps errors that last from averaging away as if they were white.

A real radar's errors follow the scene: multipath, reflectors that slide, an antenna that is not
linear. One scan's residuals do not show this, but the calibration does. While a filter's noise
model holds, the estimate of a constant moves, in the mean square, by just as much as its variance
falls. By the factor that it moves more, the filter counts the same errors again and again.

Such errors cannot be corrected, so they are admitted: height and heading gain variance with the way
flown, and the mounting gets back part of its doubt. A good radar loses next to nothing.
"""

import math

import numpy as np

from riod.estimator.layout import HEIGHT, YAW, Layout
from riod.estimator.outcomes import NOTHING, Effect, Finding, Outcome
from riod.estimator.protocols import Backend
from riod.estimator.sensors.radar.dopplers import Dopplers
from riod.samples import Array, RadarScan

_PERIOD_S = 2.0  # errors that last for this long count
_MEMORY = 0.95  # per period
_PRIOR_WEIGHT = 8.0  # it starts as if so many moves had been as large as allowed
_LEAST_LEARNT = 0.02  # of a variance: an error of which less was learnt has little say
_LARGEST_MOVE = 12.0  # squared, in sigmas: no single one decides
# Chance reaches the first factor. Beyond it, each unit makes the path's slope this uncertain: as
# measured on real radars, whose factors of 2 to 4 come with errors of 4 to 12 % of the path.
_BY_CHANCE, _SLOPE, _MOST_SLOPE = 1.2, 0.05, 0.08
# A few coarse points show such errors late or never. So they add this slope for each m/s of the
# Doppler step over the root of their number.
_SLOPE_PER_MPS = 0.3
_FINE_MPS = 0.06  # what the shipped profiles give, even on a sparse scene
_POINTS_MEMORY = 16  # samples
_NOTABLE_SLOPE = 0.02
# Beyond this factor, each unit gives back so many times what was learnt of the mounting.
_REOPENING, _GAIN, _MOST_GAIN = 1.8, 6.0, 4.0
_WIDEST = 3.0  # times the stated variances
# Most boards have little range bias, and some have 5 to 10 cm. One that shows this much is such.
_LARGE_RANGE_BIAS_M, _RANGE_BIAS_SIGMA_M = 0.028, 0.05
# Even a good radar's errors turn the heading one way, on a path that circles one way. Simulated
# flights of an hour show up to 0.004° a metre.
_TURN_RAD_PER_M = math.radians(0.002)
_SLIP_PERIOD_S = 0.24  # as often as the aids to height are fused

_DRIFTS = Outcome(
    findings=(Finding(Effect.DRIFTS, "the radar's errors last, so the height drifts with the way"),)
)


class LastingErrors:
    """`excess` is that factor: near 1 or below for a good radar. `slope` is in radians."""

    def __init__(self, layout: Layout, dopplers: Dopplers) -> None:
        self._dopplers, self._radar = dopplers, dopplers.ego.radar
        errors = layout.radars[self._radar]
        self._mounting = np.r_[errors.position, errors.rotation]
        self._errors = np.r_[self._mounting, errors.antenna]
        self._widest = _WIDEST * np.square(layout.sigmas)[self._mounting]
        self._starts, self._period_s, self._slipped_s = -1, -math.inf, -math.inf
        self._rotation, self._values = np.eye(3), np.zeros(len(self._errors))
        self._variances = self._values
        self._moved = self._allowed = self.slope = 0.0
        self._samples, self._points = 0, 1.0
        self._widened = False
        self._way_m = self._turn_variance = 0.0
        self.excess = 1.0

    def update(self, scan: RadarScan, backend: Backend) -> Outcome:
        """Let the height slip, and once in a period see how the calibration has moved."""
        state = backend.state
        if backend.starts != self._starts:
            self._slipped_s = state.time_s
            self._compare(backend)
        step_s = state.time_s - self._slipped_s
        if step_s >= _SLIP_PERIOD_S:
            self._slipped_s = state.time_s
            self._slip(backend, min(step_s, 2 * _SLIP_PERIOD_S))
            if state.time_s - self._period_s >= _PERIOD_S:
                self._compare(backend)
        return _DRIFTS if self.slope > _NOTABLE_SLOPE else NOTHING

    def _slip(self, backend: Backend, step_s: float) -> None:
        if points := self._dopplers.ego.used:
            self._samples = min(self._samples + 1, _POINTS_MEMORY)
            self._points += (points - self._points) / self._samples
        x, y, _ = backend.state.velocity.tolist()
        step_m = math.hypot(x, y) * step_s
        self._way_m += step_m
        if self.slope:
            # The same slope all along: it adds to the height's sigma, and not just to its variance.
            slip_m = self.slope * step_m / len(backend.state.radars)
            sigma_m = math.sqrt(backend.covariance[HEIGHT, HEIGHT])
            backend.disturb(HEIGHT, slip_m * (2 * sigma_m + slip_m))

    def _compare(self, backend: Backend) -> None:
        radar = backend.state.radars[self._radar]
        values = np.concatenate([radar.position, (0, 0, 0), radar.antenna])
        variances = backend.covariance.diagonal()[self._errors]
        if backend.starts == self._starts:
            moves = values - self._values
            turn = (radar.rotation[:, None] * self._rotation).sum(axis=2)
            moves[3:6] = turn[2, 1], turn[0, 2], turn[1, 0]
            learnt = np.maximum(self._variances - variances, 0)
            allowed = learnt + _LEAST_LEARNT * self._variances + 1e-9
            self._moved = (
                _MEMORY * self._moved + np.minimum(moves**2 / allowed, _LARGEST_MOVE).sum()
            )
            self._allowed = _MEMORY * self._allowed + (learnt / allowed).sum()
            self.excess = float((self._moved + _PRIOR_WEIGHT) / (self._allowed + _PRIOR_WEIGHT))
            self.slope = self._admitted_slope()
            if self.excess > _REOPENING:
                self._reopen(backend, variances[:6], learnt[:6])
        if abs(values[-1]) > _LARGE_RANGE_BIAS_M and not self._widened:
            backend.disturb(self._errors[-1], _RANGE_BIAS_SIGMA_M**2)
            variances[-1] += _RANGE_BIAS_SIGMA_M**2
            self._widened = True
        turn_variance = (_TURN_RAD_PER_M * self._way_m) ** 2 / len(backend.state.radars)
        backend.disturb(YAW, turn_variance - self._turn_variance)
        self._turn_variance = turn_variance
        self._starts, self._period_s = backend.starts, backend.state.time_s
        self._rotation, self._values, self._variances = radar.rotation.copy(), values, variances

    def _admitted_slope(self) -> float:
        coarse_mps = self._dopplers.cloud.noise.doppler_step_mps / math.sqrt(self._points)
        coarse = _SLOPE_PER_MPS * max(coarse_mps - _FINE_MPS, 0)
        return min(_SLOPE * max(self.excess - _BY_CHANCE, 0) + coarse, _MOST_SLOPE)

    def _reopen(self, backend: Backend, variances: Array, learnt: Array) -> None:
        gain = min(_GAIN * (self.excess - _REOPENING), _MOST_GAIN)
        noises = np.clip(self._widest - variances, 0, gain * learnt)
        for error, noise in zip(self._mounting.tolist(), noises.tolist(), strict=True):
            backend.disturb(error, noise)
        variances += noises
