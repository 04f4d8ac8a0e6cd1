"""Finds fields that are dead, constant or in another unit, from their values alone."""

from collections.abc import Iterator, Sequence

import numpy as np

from riod.recording.rig.motion import coarse
from riod.samples import GRAVITY_MPS2, Array, RadarScan

GAP_STEPS = 4
"""A step of time that is this many times the usual one is a gap."""
_FEWEST_VALUES = 100
_FROZEN_S = 1.0
_MOVING_MPS = 0.1
_STILL_RADPS = 0.015
_SHAKEN_MPS2 = 0.3
_IN_PLANE_SHARE = 0.97  # a flipped bit may lift a point out of it
_SMOOTHED = 25  # rows at 50 Hz
_GRAVITY_IN = {
    "m/s²": GRAVITY_MPS2,
    "g": 1.0,
    "ft/s²": GRAVITY_MPS2 / 0.3048,
    "cm/s²": 100 * GRAVITY_MPS2,
    "mg": 1000.0,
    "mm/s²": 1000 * GRAVITY_MPS2,
    **{f"counts, {2**bits} to the g": 2.0**bits for bits in (8, 9, 11, 12, 13, 14)},
}
_SENSORS = {"accelerometer": slice(1, 4), "gyro": slice(4, 7)}


def all_points(scans: Sequence[RadarScan]) -> Array:
    """Rows of x, y, z and Doppler: the finite ones that are not at the origin."""
    points = np.concatenate([np.empty((0, 4)), *(scan.points[:, :4] for scan in scans)])
    kept: Array = points[np.isfinite(points).all(axis=1) & points[:, :3].any(axis=1)]
    return kept


def moving_times_s(scans: Sequence[RadarScan]) -> Array:
    """The times of the scans in which most points have a Doppler."""
    moving = (s for s in scans if 2 * (abs(s.points[:, 3]) > _MOVING_MPS).sum() > len(s.points) > 3)
    return np.sort([scan.time_s for scan in moving])


def moves(scans: Sequence[RadarScan]) -> bool:
    """Whether the radar moves in more than a few scans."""
    return len(moving_times_s(scans)) > 10


def turns(imu: Array) -> bool:
    """Whether the rig turns at all in these `coarse` rows. Even one that hovers does."""
    return bool(np.ptp(_smooth(imu[:, 4:]), axis=0).max() > _STILL_RADPS)


def rate_hz(times_s: Array) -> float:
    """The mean rate, gaps aside."""
    steps_s = np.diff(times_s[np.isfinite(times_s)])
    usual_s = np.median(steps_s) if len(steps_s) else 0
    steps_s = steps_s[(steps_s >= 0) & (steps_s <= GAP_STEPS * usual_s)]
    return float(len(steps_s) / steps_s.sum()) if steps_s.sum() > 0 else 0.0


def dead_imu(imu: Array, scans: Sequence[RadarScan]) -> Iterator[str]:
    """A sentence for each IMU sensor that stays constant when it should change."""
    if len(imu) < _FEWEST_VALUES:
        return
    moving_s = moving_times_s(scans)
    for name, columns in _SENSORS.items():
        values = imu[:, columns]
        steps = np.diff(values, axis=0)
        edges = np.r_[0, np.flatnonzero(steps.any(axis=1)) + 1, len(imu)]
        starts_s, ends_s = imu[edges[:-1], 0], imu[edges[1:] - 1, 0]
        scans_in = np.searchsorted(moving_s, ends_s) - np.searchsorted(moving_s, starts_s)
        frozen = (ends_s - starts_s > _FROZEN_S) & (scans_in > 5) & (np.diff(edges) > 20)
        # A simulator without noise has steady values too, but then in every field.
        noisy = (np.diff(np.sign(np.diff(imu[:, 1:], axis=0)), axis=0) != 0).mean(axis=0) > 0.2
        constant = ~steps.any(axis=0)
        if constant.all() and (noisy.any() or (frozen.any() and name == "gyro")):
            yield f"The {name} is dead: it always reads {values[0].tolist()}."
        elif constant.any() and noisy[columns.start - 1 : columns.stop - 1].any():
            axis = int(constant.argmax())
            yield f"The {name}'s {'xyz'[axis]} axis is dead: it always reads {values[0, axis]:g}."
        elif frozen.any() and noisy.any():
            longest_s = (ends_s - starts_s)[frozen].max()
            yield f"The {name} is frozen for {longest_s:.1f} s while the rig moves."


def is_interleaved(imu: Array) -> bool:
    """Whether two stretches of the log were merged, as by sorting after the clock stepped back.

    The samples then come at twice their rate, and alternate between two motions.
    """
    blocks = imu[: len(imu) - len(imu) % _FEWEST_VALUES].reshape(-1, _FEWEST_VALUES, 7)
    if len(blocks) < 5:
        return False
    spans_s, rates = blocks[:, -1, 0] - blocks[:, 0, 0], blocks[..., 4:]
    near, far = (np.abs(rates[:, n:] - rates[:, :-n]).mean(axis=(1, 2)) for n in (1, 2))
    return bool(((spans_s < 0.6 * np.median(spans_s)) & (far < near / 2)).any())


def smooth_force(imu: Array) -> Array:
    """The specific force over half seconds, which leaves vibration out."""
    return _smooth(coarse(imu)[:, 1:4])


def _smooth(rows: Array) -> Array:
    blocks = max(len(rows) // _SMOOTHED, 1)
    means: Array = (
        rows[: blocks * _SMOOTHED].reshape(blocks, -1, 3).mean(axis=1) if len(rows) else rows
    )
    return means


def accel_unit(imu: Array) -> tuple[str, float] | None:
    """The unit in which the accelerometer shows gravity, and its scale. None if it shows none."""
    sizes = np.linalg.norm(smooth_force(imu), axis=1)
    low, typical, high = np.quantile(sizes, [0.2, 0.5, 0.8]) + 1e-12
    if 0.8 < typical / GRAVITY_MPS2 < 1.4:
        return "m/s²", 1.0
    name = min(_GRAVITY_IN, key=lambda unit: abs(np.log(typical / _GRAVITY_IN[unit])))
    if high > 1.3 * low or abs(np.log(typical / _GRAVITY_IN[name])) > 0.1:
        return None
    return name, GRAVITY_MPS2 / _GRAVITY_IN[name]


def dead_doppler(points: Array, imu: Array) -> bool:
    """Whether Doppler is one value throughout, unless that is the zero of a rig at rest."""
    if len(points) < _FEWEST_VALUES or np.ptp(points[:, 3]):
        return False
    force = smooth_force(imu)
    swing = np.linalg.norm(force - np.median(force, axis=0), axis=1) if len(force) else [0.0]
    turning = np.linalg.norm(np.std(coarse(imu)[:, 4:], axis=0)) if len(force) else 0.0
    return bool(points[0, 3] or np.quantile(swing, 0.9) > _SHAKEN_MPS2 or turning > 0.1)


def lacks_elevation(points: Array) -> bool:
    """Whether the points have z = 0, as those of an xWR1642."""
    return len(points) >= _FEWEST_VALUES and bool(np.mean(points[:, 2] == 0) > _IN_PLANE_SHARE)


def lie_in_a_plane(points: Array) -> bool:
    """Whether the points lie exactly in a plane, as without elevation they do in any frame."""
    if len(points) < _FEWEST_VALUES or len(np.unique(points[:, :3], axis=0)) < 20:
        return False
    places = points[:, :3]
    reach = np.linalg.norm(places, axis=1)
    near = places[reach <= np.quantile(reach, _IN_PLANE_SHARE)]
    across = places @ np.linalg.eigh(np.cov(near.T))[1][:, 0]
    return bool(np.quantile(np.abs(across - np.median(across)), 0.9) < 1e-3 * np.median(reach))


def lacks_zero_doppler(points: Array) -> bool:
    """Whether Doppler comes in steps, of which only the one at zero is empty."""
    doppler = points[:, 3]
    if len(doppler) < _FEWEST_VALUES or not doppler.all():
        return False
    least = np.abs(doppler).min()
    steps = doppler / least
    return bool(
        (np.abs(steps) < 1.01).sum() > 30 and np.mean(abs(steps - steps.round()) < 0.1) > 0.9
    )
