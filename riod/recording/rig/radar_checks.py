"""The checks of one radar's fields and units."""

import numpy as np
from msgspec.structs import replace

from riod.recording.rig import doppler, fields
from riod.recording.rig.agreement import FITTING_SHARE, agreement
from riod.recording.rig.causes import Fault
from riod.recording.rig.facts import WRONG_DEG
from riod.recording.rig.motion import Motion
from riod.recording.rig.mounting_fit import both_fits, is_mirrored
from riod.recording.rig.survey import Radar, Survey

_SAME_SCALE = 1.2
_FARTHEST_M = 120.0  # of a typical point
_FASTEST_MPS = 60.0
_CLEAR_LEAD = 0.5  # three of four recurring points


def check_fields(survey: Survey, radar: Radar) -> None:
    """Report a dead Doppler, a missing angle, or the removal of points at rest."""
    if fields.dead_doppler(radar.points, survey.imu):
        evidence = f"{radar.name} always reads {radar.points[0, 3]:g} m/s, whatever the rig does."
        radar.problems.append(Fault.DEAD_DOPPLER.shown_by(evidence))
    elif not radar.planar and fields.lie_in_a_plane(radar.points):
        evidence = f"All points of {radar.name} lie in one plane: an angle is not measured."
        radar.problems.append(Fault.NO_ELEVATION.shown_by(evidence))
    if cause := radar.clutter_cause():
        survey.recording.note(f"{radar.name}: {cause}")


def check_doppler_unit(survey: Survey, radar: Radar, motion: Motion) -> bool:
    """Compare the sizes of the radar's and the IMU's velocity changes, and convert the Doppler.

    Returns whether the motion showed its unit.
    """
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
            evidence = (
                f"The Doppler of {radar.name} is {1 / high:.3g} times what the IMU allows. If it "
                f"counts bins, their size is near {scale * high:.3g} m/s."
            )
            radar.problems.append(Fault.DOPPLER_UNIT.shown_by(evidence))
        return True
    often = np.quantile(np.r_[abs(radar.points[:, 3]), 0], 0.8)
    if often > _FASTEST_MPS:
        evidence = f"The Doppler of {radar.name} is often {often:.0f}, too much for m/s."
        radar.problems.append(Fault.DOPPLER_UNIT.shown_by(evidence))
    return False


def _convert_doppler(survey: Survey, radar: Radar, unit: str) -> None:
    radar.convert(doppler=doppler.DOPPLER_UNITS[unit])
    scale = survey.conventions[radar.number].doppler_scale * doppler.DOPPLER_UNITS[unit]
    evidence = f"The Doppler of {radar.name} is in {unit}."
    survey.mend("Doppler's unit", evidence, radar, doppler_scale=scale)


def _doppler_factor(radar: Radar, motion: Motion) -> tuple[float, float] | None:
    """Bounds on what the Doppler must be multiplied by. None if the motion gives none."""
    known, position_m = radar.known, radar.stated.position_m
    found = agreement(motion, known, position_m)
    if not found or found.share > FITTING_SHARE:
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


def check_range_rates(
    survey: Survey, radar: Radar, motion: Motion, unit_known: bool, mounted: bool
) -> bool:
    """Check that points come nearer as their Doppler says, and convert units and sign if not.

    Returns whether that settled the Doppler's sign.
    """
    fit = radar.mounting
    found = doppler.range_rates(radar.scans, motion, radar.offset_s, fit.rotation if fit else None)
    unit, doppler_unit, lead = found or ("m", "m/s", 0.0)
    # A reversed Doppler fits the IMU as a mirror image. So a clearly unmirrored fit rules it out.
    if lead < 0 and fit and radar.fits and is_mirrored(*radar.fits[::-1]):
        as_stated = mounted and not fit.refutes(radar.stated.rotation_deg, WRONG_DEG)
        if as_stated or lead > -_CLEAR_LEAD:
            unit, doppler_unit, lead = "m", "m/s", 0.0
    if doppler_unit != "m/s" and not unit_known:
        _convert_doppler(survey, radar, doppler_unit)
    if (scale := doppler.RANGE_UNITS[unit]) != 1:
        radar.convert(scale)
        scale *= survey.conventions[radar.number].range_scale
        survey.mend(
            "Points' unit", f"The points of {radar.name} are in {unit}.", radar, range_scale=scale
        )
    if lead < 0:
        reverse_doppler(survey, radar)
    ranges = np.linalg.norm(radar.points[:, :3], axis=1)
    if len(ranges) and (typical := np.median(ranges)) > _FARTHEST_M:
        evidence = f"A typical point of {radar.name} is {typical:.0f} away, too far for metres."
        radar.problems.append(Fault.RANGE_UNIT.shown_by(evidence))
    return bool(lead)


def reverse_doppler(survey: Survey, radar: Radar) -> None:
    """Mend a Doppler of the opposite sign."""
    radar.convert(doppler=-1)
    sign = -survey.conventions[radar.number].doppler_sign
    way = "positive" if sign < 0 else "negative"
    evidence = f"The Doppler of {radar.name} has the opposite sign: it is {way} when approaching."
    survey.mend("Doppler's sign", evidence, radar, doppler_sign=sign)


def check_wrap(survey: Survey, radar: Radar) -> None:
    """Tell the filter where Doppler wraps, if the config does not."""
    limit_mps = radar.largest_doppler_mps
    untold = survey.imported and radar.stated.doppler_max_mps is None
    if untold and radar.wrapping and doppler.is_a_limit(radar.velocities, limit_mps):
        radar.stated = replace(radar.stated, doppler_max_mps=round(limit_mps, 3))
        survey.recording.note(
            f"The Doppler of {radar.name} wraps at {limit_mps:.2f} m/s. That is undone "
            f"({radar.table}.doppler_max_mps = {limit_mps:.3f})."
        )


def check_agreement(radar: Radar, motion: Motion) -> None:
    """The last check: the radar's velocity must fit the IMU within the noise, unless it wraps."""
    found = agreement(motion, radar.known, radar.stated.position_m)
    if not radar.fits or not found or radar.problems or radar.wraps:
        return
    fit = min(radar.fits, key=lambda each: each.miss_mps)
    jitter_mps = np.linalg.norm(np.diff(radar.known[:, 1:], 2, axis=0), axis=1) / np.sqrt(6)
    noise_mps = np.hypot(4 * np.quantile(jitter_mps, 0.75), motion.noise_mps)
    if fit.explained < 0.8 and found.signal_mps > 0.05 and fit.miss_mps > max(0.15, noise_mps):
        radar.problems.append(
            Fault.DISAGREEMENT.shown_by(
                f"The velocity from {radar.name} is steady, but fits the IMU at no mounting and no "
                "time offset."
            )
        )
