"""The faults of a rig or its configuration that a replay can show."""

from collections.abc import Iterable, Iterator
from enum import IntEnum

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from riod import rotations
from riod.recording.rig.doppler import WRAPPING_SHARE
from riod.recording.rig.radar_checks import NO_ELEVATION
from riod.replay.evidence import Evidence, RadarEvidence, Trouble
from riod.replay.sensors import median
from riod.samples import Array

FEW_POINTS = 15
HEAVY_VIBRATION_MPS2 = 4.0
_BAD_MOUNTING_DEG = 15.0
# An uncalibrated radar on a level vehicle can tilt the learnt mounting by 30°, but hardly turn it.
_BENT_YAW_DEG, _BENT_DEG = 12.0, 36.0
_WRONG_MOUNTING_DEG = 5.0
_WRONG_POSITION_M = 0.1
_DOUBTFUL_POINTS = 8
_BAD_POINTS = 4  # three give a velocity, and it takes a fourth to check it
_SLOW_IMU_HZ = 80.0
_WRONG_OFFSET_S = 0.03
_BRIEF_S = 2.0
HEIGHT_AIDS = {"barometer", "rangefinder"}


class Level(IntEnum):
    """How much a finding matters."""

    GOOD = 0
    ADVICE = 1  # the filter copes with it
    DOUBTFUL = 2
    BAD = 3
    WRONG = 4  # the path is, whatever the estimator says of it


class Cause(Struct, frozen=True):
    """A fault of the rig or its configuration."""

    level: Level
    name: str
    evidence: str
    cure: str

    def __str__(self) -> str:
        return f"{self.name}. {self.evidence} {self.cure}".rstrip()


def find_causes(seen: Evidence) -> list[Cause]:
    """The worst first."""
    checked = [Cause(Level.WRONG, p.name, p.evidence, p.cure) for p in seen.header.problems]
    own = [list(_of_radar(seen, radar)) for radar in seen.radars]
    # While one radar is sound, the estimator outvotes the others or sets them aside.
    sound = any(all(cause.level < Level.BAD for cause in causes) for causes in own)
    found = list(_of_imu(seen))
    if problem := seen.map_problem.rstrip("."):
        found.append(Cause(Level.DOUBTFUL, "No pose on the map", "At the end:", f"{problem}."))
    for radar, causes in zip(seen.radars, own, strict=True):
        for cause in causes:
            name = f"{radar.name}: {cause.name}" if radar.name else cause.name
            level = min(cause.level, Level.DOUBTFUL) if sound else cause.level
            found.append(replace(cause, name=name, level=level))
    names = {cause.name for cause in checked}
    if checked:  # such data mislead the fits too
        found = [c for c in found if c.name not in names and c.level < Level.WRONG]
    if seen.height.reason and not any(cause.level is Level.WRONG for cause in checked + found):
        found.insert(0, _lasting("Height cannot be trusted", seen.height, seen))  # else a symptom
    causes = sorted(checked + found, key=lambda cause: -cause.level)
    if causes and causes[0].level >= Level.BAD:  # what such a filter has learnt means nothing
        causes = [cause for cause in causes if cause.level > Level.ADVICE]
    return causes


def _missing(sensor: str, what: str) -> Cause:
    key = f"bag.{sensor.lower()}_topic"
    cure = f"See what the recording holds with 'riod inspect'. For a bag, set {key}."
    return Cause(Level.WRONG, f"No {sensor} data", f"The replay read no {what}.", cure)


def _gaps(sensor: str, gaps_s: Array) -> Iterator[Cause]:
    if len(gaps_s):
        start_s, length_s = gaps_s[gaps_s[:, 1].argmax()]
        yield Cause(
            Level.DOUBTFUL,
            f"Gaps in the {sensor} data",
            f"The {sensor} fell silent for {length_s:.2f} s from {start_s:.1f} s"
            + (f", and {times(len(gaps_s) - 1)} more." if len(gaps_s) > 1 else "."),
            "Check its cable and its power, and the load on its link and on the recorder.",
        )


def _of_imu(seen: Evidence) -> Iterator[Cause]:
    facts = seen.imu_facts
    if not seen.imu.samples:
        yield _missing("IMU", "IMU sample")
    for evidence in facts.dead:
        yield Cause(Level.WRONG, "Dead IMU field", evidence, "Check its driver.")
    yield from _gaps("IMU", seen.imu_gaps_s)
    if facts.vibration_mps2 > HEAVY_VIBRATION_MPS2 or facts.clipped_samples:
        clipped = facts.clipped_samples
        yield Cause(
            Level.DOUBTFUL,
            "Vibration",
            f"The accelerometer shakes by {facts.vibration_mps2:.1f} m/s² RMS"
            + (f", and {clipped} of its samples are clipped." if clipped else "."),
            "Balance the propellers, tighten the frame, and mount the autopilot on dampers.",
        )
    if 0 < facts.rate_hz < _SLOW_IMU_HZ:
        evidence = f"The IMU gave {facts.rate_hz:.0f} samples a second."
        yield Cause(Level.DOUBTFUL, "Slow IMU", evidence, "Stream it at 200 Hz.")


def _lasting(name: str, trouble: Trouble, seen: Evidence) -> Cause:
    """The estimator's own words name the cure."""
    return Cause(
        Level.DOUBTFUL,
        name,
        f"For {trouble.seconds:.0f} s of {seen.duration_s:.0f} s, "
        f"the longest from {trouble.start_s:.1f} s:",
        f"{trouble.reason.rstrip('.')}.",
    )


def _of_radar(seen: Evidence, radar: RadarEvidence) -> Iterator[Cause]:
    if not radar.scans.samples and not radar.steps.samples:
        yield _missing("radar", "scan")
        return
    if radar.facts.planar:
        held = bool(seen.measured & HEIGHT_AIDS) or (bool(radar.name and seen.last_pose))
        yield Cause(
            Level.ADVICE if held else Level.WRONG,
            NO_ELEVATION,
            "Every point has z = 0, so the radar cannot see motion across its plane.",
            "Use a chirp profile that fires all three transmitters"
            + ("." if held else ", or add a barometer or a rangefinder."),
        )
    yield from _mounting(seen, radar)
    if radar.name and radar.trouble.seconds > _BRIEF_S:
        yield _lasting("Out of service", radar.trouble, seen)
    yield from _gaps("radar", radar.gaps_s)
    yield from _lever_arm(radar)
    yield from _points(radar)
    yield from _wrap(radar)
    if seen.last_pose and radar.last_step and radar.facts.mounting and radar.facts.offset_confirmed:
        learnt = radar.last_step.calibration
        moved_s = abs(learnt.time_offset_s - radar.stated.time_offset_s)
        if moved_s > max(_WRONG_OFFSET_S, 3 * learnt.time_offset_sigma_s):
            yield Cause(
                Level.ADVICE,
                "Wrong time offset",
                f"The filter moved the scans by {1000 * moved_s:.0f} ms to match the IMU.",
                f"Set {radar.table}.time_offset_s = {learnt.time_offset_s:.3f}.",
            )


def _mounting(seen: Evidence, radar: RadarEvidence) -> Iterator[Cause]:
    stated_deg, key = radar.stated.rotation_deg, f"{radar.table}.rotation_deg"
    learnt_deg = radar.last_step.calibration.rotation_deg if radar.last_step else stated_deg
    stated, learnt = rotations.matrix_from_rpy(np.radians([stated_deg, learnt_deg]))
    turn_deg = np.degrees(rotations.log(learnt @ stated.T))
    moved_deg = float(np.linalg.norm(turn_deg))
    if (fit := radar.facts.mounting) is None:
        # The raw data are too poor to tell what is wrong, but no right rig bends a filter so far.
        allowed_deg = 3 * radar.stated.rotation_sigma_deg
        if max(abs(turn_deg[2]) - _BENT_YAW_DEG, moved_deg - _BENT_DEG) > allowed_deg:
            yield Cause(
                Level.WRONG,
                "Wrong mounting or axes",
                f"The filter turned the radar {moved_deg:.0f}° from the configured "
                f"{listed(stated_deg, 0)}, and the motion does not show why.",
                f"Check {key}, and for a bag also bag.radar_axes, bag.imu_axes and bag.gyro_axes.",
            )
        return
    if fit.mirrored:
        yield Cause(
            Level.WRONG,
            "Reversed axis or Doppler sign",
            "The radar's velocity matches the IMU only as a mirror image, which no mounting gives.",
            "Doppler must be positive when receding, and both sensors' axes right-handed. "
            "Check the driver that made the recording.",
        )
        return
    off_deg = fit.angle_to_deg(stated_deg)
    allowed_deg = 2.5 * radar.stated.rotation_sigma_deg
    bad = off_deg > max(_BAD_MOUNTING_DEG, 4 * fit.sigma_deg, allowed_deg)
    # The filter's figure is the finer, but another fault can lead it astray: the fit must agree.
    if not bad and moved_deg > _WRONG_MOUNTING_DEG and fit.angle_to_deg(learnt_deg) < off_deg:
        yield Cause(
            Level.ADVICE,
            "Wrong mounting",
            f"The filter turned the radar {moved_deg:.1f}° from the configured "
            f"{listed(stated_deg, 1)}. It has to learn that anew in each flight.",
            f"Set {key} = {listed(learnt_deg, 1)}.",
        )
    elif off_deg > max(_WRONG_MOUNTING_DEG, 3 * fit.sigma_deg):
        found_deg = np.degrees(rotations.rpy_from_matrix(fit.rotation))
        yield Cause(
            Level.WRONG if bad else Level.DOUBTFUL,
            "Wrong mounting",
            f"The radar's velocity matches the IMU when the radar is turned {off_deg:.0f}° "
            f"(±{fit.sigma_deg:.0f}°) from the configured {listed(stated_deg, 0)}.",
            seen.reworded("Check the mounting and the IMU's axes. Measure it with riod doctor, ")
            + f"or try {key} = {listed(found_deg, 0)}.",
        )


def _lever_arm(radar: RadarEvidence) -> Iterator[Cause]:
    # Only the filter can see this, so it counts only where the raw data agree with its rotation.
    fit = radar.facts.mounting
    if fit is None or fit.mirrored or not radar.last_step:
        return
    learnt, stated_m = radar.last_step.calibration, radar.stated.position_m
    if fit.angle_to_deg(learnt.rotation_deg) > max(_WRONG_MOUNTING_DEG, 3 * fit.sigma_deg):
        return
    moved_m = float(np.linalg.norm(np.subtract(learnt.position_m, stated_m)))
    if moved_m > max(_WRONG_POSITION_M, 3 * max(learnt.position_sigma_m)):
        yield Cause(
            Level.ADVICE,
            "Wrong radar position",
            f"The filter moved the radar {100 * moved_m:.0f} cm from the configured "
            f"{listed(stated_m, 3)}, to {listed(learnt.position_m, 3)}.",
            "Measure from the IMU to the antennas, forward, left and up, and set "
            f"{radar.table}.position_m.",
        )


def _points(radar: RadarEvidence) -> Iterator[Cause]:
    points, agreeing = radar.facts.points, radar.facts.agreeing
    if radar.facts.clutter_removed:
        yield Cause(
            Level.DOUBTFUL,
            "clutterRemoval is on",
            "No point has zero Doppler, so the radar sees nothing while the rig is at rest.",
            "Set clutterRemoval -1 0 in the chirp profile.",
        )
    if not len(points):
        return
    typical, starved = median(points), float((points < _BAD_POINTS).mean())
    if typical < FEW_POINTS or starved > 0.1:
        level = Level.DOUBTFUL if typical < _DOUBTFUL_POINTS or starved > 0.1 else Level.ADVICE
        evidence = f"A typical scan has {typical:.0f} points beyond the airframe."
        if starved >= 0.01:
            evidence += (
                f" {starved:.0%} of the scans have fewer than {_BAD_POINTS}, too few to check "
                "against each other."
            )
        yield Cause(
            Level.BAD if typical < _BAD_POINTS else level,
            "Too few points",
            evidence,
            "Tilt the radar toward the ground, fly lower or nearer to structure, lower the "
            "profile's CFAR threshold, and keep clutterRemoval off.",
        )
    elif (share := median(agreeing / np.maximum(points, 1))) < 0.6 and not any(_wrap(radar)):
        yield Cause(
            Level.ADVICE if share > 0.4 else Level.DOUBTFUL,
            "Ghosts or moving objects",
            f"In a typical scan only {share:.0%} of the points fit one static scene.",
            "Raise the profile's CFAR threshold, and keep propellers and legs out of the beam.",
        )


def _wrap(radar: RadarEvidence) -> Iterator[Cause]:
    share, seen_mps = radar.facts.wrapping, radar.facts.largest_doppler_mps
    limit_mps = radar.doppler_max_mps
    known = limit_mps is not None and abs(limit_mps - seen_mps) < 0.15 * seen_mps
    if known and share:  # the filter also sees scans in which every point has wrapped
        share = max(share, radar.wrapped_steps / max(radar.steps.samples, 1))
    if share < WRAPPING_SHARE:
        return
    evidence = f"In {share:.0%} of the scans, Doppler ran past {seen_mps:.2f} m/s and wrapped."
    cure = "Fly slower, or use a profile with a higher limit, such as awr1843-flight.cfg."
    if known:
        evidence += " The filter undoes that, but the radar also misplaces wrapped points."
    else:
        told = "of no limit" if limit_mps is None else f"{limit_mps:.2f} m/s"
        evidence += f" The filter was told {told}."
        key = f"{radar.table}.doppler_max_mps"
        cure = f"Set {key} to the profile's limit, about {seen_mps:.2f}. {cure}"
    yield Cause(Level.ADVICE if known else Level.WRONG, "Doppler wrap", evidence, cure)


def listed(values: Iterable[float], decimals: int) -> str:
    """As in a config."""
    return f"[{', '.join(f'{value:z.{decimals}f}' for value in values)}]"


def times(count: int) -> str:
    """A count in words."""
    return {1: "once", 2: "twice"}.get(count, f"{count} times")
