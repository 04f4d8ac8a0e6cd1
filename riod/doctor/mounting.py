"""Compares the stated mounting with the one that some seconds of motion show."""

import math
from collections.abc import Sequence

import numpy as np

from riod import rotations
from riod.config.radar import RadarConfig
from riod.doctor.check import Check, judged
from riod.drivers.radar.ports import table_name
from riod.recording.rig.mounting_fit import MountingFit, fit_mounting
from riod.recording.rig.velocities import ego_velocities
from riod.samples import Array, ImuSample, RadarScan

NAME = "mounting"
MAX_ERROR_DEG = 12.0
"""Uncalibrated antennas alone can look like a turn of several degrees."""
PASS_BOUND_DEG = 15.0
"""A pass must rule out an error of this size."""
GOOD_ERROR_DEG = 5.0
MAX_SIGMA_DEG = 15.0
MIN_EXPLAINED = 0.6
MAX_LEVER_M = 1.5
HOW_TO_WAVE = (
    "Take the propellers off, hold the drone about 1 m from furniture or a wall with the radar "
    "facing away from you, and move it briskly forward and back, left and right, up and down."
)

_TIME_OFFSETS_S = np.linspace(-0.1, 0.1, 11)
_MOVING_MPS2 = 0.4
_SMOOTHED_SAMPLES = 20


def is_moving(samples: Sequence[ImuSample]) -> bool:
    """Whether the specific force swings, beyond noise and vibration."""
    blocks = len(samples) // _SMOOTHED_SAMPLES
    if blocks < 2:
        return False
    forces = np.array([sample.accel_mps2 for sample in samples[-blocks * _SMOOTHED_SAMPLES :]])
    smooth = forces.reshape(blocks, _SMOOTHED_SAMPLES, 3).mean(axis=1)
    return bool(np.linalg.norm(smooth.std(axis=0)) > _MOVING_MPS2)


def check_position(config: RadarConfig, index: int = 0) -> Check | None:
    """A failure if the stated position cannot be on a small drone. Waving is too brief to tell."""
    distance_m = math.hypot(*config.position_m)
    if distance_m <= MAX_LEVER_M:
        return None
    found = f"the radar is stated to be {distance_m:.1f} m from the IMU"
    return judged(NAME, found, [f"give {table_name(index)}.position_m in metres."])


def check_mounting(
    config: RadarConfig,
    imu: Sequence[ImuSample],
    scans: Sequence[RadarScan],
    index: int = 0,
    radars: Sequence[RadarConfig] = (),
) -> Check:
    """Passes or fails only as far as the motion can tell. All times are on the IMU's clock.

    With several radars, `config` is `radars[index]`.
    """
    fit = _best_fit(config, imu, scans)
    if fit is None:
        return _unchecked("too few scans gave a velocity")
    if fit.sigma_deg > MAX_SIGMA_DEG:
        return _unchecked("the motion was too slight, or along one line only")
    if fit.explained < MIN_EXPLAINED:
        return _unchecked(
            "the radar's velocities fit the IMU's at no angle",
            "Keep people out of the radar's view, stay under the profile's speed limit, and check "
            f"that the radar is firmly fixed and that {table_name(index)}.time_offset_s is near 0.",
        )
    if fit.mirrored:
        return judged(
            NAME,
            "the radar's points are a mirror image",
            ["flash the firmware that is made for this board, and use its chirpCfg order."],
        )
    return _compare(config, fit, table_name(index), radars)


def _best_fit(
    config: RadarConfig, imu: Sequence[ImuSample], scans: Sequence[RadarScan]
) -> MountingFit | None:
    """A wrong time offset would pass for a wrong angle, so several are tried."""
    rows = np.array([(s.time_s, *s.accel_mps2, *s.gyro_radps) for s in imu]).reshape(-1, 7)
    velocities = ego_velocities(scans, config.time_offset_s)
    fits = (
        fit_mounting(rows - np.r_[offset_s, np.zeros(6)], velocities, config.position_m)
        for offset_s in _TIME_OFFSETS_S
    )
    return max(filter(None, fits), key=lambda fit: fit.explained, default=None)


def _compare(
    config: RadarConfig, fit: MountingFit, table: str, radars: Sequence[RadarConfig]
) -> Check:
    error_deg, margin_deg = fit.angle_to_deg(config.rotation_deg), 2 * fit.sigma_deg
    measured = _angles(fit.rotation)
    found = (
        f"measured {measured}, within {math.ceil(margin_deg)} degrees; "
        f"{table}.rotation_deg is {error_deg:.0f} degrees from that"
    )
    cure = f"check how the radar is mounted. The motion says: rotation_deg = {measured}"
    if error_deg > max(MAX_ERROR_DEG, 1.5 * margin_deg):
        swaps = [
            f"this board points as {table_name(other)} should. If the two are swapped, exchange "
            "their ports in the config."
            for other, radar in enumerate(radars)
            if fit.angle_to_deg(radar.rotation_deg) < MAX_ERROR_DEG
        ]
        return judged(NAME, found, [*swaps, cure])
    if error_deg > max(GOOD_ERROR_DEG, margin_deg):
        return judged(NAME, found, warnings=[cure])
    if error_deg + margin_deg > PASS_BOUND_DEG:
        return _unchecked(f"the motion shows the angle only to {margin_deg:.0f} degrees")
    return judged(NAME, found)


def not_moved() -> Check:
    return _unchecked("the drone was not moved")


def _unchecked(why: str, cure: str = HOW_TO_WAVE) -> Check:
    return judged(NAME, f"not checked: {why}", warnings=[f"run this again. {cure}"])


def _angles(rotation: Array) -> str:
    roll, pitch, yaw = (round(angle) for angle in np.degrees(rotations.rpy_from_matrix(rotation)))
    return f"[{roll}, {pitch}, {yaw}]"
