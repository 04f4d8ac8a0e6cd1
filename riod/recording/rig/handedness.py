"""Finds which axes or signs explain a mirror image, or a mounting that is off by right angles."""

from collections.abc import Iterator

import numpy as np
from msgspec import Struct

from riod import rotations
from riod.recording.imported import axes
from riod.recording.rig.mounting_fit import MountingFit, is_mirrored
from riod.samples import Array

_FAR_DEG = 30.0
_NEAR_DEG = 13.0
_SAME = np.eye(3)


class Change(Struct, frozen=True, eq=False):
    """One way to correct the samples: a matrix for each sensor, and a sign for the Doppler."""

    accel: Array
    gyro: Array
    points: Array
    doppler_sign: int = 1

    @property
    def has_own_gyro(self) -> bool:
        """Whether the gyro needs other axes than the accelerometer."""
        return not np.array_equal(self.gyro, self.accel) and not _same(self.gyro)

    @property
    def faults(self) -> float:
        """How many separate mistakes a driver must have made. The fewest are the likeliest."""
        moved = sum(not _same(matrix) for matrix in (self.accel, self.points))
        return moved + self.has_own_gyro + (self.doppler_sign < 0) + 0.1 * (not _same(self.accel))


def explanations(
    fits: tuple[MountingFit, MountingFit],
    stated_deg: tuple[float, float, float] | None,
    gyro: Array,
    force: Array,
    free: set[str],
) -> list[Change] | None:
    """The likeliest changes that make the data fit. None if they need none, or cannot tell.

    The fits were made with the gyro's rates turned by `gyro`. `force` is the usual specific
    force. `free` holds what may change, of "imu" and "doppler". Empty if nothing explains a mirror.
    """
    mirrored = is_mirrored(*fits)
    plausible = [fits[1]] if mirrored else [fits[0]] if is_mirrored(*fits[::-1]) else list(fits)
    if not plausible[0].is_sure:
        return None
    if not mirrored and (stated_deg is None or fits[0].angle_to_deg(stated_deg) < _FAR_DEG):
        return None
    found = []
    for change in _changes(gyro, force, free, stated_deg is not None):
        for fit in plausible:
            turned = change.doppler_sign * change.accel @ fit.rotation @ change.points.T
            if np.linalg.det(turned) > 0 and (
                stated_deg is None
                or _angle_deg(turned, stated_deg) < max(_NEAR_DEG, 3 * fit.sigma_deg)
            ):
                found.append(change)
    fewest = min((change.faults for change in found), default=0)
    slack = 0.5 if stated_deg is None else 0
    likeliest = [change for change in found if change.faults <= fewest + slack]
    if any(change.has_own_gyro and not _same(change.points) for change in likeliest):
        return []  # the mirror image of the whole flight fits as well
    return likeliest if likeliest or mirrored else None


def _changes(gyro: Array, force: Array, free: set[str], stated: bool) -> Iterator[Change]:
    # Without a stated mounting, all mirror images of one sensor are as good as each other.
    of_radar = [code for code in axes.ALL if code[0] == "f"] if stated else ["flu", "fru"]
    of_imu = axes.ALL if stated else ["flu", "fru", "fld", "brd"]
    for accel in map(axes.matrix_of, of_imu if "imu" in free else ["flu"]):
        rates = np.linalg.det(accel).round() * accel @ gyro
        if not _same(accel):
            # An IMU that is only turned about the vertical is as likely a wrong config.
            is_turned = np.linalg.det(accel) > 0 and accel[2, 2] > 0 and not _same(rates)
            if is_turned or (accel @ force)[2] < 0.7 * np.linalg.norm(force):
                continue
        for points in map(axes.matrix_of, of_radar):
            yield Change(accel, rates, points)
            if "doppler" in free and _same(points):
                yield Change(accel, rates, points, -1)


def _same(matrix: Array) -> bool:
    return np.array_equal(matrix, _SAME)


def _angle_deg(matrix: Array, rotation_deg: tuple[float, float, float]) -> float:
    stated = rotations.matrix_from_rpy(np.radians(rotation_deg))
    return float(np.degrees(np.linalg.norm(rotations.log(matrix @ stated.T))))
