"""Stacks the static points of a few seconds into a submap."""

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from riod import rotations
from riod.estimates import Estimate, PointUse, ScanReport
from riod.mapping.places import heading, seen_from, turned
from riod.samples import Array

REACH_M = 10.0
"""Beyond this, a few degrees of noise smear a point over a metre."""
MOST_POINTS = 256
_VOXEL_M = np.array([0.2, 0.2, 0.4])
_NEAREST_M = 0.5
_BELOW_SLOPE = 0.3  # the floor mirrors from straight below, at a spot that moves along
_SHORTEST_S, _LONGEST_S = 2.0, 4.0
_ENOUGH_ECHOES = 400
_MOST_ECHOES = 20_000
_LONGEST_GAP_S = 0.25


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
    """Points around a place. Each row is x, y, z in that place's frame, and a count of echoes."""

    pose: Estimate  # the odometry's, in the middle of the submap's time
    place: Array  # the same, as a place
    points: Array
    sightings: Sightings
    slip_m: Array  # from the last submap's place to this one's: see `_slips_m`
    last_pose: Estimate
    last_slip_m: Array  # from the place to `last_pose`


class Stacker:
    """Cuts the scans of all radars into runs. It only keeps references, so it costs no time."""

    def __init__(self) -> None:
        self._reports: list[ScanReport] = []
        self._first: Estimate | None = None
        self._echoes = 0

    def add(self, report: ScanReport) -> list[ScanReport]:
        """Returns the run that this scan ends, if any. The scan itself begins the next."""
        pose, first, run = report.pose, self._first, []
        if pose is None or report.mounting is None:
            return []
        if first:
            span_s = _SHORTEST_S if self._echoes >= _ENOUGH_ECHOES else _LONGEST_S
            steady = pose.resets == first.resets and 0 <= pose.time_s - first.time_s < span_s
            if not steady or self._echoes > _MOST_ECHOES:
                run = self.flush()
        self._first = self._first or pose
        self._reports.append(report)
        self._echoes += len(report.use)
        return run

    def flush(self) -> list[ScanReport]:
        """End the run."""
        run, self._reports, self._first, self._echoes = self._reports, [], None, 0
        return run


def stack(run: list[ScanReport], before: Submap | None) -> Submap:
    """The voxels that echoed most often, each with the mean of its echoes."""
    poses = [report.pose for report in run if report.pose]
    middle = len(poses) // 2
    pose = poses[middle]
    place = np.append(pose.position_m, heading(pose.orientation))
    slips_m = _slips_m([before.last_pose if before else poses[0], *poses])
    slip_m = slips_m[middle] + (before.last_slip_m if before else 0)
    slips_m -= slips_m[middle]

    rows = np.flatnonzero(np.concatenate([report.use for report in run]) >= PointUse.DOPPLER)
    scans = np.repeat(np.arange(len(run)), [len(report.use) for report in run])[rows]
    echoes = np.concatenate([report.points_world_m for report in run])[rows]
    sight = echoes - np.array([pose.position_m for pose in poses])[scans]
    level_m, depth_m = np.hypot(sight[:, 0], sight[:, 1]), abs(sight[:, 2])
    useful = level_m > np.maximum(_NEAREST_M, _BELOW_SLOPE * depth_m)
    useful &= np.hypot(level_m, depth_m / 2) < REACH_M
    echoes = seen_from(place, (echoes - slips_m[scans])[useful])
    points, firsts = thinned(np.column_stack([echoes, np.ones(len(echoes))]), MOST_POINTS)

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
    return Submap(pose, place, points, sightings, slip_m, poses[-1], slips_m[-1])


def _slips_m(poses: list[Estimate]) -> Array:
    """How far each pose after the first has moved without its velocity: the filter's hindsight."""
    steps_s = np.diff([pose.time_s for pose in poses])[:, None]
    velocities = np.array([pose.velocity_mps for pose in poses])
    slips_m = np.diff([pose.position_m for pose in poses], axis=0)
    slips_m -= steps_s * (velocities[1:] + velocities[:-1]) / 2
    return np.cumsum(slips_m * (abs(steps_s) < _LONGEST_GAP_S), axis=0)


def thinned(
    points: Array, most: int, voxel_m: Array | float = _VOXEL_M
) -> tuple[Array, NDArray[np.intp]]:
    """The voxels with the highest counts, each as its mean and count, and as its first row."""
    cells = np.floor(points[:, :3] / voxel_m).astype(np.int64)
    # Scrambled, so that ties favour no side of the scene.
    keys = (cells @ np.array([1, 1 << 21, 1 << 42])) * 0x2545F4914F6CDD1D
    _, firsts, voxels = np.unique(keys, return_index=True, return_inverse=True)
    counts = np.bincount(voxels, points[:, 3])
    means = [np.bincount(voxels, points[:, 3] * points[:, axis]) / counts for axis in range(3)]
    best = np.argsort(-counts, kind="stable")[:most]
    return np.column_stack([*means, counts])[best], firsts[best]
