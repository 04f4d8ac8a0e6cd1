"""Position and heading, which odometry cannot observe and a start must choose; and levelling."""

import math

import numpy as np

from riod import rotations
from riod._fast.core import CoreState, ImuHistory
from riod.estimator.layout import ATTITUDE, MOTION, POSITION, VELOCITY, YAW
from riod.estimator.protocols import Belief
from riod.samples import Array, PoseHint

_LEAST_SIGMA = 1e-3  # in metres and radians: a covariance of zero could not be inverted
_AGREEING_SIGMAS = 5.0


def heading(attitude: Array) -> float:
    """The yaw of a rotation."""
    return float(rotations.rpy_from_matrix(attitude)[2])


def levelled(force_mps2: Array, yaw_rad: float = 0.0) -> Array:
    """The attitude at which gravity alone gives this specific force."""
    x, y, z = force_mps2
    return rotations.matrix_from_rpy([math.atan2(y, z), math.atan2(-x, math.hypot(y, z)), yaw_rad])


def body_velocity(belief: Belief) -> tuple[Array, Array, Array]:
    """The velocity along the body's axes, its Jacobian by the motion, and its variances."""
    back, velocity = belief.state.attitude.T, belief.state.velocity
    rows = np.zeros((3, MOTION.stop))
    rows[:, ATTITUDE], rows[:, VELOCITY] = np.cross(back, velocity), back
    variances = np.einsum("ij,jk,ik->i", rows, belief.covariance[MOTION, MOTION], rows)
    return np.einsum("ij,j->i", back, velocity), rows, variances


def velocities_agree(one: Belief, other: Belief) -> bool:
    """Along the body's axes, so that the headings do not matter."""
    (one_mps, _, variances), (other_mps, _, others) = body_velocity(one), body_velocity(other)
    return bool(np.all((one_mps - other_mps) ** 2 < _AGREEING_SIGMAS**2 * (variances + others)))


def carry_hint(hint: PoseHint, state: CoreState, imu: ImuHistory) -> tuple[Array, float]:
    """The hint's position and yaw at the state's time. After a link fault it may be 1 s old."""
    age_s = state.time_s - hint.time_s
    _, _, gyro, _, _ = imu.summary(min(hint.time_s, state.time_s), state.time_s)
    yaw_rad = hint.yaw_rad + age_s * float((state.attitude @ (gyro - state.gyro_bias))[2])
    velocity = rotations.exp([0, 0, yaw_rad - heading(state.attitude)]) @ state.velocity
    return hint.position_m + age_s * velocity, yaw_rad


def relocated(belief: Belief, turn_rad: float, shift_m: Array, variances: Array) -> Belief:
    """Turn and shift the world, and give position and yaw these variances, tied to nothing."""
    turn = rotations.exp([0, 0, turn_rad])
    state = belief.state.copy()
    state.position[:] = turn @ state.position + shift_m
    state.attitude[:] = turn @ state.attitude
    state.velocity[:] = turn @ state.velocity
    change = np.eye(state.size)
    change[POSITION, POSITION] = 0
    change[ATTITUDE, ATTITUDE] = change[VELOCITY, VELOCITY] = turn
    # Yaw turns the velocity with it: take the old error of yaw out, and put the new one in.
    swing = np.zeros(state.size)
    swing[YAW], swing[VELOCITY] = 1, (-state.velocity[1], state.velocity[0], 0)
    change[:, YAW] -= swing
    # einsum, unlike BLAS, rounds alike on every processor.
    result = np.einsum("ij,jk->ik", change, belief.covariance)
    result = np.einsum("ik,jk->ij", result, change)
    variances = np.maximum(variances, _LEAST_SIGMA**2)
    result[POSITION, POSITION] += np.diag(variances[:3])
    return Belief(state, result + variances[3] * np.outer(swing, swing))
