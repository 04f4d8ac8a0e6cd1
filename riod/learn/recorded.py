"""Training flights from a user's recordings, labelled from truth or the smoothed trajectory."""

from collections.abc import Callable, Iterator
from itertools import groupby
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from riod import rotations
from riod.config import Config
from riod.errors import InputError, RiodError
from riod.estimates import Calibration
from riod.estimator.graph_smoother import smooth
from riod.ground.metrics import compare
from riod.learn.examples import Example, examples_of, radar_poses
from riod.learn.labels import NEIGHBOURS
from riod.learn.watching import WatchedEstimator
from riod.recording import Recording
from riod.samples import Array
from riod.trajectory import Trajectory, read_tum

_USUAL_RANGE_M = 3.0
_LEAST_MOVE_M = 0.2
_MOST_DISAGREEMENT = 0.2  # as a share of the motion


def truth_beside(path: Path) -> Path | None:
    """NAME.truth.tum for a recording NAME.bag or the like; truth.tum for one from `riod sim`."""
    if path.is_dir():
        candidates = [path / "truth.tum"]
    else:
        candidates = [path.with_name("truth.tum")] if path.name == "recording.mcap" else []
    candidates.append(path.parent / f"{path.stem}.truth.tum")
    return next((candidate for candidate in candidates if candidate.is_file()), None)


def recorded_examples(
    recording: Recording,
    config: Config,
    truth: Path | None,
    on_progress: Callable[[], object] = lambda: None,
) -> list[Example]:
    """The examples from one recording, for the scans that have a pose."""
    body = read_tum(truth) if truth else None
    config = replace(config, estimator=replace(config.estimator, matcher="geometric"))
    estimator = WatchedEstimator(config)
    estimate = estimator.run(recording, on_progress)
    if not estimator.matchings:
        health = estimator.health
        raise InputError(
            f"no scan of {recording.path} reached the matcher "
            f"({health.reason or 'trails and landmarks are off'}). "
            "Check it and its settings with 'riod replay', or leave it out."
        )
    try:
        if truth and body:
            _check_truth(body, estimate, truth)
            rig = estimator.calibration
        else:
            whole = smooth(recording, config, estimator.calibration.time_offset_s)
            body, rig = whole.trajectory, whole.calibration
        examples = list(_label(estimator, body, rig))
    except RiodError as error:
        raise type(error)(f"{recording.path}: {error}") from error

    if not examples:
        raise InputError(
            f"{recording.path} has no {NEIGHBOURS + 1} scans in a row with a pose. Leave it out."
        )
    return examples


def _check_truth(truth: Trajectory, estimate: Trajectory, path: Path) -> None:
    """Refuse a truth in another frame or on another clock, which would teach wrong matches."""
    errors = compare(estimate, truth, align=False)
    true, estimated = _moves(errors.truth), _moves(errors.estimate)
    sizes = np.maximum(np.linalg.norm(true, axis=1), np.linalg.norm(estimated, axis=1))
    shares = np.linalg.norm(true - estimated, axis=1) / np.maximum(sizes, _LEAST_MOVE_M)
    moving = shares[sizes > _LEAST_MOVE_M]
    if len(moving) and (share := np.median(moving)) > _MOST_DISAGREEMENT:
        raise InputError(
            f"{path} does not fit: its motion is {share:.0%} away from the estimator's. It must "
            "hold the IMU's poses (x forward, z up) in metres on the IMU's clock. Correct it or "
            "the radar's mounting, or remove the file to label by smoothing."
        )


def _moves(poses: Trajectory) -> Array:
    """Over each stretch, as seen from the body: its shift, and how far its turn swings a point."""
    attitudes = rotations.matrix_from_quat(poses.orientations)
    back = attitudes[:-NEIGHBOURS].swapaxes(1, 2)
    shifts = poses.positions_m[NEIGHBOURS:] - poses.positions_m[:-NEIGHBOURS]
    turns = rotations.log(back @ attitudes[NEIGHBOURS:])
    return np.hstack([np.einsum("nij,nj->ni", back, shifts), _USUAL_RANGE_M * turns])


def _label(estimator: WatchedEstimator, body: Trajectory, rig: Calibration) -> Iterator[Example]:
    """Label each stretch of a flight. One ends at a hole in the poses, or at a restart."""
    matchings = estimator.matchings
    times_s = np.array([matching.scan.time_s for matching in matchings]) + rig.time_offset_s
    covered = _covered(times_s, body)
    for (known, _), group in groupby(
        range(len(matchings)), lambda index: (covered[index], matchings[index].resets)
    ):
        stretch = list(group)
        if known and len(stretch) > NEIGHBOURS:
            poses = body.at(times_s[stretch])
            radar = radar_poses(poses, rig.position_m, rig.rotation_deg, estimator.antenna)
            examples = examples_of([matchings[index] for index in stretch], radar)
            # After a hole, the tracks' earlier detections have no labels.
            after_hole = stretch[0] > 0 and not covered[stretch[0] - 1]
            yield from examples[NEIGHBOURS if after_hole else 0 :]


def _covered(times_s: Array, body: Trajectory) -> list[bool]:
    anywhere = Trajectory(
        times_s, np.zeros((len(times_s), 3)), np.tile([0.0, 0, 0, 1], (len(times_s), 1))
    )
    return list(compare(anywhere, body, align=False).used)
