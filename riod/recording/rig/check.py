"""Checks a recording's units, signs, axes, clocks and fields before they are trusted.

What the data decide is converted, with a note. What they refute without deciding it, or what the
user has set otherwise, is a problem. What they cannot tell is taken as it is.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from riod import rotations
from riod.config import Config
from riod.recording.base import Recording
from riod.recording.imported import axes
from riod.recording.rig import aids, clock_checks, fields, radar_checks
from riod.recording.rig.causes import Cause, Fault, Level
from riod.recording.rig.facts import MEASURED_LEVER_M, WRONG_DEG, RadarFacts
from riod.recording.rig.gyro import UNITS, gyro_convention
from riod.recording.rig.handedness import Change, explanations
from riod.recording.rig.motion import Motion, coarse
from riod.recording.rig.survey import Radar, Survey, settings_text
from riod.samples import Array

_FEWEST_IMU_ROWS = 50
_UNKNOWN_LEVER_M = 0.4
_TILTED_APART_DEG = 20.0  # two radars without elevation then see all three axes


class Checked(Struct, frozen=True):
    """`config` has the time offsets, the Doppler limits and the aids that the data call for."""

    config: Config
    problems: list[Cause]
    """With these, any path would be wrong."""
    doubts: list[Cause] = []
    """With these, the path may be wrong."""
    radars: Sequence[RadarFacts] = ()
    warnings: list[str] = []
    """The doubts, and the wrong mountings that a replay would end with."""


def check_recording(
    recording: Recording,
    config: Config,
    mounted: bool = True,
    on_progress: Callable[[], object] = lambda: None,
) -> Checked:
    """Read the recording, and judge it. Unless `mounted`, no mounting is known."""
    if not config.bag.check:
        return Checked(config, [])
    with np.errstate(all="ignore"):
        survey = Survey(recording, config, on_progress)
        _check(survey, mounted)
    problems = survey.problems
    faulty = [radar for radar in survey.radars if radar.problems]
    for problem in (problem for radar in faulty for problem in radar.problems):
        if len(faulty) == len(survey.radars):
            problems.append(problem)
        else:  # the estimator sets one such radar aside
            recording.note(str(problem))
    first, *extra = stated = [radar.stated for radar in survey.radars]
    mountings = (
        radar.mounting_cause(
            [each.rotation_deg for each in stated], radar.stated.rotation_sigma_deg
        )
        for radar in survey.radars
        if mounted and not problems
    )
    warnings = [*survey.doubts, *(c for c in mountings if c and c.level is Level.WRONG)]
    config = replace(survey.config, radar=first, extra_radar=tuple(extra))
    return Checked(config, problems, survey.doubts, survey.radars, list(map(str, warnings)))


def _check(survey: Survey, mounted: bool) -> None:
    clock_checks.align(survey)
    if len(coarse(survey.imu)) < _FEWEST_IMU_ROWS:
        return
    as_read = list(survey.conventions)
    _check_imu_fields(survey)
    for radar in survey.radars:
        radar_checks.check_fields(survey, radar)
    sound = sorted((r for r in survey.radars if not r.problems), key=lambda r: -len(r.known))
    if survey.problems or not sound or (gyro := _check_gyro(survey, sound[0])) is None:
        return
    _check_radars(survey, sound, gyro, mounted)
    survey.realign()
    if aids.present_aids(survey) and survey.conventions != as_read:
        survey.read()
    aids.check_aids(survey, mounted)
    _check_elevation(survey)


def _check_radars(survey: Survey, radars: list[Radar], gyro: Array, mounted: bool) -> None:
    def fit_all() -> None:
        for each in radars:
            sigma_m = MEASURED_LEVER_M if mounted else _UNKNOWN_LEVER_M
            each.fit(motion, each.stated.position_m, sigma_m)

    motion, unit_known, signed = Motion(coarse(survey.imu)), {}, {}
    for radar in radars:
        clock_checks.check_clock(survey, radar, motion)
    # Whatever else is measured against the IMU means nothing on an unknown clock.
    radars = [radar for radar in radars if not radar.problems]
    for radar in radars:
        unit_known[radar] = radar_checks.check_doppler_unit(survey, radar, motion)
    fit_all()
    before = list(survey.conventions)
    for radar in radars:
        known = unit_known[radar]
        signed[radar] = radar_checks.check_range_rates(survey, radar, motion, known, mounted)
    if survey.conventions != before:
        fit_all()
    # The IMU is at fault only if no radar agrees with it.
    imu_free = not any(
        (fit := r.mounting)
        and not fit.mirrored
        and not fit.refutes(r.stated.rotation_deg, WRONG_DEG)
        for r in radars
    )
    for radar in radars:
        free = {"imu"} if imu_free and radar is radars[0] else set()
        free |= set() if signed[radar] else {"doppler"}
        if _check_axes(survey, radar, gyro if radar is radars[0] else np.eye(3), free, mounted):
            motion = Motion(coarse(survey.imu))
            fit_all()
        radar_checks.check_wrap(survey, radar)
        radar_checks.check_agreement(radar, motion)


def _check_elevation(survey: Survey) -> None:
    """Refuse radars without elevation, unless an aid holds the height or their tilts differ."""
    angles = np.radians([radar.stated.rotation_deg for radar in survey.radars])
    normals = rotations.matrix_from_rpy(angles)[:, :, 2]
    alike = np.abs(normals @ normals.T).min() > np.cos(np.radians(_TILTED_APART_DEG))
    if alike and all(radar.planar for radar in survey.radars) and not aids.present_aids(survey):
        for radar in survey.radars:
            evidence = (
                f"{radar.name} measures no elevation: every point has z = 0, and no barometer or "
                "rangefinder holds the height."
            )
            radar.problems[:] = [Fault.NO_ELEVATION.shown_by(evidence)]


def _check_imu_fields(survey: Survey) -> None:
    scans = [scan for radar in survey.radars for scan in radar.scans]
    survey.problems += map(Fault.DEAD_IMU.shown_by, fields.dead_imu(survey.imu, scans))
    if fields.is_interleaved(survey.imu):
        evidence = (
            f"Two stretches of {survey.imu_name} are shuffled together: the clock stepped back, "
            "and the messages were then sorted by time."
        )
        survey.problems.append(Fault.SHUFFLED.shown_by(evidence))
    if survey.problems:
        return
    scale = survey.conventions[0].accel_scale
    if (unit := fields.accel_unit(survey.imu)) is None:
        typical = np.median(np.linalg.norm(fields.smooth_force(survey.imu), axis=1)) / scale
        survey.recording.notes[:] = [n for n in survey.recording.notes if "in g." not in n]
        survey.problems.append(
            Fault.NO_GRAVITY.shown_by(
                f"The acceleration of {survey.imu_name} is typically {typical:.3g}, which is "
                "gravity in no usual unit: its driver has removed gravity."
            )
        )
    elif unit[1] != 1:
        survey.imu[:, 1:4] *= unit[1]
        given = f"in {unit[0]}" if scale == 1 else f"{1 / unit[1]:.4g} times what it should be"
        evidence = f"The acceleration of {survey.imu_name} is {given}."
        survey.mend("Accelerometer's unit", evidence, accel_scale=scale * unit[1])


def _check_gyro(survey: Survey, radar: Radar) -> Array | None:
    """Convert the gyro's unit, and find its axes.

    Returns the matrix from its axes to the accelerometer's, or None if no usual unit and axes fit.
    """
    scale = survey.conventions[0].gyro_scale
    found = gyro_convention(coarse(survey.imu), radar.known, radar.stated.position_m)
    if found is None:
        evidence = (
            f"The angular rate of {survey.imu_name} does not follow the turning of gravity, in "
            "any usual unit or axes."
        )
        survey.problems.append(Fault.GYRO.shown_by(evidence))
        return None
    unit, code = found
    if UNITS[unit] != 1:
        given = f"in {unit}" if scale == 1 else f"{1 / UNITS[unit]:.4g} times what it should be"
        evidence = f"The gyro of {survey.imu_name} is {given}."
        survey.mend("Gyro's unit", evidence, gyro_scale=scale * UNITS[unit])
    survey.imu[:, 4:] = survey.imu[:, 4:] @ axes.matrix_of(code).T * UNITS[unit]
    return axes.matrix_of(code)


def _check_axes(survey: Survey, radar: Radar, gyro: Array, free: set[str], mounted: bool) -> bool:
    """Find and convert reversed axes or signs. Returns whether any was converted.

    `gyro` has been applied to the survey's samples, but is not yet in its conventions. `free` names
    what may be changed besides the radar's axes: "imu", "doppler" or both.
    """
    force = np.median(survey.imu[:, 1:4], axis=0)
    stated = radar.stated.rotation_deg if mounted else None
    fits = radar.fits if survey.imported and not radar.planar else None
    found = explanations(fits, stated, gyro, force, free) if fits else None
    if found is None:
        found = [Change(np.eye(3), gyro, np.eye(3))]
    if len(found) != 1:
        options = [settings_text(_keys(survey, radar, change)) for change in found[:4]]
        evidence = (
            f"The velocity from {radar.name} matches the IMU only with an axis or a sign "
            "reversed, and the data do not tell whose."
        )
        radar.problems.append(
            Fault.MIRROR.shown_by(evidence, remedy=f"Set {' or else '.join(options)}.")
            if options
            else Fault.MOUNTING_OR_AXES.shown_by(evidence, table=radar.table)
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
    """The keys of [bag] that this change gives new values."""
    imu, own = survey.conventions[0], survey.conventions[radar.number]
    keys = survey.imu_axes_after(change.accel, change.gyro)
    keys = {key: code for key, code in keys.items() if code != getattr(imu, key)}
    if not np.array_equal(change.points, np.eye(3)):
        keys["radar_axes"] = axes.code_of(change.points @ axes.matrix_of(own.radar_axes))
    return keys | ({"doppler_sign": -own.doppler_sign} if change.doppler_sign < 0 else {})
