"""What a state knows of the rig, in the config's terms."""

import math
from collections.abc import Iterable

import numpy as np

from riod import rotations
from riod._fast.core import quaternion_of
from riod.estimates import Calibration
from riod.estimator.layout import ACCEL_BIAS, GYRO_BIAS, RadarErrors
from riod.estimator.protocols import Belief
from riod.samples import Vec3

_FIXED_RAD = 1e-3  # a rotation with a smaller sigma is held fixed, and is reported as that


def calibration_of(
    belief: Belief, radar: int, errors: RadarErrors, slope_sigmas: tuple[float, float] = (0, 0)
) -> Calibration:
    """`slope_sigmas` are those of the lasting errors, which cannot be told from a tilt."""
    state, sigmas = belief.state, np.sqrt(belief.covariance.diagonal()).tolist()
    found, tilts = state.radars[radar], (slope_sigmas[1], slope_sigmas[0], 0.0)
    turns = zip(sigmas[errors.rotation], tilts, strict=True)
    return Calibration(
        position_m=_three(found.position.tolist()),
        rotation_deg=_three(
            map(math.degrees, rotations.rpy_from_quat(*quaternion_of(found.rotation)))
        ),
        time_offset_s=found.time_offset_s,
        accel_bias_mps2=_three(state.accel_bias.tolist()),
        gyro_bias_radps=_three(state.gyro_bias.tolist()),
        position_sigma_m=_three(sigmas[errors.position]),
        rotation_sigma_deg=_three(
            math.degrees(math.hypot(own, tilt * (own > _FIXED_RAD))) for own, tilt in turns
        ),
        time_offset_sigma_s=sigmas[errors.time_offset],
        accel_bias_sigma_mps2=_three(sigmas[ACCEL_BIAS]),
        gyro_bias_sigma_radps=_three(sigmas[GYRO_BIAS]),
    )


def _three(values: Iterable[float]) -> Vec3:
    x, y, z = values
    return x, y, z
