"""Finds a rig from its recording alone.

The raw data give each radar's rotation and time offset however it is mounted, to a few degrees.
The estimator starts from there, and its trails and landmarks do the rest.
"""

from collections.abc import Callable, Iterator

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from riod import rotations
from riod.config import Config
from riod.config.radar import ExtraRadarConfig, RadarConfig
from riod.config.recording import BagConfig
from riod.estimates import Calibration
from riod.recording import Recording
from riod.recording.imported import topics
from riod.recording.imported.recording import Imported
from riod.recording.rig.check import Seen, check_recording
from riod.recording.rig.survey import Problem
from riod.replay.run import replay
from riod.samples import RadarScan, Sample

SHOWN_POSITION_M = 0.05
SHOWN_OFFSET_S = 0.03
HOW_TO_MOVE = (
    "Record a minute in which the rig speeds up, slows down and turns about every axis, with 15 "
    "or more points in a scan."
)
_MOST_SIGMA_DEG = 10.0
_MOST_MOVING_SCANS = 4000
_MOST_RADARS = 4
_PASSES = 2


class Rig(Struct, frozen=True):
    """`calibrations` has None for a radar whose rotation the motion does not show."""

    recording: Recording  # with every radar, and with its units, signs and axes mended
    config: Config
    problems: list[Problem]
    calibrations: list[Calibration | None]
    moves: bool


def find_rig(
    recording: Recording, config: Config, on_progress: Callable[[float], object] = lambda _: None
) -> Rig:
    """Of each radar's mounting in `config`, only the position counts, as a first guess."""
    recording, config = _with_every_radar(recording, config)
    checked = check_recording(
        recording, replace(config, bag=replace(config.bag, check=True)), False
    )
    config = replace(checked.config, bag=_conventions(recording, config.bag))
    moves = any(seen.moves for seen in checked.radars)
    starts = [
        _start(radar, seen) for radar, seen in zip(config.radars, checked.radars, strict=True)
    ]
    found: list[Calibration | None] = [None] * len(starts)
    if checked.problems or not any(starts):
        return Rig(recording, config, checked.problems, found, moves)

    radars = [start or radar for start, radar in zip(starts, config.radars, strict=True)]
    used = {number for number, start in enumerate(starts) if start}
    plain = replace(config, estimator=replace(config.estimator, backend="ekf"))
    for done in range(_PASSES):
        samples = _samples(recording, used, done, on_progress)
        estimator = replay(samples, _with_radars(plain, radars), keep_poses=False).estimator
        for number in used:
            found[number] = learnt = estimator.calibrations[number]
            radars[number] = _learnt(radars[number], learnt)
    for number in used:
        fit, learnt_or_none = checked.radars[number].fit, found[number]
        assert fit and learnt_or_none
        far = fit.angle_to_deg(learnt_or_none.rotation_deg) > 10 + 3 * fit.sigma_deg
        if far or max(learnt_or_none.rotation_sigma_deg) > _MOST_SIGMA_DEG / 2:
            found[number] = None
    settled = [
        _settled(radar, learnt) if learnt else radar
        for radar, learnt in zip(config.radars, found, strict=True)
    ]
    return Rig(recording, _with_radars(config, settled), [], found, moves)


def _with_every_radar(recording: Recording, config: Config) -> tuple[Recording, Config]:
    """Unless the config chooses among them."""
    if not isinstance(recording, Imported) or config.extra_radar or config.bag.radar_topic:
        return recording, config
    log = recording.log
    listed = [name for name, topic in log.topics.items() if topic.role == "radar"]
    radars = topics.distinct_radars(topics.usable_radars(log, listed, config.bag))[:_MOST_RADARS]
    first, *others = sorted(radar.topic for radar in radars)
    if not others:
        return recording, config
    extra = tuple(ExtraRadarConfig(topic=topic) for topic in others)
    config = replace(config, bag=replace(config.bag, radar_topic=first), extra_radar=extra)
    log.notes[:] = [note for note in log.notes if "bag.radar_topic=TOPIC" not in note]
    return Imported(log, config), config


def _conventions(recording: Recording, bag: BagConfig) -> BagConfig:
    """With those that all radars share, so that a recording with less motion needs no check."""
    if not isinstance(recording, Imported):
        return bag
    first = recording.conventions[0]
    own = ("radar_axes", "range_scale", "doppler_scale", "doppler_sign")
    differing = [
        k for k in own if any(getattr(c, k) != getattr(first, k) for c in recording.conventions)
    ]
    return replace(first, **{key: getattr(bag, key) for key in differing})


def _start(radar: RadarConfig, seen: Seen) -> RadarConfig | None:
    fit = seen.fit
    if fit is None or fit.explained < 0.6 or fit.sigma_deg > _MOST_SIGMA_DEG:
        return None
    return replace(
        radar,
        rotation_deg=tuple(np.degrees(rotations.rpy_from_matrix(fit.rotation)).tolist()),
        position_m=tuple(fit.position_m.tolist()),
        time_offset_s=radar.time_offset_s
        if seen.offset_s is None
        else float(np.clip(seen.offset_s, -1, 1)),
        rotation_sigma_deg=float(np.clip(2 * fit.sigma_deg, 5, 15)),
        position_sigma_m=float(np.clip(fit.position_sigma_m.max(), 0.05, 0.3)),
    )


def _learnt(radar: RadarConfig, learnt: Calibration) -> RadarConfig:
    return replace(
        radar,
        rotation_deg=learnt.rotation_deg,
        position_m=learnt.position_m,
        time_offset_s=float(np.clip(learnt.time_offset_s, -1, 1)),
    )


def _settled(radar: RadarConfig, learnt: Calibration) -> RadarConfig:
    """What the motion showed poorly stays as open as it is."""
    return replace(
        _learnt(radar, learnt),
        position_sigma_m=round(max(radar.position_sigma_m, *learnt.position_sigma_m), 3),
        rotation_sigma_deg=round(max(radar.rotation_sigma_deg, *learnt.rotation_sigma_deg), 1),
    )


def _with_radars(config: Config, radars: list[RadarConfig]) -> Config:
    return replace(config, radar=radars[0], extra_radar=tuple(radars[1:]))


def _samples(
    recording: Recording, radars: set[int], passes_done: int, on_progress: Callable[[float], object]
) -> Iterator[Sample]:
    moving = 0
    for sample in recording:
        if isinstance(sample, RadarScan):
            if sample.radar not in radars:
                continue
            on_progress((passes_done + recording.fraction_read) / _PASSES)
            moving += 2 * int(np.count_nonzero(sample.points[:, 3])) > len(sample.points)
            if moving > _MOST_MOVING_SCANS * len(radars):
                return
        yield sample
