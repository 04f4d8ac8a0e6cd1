"""Holds doubtful matches back until others agree. A false closure is worse than none."""

import math
from collections import deque
from itertools import compress

import numpy as np
from msgspec import Struct

from riod.mapping.graph import Edge, PoseGraph
from riod.mapping.places import carried, seen_from, span_m, wrapped
from riod.mapping.stored import StoredSubmap
from riod.samples import Array

_REMEMBERED = 16  # submaps, over which matches may agree
_AGREED = np.array([0.25, 0.25, 0.5, math.radians(3)])
_CLEAR_REPEATS, _OTHER_REPEATS, _OTHER_GROUND_M = 3, 8, 12.0


class Match(Struct, eq=False):
    """The newest submap, found among older ones."""

    edge: Edge  # from that submap's own points, so that no two edges share any
    view_step: Array  # the edge's step according to the whole view, if that was sought
    older: StoredSubmap  # that fitted most
    covered: float  # the share of the submap that the older ones show
    clear: bool  # else it may be moved furniture, or another place that is built alike
    decisive: bool = True  # else it is a look from one spot, which can only support a later one
    harmless: bool = False  # it moves the pose so little that it needs no second one
    complete: bool = True  # it fixes both level directions
    accepted: bool = False


class ConsistencyCheck:
    """Remembers the last matches. A few clear ones must agree, or many over a long way."""

    def __init__(self, graph: PoseGraph) -> None:
        self._graph = graph
        self._matches: deque[Match] = deque()

    def add(self, match: Match) -> list[Match]:
        """Returns the matches that are proven with this one, if any."""
        matches = self._matches
        while matches and matches[0].edge.end < match.edge.end - _REMEMBERED:
            matches.popleft()
        matches.append(match)
        agreeing = [match] if match.harmless else list(compress(matches, self._agreement()))
        ground_m = span_m(self._graph.places[[other.edge.end for other in agreeing]])
        many = len(agreeing) >= _OTHER_REPEATS and ground_m > _OTHER_GROUND_M
        clear = sum(other.clear for other in agreeing) >= _CLEAR_REPEATS
        if not (match.harmless or many or (clear and match.decisive)):
            return []
        proven = [other for other in agreeing if not other.accepted]
        for other in proven:
            other.accepted = True
        return proven

    def _agreement(self) -> list[bool]:
        """Whether each would move the flight as the last would, judged halfway between the two."""
        edges, places = [match.edge for match in self._matches], self._graph.places
        starts, ends = places[[e.start for e in edges]], places[[e.end for e in edges]]
        found = carried(starts, np.array([match.view_step for match in self._matches]))
        between = (ends + ends[-1]) / 2
        gaps = carried(found, seen_from(ends, between))
        gaps -= carried(found[-1], seen_from(ends[-1], between))
        gaps[:, 3] = wrapped(gaps[:, 3])
        allowed = _AGREED + np.array([0, 0, self._matches[-1].older.height_doubt_m, 0])
        return list((abs(gaps) < allowed).all(axis=1))
