"""Labelled pairs for training, from a flight's matchings and poses."""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from riod import rotations
from riod.estimator.learned.inputs import Table
from riod.learn.labels import RadarPoses, labels_of
from riod.learn.watching import Integers, Matching
from riod.samples import Array, Vec3
from riod.trajectory import Trajectory


class Example(Struct, frozen=True, eq=False):
    """The network's inputs for one scan, and each track's point or -1."""

    tracks: Table
    points: Table
    labels: Integers
    geometric: Integers  # what the geometric matcher chose

    @property
    def right_pairs(self) -> NDArray[np.bool_]:
        """The labels, as a matrix of tracks by points."""
        return np.asarray(self.labels[:, None] == np.arange(len(self.points)))


def radar_poses(
    body: Trajectory, position_m: Vec3, rotation_deg: Vec3, antenna: Array
) -> RadarPoses:
    """The poses of a radar with this mounting, from those of the body."""
    attitudes = rotations.matrix_from_quat(body.orientations)
    return RadarPoses(
        body.positions_m + attitudes @ np.array(position_m),
        attitudes @ rotations.matrix_from_rpy(np.radians(rotation_deg)),
        antenna,
    )


def examples_of(matchings: Sequence[Matching], poses: RadarPoses) -> list[Example]:
    """Label consecutive scans of a flight, which have a pose each."""
    if not matchings:
        return []
    return [
        Example(m.pair.tracks, m.pair.points, labels, m.chosen)
        for m, labels in zip(matchings, labels_of(matchings, poses), strict=True)
        if len(m.pair.tracks) and len(m.pair.points)
    ]
