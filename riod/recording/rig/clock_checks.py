"""Puts each radar on the IMU's clock, or says that the motion cannot tell how."""

import numpy as np
from msgspec.structs import replace

from riod.recording.imported.alignment import LONGEST_DELAY_S
from riod.recording.rig import fields
from riod.recording.rig.agreement import agreement
from riod.recording.rig.causes import Fault
from riod.recording.rig.clock_drift import match_clocks
from riod.recording.rig.clock_search import PRECISION_S, find_offsets
from riod.recording.rig.gyro import in_likely_units
from riod.recording.rig.motion import Motion
from riod.recording.rig.survey import Radar, Survey

_BETTER = 0.75  # a new offset must leave at most this share of the stated offset's misfit
_TOGETHER_S = 1.5  # two logs that begin or end so near each other were started or stopped as one
_CALENDAR_S = 1e9  # later times are dates


def align(survey: Survey) -> None:
    """Search all offsets, and read the recording again if a radar's is far from the config's."""
    imported, imu = survey.imported, in_likely_units(survey.series.imu())
    velocities = [survey.series.velocities(radar.number) for radar in survey.radars]
    starts_s = [survey.series.spans_s.get(radar.number, (0, 0))[0] for radar in survey.radars]
    if all(radar.own_clock for radar in survey.radars):
        match = match_clocks(imu, velocities, starts_s)
    else:  # one logger's clock bounds the offset, unless the log was put together afterwards
        match = find_offsets(imu, velocities, doubted=True)
    moved = False
    for radar, found_s in zip(survey.radars, match.offsets_s, strict=True):
        offset_s, radar.aligned = radar.stated.time_offset_s, found_s is not None
        assumed_s = imported.alignment.assumed_ns.get(radar.name, 0) / 1e9 if imported else 0
        if found_s is not None and abs(found_s - offset_s) > PRECISION_S:
            if not imported or not radar.stated.time_offset_sigma_s:
                _report_wrong_offset(radar, found_s + assumed_s)
                continue
            offset_s, radar.corrected = found_s, True
        if imported and match.drift and found_s is not None:
            imported.alignment.drifts[radar.name], moved = match.drift, True
            imported.note(
                f"The clock of {radar.name} runs {abs(match.drift):.2%} "
                f"{'slower' if match.drift > 0 else 'faster'} than the IMU's. That is undone."
            )
            if radar.stated.time_offset_sigma_s:
                offset_s, radar.corrected = found_s, True
        if imported and assumed_s and radar.aligned:
            outdated = imported.alignment.assumption(radar.name)
            imported.notes[:] = [note for note in imported.notes if note != outdated]
            radar.corrected = True
        radar.assumed = abs(assumed_s) > 2 * LONGEST_DELAY_S
        if radar.corrected or radar.assumed:
            radar.stated, moved = replace(radar.stated, time_offset_s=offset_s + assumed_s), True
    if moved:
        survey.read()


def check_clock(survey: Survey, radar: Radar, motion: Motion) -> None:
    """Find the offset finely, and correct the config where the filter could not."""
    stated = radar.stated
    radar.find_offset(motion, stated.position_m)
    offset_s = stated.time_offset_s + radar.offset_s * radar.shows_offset
    if radar.shows_offset and abs(radar.offset_s) > max(0.05, 1.5 * stated.time_offset_sigma_s):
        best, given = (
            agreement(motion, radar.known, stated.position_m, s) for s in (0, -radar.offset_s)
        )
        if best and (not given or best.share < _BETTER * given.share):
            if survey.imported and stated.time_offset_sigma_s:
                radar.corrected = True
            elif abs(radar.offset_s) > 0.1 + 3 * stated.time_offset_sigma_s:
                _report_wrong_offset(radar, offset_s)
    if radar.corrected:
        radar.stated = replace(stated, time_offset_s=round(offset_s, 3))
        shift_s, radar.offset_s = offset_s - stated.time_offset_s, 0.0
        radar.measure([replace(scan, time_s=scan.time_s + shift_s) for scan in radar.scans])
        survey.recording.note(
            f"{_matches(radar, offset_s)} That is done ({radar.table}.time_offset_s = "
            f"{offset_s:.3f})."
        )
    if radar.own_clock and not radar.aligned:
        _judge_unknown_offset(survey, radar)


def _matches(radar: Radar, offset_s: float) -> str:
    return f"{radar.name} matches the IMU when {offset_s:+.3f} s is added to its stamps."


def _report_wrong_offset(radar: Radar, offset_s: float) -> None:
    evidence = _matches(radar, offset_s)
    radar.problems.append(Fault.OFFSET.shown_by(evidence, table=radar.table, offset_s=offset_s))


def _judge_unknown_offset(survey: Survey, radar: Radar) -> None:
    """Decide what to do with a radar whose offset the motion does not show.

    An offset in the config is taken as given. Without one, logs that begin or end together are
    assumed to match, with a doubt. Any others are refused.
    """
    given = survey.config.radars[radar.number]
    imu = survey.series.imu()
    if not radar.scans or (not fields.moves(radar.scans) and not fields.turns(imu)):
        return  # no offset changes the path of a rig at rest
    imu_s = imu[[0, -1], 0]
    stamps_s = np.array(survey.series.spans_s[radar.number])
    apart_s = np.abs(stamps_s + radar.stated.time_offset_s - imu_s)
    assumed = radar.assumed
    plausible = survey.imported and survey.imported.alignment.own_clocks[radar.name]
    plausible = plausible and (
        apart_s[assumed:].min() < _TOGETHER_S or (imu_s[0] > _CALENDAR_S and not assumed)
    )
    if plausible and radar.shows_offset:
        return
    if abs(given.time_offset_s) > LONGEST_DELAY_S or (
        not assumed and (not given.time_offset_sigma_s or (plausible and given.time_offset_s))
    ):
        survey.recording.note(
            f"The motion does not confirm {radar.table}.time_offset_s, so it is taken as given."
        )
        return
    evidence = (
        f"The motion does not show the offset between the clock of {radar.name}, which runs from "
        f"{stamps_s[0]:.1f} to {stamps_s[1]:.1f} s, and that of {survey.imu_name}, from "
        f"{imu_s[0]:.1f} to {imu_s[1]:.1f} s."
    )
    if plausible:
        evidence += f" They are taken to {'begin together' if assumed else 'be one clock'}."
        survey.doubts.append(Fault.OFFSET_UNCHECKED.shown_by(evidence, table=radar.table))
    else:
        radar.problems.append(Fault.TWO_CLOCKS.shown_by(evidence, table=radar.table))
