"""Notices a radar that does not point where the config says.

In gentle flight the filter can bend its tilt, biases and mounting until every single scan fits a
trajectory that is metres off. Two things give that away: the mounting it has learnt is far from
the stated one, and the radar's velocity keeps surprising it. If only the first holds, the filter
has found the true mounting, and its poses are good.
"""

import math

import numpy as np

from riod import rotations
from riod._fast.radar import EgoVelocity
from riod.config.radar import RadarConfig
from riod.estimator.outcomes import NOTHING, Effect, Finding, Outcome
from riod.estimator.protocols import Backend
from riod.samples import RadarScan

_SLACK_DEG = 10.0  # beyond three of the stated sigmas
_MEMORY_S = 0.7
# On the mean NIS of the velocity's correction, which is near 0.3 when all is well.
_HIGH_NIS, _NORMAL_NIS, _MOST_NIS = 1.5, 1.0, 10.0
_PROBATION_S = 3.0  # of motion that fits. Rest proves nothing, as it fits every mounting.
_MOVING_MPS = 0.1

_WRONG = Finding(
    Effect.VETO, "the motion does not fit radar.rotation_deg; run riod doctor to measure it"
)
_FOUND = Finding(
    Effect.DOUBT, "the radar points far from radar.rotation_deg; run riod doctor to measure it"
)
_AT_ODDS = Finding(
    Effect.AT_ODDS, "the radar keeps correcting the IMU; check the mounting and the vibration"
)


class MountingWatch:
    """Outlives a restart of the filter."""

    def __init__(self, stated: RadarConfig, ego: EgoVelocity) -> None:
        self._ego = ego
        self._stated = rotations.matrix_from_rpy(np.radians(stated.rotation_deg)).ravel().tolist()
        widest_deg = min(_SLACK_DEG + 3 * stated.rotation_sigma_deg, 180)
        self._widest_distance = math.sqrt(8) * math.sin(math.radians(widest_deg) / 2)  # Frobenius
        self._time_s = self._compared_s = -math.inf
        self._outside_prior = False
        self._mean_nis = self._probation_s = 0.0

    def update(self, scan: RadarScan, backend: Backend) -> Outcome:
        """Take the state after a scan."""
        state = backend.state
        time_s, nis = state.time_s, self._ego.nis
        step_s, self._time_s = min(abs(time_s - self._time_s), 0.2), time_s
        self._mean_nis += (
            ((nis if nis < _MOST_NIS else _MOST_NIS) - self._mean_nis) * step_s / _MEMORY_S
        )
        if self._mean_nis > _NORMAL_NIS or abs(time_s - self._compared_s) > _MEMORY_S:
            self._compared_s, learnt = time_s, state.radars[scan.radar].rotation.ravel().tolist()
            self._outside_prior = math.dist(self._stated, learnt) > self._widest_distance
        outside_prior = self._outside_prior
        silent = self._probation_s > 0
        if outside_prior and self._mean_nis > _HIGH_NIS:
            self._probation_s = _PROBATION_S
        elif silent and self._mean_nis < _NORMAL_NIS and math.hypot(*state.velocity) > _MOVING_MPS:
            self._probation_s -= step_s
        if self._probation_s > 0:
            return Outcome(findings=(_WRONG,))
        if outside_prior or self._mean_nis > _HIGH_NIS:
            return Outcome(findings=(_FOUND if outside_prior else _AT_ODDS,))
        return NOTHING
