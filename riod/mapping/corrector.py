"""Turns the pose graph's newest place into the correction of the odometry, with its covariance."""

import math

import numpy as np

from riod.frame.correction import PLACE_ROWS, Correction
from riod.mapping.graph import PoseGraph
from riod.mapping.places import carried, is_near, lever, motion, rotated, turned
from riod.mapping.stored import StoredSubmap, places_of
from riod.mapping.submaps import Run, Submap
from riod.samples import Array

_JUMP_M, _JUMP_RAD = 0.03, math.radians(0.5)  # a smaller step is like the filter's own updates
_UNTIL_NEXT = np.diag([0.02, 0.02, 0.02, 0.002]) ** 2  # the odometry's error until the next submap


class Corrector:
    """The filter's updates mend the odometry's drift, which closures may have mended already.

    So the correction also changes between submaps, and cancels those updates as far as the map's
    pose is surer than the odometry.
    """

    def __init__(self) -> None:
        self._submap: Submap | None = None
        self._move, self._cancelled = np.zeros(4), np.zeros(3)
        self._closed_variances = np.zeros(4)  # the odometry's, at the last closure

    def correct(
        self,
        old: Correction,
        graph: PoseGraph,
        submap: Submap,
        closed_on: list[StoredSubmap],
        run: Run,
    ) -> Correction:
        """For the newest node, which is this submap's. `closed_on` has each closure's older one."""
        node, held = len(graph.places) - 1, np.flatnonzero(graph.held)
        place, edge = graph.places[node], graph.closures[-1]
        covariance = odometry = rotated(
            submap.pose.covariance[PLACE_ROWS], place[3] - submap.place[3]
        )
        self._submap, self._move, self._cancelled = submap, motion(submap.place, place), np.zeros(3)
        if len(held):
            if graph.closures[held[-1]].end == node:
                self._closed_variances = odometry.diagonal()
            # The pose is no surer than the place where it was last recognised. The graph leaves out
            # the lasting error of course, so what the odometry admits since then is added.
            older = closed_on[held[-1]]
            since = (odometry.diagonal() - self._closed_variances).clip(min=0) * [1, 1, 0, 0]
            relative = graph.uncertainty(older.node, node) + np.diag(since) + _UNTIL_NEXT
            swing = lever(place - places_of([older], graph)[0])
            covariance = relative + swing @ np.diag(older.sigmas**2) @ swing.T
            drifting = (covariance if older.node else relative).diagonal()[:3]
            self._cancelled = 1 - (drifting / (odometry.diagonal()[:3] + 1e-9)).clip(max=1)
        if edge.end == node and not graph.held[-1]:  # that closure may yet prove right
            gap_m = (carried(graph.places[edge.start], edge.step) - place)[:3]
            covariance[:3, :3] += np.outer(gap_m, gap_m)
        move, newest = self._cancelling(run), np.append((run[-1].pose or submap.pose).position_m, 0)
        jumped = not is_near(carried(move, newest), carried(old.move, newest), _JUMP_M, _JUMP_RAD)
        return Correction(move, old.jumps + jumped, covariance, submap.pose)

    def follow(self, old: Correction, run: Run) -> Correction:
        """For the scans since that submap. The map's pose does not jump by this."""
        pose = run[-1].pose
        if not (self._submap and pose and pose.resets == self._submap.pose.resets):
            return old
        return Correction(self._cancelling(run), old.jumps, old.covariance, old.since)

    def pause(self) -> None:
        """Cancel no updates until the next call of `correct`."""
        self._submap = None

    def _cancelling(self, run: Run) -> Array:
        assert self._submap
        updates_m = turned(run.updates_m[-1] - self._submap.updates_m, self._move[3])
        move: Array = self._move - np.append(self._cancelled * updates_m, 0)
        return move
