"""Scans in; a map, and the pose in it, out."""

import math
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np

from riod import rotations
from riod.config.map import MapConfig
from riod.estimates import Estimate
from riod.frame.correction import PLACE_ROWS, Correction
from riod.mapping.closures import recognise, track
from riod.mapping.consistency import ConsistencyCheck, Match
from riod.mapping.corrector import Corrector
from riod.mapping.file import MOST_SUBMAPS, Map, load_map
from riod.mapping.graph import PoseGraph
from riod.mapping.odometry import Odometry
from riod.mapping.places import carried, heading, is_near, motion, seen_from
from riod.mapping.stored import StoredSubmap, middles_of, places_of, submaps_of
from riod.mapping.submaps import Run, Sightings, Submap, stack
from riod.samples import Array
from riod.trajectory import Trajectory

_FEWEST_POINTS = 12
_STILL_M, _STILL_RAD = 0.05, math.radians(5)
_MOST_STILL = 3  # submaps in a row from one spot
_VIEWED, _VIEW_M = 8, 9.0  # at most so many submaps, over so much ground, are recognised together
_VIEWED_SEARCHING = 24  # two bare rooms may differ only in the wall that was seen first
_RECENT = 5  # submaps before one, which the odometry still ties to it
_MOST_MISFITS = 3  # submaps in a row that contradict the map, before the closures are doubted
_REMOUNT = 0.004  # radians or metres
_CROWD, _CROWD_M = 32, 2.5  # no search takes more submaps from one spot
_REMOUNTED = 80  # submaps that keep their sightings
_KNOWN_SHARE = 0.9

_SEARCHING = (
    "not found on the map yet. Start riod within 5 m of where the map began, on the same storey, "
    "and fly on through what it shows."
)
_FULL = f"the map is full, with {MOST_SUBMAPS} submaps, and closes no more loops. Restart riod."


class Mapper:
    """The same runs of scans give the same map. Raises InputError for a bad `map.file`.

    Another thread may call `locate`, and read `correction` and `problem`.

    A saved map is sought within 5 m of where it began, in every heading. With `anchored`, it is
    sought around this flight's own place, as both flights are in the anchors' frame.
    """

    def __init__(self, config: MapConfig, anchored: bool = False) -> None:
        self.correction = Correction(np.zeros(4), 0)
        self.graph = PoseGraph()
        self.odometry = Odometry(bool(config.file))
        self.placed = not config.file
        """Whether it has ever been located. If not, this flight adds nothing to the map."""
        self._on_saved = bool(config.file)
        self._saved: list[StoredSubmap] = []
        self._start: Array | None = None  # the map's
        self._prior: Array | None = None  # the guess of the move from the odometry to the map
        self._anchored = anchored
        if self._on_saved:
            saved = load_map(Path(config.file))
            self._start = saved.start
            self._saved = submaps_of(saved)
        self._own: list[StoredSubmap] = []
        self._view: list[StoredSubmap] = []
        self._closed_on: list[StoredSubmap] = []  # for each closure
        self._consistency = ConsistencyCheck(self.graph)
        self._found_restarts: int | None = None  # the estimator's count at the last closure
        self._stacked: Submap | None = None
        self._mountings: dict[int, Array] = {}  # by radar
        self._still = 0
        self._misfits = [0, 0]  # in a row: of the saved submaps, and of this flight's own
        self._corrector = Corrector()

    @property
    def located(self) -> bool:
        """Whether the newest submap's place in the map's frame is known."""
        return not self._on_saved or self._found_restarts is not None

    @property
    def problem(self) -> str:
        """Why the map does not serve, and the cure. Empty if it does."""
        if self._is_full():
            return _FULL
        return "" if self.located else _SEARCHING

    def begin(self, start: Array | None) -> None:
        """Take the place where the flight began, or None. Without this, it is the first pose."""
        self._prior = np.zeros(4)
        if not self._on_saved:
            self._start = start
        elif start is not None and self._start is not None and not self._anchored:
            self._prior = motion(start, self._start)

    def locate(self, pose: Estimate) -> Estimate | None:
        """The pose in the map's frame. On a saved map, None until found, and after a restart."""
        if self._on_saved and pose.restarts != self._found_restarts:
            return None
        return self.correction.apply(pose)

    def add(self, run: Run | None) -> None:
        """Take a run of scans from a `Stacker`. If that raises, the map stays as it was."""
        if not run or self._is_full():
            return
        self.correction = self._corrector.follow(self.correction, run)
        if not run.finished:
            return
        parts = (self, self.graph, self.odometry, self._consistency, self._corrector)
        before = [_attributes(part) for part in parts]
        try:
            self._add(run)
        except Exception:
            for part, attributes in zip(parts, before, strict=True):
                vars(part).update(attributes)
            self._view = []  # which may hold the cause
            raise

    def _add(self, run: Run) -> None:
        if self._prior is None and (first := run[0].pose):
            self.begin(np.append(first.position_m, heading(first.orientation)))
        submap = stack(run)
        if self._stacked and self._stacked.pose.restarts != submap.pose.restarts:
            self.interrupt()
        last = self.odometry.last if self._stacked else None
        self._stacked = submap
        still = last and is_near(last.place, submap.place, _STILL_M, _STILL_RAD)
        self._still = self._still + 1 if still else 0
        if still:
            # At rest the filter's updates only undo the bias of its velocity.
            self.odometry.forget_updates(submap)
        if self._still >= _MOST_STILL:
            return
        node = self.graph.extend(*self.odometry.add(submap, follows=last is not None))
        self._solve(self.odometry.places)
        found, new = False, None
        if len(submap.points) >= _FEWEST_POINTS:
            self._remount(submap.sightings)
            sightings = submap.sightings if len(self._own) < _REMOUNTED else None
            new = StoredSubmap(node, np.zeros(4), submap.points, np.zeros(4), sightings)
            found = self._place(new)
        covariance = self._correct(submap, found, run)
        if new:
            new.sigmas = np.sqrt(covariance.diagonal())
        if still:
            self._corrector.pause()

    def interrupt(self) -> None:
        """The estimator has started anew, so the way from the last submap is unknown."""
        self._stacked, self._found_restarts, self._view = None, None, []
        self._corrector.pause()

    def smooth(self, poses: Trajectory) -> Trajectory:
        """Take better odometry for the whole flight, and bend it to the closures.

        Its first pose stays where it is. Its times must not run backwards.
        """
        times_s = self.odometry.times_s
        if not times_s:
            return poses
        nodes = poses.at(times_s)
        places = np.column_stack([nodes.positions_m, heading(nodes.orientations)])
        self._solve(places)
        solved = carried(places[0], seen_from(self.graph.places[1], self.graph.places[1:]))
        bends = np.column_stack([(solved - places)[:, :3], np.unwrap((solved - places)[:, 3])])
        bends = np.column_stack([np.interp(poses.times_s, times_s, bend) for bend in bends.T])
        turns = rotations.exp(bends[:, 3:] * [0, 0, 1])
        return Trajectory(
            poses.times_s,
            poses.positions_m + bends[:, :3],
            rotations.quat_from_matrix(turns @ rotations.matrix_from_quat(poses.orientations)),
        )

    def map(self) -> Map:
        """As it stands."""
        graph, submaps = self.graph, self._saved + (self._own if self.placed else [])
        path = np.column_stack([self.odometry.times_s, graph.places[1:, :3]])
        later = graph.places[[edge.end for edge in graph.closures]]
        closures = np.stack([later, places_of(self._closed_on, graph)], axis=1)
        return Map(
            places_of(submaps, graph),
            [submap.points for submap in submaps],
            path if self.placed else path[:0],
            closures[graph.held, :, :3],
            self._start,
            sigmas=np.reshape([submap.sigmas for submap in submaps], (-1, 4)),
        )

    def _solve(self, places: Array) -> None:
        self.graph.solve(places if self._prior is None else carried(self._prior, places))

    def _is_full(self) -> bool:
        return len(self.odometry.times_s) == MOST_SUBMAPS

    def _remount(self, sightings: Sightings) -> None:
        """Home is seen first, when the estimator has not yet learnt how the radars are mounted."""
        known = self._mountings
        newest = dict(zip(sightings.radars, sightings.mountings, strict=True))
        if any(abs(newest[radar] - known.get(radar, 0)).max() > _REMOUNT for radar in newest):
            known |= newest
            for submap in {*self._own, *self._view}:
                submap.remount(known)

    def _place(self, new: StoredSubmap) -> bool:
        """Whether it closes a loop. It is kept if it shows something new, or changed."""
        view = [*self._view, new][-(_VIEWED if self.located else _VIEWED_SEARCHING) :]
        middles = middles_of(view, self.graph)
        self._view = view[(np.linalg.norm(middles - middles[-1], axis=1) < _VIEW_M).argmax() :]
        match = self._propose()
        proven = self._consistency.add(match) if match else []
        for closure in proven:
            self.graph.close(closure.edge)
            self._closed_on.append(closure.older)
        if proven:
            self._solve(self.odometry.places)
        found = bool(proven and self.graph.held[-1])
        known = match and found and match.clear and match.covered > _KNOWN_SHARE
        if not known and self._has_room(middles[-1]):
            self._own.append(new)
        return found

    def _has_room(self, middle: Array) -> bool:
        if len(self._saved) + len(self._own) == MOST_SUBMAPS:
            return False
        others = middles_of(self._own, self.graph) if self._own else np.zeros((0, 3))
        return bool((np.linalg.norm(others - middle, axis=1) < _CROWD_M).sum() < _CROWD)

    def _propose(self) -> Match | None:
        """A saved map comes first: it holds the frame."""
        view, graph, partial = self._view, self.graph, None
        for kind, submaps in enumerate((self._saved, self._own if self.located else [])):
            older = [s for s in submaps if not s.node or s.node < view[-1].node - _RECENT]
            if not older:
                continue
            match, misfit = track(graph, view[-1], older) if self.located else (None, False)
            self._misfits[kind] = self._misfits[kind] + 1 if misfit else 0
            if match and match.complete and match.harmless:
                return match
            partial = partial or match
            older = [s for s in older if not s.node or s.node < view[0].node - _RECENT]
            doubted = self._misfits[kind] >= _MOST_MISFITS
            trusted = graph.without_closures() if doubted else graph
            if older and (match := recognise(trusted, view, older)):
                return match
        return partial

    def _correct(self, submap: Submap, found: bool, run: Run) -> Array:
        """Publish the newest node's correction, and return the covariance of its place."""
        covariance = submap.pose.covariance[PLACE_ROWS]
        if self.graph.closures and (found or self.located):
            self.correction = correction = self._corrector.correct(
                self.correction, self.graph, submap, self._closed_on, run
            )
            covariance = covariance if correction.covariance is None else correction.covariance
        if found:  # only now, as another thread may be reading
            self._found_restarts, self.placed = submap.pose.restarts, True
        return covariance


def _attributes(part: object) -> dict[str, Any]:
    """With copies of the containers, but not of what they hold."""
    containers = (list, dict, deque, np.ndarray)
    return {k: v.copy() if isinstance(v, containers) else v for k, v in vars(part).items()}
