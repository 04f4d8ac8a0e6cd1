"""Stacks the static points of a few seconds into a submap.

A submap's points are rows of seven numbers: x, y and z, a count of echoes, and the mean line of
sight from the vehicle to the point, which tells along which axes the point is precise.
"""

import math

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from riod import rotations
from riod.estimates import Estimate, PointUse, ScanReport
from riod.mapping.places import heading, seen_from, turned
from riod.samples import Array, Vec3

REACH_M = 10.0
"""Beyond this, a few degrees of noise smear a point over a metre."""
MOST_POINTS = 256
_VOXEL_M = np.array([0.2, 0.2, 0.4])
_NEAREST_M = 0.4
_BELOW_SLOPE = 0.3
_SHORTEST_S, _LONGEST_S = 2.0, 4.0
_ENOUGH_ECHOES = 400
_MOST_ECHOES = 20_000
_LONGEST_GAP_S = 0.25
_NOTABLE_UPDATE_M = 0.02


class Sightings(Struct, frozen=True, eq=False):
    """How a submap's points were seen, so that they can be placed anew with a better mounting."""

    scans: NDArray[np.intp]  # for each point, one scan that saw it
    echoes: NDArray[np.float32]  # and where: x, y, z in the radar's frame, and 1
    radars: list[int]  # for each scan
    attitudes: Array  # for each scan: the body's, in the submap's frame
    mountings: Array  # for each scan: as the estimator knew it then

    def shifts_m(self, mountings: dict[int, Array]) -> Array:
        """How far each point moves, if the radars are mounted like this."""
        changes = self.attitudes @ ([mountings[radar] for radar in self.radars] - self.mountings)
        shifts_m: Array = np.einsum("pij,pj->pi", changes[self.scans], self.echoes)
        return shifts_m


class Submap(Struct, frozen=True, eq=False):
    """Points around a place, in that place's frame."""

    pose: Estimate  # the odometry's, in the middle of the submap's time
    place: Array  # the same, as a place
    points: Array
    sightings: Sightings
    updates_m: Array  # as in a `Run`, at the pose
    mountings: dict[int, Array]  # by radar, as the estimator knew them then


class Run(list[ScanReport]):
    """The scans of one submap, or as many of them as have come.

    The filter moves its position by its velocity, and also by its updates. An update mends errors
    that lie behind it, so it is not way flown. `updates_m` holds the sum of all updates so far, at
    each scan.
    """

    def __init__(self, reports: list[ScanReport], updates_m: list[Vec3], finished: bool) -> None:
        super().__init__(reports)
        self.updates_m, self.finished = list(updates_m), finished


class Stacker:
    """Cuts the scans of all radars into runs. It touches no point, so it costs little time."""

    def __init__(self) -> None:
        self._reports: list[ScanReport] = []
        self._updates_m: list[Vec3] = []
        self._first: Estimate | None = None
        self._echoes = 0
        self._motion = [math.nan] * 7  # time, position and velocity at the last scan
        self._sum_m = self._told_m = (0.0, 0.0, 0.0)

    def add(self, report: ScanReport) -> Run | None:
        """Returns the run that this scan ends, if any. The scan itself begins the next.

        After a notable update of the position, it returns the unfinished run.
        """
        pose, first, run = report.pose, self._first, None
        if pose is None or report.mounting is None:
            return None
        if first:
            span_s = _SHORTEST_S if self._echoes >= _ENOUGH_ECHOES else _LONGEST_S
            steady = pose.resets == first.resets and 0 <= pose.time_s - first.time_s < span_s
            if not steady or self._echoes > _MOST_ECHOES:
                run = self.flush()
        self._first = self._first or pose
        self._add_update(pose)
        self._reports.append(report)
        self._updates_m.append(self._sum_m)
        self._echoes += len(report.use)
        if run or math.dist(self._sum_m, self._told_m) < _NOTABLE_UPDATE_M:
            return run
        self._told_m = self._sum_m
        return Run(self._reports, self._updates_m, finished=False)

    def flush(self) -> Run:
        """End the run."""
        run = Run(self._reports, self._updates_m, finished=True)
        self._reports, self._updates_m, self._first, self._echoes = [], [], None, 0
        self._told_m = self._sum_m
        return run

    def _add_update(self, pose: Estimate) -> None:
        last = self._motion
        self._motion = now = [pose.time_s, *pose.position_m.tolist(), *pose.velocity_mps.tolist()]
        if abs(step_s := now[0] - last[0]) < _LONGEST_GAP_S:
            x, y, z = (
                now[n] - last[n] - step_s * (now[n + 3] + last[n + 3]) / 2 for n in (1, 2, 3)
            )
            if math.isfinite(x + y + z):
                self._sum_m = self._sum_m[0] + x, self._sum_m[1] + y, self._sum_m[2] + z


def stack(run: Run) -> Submap:
    """The voxels that echoed most often, each with the mean of its echoes."""
    poses = [report.pose for report in run if report.pose]
    middle = len(poses) // 2
    pose, updates_m = poses[middle], np.array(run.updates_m)
    place = np.append(pose.position_m, heading(pose.orientation))

    rows = np.flatnonzero(np.concatenate([report.use for report in run]) >= PointUse.DOPPLER)
    scans = np.repeat(np.arange(len(run)), [len(report.use) for report in run])[rows]
    echoes = np.concatenate([report.points_world_m for report in run])[rows]
    sight = echoes - np.array([pose.position_m for pose in poses])[scans]
    level_m, depth_m = np.hypot(sight[:, 0], sight[:, 1]), abs(sight[:, 2])
    useful = np.hypot(level_m, depth_m) > _NEAREST_M
    useful &= np.hypot(level_m, depth_m / 2) < REACH_M
    echoes = seen_from(place, (echoes - (updates_m - updates_m[middle])[scans])[useful])
    table = np.column_stack([echoes, np.ones(len(echoes)), turned(sight[useful], -place[3])])
    points, firsts = thinned(table, MOST_POINTS)

    seen = np.ones((len(points), 4), np.float32)
    seen[:, :3] = np.concatenate([report.scan.points for report in run])[rows[useful][firsts], :3]
    attitudes = rotations.matrix_from_quat([pose.orientation for pose in poses])
    sightings = Sightings(
        scans[useful][firsts],
        seen,
        [report.scan.radar for report in run],
        turned(np.eye(3), place[3]) @ attitudes,
        np.array([report.mounting for report in run]),
    )
    mountings = dict(zip(sightings.radars[: middle + 1], sightings.mountings, strict=False))
    return Submap(pose, place, points, sightings, updates_m[middle], mountings)


def is_below(points: Array) -> NDArray[np.bool_]:
    """The floor mirrors from straight below, at a spot that moves along. It tells only a height."""
    return np.asarray(np.hypot(points[:, 4], points[:, 5]) < _BELOW_SLOPE * abs(points[:, 6]))


def middle_of(points: Array) -> Array:
    """A place amid the points, with zero yaw."""
    return np.append(np.average(points[:, :3], axis=0, weights=np.sqrt(points[:, 3])), 0.0)


def thinned(points: Array, most: int) -> tuple[Array, NDArray[np.intp]]:
    """The voxels with the highest counts, each as its mean and count, and as its first row."""
    cells = np.floor(points[:, :3] / _VOXEL_M).astype(np.int64)
    # Scrambled, so that ties favour no side of the scene.
    keys = (cells @ np.array([1, 1 << 21, 1 << 42])) * 0x2545F4914F6CDD1D
    _, firsts, voxels = np.unique(keys, return_index=True, return_inverse=True)
    counts = np.bincount(voxels, points[:, 3])
    means = np.array([np.bincount(voxels, points[:, 3] * column) for column in points.T]) / counts
    means[3] = counts
    best = np.argsort(-counts, kind="stable")[:most]
    return means.T[best], firsts[best]
