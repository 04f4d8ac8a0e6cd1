"""The submaps that the map keeps, each hung on a node of the graph."""

import math

import numpy as np

from riod.mapping.file import Map
from riod.mapping.graph import PoseGraph
from riod.mapping.places import carried, placed
from riod.mapping.submaps import Sightings, middle_of
from riod.samples import Array

_FAIR_M, _FAIR_SLOPE = 0.1, 0.04  # a good radar's sigma of height, and its rise with the distance


class StoredSubmap:
    """A submap's points. Those of a saved map hang on node 0, so they never move."""

    def __init__(
        self,
        node: int,
        offset: Array,
        points: Array,
        sigmas: Array,
        sightings: Sightings | None = None,
    ) -> None:
        self.node = node
        self.offset = offset
        """The place of the points' frame, as seen from the node."""
        self.sigmas = sigmas
        """Of that place in the map's frame, when it was added."""
        self.height_doubt_m = 0.0
        """The sigma of its height if that is too poor to be passed on, and else zero."""
        self.middle = carried(offset, middle_of(points))
        """Of the points, likewise."""
        self.points: Array = points.astype(np.float16)  # to 4 mm, in a quarter of the memory
        self._stacked, self._sightings = self.points, sightings

    def remount(self, mountings: dict[int, Array]) -> None:
        """Place the points anew, if it is known how they were seen."""
        if self._sightings:
            self.points = self._stacked.copy()
            self.points[:, :3] += self._sightings.shifts_m(mountings)


def submaps_of(saved: Map) -> list[StoredSubmap]:
    """A saved map is the frame. But a poor radar's heights may be worse than the next flight's."""
    parts = zip(saved.places, saved.points, saved.assumed_sigmas(), strict=True)
    submaps = [StoredSubmap(0, *part) for part in parts]
    for submap in submaps:
        fair_m = _FAIR_M + _FAIR_SLOPE * math.dist(submap.offset[:3], saved.places[0, :3])
        if submap.sigmas[2] > fair_m:
            submap.height_doubt_m = submap.sigmas[2]
    return submaps


def places_of(submaps: list[StoredSubmap], graph: PoseGraph) -> Array:
    """Where the graph now puts their frames."""
    offsets = np.array([submap.offset for submap in submaps]).reshape(-1, 4)
    return carried(graph.places[[submap.node for submap in submaps]], offsets)


def middles_of(submaps: list[StoredSubmap], graph: PoseGraph) -> Array:
    """Likewise their middles."""
    middles = np.array([submap.middle for submap in submaps])
    return carried(graph.places[[submap.node for submap in submaps]], middles)[:, :3]


def cloud_of(submaps: list[StoredSubmap], graph: PoseGraph) -> Array:
    """Likewise their points."""
    return np.vstack([*map(placed, places_of(submaps, graph), (s.points for s in submaps))])
