"""What the radar's scans say of their own Doppler and ranges, without the IMU."""

from collections.abc import Sequence

import numpy as np

from riod.recording.rig.motion import Motion
from riod.recording.rig.velocities import EgoVelocity
from riod.samples import Array, RadarScan

RANGE_UNITS = {"m": 1.0, "cm": 0.01, "mm": 0.001}
DOPPLER_UNITS = {"m/s": 1.0, "km/h": 1 / 3.6, "cm/s": 0.01, "mm/s": 0.001, "mph": 0.44704}
WRAPPING_SHARE = 0.02
_APART_S = 0.3
_MOST_PAIRS = 200
_SAME_DIRECTION = np.cos(np.radians(12))
_LEAST_MOVE_M, _TOLERANCE_M = 0.12, 0.07
_TYPICAL_RANGE_M = (0.5, 120.0)
_DECISIVE = 6.0  # standard deviations


def range_rates(
    scans: Sequence[RadarScan], motion: Motion, offset_s: float, rotation: Array | None
) -> tuple[str, str, float] | None:
    """Find the units with which the points' ranges change as their Dopplers say.

    Returns the unit of range, the unit of Doppler, and the lead: the share of recurring points that
    move as their Doppler says, less the share that move the opposite way. So a negative lead means
    a reversed Doppler. Returns None if the scans do not decide it. `rotation` is the radar's
    mounting, if that is known.
    """
    changes, moves, typical = _recurring(scans, motion, offset_s, rotation)
    low_m, high_m = _TYPICAL_RANGE_M
    units = [(u, "m/s") for u, scale in RANGE_UNITS.items() if low_m < typical * scale < high_m]
    scores, leads = {}, {}
    for range_unit, doppler_unit in units + [("m", "km/h")] * (("m", "m/s") in units):
        moves_m = moves * DOPPLER_UNITS[doppler_unit]
        tolerance_m = (_TOLERANCE_M + 0.1 * np.abs(moves_m)) * (np.abs(moves_m) > _LEAST_MOVE_M)
        misses_m = np.abs(changes * RANGE_UNITS[range_unit] - [moves_m, -moves_m])
        along, against = (misses_m < tolerance_m).sum(axis=1)
        scores[range_unit, doppler_unit] = float((along - against) / np.sqrt(along + against + 1))
        leads[range_unit, doppler_unit] = float((along - against) / (along + against + 1))
    # SI units stand unless others are far better.
    best = max(scores, key=lambda u: abs(scores[u]) * (2 if u == ("m", "m/s") else 1), default=None)
    return (*best, leads[best]) if best and abs(scores[best]) > _DECISIVE else None


def _recurring(
    scans: Sequence[RadarScan], motion: Motion, offset_s: float, rotation: Array | None
) -> tuple[Array, Array, float]:
    """For points that may be one reflector: the change of range, and what Doppler makes of it.

    A turn brings other reflectors into the same direction, so it is undone, or else left out.
    """
    times_s = np.array([scan.time_s for scan in scans]) + offset_s
    later = np.minimum(np.searchsorted(times_s, times_s + _APART_S), len(scans) - 1)
    turns = motion.turns(times_s, times_s[later])
    if rotation is not None:
        turns = rotation.T @ turns @ rotation
    pairs = [
        (scan, scans[n], np.eye(3) if rotation is None else turn)
        for scan, n, turn in zip(scans, later, turns, strict=True)
        if 0 < scans[n].time_s - scan.time_s < 3 * _APART_S
        and scan.points[:, 3].any()
        and (rotation is not None or (np.trace(turn) - 1) / 2 > _SAME_DIRECTION)
    ]
    changes, moves, reach = [np.empty(0)], [np.empty(0)], [np.empty(0)]
    for first, second, turn in pairs[:: len(pairs) // _MOST_PAIRS + 1]:
        a, b = (
            np.nan_to_num(s.points[:, :4], posinf=0, neginf=0).astype(float)
            for s in (first, second)
        )
        from_m, to_m = (np.linalg.norm(points[:, :3], axis=1) for points in (a, b))
        moved_m = (a[:, 3:] + b[:, 3]) / 2 * (second.time_s - first.time_s)
        alike = np.abs(a[:, 3:] - b[:, 3]) < 0.2 + 0.3 * np.abs(b[:, 3])
        aligned = a[:, :3] @ turn.T @ b[:, :3].T > _SAME_DIRECTION * np.outer(from_m, to_m)
        same = alike & aligned & (np.abs(moved_m) > _LEAST_MOVE_M)
        changes.append((to_m - from_m[:, None])[same])
        moves.append(moved_m[same])
        reach.append(from_m)
    typical = float(np.median(np.concatenate(reach))) if len(reach) > 1 else 0.0
    return np.concatenate(changes), np.concatenate(moves), typical


def wrapping(velocities: Sequence[EgoVelocity]) -> tuple[float, float]:
    """The largest Doppler, and the share of scans in which some of it has visibly wrapped."""
    doppler_mps = np.abs(np.concatenate([np.empty(0), *(v.doppler_mps for v in velocities)]))
    if not doppler_mps.size:
        return 0.0, 0.0
    limit_mps = float(np.quantile(doppler_mps, 0.999))
    return limit_mps, float(np.mean([_wraps(scan, limit_mps) for scan in velocities]))


def without_wrapped(velocities: Sequence[EgoVelocity]) -> Sequence[EgoVelocity]:
    """Wrapped points give a false velocity, with which fewer of a scan's points agree."""
    if wrapping(velocities)[1] < WRAPPING_SHARE:
        return velocities
    shares = [scan.agreeing / max(len(scan.doppler_mps), 1) for scan in velocities]
    least = 0.8 * np.quantile(shares, 0.75)
    return [scan for scan, share in zip(velocities, shares, strict=True) if share >= least]


def _wraps(scan: EgoVelocity, limit_mps: float) -> bool:
    """Whether points that should be at one end of the Doppler range show at the other."""
    expected_mps = -scan.directions @ scan.velocity_mps
    flipped = scan.doppler_mps * np.sign(expected_mps) < -0.6 * limit_mps
    count = np.count_nonzero(flipped & (np.abs(expected_mps) > 0.9 * limit_mps))
    return bool(count >= max(2, 0.05 * len(flipped)))


def is_a_limit(velocities: Sequence[EgoVelocity], limit_mps: float) -> bool:
    """Whether Doppler reaches this value on both sides, and never passes it."""
    doppler_mps = np.concatenate([v.doppler_mps for v in velocities])
    least = min(-doppler_mps.min(), doppler_mps.max())
    return bool(0.85 * limit_mps < least and np.abs(doppler_mps).max() < 1.02 * limit_mps)
