"""Lets the mounting converge from a wide prior.

Linearised tens of degrees from the truth, the filter grows sure of the mounting too early, and then
only creeps towards it. That shows as an estimate that moves further than its covariance allows.
"""

import math

import numpy as np

from riod import rotations
from riod.estimator.layout import Layout
from riod.estimator.outcomes import NOTHING, Outcome
from riod.estimator.protocols import Backend
from riod.samples import RadarScan

WIDE_DEG = 5.0  # up to here the filter's linearisation holds
_PERIOD_S = 3.0  # long enough for some manoeuvres
_LEAST_TURN_RAD = math.radians(0.5)
_SIGMAS = 3.0


class WidePrior:
    """Gives the mounting its doubt back, about the estimate that it has reached."""

    def __init__(self, layout: Layout, radar: int) -> None:
        self._radar, self._errors = radar, layout.radars[radar]
        self._stated = layout.covariance().diagonal()
        self._time_s = -math.inf
        self._rotation, self._variance = np.eye(3), math.inf

    def update(self, scan: RadarScan, backend: Backend) -> Outcome:
        """It may restart the back end from its own state."""
        if abs(backend.state.time_s - self._time_s) >= _PERIOD_S:
            rotation, errors = backend.state.radars[self._radar].rotation, self._errors.rotation
            turn_rad = math.hypot(*rotations.log(rotation @ self._rotation.T))
            if turn_rad > max(_LEAST_TURN_RAD, _SIGMAS * math.sqrt(self._variance)):
                self._reopen(backend, turn_rad)
            self._time_s, self._rotation = backend.state.time_s, rotation.copy()
            self._variance = float(backend.covariance[errors, errors].trace())
        return NOTHING

    def _reopen(self, backend: Backend, turn_rad: float) -> None:
        errors, variances = self._errors, self._stated.copy()
        state, covariance = backend.state.copy(), backend.covariance.copy()
        mounting = np.r_[errors.position, errors.rotation]
        variances[mounting] *= min(1.0, (_SIGMAS * turn_rad) ** 2 / variances[mounting[-1]])
        # The antenna's biases act almost as a rotation does, and would keep part of its error.
        variances[errors.antenna][[1, 3]] = 0
        reopened = np.r_[mounting, errors.antenna]
        covariance[reopened] = covariance[:, reopened] = 0
        covariance[reopened, reopened] = variances[reopened]
        state.radars[self._radar].antenna[:] = 0  # it has taken up some of the error
        backend.start(state, covariance)
