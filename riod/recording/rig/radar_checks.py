"""The checks of one radar's fields, clock and units."""

import numpy as np
from msgspec.structs import replace

from riod import rotations
from riod.recording.rig import doppler, fields
from riod.recording.rig.agreement import agreement, best_offset
from riod.recording.rig.motion import Motion
from riod.recording.rig.mounting_fit import MountingFit, both_fits
from riod.recording.rig.survey import Problem, Radar, Survey
from riod.samples import BaroSample, RangefinderSample

NO_ELEVATION = "No elevation"
_FITTING_SHARE, _BETTER = 0.6, 0.75
_SAME_SCALE = 1.2
_FARTHEST_M = 120.0  # of a typical point
_FASTEST_MPS = 60.0
_FEWEST_HEIGHTS = 5


def check_fields(survey: Survey) -> None:
    """What is dead or missing in each radar's points."""
    flat = []
    for radar in survey.radars:
        points = fields.all_points(radar.scans)
        if fields.dead_doppler(points, survey.imu):
            evidence = f"{radar.name} always reads {points[0, 3]:g} m/s, whatever the rig does."
            cure = "Name the right field with bag.doppler_field, or use a driver that fills it."
            radar.problems.append(Problem("Dead Doppler field", evidence, cure))
        elif fields.lacks_elevation(points):
            flat.append(radar)
        elif fields.lie_in_a_plane(points):
            evidence = f"All points of {radar.name} lie in one plane: an angle is not measured."
            cure = "Use a radar and a profile with elevation, and points in the radar's own frame."
            radar.problems.append(Problem(NO_ELEVATION, evidence, cure))
        if fields.lacks_zero_doppler(points):
            survey.recording.note(
                f"{radar.name} has no point with zero Doppler, so clutterRemoval is on and it sees "
                "nothing at rest. Turn that off in the chirp profile."
            )
    if len(flat) == len(survey.radars) and not _tilted_apart(flat) and not _holds_height(survey):
        names = " and ".join(radar.name for radar in flat)
        survey.problems.append(
            Problem(
                NO_ELEVATION,
                f"{names} measures no elevation: every point has z = 0, and no barometer or "
                "rangefinder holds the height.",
                "Use a radar with elevation and a profile that fires all three transmitters, or "
                "record and enable a barometer or a downward rangefinder.",
            )
        )


def _tilted_apart(radars: list[Radar]) -> bool:
    angles = np.radians([radar.stated.rotation_deg for radar in radars])
    normals = rotations.matrix_from_rpy(angles)[:, :, 2]
    return bool(np.abs(normals @ normals.T).min() < np.cos(np.radians(20)))


def _holds_height(survey: Survey) -> bool:
    """Whether a barometer or a rangefinder is in use, and alive."""
    estimator = survey.config.estimator
    pressures, distances = set[float](), set[float]()
    for sample in survey.recording:
        if isinstance(sample, BaroSample) and estimator.barometer and sample.pressure_pa > 0:
            pressures.add(sample.pressure_pa)
        elif (
            isinstance(sample, RangefinderSample)
            and estimator.rangefinder
            and sample.distance_m > 0
        ):
            distances.add(sample.distance_m)
        if max(len(pressures), len(distances)) >= _FEWEST_HEIGHTS:
            return True
    return False


def check_clock(survey: Survey, radar: Radar, motion: Motion) -> None:
    """Finds the time offset, and corrects the config where the filter could not."""
    stated = radar.stated
    if not (found := best_offset(motion, radar.known, stated.position_m)):
        return
    offset_s, best = found
    rivals = (agreement(motion, radar.known, stated.position_m, offset_s + s) for s in (-0.4, 0.4))
    if best.share > min(_FITTING_SHARE, 0.85 * min((r.share for r in rivals if r), default=0)):
        return
    radar.offset_s = offset_s
    given = agreement(motion, radar.known, stated.position_m, stated.time_offset_s)
    far = abs(offset_s - stated.time_offset_s) > max(0.05, 1.5 * stated.time_offset_sigma_s)
    if not far or (given and best.share > _BETTER * given.share):
        return
    key = f"{radar.table}.time_offset_s"
    evidence = f"{radar.name} matches the IMU when {offset_s:+.3f} s is added to its stamps."
    if abs(offset_s) > 1.03:
        cure = f"That is beyond {key}: stamp both sensors on one clock."
        radar.problems.append(Problem("Wrong time offset", evidence, cure))
    elif survey.imported and stated.time_offset_sigma_s:
        radar.stated = replace(stated, time_offset_s=float(np.clip(round(offset_s, 3), -1, 1)))
        survey.recording.note(f"{evidence} That is done ({key} = {radar.stated.time_offset_s}).")
    elif abs(offset_s - stated.time_offset_s) > 0.1 + 3 * stated.time_offset_sigma_s:
        radar.problems.append(Problem("Wrong time offset", evidence, f"Set {key} to that."))


def check_doppler_unit(survey: Survey, radar: Radar, motion: Motion) -> bool:
    """The radar's velocity changes must be as large as the IMU's. True if they can tell."""
    scale = survey.conventions[radar.number].doppler_scale
    if bounds := _doppler_factor(radar, motion):
        low, high = bounds
        if low < _SAME_SCALE and high > 1 / _SAME_SCALE:
            return True
        units = doppler.DOPPLER_UNITS.items()
        if named := [unit for unit, size in units if 0.93 * low < size < 1.07 * high]:
            _convert_doppler(survey, radar, named[0])
        else:
            radar.convert(doppler=high)
            evidence = f"The Doppler of {radar.name} is {1 / high:.3g} times what the IMU allows."
            cure = (
                f"If it counts bins, set bag.doppler_scale to their size, near {scale * high:.3g}."
            )
            radar.problems.append(Problem("Doppler's unit", evidence, cure))
        return True
    often = np.quantile(np.r_[abs(fields.all_points(radar.scans)[:, 3]), 0], 0.8)
    if often > _FASTEST_MPS:
        evidence = f"The Doppler of {radar.name} is often {often:.0f}, too much for m/s."
        radar.problems.append(Problem("Doppler's unit", evidence, "Set bag.doppler_scale."))
    return False


def _convert_doppler(survey: Survey, radar: Radar, unit: str) -> None:
    radar.convert(doppler=doppler.DOPPLER_UNITS[unit])
    scale = survey.conventions[radar.number].doppler_scale * doppler.DOPPLER_UNITS[unit]
    evidence = f"The Doppler of {radar.name} is in {unit}."
    survey.mend("Doppler's unit", evidence, radar, doppler_scale=scale)


def _doppler_factor(radar: Radar, motion: Motion) -> tuple[float, float] | None:
    """Bounds on what the Doppler must be multiplied by. None if the motion gives none."""
    known, position_m = radar.timed_velocities(), radar.stated.position_m
    found = agreement(motion, known, position_m)
    if not found or found.share > _FITTING_SHARE:
        return None
    factor = 1.0
    for attempt in range(5):
        fits = both_fits(motion, known * np.r_[1, [factor] * 3], position_m)
        if not fits:
            return None
        fit = min(fits, key=lambda each: each.miss_mps)
        low, high = factor * fit.scale[0], factor * fit.scale[1]
        if fit.explained > 0.3 and low < _SAME_SCALE and high > 1 / _SAME_SCALE:
            break
        factor = high if attempt else found.gain
    return (low, high) if fit.explained > 0.75 else None


def check_range_rates(survey: Survey, radar: Radar, unit_known: bool) -> bool:
    """Points must come nearer as their Doppler says. True if that settles its sign."""
    unit, doppler_unit, sign = doppler.range_rates(radar.scans) or ("m", "m/s", 0)
    if doppler_unit != "m/s" and not unit_known:
        _convert_doppler(survey, radar, doppler_unit)
    if (scale := doppler.RANGE_UNITS[unit]) != 1:
        radar.convert(scale)
        scale *= survey.conventions[radar.number].range_scale
        survey.mend(
            "Points' unit", f"The points of {radar.name} are in {unit}.", radar, range_scale=scale
        )
    if sign < 0:
        reverse_doppler(survey, radar)
    ranges = np.linalg.norm(fields.all_points(radar.scans)[:, :3], axis=1)
    if len(ranges) and (typical := np.median(ranges)) > _FARTHEST_M:
        evidence = f"A typical point of {radar.name} is {typical:.0f} away, too far for metres."
        radar.problems.append(Problem("Points' unit", evidence, "Set bag.range_scale."))
    return bool(sign)


def reverse_doppler(survey: Survey, radar: Radar) -> None:
    """Mend a Doppler of the opposite sign."""
    radar.convert(doppler=-1)
    sign = -survey.conventions[radar.number].doppler_sign
    way = "positive" if sign < 0 else "negative"
    evidence = f"The Doppler of {radar.name} has the opposite sign: it is {way} when approaching."
    survey.mend("Doppler's sign", evidence, radar, doppler_sign=sign)


def check_agreement(
    survey: Survey, radar: Radar, motion: Motion, fits: tuple[MountingFit, MountingFit] | None
) -> None:
    """At last, the radar's velocity must wrap, or be noisy, or else fit the IMU."""
    limit_mps, share = doppler.wrapping(radar.velocities)
    if share >= doppler.WRAPPING_SHARE:
        if (
            survey.imported
            and radar.stated.doppler_max_mps is None
            and doppler.is_a_limit(radar.velocities, limit_mps)
        ):
            radar.stated = replace(radar.stated, doppler_max_mps=round(limit_mps, 3))
            survey.recording.note(
                f"The Doppler of {radar.name} wraps at {limit_mps:.2f} m/s. That is undone "
                f"({radar.table}.doppler_max_mps = {limit_mps:.3f})."
            )
        return
    found = agreement(motion, radar.timed_velocities(), radar.stated.position_m)
    if not fits or not found or radar.problems:
        return
    fit = min(fits, key=lambda each: each.miss_mps)
    noise_mps = (
        np.quantile(np.linalg.norm(np.diff(radar.known[:, 1:], 2, axis=0), axis=1), 0.75) / 6**0.5
    )
    if fit.explained < 0.8 and found.signal_mps > 0.05 and fit.miss_mps > max(0.15, 4 * noise_mps):
        radar.problems.append(
            Problem(
                "Radar and IMU disagree",
                f"The velocity from {radar.name} is steady, but fits the IMU at no mounting and no "
                "time offset within a second.",
                "Check that both are of one run and on one clock, that the Doppler is neither "
                "compensated for motion nor unsigned, and bag.gyro_scale.",
            )
        )
