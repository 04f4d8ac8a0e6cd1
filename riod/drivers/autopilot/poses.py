"""Estimates as MAVLink pose messages. The world's (x, y, z) is (north, -east, -down)."""

import math

import numpy as np

from riod.config.autopilot import AutopilotConfig
from riod.drivers.autopilot.wire import FrameWriter, mavlink
from riod.estimates import Estimate, State
from riod.rotations import rpy_from_quat
from riod.samples import Array

_LARGEST = 1e9
"""No honest figure comes near this, and anything below it fits a 32-bit float."""
_MIN_COS_PITCH = 0.05
_ARDUPILOT_SIGMA_M = {State.TRACKING: 0.25, State.DEGRADED: 0.6}
"""The most that ArduPilot is told. It merges the three variances into one, and takes that for the
noise of every axis. Drift is no noise: far from the start it would stop following our height."""
_UPPER = np.triu_indices(6)
_FLIP = np.diag([1.0, -1.0, -1.0] * 3)
# Where the 21 values of an upper triangle hold the variances of the first and the last triple.
_FIRST, _LAST = (0, 6, 11), (15, 18, 20)


def is_sendable(estimate: Estimate) -> bool:
    """Whether every figure is finite, the quaternion is one, and no variance is negative."""
    orientation = estimate.orientation.tolist()
    figures = (
        *estimate.position_m.tolist(),
        *estimate.velocity_mps.tolist(),
        *estimate.body_rate_radps.tolist(),
        *estimate.covariance.ravel().tolist(),
    )
    return (
        math.hypot(*figures) < _LARGEST
        and abs(math.hypot(*orientation) - 1) < 1e-3
        and min(figures[9::10]) > -1e-9
    )


class PoseEncoder:
    """Packs the configured message."""

    def __init__(self, config: AutopilotConfig, writer: FrameWriter) -> None:
        self._config = config
        self._writer = writer
        # From our error state to position, Euler angles and body velocity in MAVLink's frames.
        self._jacobian = _FLIP.copy()

    def encode(self, estimate: Estimate, stamp_s: float, resets: int, ardupilot: bool) -> bytes:
        """One frame. The estimate must be sendable."""
        config, jacobian = self._config, self._jacobian
        north, east, down = estimate.position_m.tolist()
        position = (north, -east, -down)
        x, y, z, w = estimate.orientation.tolist()
        norm = math.hypot(x, y, z, w)
        w, x, y, z = w / norm, x / norm, -y / norm, -z / norm
        forward = (1 - 2 * (y * y + z * z), 2 * (x * y + z * w), 2 * (x * z - y * w))
        right = (2 * (x * y - z * w), 1 - 2 * (x * x + z * z), 2 * (y * z + x * w))
        below = (2 * (x * z + y * w), 2 * (y * z - x * w), 1 - 2 * (x * x + y * y))
        roll, pitch, yaw = rpy_from_quat(x, y, z, w)

        sin, cos, secant = math.sin(yaw), math.cos(yaw), 1 / max(math.cos(pitch), _MIN_COS_PITCH)
        tangent = -forward[2] * secant
        jacobian[3:6, 3:6] = (
            (cos * secant, -sin * secant, 0.0),
            (-sin, -cos, 0.0),
            (cos * tangent, -sin * tangent, -1.0),
        )
        if ardupilot:
            most_m = _ARDUPILOT_SIGMA_M[estimate.state]
            for axis, variance in enumerate(estimate.covariance.diagonal()[:3].tolist()):
                shrink = most_m / math.sqrt(max(variance, most_m**2))
                jacobian[axis, axis] = _FLIP[axis, axis] * shrink
        usec, counter = round(stamp_s * 1e6), resets % 256
        if config.message == "vision_position_estimate":
            covariance = self._pose_triangle(jacobian.dot(estimate.covariance).dot(jacobian.T))
            return self._writer.pack_fields(
                mavlink.MAVLINK_MSG_ID_VISION_POSITION_ESTIMATE,
                *(usec, *position, roll, pitch, yaw, *covariance, counter),
            )

        # The body's axes along the world's. Its velocity is wrong by R'(dv + v x e).
        axes = [(a, -b, -c) for a, b, c in (forward, right, below)]
        vx, vy, vz = estimate.velocity_mps.tolist()
        jacobian[6:, 3:] = [
            (b * vz - c * vy, c * vx - a * vz, a * vy - b * vx, a, b, c) for a, b, c in axes
        ]
        full = jacobian.dot(estimate.covariance).dot(jacobian.T)
        twist = [0.0] * 21
        twist[0:3], twist[6:8], twist[11] = full[6, 6:].tolist(), full[7, 7:].tolist(), full[8, 8]
        _fix(twist, _FIRST, config.velocity_sigma_mps)
        rate_x, rate_y, rate_z = estimate.body_rate_radps.tolist()
        # ArduPilot drops every frame but FRD. PX4 aligns its heading only with NED.
        frd = ardupilot or config.frame == "frd"
        return self._writer.pack_fields(
            mavlink.MAVLINK_MSG_ID_ODOMETRY,
            *(usec, *position, w, x, y, z),
            *[a * vx + b * vy + c * vz for a, b, c in axes],
            *(rate_x, -rate_y, -rate_z, *self._pose_triangle(full), *twist),
            mavlink.MAV_FRAME_LOCAL_FRD if frd else mavlink.MAV_FRAME_LOCAL_NED,
            mavlink.MAV_FRAME_BODY_FRD,
            counter,
            mavlink.MAV_ESTIMATOR_TYPE_VIO,
            100 if estimate.state is State.TRACKING else 50,
        )

    def _pose_triangle(self, covariance: Array) -> list[float]:
        triangle: list[float] = covariance[_UPPER].tolist()
        degrees = self._config.attitude_sigma_deg
        _fix(triangle, _FIRST, self._config.position_sigma_m)
        _fix(triangle, _LAST, degrees and math.radians(degrees))
        return triangle


def _fix(triangle: list[float], places: tuple[int, ...], sigma: float | None) -> None:
    """Put in fixed variances, if configured. The correlations then mean nothing."""
    if sigma:
        variance = min(sigma, _LARGEST) ** 2
        for index in range(21):
            if index in places:
                triangle[index] = variance
            elif index not in _FIRST + _LAST:
                triangle[index] = 0.0
