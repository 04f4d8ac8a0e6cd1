"""Rotations on NumPy arrays. Leading axes are batches. Quaternions are Hamilton, x y z w."""

import math

import numpy as np
from numpy.typing import ArrayLike

from riod.samples import Array, Vec3


def _components(vector: ArrayLike) -> Array:
    return np.moveaxis(np.asarray(vector, dtype=np.float64), -1, 0)


def _matrix(rows: ArrayLike) -> Array:
    return np.ascontiguousarray(np.moveaxis(np.array(rows, dtype=np.float64), (0, 1), (-2, -1)))


def skew(vector: ArrayLike) -> Array:
    """The matrix S with S @ b = vector x b."""
    x, y, z = _components(vector)
    zero = np.zeros_like(x)
    return _matrix([[zero, -z, y], [z, zero, -x], [-y, x, zero]])


def matrix_from_quat(quat: ArrayLike) -> Array:
    """The rotation of a quaternion of any length but zero."""
    x, y, z, w = _components(quat)
    s = 2.0 / (x * x + y * y + z * z + w * w)
    return _matrix(
        [
            [1 - s * (y * y + z * z), s * (x * y - z * w), s * (x * z + y * w)],
            [s * (x * y + z * w), 1 - s * (x * x + z * z), s * (y * z - x * w)],
            [s * (x * z - y * w), s * (y * z + x * w), 1 - s * (x * x + y * y)],
        ]
    )


def quat_from_matrix(matrix: ArrayLike) -> Array:
    """The unit quaternion with w >= 0."""
    (a, b, c), (d, e, f), (g, h, i) = np.moveaxis(np.asarray(matrix, float), (-2, -1), (0, 1))
    # This is 4 q qT. The row with the largest diagonal entry is the best conditioned.
    outer = _matrix(
        [
            [1 + a - e - i, b + d, c + g, h - f],
            [b + d, 1 - a + e - i, f + h, c - g],
            [c + g, f + h, 1 - a - e + i, d - b],
            [h - f, c - g, d - b, 1 + a + e + i],
        ]
    )
    best = np.argmax(np.diagonal(outer, axis1=-2, axis2=-1), axis=-1)
    quat = np.take_along_axis(outer, best[..., None, None], axis=-2)[..., 0, :]
    quat /= np.linalg.norm(quat, axis=-1, keepdims=True)
    return np.where(quat[..., 3:] < 0, -quat, quat)


def exp(rotvec: ArrayLike) -> Array:
    """The rotation by |rotvec| radians about rotvec."""
    vector = np.asarray(rotvec, dtype=np.float64)
    half = np.linalg.norm(vector, axis=-1, keepdims=True) / 2
    return matrix_from_quat(np.concatenate([vector * np.sinc(half / np.pi) / 2, np.cos(half)], -1))


def log(matrix: ArrayLike) -> Array:
    """The inverse of `exp`."""
    quat = quat_from_matrix(matrix)
    half = np.arctan2(np.linalg.norm(quat[..., :3], axis=-1, keepdims=True), quat[..., 3:])
    rotvec: Array = 2 * quat[..., :3] / np.sinc(half / np.pi)
    return rotvec


def matrix_from_rpy(rpy_rad: ArrayLike) -> Array:
    """Rz(yaw) Ry(pitch) Rx(roll)."""
    (sr, sp, sy), (cr, cp, cy) = np.sin(_components(rpy_rad)), np.cos(_components(rpy_rad))
    return _matrix(
        [
            [cy * cp, cy * sp * sr - sy * cr, cy * sp * cr + sy * sr],
            [sy * cp, sy * sp * sr + cy * cr, sy * sp * cr - cy * sr],
            [-sp, cp * sr, cp * cr],
        ]
    )


def rpy_from_matrix(matrix: ArrayLike) -> Array:
    """The inverse of `matrix_from_rpy`. At a pitch of 90 degrees, roll is zero."""
    m = np.asarray(matrix, dtype=np.float64)
    level = np.hypot(m[..., 0, 0], m[..., 1, 0])
    upright = level < 1e-9
    roll = np.where(upright, 0.0, np.arctan2(m[..., 2, 1], m[..., 2, 2]))
    yaw = np.where(
        upright, np.arctan2(-m[..., 0, 1], m[..., 1, 1]), np.arctan2(m[..., 1, 0], m[..., 0, 0])
    )
    return np.stack([roll, np.arctan2(-m[..., 2, 0], level), yaw], axis=-1)


def rpy_from_quat(x: float, y: float, z: float, w: float) -> Vec3:
    """As `rpy_from_matrix`, for one quaternion. Plain floats cost a fraction of NumPy's calls."""
    ahead_x, ahead_y = w * w + x * x - y * y - z * z, 2 * (x * y + z * w)
    level = math.hypot(ahead_x, ahead_y)
    pitch = math.atan2(2 * (y * w - x * z), level)
    if level < 1e-9:
        return 0.0, pitch, math.atan2(2 * (z * w - x * y), w * w - x * x + y * y - z * z)
    roll = math.atan2(2 * (y * z + x * w), w * w - x * x - y * y + z * z)
    return roll, pitch, math.atan2(ahead_y, ahead_x)
