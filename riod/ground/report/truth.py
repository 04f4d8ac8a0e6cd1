"""The truth at the report's poses, from a file of any length in the same memory."""

from collections.abc import Iterable

import numpy as np
from msgspec import Struct

from riod.ground import metrics
from riod.ground.report.series import Thinned
from riod.samples import Array
from riod.trajectory import Trajectory

_MOST_POSES = 10_000


class Truth(Struct, frozen=True, eq=False):
    """What is kept of it."""

    at_poses: Trajectory  # at the times of those poses that it covers
    distances_m: Array  # along its path, at the same times
    coarse: Trajectory  # from its start to its end


def sample_truth(parts: Iterable[Trajectory], poses: Trajectory) -> Truth:
    """The parts follow each other. Raises InputError as `metrics.compare` does."""
    metrics.check_order("estimate", poses.times_s)
    coarse = Thinned[bytes](_MOST_POSES)
    found, before = [], np.empty((0, 8))
    times_s, count, path_m = poses.times_s, 0, 0.0
    for part in parts:
        rows = _rows(part)
        for row in rows:
            coarse.add(row.tobytes())
        joined = _trajectory(np.vstack([before, rows]))
        metrics.check_order("truth", joined.times_s, count - len(before))
        due_s, times_s = np.split(times_s, [times_s.searchsorted(joined.times_s[-1], "right")])
        due_s, distances_m = due_s[metrics.covered(due_s, joined)], path_m + joined.distances_m()
        found.append(np.c_[_rows(joined.at(due_s)), np.interp(due_s, joined.times_s, distances_m)])
        before, count, path_m = rows[-1:], count + len(rows), distances_m[-1]
    table = np.vstack(found)
    whole = _trajectory(np.frombuffer(b"".join(coarse.items)).reshape(-1, 8))
    if not len(table):
        raise metrics.no_common_time(poses, whole)
    return Truth(_trajectory(table), table[:, 8], whole)


def _rows(poses: Trajectory) -> Array:
    return np.column_stack([poses.times_s, poses.positions_m, poses.orientations])


def _trajectory(rows: Array) -> Trajectory:
    return Trajectory(rows[:, 0], rows[:, 1:4], rows[:, 4:8])
