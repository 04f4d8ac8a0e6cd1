"""Notices that the vehicle stands still, and then measures zero velocity and the gyro's bias."""

import math

import numpy as np

from riod._fast.core import ImuHistory
from riod.estimator.layout import GYRO_BIAS, VELOCITY
from riod.estimator.protocols import Backend
from riod.samples import Vec3

_WINDOW_S = 0.3
# A flying multirotor's IMU is never this quiet, however slowly it flies.
_QUIET_ACCEL_MPS2 = 0.12
_QUIET_GYRO_RADPS = 0.012
# A smooth start shows as a change of the mean since the rest began.
_STEADY_ACCEL_MPS2 = 0.015
_FASTEST_MPS = 0.03
_VELOCITY_SIGMA_MPS = 0.003
_GATE = 16.0

_COLUMNS = np.r_[VELOCITY, GYRO_BIAS].tolist()


class Standstill:
    """Zero Dopplers are not enough, as they are the same below half a Doppler step. The IMU must
    also be quiet and steady, and the filter's own velocity and gyro bias must agree."""

    def __init__(self, imu: ImuHistory) -> None:
        self._imu = imu
        self._resting_accel: Vec3 | None = None
        self._last_s = -math.inf
        self._jacobian = np.eye(6) / _VELOCITY_SIGMA_MPS

    def update(self, backend: Backend, zero_doppler: bool) -> None:
        """Call at each scan."""
        state = backend.state
        now_s = state.time_s
        since_s, self._last_s = self._last_s, now_s
        resting_accel, self._resting_accel = self._resting_accel, None
        if not zero_doppler or now_s - self._imu.oldest_s < _WINDOW_S / 2:
            return
        count, accel, _, accel_variance, gyro_variance = self._imu.summary(now_s - _WINDOW_S, now_s)
        if accel_variance > _QUIET_ACCEL_MPS2**2 or gyro_variance > _QUIET_GYRO_RADPS**2:
            return
        steady = _STEADY_ACCEL_MPS2 + 5 * math.sqrt(accel_variance / count)
        if resting_accel is not None and math.dist(accel, resting_accel) > steady:
            return

        if not now_s - _WINDOW_S < since_s < now_s:
            since_s = now_s - _WINDOW_S
        count, _, gyro, _, _ = self._imu.summary(since_s, now_s)
        rate_variance = gyro_variance / max(count - 1, 1) + 1e-4**2
        variances = backend.covariance.diagonal()
        rate = gyro - state.gyro_bias
        if (rate**2 / (variances[GYRO_BIAS] + rate_variance)).sum() > _GATE:
            return
        if (state.velocity**2 / (_GATE * variances[VELOCITY] + _FASTEST_MPS**2)).sum() > 1:
            return

        self._resting_accel = resting_accel or accel
        scale = 1 / math.sqrt(rate_variance)
        np.fill_diagonal(self._jacobian[3:, 3:], scale)
        residuals = np.concatenate([state.velocity / -_VELOCITY_SIGMA_MPS, rate * scale])
        backend.fuse(_COLUMNS, self._jacobian, residuals)
