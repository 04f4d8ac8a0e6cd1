"""Checks a recording's units, signs, axes, clocks and fields before they are trusted.

What the data decide is converted, with a note. What they refute without deciding it, or what the
user has set otherwise, is a problem. What they cannot tell is taken as it is.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from riod.config import Config
from riod.recording.base import Recording
from riod.recording.imported import axes
from riod.recording.rig import fields, radar_checks
from riod.recording.rig.excerpt import excerpt_of
from riod.recording.rig.gyro import UNITS, gyro_convention
from riod.recording.rig.handedness import Change, explanations, is_sure
from riod.recording.rig.motion import Motion, coarse
from riod.recording.rig.mounting_fit import MountingFit, both_fits
from riod.recording.rig.survey import Problem, Radar, Survey, settings_text
from riod.samples import Array

_WINDOWS = 6
_FEWEST_IMU_ROWS = 50
_LEVER_SIGMA_M = 0.05, 0.4  # if it is stated, and if not

Fits = tuple[MountingFit, MountingFit]


class Seen(Struct, frozen=True):
    """What the raw data show of one radar, after all conversions."""

    fit: MountingFit | None
    offset_s: float | None
    moves: bool


class Checked(Struct, frozen=True):
    """`config` has the time offsets and Doppler limits that the data call for."""

    config: Config
    problems: list[Problem]
    radars: list[Seen] = []
    mounted: bool = True


def check_recording(
    recording: Recording,
    config: Config,
    mounted: bool = True,
    on_progress: Callable[[], object] = lambda: None,
) -> Checked:
    """Read until there is enough motion, and judge that. Unless `mounted`, no mounting is known."""
    if not config.bag.check:
        return Checked(config, [])
    with np.errstate(all="ignore"):
        survey = Survey(recording, config, *excerpt_of(recording, _WINDOWS, on_progress))
        fits = _check(survey, mounted)
    problems = survey.problems
    faulty = [radar for radar in survey.radars if radar.problems]
    for problem in (problem for radar in faulty for problem in radar.problems):
        if len(faulty) == len(survey.radars):
            problems.append(problem)
        else:  # the estimator sets one such radar aside
            recording.note(str(problem))
    first, *extra = (radar.stated for radar in survey.radars)
    seen = [
        Seen(fits.get(radar.number), radar.offset_s, len(fields.moving_times_s(radar.scans)) > 10)
        for radar in survey.radars
    ]
    return Checked(replace(config, radar=first, extra_radar=tuple(extra)), problems, seen, mounted)


def _check(survey: Survey, mounted: bool) -> dict[int, MountingFit]:
    if len(coarse(survey.imu)) < _FEWEST_IMU_ROWS:
        return {}
    _check_imu_fields(survey)
    radar_checks.check_fields(survey)
    sound = [radar for radar in survey.radars if not radar.problems]
    if survey.problems or not sound:
        return {}
    sound.sort(key=lambda radar: -len(radar.known))
    if (gyro := _check_gyro(survey, sound[0])) is None:
        return {}
    motion = Motion(coarse(survey.imu))
    signed = {}
    for radar in sound:
        radar_checks.check_clock(survey, radar, motion)
        unit_known = radar_checks.check_doppler_unit(survey, radar, motion)
        signed[radar.number] = radar_checks.check_range_rates(survey, radar, unit_known)

    def fits_of(radar: Radar) -> Fits | None:
        known = radar.timed_velocities()
        return both_fits(motion, known, radar.stated.position_m, _LEVER_SIGMA_M[not mounted])

    fits = {radar.number: found for radar in sound if (found := fits_of(radar))}
    # The IMU is at fault only if no radar agrees with it.
    imu_free = not any(
        is_sure(fit) and fit.angle_to_deg(survey.config.radars[number].rotation_deg) < 20
        for number, (fit, _) in fits.items()
    )
    for radar in sound:
        free = {"imu"} if imu_free and radar is sound[0] else set()
        free |= set() if signed[radar.number] else {"doppler"}
        pending = gyro if radar is sound[0] else np.eye(3)
        if _check_axes(survey, radar, fits.get(radar.number), pending, free, mounted):
            motion = Motion(coarse(survey.imu))
            fits = {radar.number: found for radar in sound if (found := fits_of(radar))}
        radar_checks.check_agreement(survey, radar, motion, fits.get(radar.number))
    return {number: proper for number, (proper, _) in fits.items()}


def _check_imu_fields(survey: Survey) -> None:
    scans = [scan for radar in survey.radars for scan in radar.scans]
    raw = "Record the IMU's raw topic" + ", and name it with bag.imu_topic" * bool(survey.imported)
    for evidence in fields.dead_imu(survey.imu, scans):
        survey.problems.append(Problem("Dead IMU field", evidence, f"Check its driver. {raw}."))
    if fields.is_interleaved(survey.imu):
        evidence = (
            f"Two stretches of {survey.imu_name} are shuffled together: the clock stepped back, "
            "and the messages were then sorted by time."
        )
        survey.problems.append(Problem("Clock stepped back", evidence, "Give the original file."))
    if survey.problems:
        return
    scale = survey.conventions[0].accel_scale
    if (unit := fields.accel_unit(survey.imu)) is None:
        typical = np.median(np.linalg.norm(fields.smooth_force(survey.imu), axis=1)) / scale
        survey.recording.notes[:] = [n for n in survey.recording.notes if "in g." not in n]
        survey.problems.append(
            Problem(
                "Gravity is missing",
                f"The acceleration of {survey.imu_name} is typically {typical:.3g}, which is "
                "gravity in no usual unit: its driver has removed gravity.",
                f"{raw}. If it is only in another unit, set bag.accel_scale.",
            )
        )
    elif unit[1] != 1:
        survey.imu[:, 1:4] *= unit[1]
        given = f"in {unit[0]}" if scale == 1 else f"{1 / unit[1]:.4g} times what it should be"
        evidence = f"The acceleration of {survey.imu_name} is {given}."
        survey.mend("Accelerometer's unit", evidence, accel_scale=scale * unit[1])


def _check_gyro(survey: Survey, radar: Radar) -> Array | None:
    """Mends its unit. Returns what turns its axes into the accelerometer's, or None if nothing."""
    stated, scale = radar.stated, survey.conventions[0].gyro_scale
    found = gyro_convention(
        coarse(survey.imu), radar.known, stated.position_m, stated.time_offset_s
    )
    if found is None:
        survey.problems.append(
            Problem(
                "Gyro's unit or axes",
                f"The angular rate of {survey.imu_name} does not follow the turning of gravity, "
                "in any usual unit or axes.",
                "Set bag.gyro_scale to give rad/s, and bag.gyro_axes if they are its own.",
            )
        )
        return None
    unit, code = found
    if UNITS[unit] != 1:
        given = f"in {unit}" if scale == 1 else f"{1 / UNITS[unit]:.4g} times what it should be"
        evidence = f"The gyro of {survey.imu_name} is {given}."
        survey.mend("Gyro's unit", evidence, gyro_scale=scale * UNITS[unit])
    survey.imu[:, 4:] = survey.imu[:, 4:] @ axes.matrix_of(code).T * UNITS[unit]
    return axes.matrix_of(code)


def _check_axes(
    survey: Survey, radar: Radar, fits: Fits | None, gyro: Array, free: set[str], mounted: bool
) -> bool:
    """`gyro` is already in the survey's samples, but not yet in its conventions. True if mended."""
    force = np.median(survey.imu[:, 1:4], axis=0)
    stated = radar.stated.rotation_deg if mounted else None
    judged = fits and survey.imported and not fields.lacks_elevation(fields.all_points(radar.scans))
    found = explanations(fits, stated, gyro, force, free) if fits and judged else None
    if found is None:
        found = [Change(np.eye(3), gyro, np.eye(3))]
    if len(found) != 1:
        options = [settings_text(_keys(survey, radar, change)) for change in found[:4]]
        radar.problems.append(
            Problem(
                "Reversed axis or sign",
                f"The velocity from {radar.name} matches the IMU only with an axis or a sign "
                "reversed, and the data do not tell whose.",
                f"Set {' or else '.join(options)}."
                if options
                else f"Check {radar.table}.rotation_deg, and set bag.radar_axes, bag.imu_axes, "
                "bag.gyro_axes or bag.doppler_sign.",
            )
        )
        return False
    (change,) = found
    keys = _keys(survey, radar, change)
    if imu := {key: keys[key] for key in ("imu_axes", "gyro_axes") if key in keys}:
        sensors = {"imu_axes": "IMU" if len(imu) == 1 else "accelerometer", "gyro_axes": "gyro"}
        said = "; ".join(f"the {sensors[k]} has {axes.in_words(v)}" for k, v in imu.items() if v)
        survey.mend("IMU's axes", f"The motion shows that in {survey.imu_name} {said}.", **imu)
        survey.imu[:, 1:4] = survey.imu[:, 1:4] @ change.accel.T
        survey.imu[:, 4:] = survey.imu[:, 4:] @ (change.gyro @ gyro.T).T
    if "radar_axes" in keys:
        given = f"If {radar.table}.rotation_deg is right, the" if mounted else "The"
        evidence = f"{given} points of {radar.name} have {axes.in_words(keys['radar_axes'])}."
        if not mounted:
            evidence = f"The points of {radar.name} are a mirror image, which is put down to y."
        survey.mend("Radar's axes", evidence, radar, radar_axes=keys["radar_axes"])
        radar.convert(change.points)
    if "doppler_sign" in keys:
        radar_checks.reverse_doppler(survey, radar)
    return bool(keys)


def _keys(survey: Survey, radar: Radar, change: Change) -> dict[str, Any]:
    """Those that a change sets anew."""
    imu, own = survey.conventions[0], survey.conventions[radar.number]
    keys = survey.imu_axes_after(change.accel, change.gyro)
    keys = {key: code for key, code in keys.items() if code != getattr(imu, key)}
    if not np.array_equal(change.points, np.eye(3)):
        keys["radar_axes"] = axes.code_of(change.points @ axes.matrix_of(own.radar_axes))
    return keys | ({"doppler_sign": -own.doppler_sign} if change.doppler_sign < 0 else {})
