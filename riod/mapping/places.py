"""A place is x, y, z and yaw: all that odometry gets wrong, as gravity gives the tilt.

Leading axes are batches.
"""

import math

import numpy as np

from riod.samples import Array


def turned(vectors: Array, yaw_rad: Array | float) -> Array:
    """Turn about z. Components after x and y stay."""
    cos, sin = np.cos(yaw_rad), np.sin(yaw_rad)
    result = np.array(vectors, dtype=np.float64)
    result[..., 0] = cos * vectors[..., 0] - sin * vectors[..., 1]
    result[..., 1] = sin * vectors[..., 0] + cos * vectors[..., 1]
    return result


def carried(frame: Array, inner: Array) -> Array:
    """Points or places that are given in `frame`, in the frame around it."""
    return turned(inner, frame[..., 3]) + frame[..., : inner.shape[-1]]


def seen_from(frame: Array, outer: Array) -> Array:
    """The inverse of `carried`."""
    return turned(outer - frame[..., : outer.shape[-1]], -frame[..., 3])


def placed(frame: Array, points: Array) -> Array:
    """As `carried`, for one frame and a submap's points. Their lines of sight turn with them."""
    x, y, z, yaw_rad = frame.tolist()
    cos, sin = math.cos(yaw_rad), math.sin(yaw_rad)
    turn = np.eye(7)
    turn[:2, :2] = turn[4:6, 4:6] = (cos, sin), (-sin, cos)
    moved: Array = points @ turn
    moved[:, :3] += x, y, z
    return moved


def relative(points: Array, frame: Array) -> Array:
    """The inverse of `placed`."""
    return placed(seen_from(frame, np.zeros(4)), points)


def motion(before: Array, after: Array) -> Array:
    """The frame that carries the place `before` to `after`."""
    turn_rad = after[..., 3] - before[..., 3]
    return after - turned(before, turn_rad)


def wrapped(angle_rad: Array) -> Array:
    """Between -pi and pi."""
    return (angle_rad + np.pi) % (2 * np.pi) - np.pi


def is_near(a: Array, b: Array, distance_m: float, turn_rad: float) -> bool:
    """Whether two places differ by less than this."""
    return math.dist(a[:3], b[:3]) < distance_m and math.cos(a[3] - b[3]) > math.cos(turn_rad)


def span_m(places: Array) -> float:
    """The largest distance between any two."""
    return float(np.linalg.norm(places[:, None, :3] - places[:, :3], axis=2).max())


def rotated(covariance: Array, yaw_rad: float) -> Array:
    """A place's covariance, turned about z."""
    return turned(turned(covariance, yaw_rad).T, yaw_rad)


def lever(offset_m: Array) -> Array:
    """How a small change of a place changes another, which is fixed to it at this offset."""
    matrix = np.eye(4)
    matrix[:2, 3] = -offset_m[1], offset_m[0]
    return matrix


def heading(orientation: Array) -> Array:
    """The yaw of unit quaternions."""
    x, y, z, w = orientation.T
    yaw_rad: Array = np.arctan2(2 * (w * z + x * y), 1 - 2 * (y * y + z * z))
    return yaw_rad
