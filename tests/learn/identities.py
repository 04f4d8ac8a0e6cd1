"""The simulator's true identities, which judge matchers and labels. Nothing trains on them."""

from collections.abc import Sequence

import numpy as np

from riod.learn.labels import right_pairs
from riod.learn.scoring import Score
from riod.learn.watching import Integers, Matching
from riod.sim import Flight
from riod.sim.radar import Spurious

_SPILL_BINS = 2.5
_SPILL_COSINE = 0.1


class TrueIdentities:
    """The reflector behind each detection of a watched flight. A negative number is none."""

    def __init__(self, flight: Flight) -> None:
        self._by_scan = dict(zip(map(id, flight.scans), flight.identities, strict=True))
        self._range_step_m = flight.scenario.resolution.range_step_m
        self.known = np.full(sum(map(len, flight.identities)), -1)
        """By the detection's number, for the matchings given so far."""

    def add(self, matching: Matching) -> None:
        """Look up its points. An echo that spilled into the next range bins keeps its reflector."""
        everyone = self._by_scan[id(matching.scan)]
        found: Integers = everyone[matching.sources]
        spilled, real = np.flatnonzero(found == Spurious.NEIGHBOUR), np.flatnonzero(everyone >= 0)
        if len(spilled) and len(real):
            points = matching.scan.points
            ranges = np.linalg.norm(points[:, :3], axis=1, keepdims=True)
            bins = ranges / self._range_step_m / _SPILL_BINS
            cells = np.c_[bins, points[:, 1:3] / ranges / _SPILL_COSINE, 1e3 * points[:, 3]]
            apart = np.abs(cells[matching.sources[spilled], None] - cells[real]).max(axis=2)
            near = apart.min(axis=1) < 1
            found[spilled[near]] = everyone[real[apart.argmin(axis=1)[near]]]
        self.known[matching.first : matching.first + len(found)] = found

    def score(self, matchings: Sequence[Matching]) -> Score:
        """Count what the matcher chose."""
        score = Score()
        for matching in matchings:
            self.add(matching)
            score.add(matching.chosen, right_pairs(matching, self.known))
        return score
