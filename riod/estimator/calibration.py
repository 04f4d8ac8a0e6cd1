"""What a state knows of the rig, in the config's terms."""

import math

import numpy as np

from riod import rotations
from riod.estimates import Calibration
from riod.estimator.layout import ACCEL_BIAS, GYRO_BIAS, Layout
from riod.estimator.protocols import Belief


def calibrations_of(belief: Belief, layout: Layout) -> tuple[Calibration, ...]:
    """One for each radar. The IMU's biases are the same in all."""
    state = belief.state
    sigmas = np.sqrt(belief.covariance.diagonal()).tolist()
    return tuple(
        Calibration(
            position_m=tuple(radar.position.tolist()),
            rotation_deg=tuple(np.degrees(rotations.rpy_from_matrix(radar.rotation)).tolist()),
            time_offset_s=radar.time_offset_s,
            accel_bias_mps2=tuple(state.accel_bias.tolist()),
            gyro_bias_radps=tuple(state.gyro_bias.tolist()),
            position_sigma_m=tuple(sigmas[errors.position]),
            rotation_sigma_deg=tuple(map(math.degrees, sigmas[errors.rotation])),  # type: ignore[arg-type]
            time_offset_sigma_s=sigmas[errors.time_offset],
            accel_bias_sigma_mps2=tuple(sigmas[ACCEL_BIAS]),
            gyro_bias_sigma_radps=tuple(sigmas[GYRO_BIAS]),
        )
        for radar, errors in zip(state.radars, layout.radars, strict=True)
    )
