"""What a state knows of the rig, in the config's terms."""

import math

import numpy as np

from riod import rotations
from riod.estimates import Calibration
from riod.estimator.layout import ACCEL_BIAS, GYRO_BIAS, RadarErrors
from riod.estimator.protocols import Belief
from riod.samples import Array, Vec3

# A mounting that has moved by more than this many of its stated sigmas was stated wrongly, or the
# model is wrong, and the data cannot say which. So this share of the rest counts as a sigma.
_EXPECTED_SIGMAS, _DOUBTED_SHARE = 2.0, 1 / 3


def calibration_of(
    belief: Belief,
    stated: Belief,
    radar: int,
    errors: RadarErrors,
    excess: float = 1.0,
    slope: float = 0.0,
) -> Calibration:
    """`excess` and `slope` are those of this radar's `LastingErrors`."""
    state, variances = belief.state, belief.covariance.diagonal()
    found, given = state.radars[radar], stated.state.radars[radar]
    sigmas, stated_sigmas = np.sqrt(variances), np.sqrt(stated.covariance.diagonal())

    def doubted(part: slice, moved: Array) -> Array:
        beyond = np.maximum(np.abs(moved) - _EXPECTED_SIGMAS * stated_sigmas[part], 0)
        return np.sqrt(max(excess, 1) * variances[part] + (_DOUBTED_SHARE * beyond) ** 2)

    turned = rotations.log(found.rotation @ given.rotation.T)
    widest = 2 * stated_sigmas[errors.rotation]  # so a rotation that is held fixed gains nothing
    tilting = np.minimum([slope, slope, 0], widest)
    return Calibration(
        position_m=_three(found.position),
        rotation_deg=_three(np.degrees(rotations.rpy_from_matrix(found.rotation))),
        time_offset_s=found.time_offset_s,
        accel_bias_mps2=_three(state.accel_bias),
        gyro_bias_radps=_three(state.gyro_bias),
        position_sigma_m=_three(doubted(errors.position, found.position - given.position)),
        rotation_sigma_deg=_three(np.degrees(np.hypot(doubted(errors.rotation, turned), tilting))),
        time_offset_sigma_s=math.sqrt(max(excess, 1) * variances[errors.time_offset]),
        accel_bias_sigma_mps2=_three(sigmas[ACCEL_BIAS]),
        gyro_bias_sigma_radps=_three(sigmas[GYRO_BIAS]),
    )


def _three(values: Array) -> Vec3:
    x, y, z = values.tolist()
    return x, y, z
