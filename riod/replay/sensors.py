"""What the raw IMU data show, whatever the estimator made of them."""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from riod.recording.rig import fields
from riod.samples import Array, RadarScan

VIBRATION_WINDOW = 128  # samples
_SMOOTHING = 9  # samples: what is slower than this is flight, not vibration
_LOWEST_CLIP_MPS2 = 15.0  # no accelerometer's range is under 2 g


class ImuFacts(Struct, frozen=True):
    """Of the recording's liveliest stretches."""

    rate_hz: float
    vibration_mps2: float  # RMS on the worst axis, in flight
    clipped_samples: int
    dead: list[str]


def median(values: Array | Sequence[float]) -> float:
    """The median of the finite values, or zero if there are none."""
    finite = np.asarray(values)[np.isfinite(values)]
    return float(np.median(finite)) if finite.size else 0.0


def imu_facts(imu: Array, scans: Sequence[RadarScan]) -> ImuFacts:
    """For finite rows of time, specific force and angular rate."""
    accel = imu[:, 1:4]
    # Only clipping gives the same extreme value again and again.
    extremes = np.maximum(0.999 * np.abs(accel).max(axis=0, initial=0.0), _LOWEST_CLIP_MPS2)
    clipped = int((np.abs(accel) >= extremes).sum(axis=0).max())
    rms_mps2 = vibration(imu)[:, 1]
    return ImuFacts(
        rate_hz=fields.rate_hz(imu[:, 0]),
        # The upper quartile, as a recording also holds the time on the ground.
        vibration_mps2=float(np.quantile(rms_mps2, 0.75)) if len(rms_mps2) else 0.0,
        clipped_samples=clipped if clipped >= 10 else 0,
        dead=list(fields.dead_imu(imu, scans)),
    )


def vibration(imu: Array) -> Array:
    """Rows of time and RMS in m/s² on the worst axis."""
    windows = imu[: len(imu) - len(imu) % VIBRATION_WINDOW].reshape(-1, VIBRATION_WINDOW, 7)
    near = np.lib.stride_tricks.sliding_window_view(windows[..., 1:4], _SMOOTHING, axis=1)
    shaking = near[..., _SMOOTHING // 2] - near.mean(axis=-1)
    rms = np.sqrt((shaking**2).mean(axis=1)).max(axis=1)
    return np.column_stack([windows[:, VIBRATION_WINDOW // 2, 0], rms])
