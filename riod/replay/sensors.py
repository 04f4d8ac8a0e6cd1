"""What the raw data show, whatever the estimator made of them."""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from riod.estimates import Calibration
from riod.recording.rig import doppler, fields
from riod.recording.rig.motion import Motion, coarse, known_velocities
from riod.recording.rig.mounting_fit import MountingFit, both_fits, is_mirrored
from riod.recording.rig.velocities import ego_velocities
from riod.replay.history import Stated
from riod.samples import Array, RadarScan, Vec3

_GAP_STEPS = 4
_VIBRATION_WINDOW = 128  # samples
_SMOOTHING = 9  # samples: what is slower than this is flight, not vibration
_BETTER_FIT = 0.97  # of what was left unexplained
_LOWEST_CLIP_MPS2 = 15.0  # no accelerometer's range is under 2 g


class ImuFacts(Struct, frozen=True):
    """Of the recording's liveliest stretches."""

    rate_hz: float
    vibration_mps2: float  # RMS on the worst axis, in flight
    clipped_samples: int
    dead: list[str]


class RadarFacts(Struct, frozen=True, eq=False):
    """Of the recording's liveliest stretches."""

    rate_hz: float
    points: Array  # for each scan, without those at the airframe
    agreeing: Array  # those of them that fit one velocity
    planar: bool  # no point has an elevation
    clutter_removed: bool
    largest_doppler_mps: float
    wrapping: float  # the share of scans in which some Doppler has visibly wrapped
    mounting: MountingFit | None  # if the radar has elevation and the motion is enough for it
    offset_confirmed: bool  # they fit better with the learnt time offset than with the config's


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
        rate_hz=_rate_hz(imu[:, 0]),
        # The upper quartile, as a recording also holds the time on the ground.
        vibration_mps2=float(np.quantile(rms_mps2, 0.75)) if len(rms_mps2) else 0.0,
        clipped_samples=clipped if clipped >= 10 else 0,
        dead=list(fields.dead_imu(imu, scans)),
    )


def vibration(imu: Array) -> Array:
    """Rows of time and RMS in m/s² on the worst axis."""
    windows = imu[: len(imu) - len(imu) % _VIBRATION_WINDOW].reshape(-1, _VIBRATION_WINDOW, 7)
    near = np.lib.stride_tricks.sliding_window_view(windows[..., 1:4], _SMOOTHING, axis=1)
    shaking = near[..., _SMOOTHING // 2] - near.mean(axis=-1)
    rms = np.sqrt((shaking**2).mean(axis=1)).max(axis=1)
    return np.column_stack([windows[:, _VIBRATION_WINDOW // 2, 0], rms])


def radar_facts(
    imu: Array,
    scans: Sequence[RadarScan],
    times_s: Sequence[float],
    stated: Stated,
    learnt: Calibration | None,
) -> RadarFacts:
    """For one radar's scans, and the times of those or of its ranges."""
    points = fields.all_points(scans)
    planar, clutter_removed = fields.lacks_elevation(points), fields.lacks_zero_doppler(points)
    velocities = ego_velocities(scans)
    fit, offset_confirmed = _mounting(imu, known_velocities(velocities), stated, learnt)
    if clutter_removed:  # it leaves nothing at rest, which says nothing of the scene
        velocities = [v for v in velocities if len(v.directions) > 2]
    largest_mps, wrapping = doppler.wrapping(velocities)
    return RadarFacts(
        rate_hz=_rate_hz(np.array(times_s)),
        points=np.array([len(v.directions) for v in velocities], float),
        agreeing=np.array([v.agreeing for v in velocities], float),
        planar=planar,
        clutter_removed=clutter_removed,
        largest_doppler_mps=largest_mps,
        wrapping=wrapping,
        mounting=fit if fit and not planar and fit.explained > 0.6 and fit.sigma_deg < 10 else None,
        offset_confirmed=offset_confirmed,
    )


def _mounting(
    imu: Array, known: Array, stated: Stated, learnt: Calibration | None
) -> tuple[MountingFit | None, bool]:
    """The fit to the raw data, and whether it needed the learnt time offset.

    A wrong offset or position would pass for a rotation, so the filter's are tried too.
    """
    motion = Motion(coarse(imu))

    def fitted(offset_s: float, position_m: Vec3) -> MountingFit | None:
        fits = both_fits(motion, known + np.r_[offset_s, 0, 0, 0], position_m)
        return fits[is_mirrored(*fits)] if fits else None

    offset_s, offset_confirmed = stated.time_offset_s, False
    fit = fitted(offset_s, stated.position_m)
    if (
        fit is None
        or learnt is None
        or not np.isfinite([learnt.time_offset_s, *learnt.position_m]).all()
    ):
        return fit, False
    other = fitted(learnt.time_offset_s, stated.position_m)
    if other and 1 - other.explained < _BETTER_FIT * (1 - fit.explained):
        fit, offset_s, offset_confirmed = other, learnt.time_offset_s, True
    other = fitted(offset_s, learnt.position_m)
    if other and 1 - other.explained < _BETTER_FIT * (1 - fit.explained):
        fit = other
    return fit, offset_confirmed


def _rate_hz(times_s: Array) -> float:
    """The mean rate, gaps aside."""
    steps_s = np.diff(times_s)
    steps_s = steps_s[(steps_s >= 0) & (steps_s <= _GAP_STEPS * median(steps_s))]
    return float(len(steps_s) / steps_s.sum()) if steps_s.sum() > 0 else 0.0
