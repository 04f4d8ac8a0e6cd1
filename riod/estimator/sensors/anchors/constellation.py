"""Recognises the anchors among bright reflectors by their shape, however far the pose has drifted.

A match is a turn about the vertical and a shift that lay three or more beacons on anchors. It
counts only if no other match comes near it, and if clutter would hardly give one as good.
"""

import math
from collections.abc import Callable

import numpy as np
from msgspec import Struct

from riod import rotations
from riod.estimator.sensors.anchors.layout import spread_m
from riod.samples import Array

OUT_OF_VIEW = "the anchors are out of view: it takes three at once to recognise them"
UNSURE = "the bright reflectors in view are not surely the anchors"
_LEAST_SIGHTINGS = 5
_MOST_BEACONS = 12
_MOST_GUESSES = 400
_SHORTEST_BASE_M = 0.15
_MOST_CHANCE = 1e-4
# For the chance of a match in clutter: what counts as alike and near, and the area in view.
_ALIKE_DB = 5.0
_NEAR_M = 2.5
_VIEW_M2 = 50.0
_BEST_FIT_M = 0.03


class Beacons(Struct, frozen=True, eq=False):
    """Bright reflectors that stayed in one place, in the drifted world frame."""

    places_m: Array
    tolerances_m: Array
    strengths_db: Array


class Match(Struct, frozen=True, eq=False):
    """The anchors' frame is the drifted one turned by `turn_rad`, then shifted."""

    turn_rad: float
    shift_m: Array
    anchors: list[int]
    beacons: list[int]
    misfit_m: float  # the largest

    def carry(self, places_m: Array) -> Array:
        """From the drifted frame to the anchors'."""
        result: Array = places_m @ rotations.exp([0, 0, self.turn_rad]).T + self.shift_m
        return result


class Drift(Struct, frozen=True, eq=False):
    """Where the vehicle believes to be, and how wrong that may be at worst."""

    position_m: Array
    reach_m: float
    reach_rad: float


def find_beacons(sightings: Array) -> Beacons:
    """Cluster rows of x, y, z, tolerance and strength, the brightest first."""
    sightings = sightings[np.argsort(-sightings[:, 4], kind="stable")]
    rows: list[Array] = []
    while len(sightings) >= _LEAST_SIGHTINGS and len(rows) < _MOST_BEACONS:
        distances_m = np.linalg.norm(sightings[:, :3] - sightings[0, :3], axis=1)
        near = distances_m < 2 * sightings[0, 3]
        if np.count_nonzero(near) >= _LEAST_SIGHTINGS:
            rows.append(np.average(sightings[near], axis=0, weights=sightings[near, 3] ** -2))
        sightings = sightings[~near]
    table = np.reshape(rows, (-1, 5))
    return Beacons(table[:, :3], table[:, 3], table[:, 4])


def recognise(
    anchors_m: Array, beacons: Beacons, drift: Drift, in_plain_view: Callable[[Match], set[int]]
) -> Match | str:
    """The match, or why there is none. `in_plain_view` names the anchors that one should show."""
    if len(beacons.places_m) < 3:
        return OUT_OF_VIEW
    matches = _matches(anchors_m, beacons, drift)
    several = "the reflectors in view fit the anchors in several ways; lay them out unevenly"
    if matches is None:
        return several
    if matches:
        best = max(matches, key=lambda match: (len(match.anchors), -match.misfit_m))
        pairs = set(zip(best.anchors, best.beacons, strict=True))
        for rival in matches:
            shared = pairs & set(zip(rival.anchors, rival.beacons, strict=True))
            if len(shared) < 3 and len(rival.anchors) == len(pairs):
                return several
        # Each anchor that is missing takes back what one that is found has said.
        missing = len(in_plain_view(best) - set(best.anchors))
        if _chance(best, len(pairs) - missing, anchors_m, beacons, drift) < _MOST_CHANCE:
            return best
    return UNSURE


def _matches(anchors_m: Array, beacons: Beacons, drift: Drift) -> list[Match] | None:
    """All within the drift's reach, grown from two anchors on two beacons. None if too many."""
    places_m, tolerances_m = beacons.places_m, beacons.tolerances_m
    first, second = np.triu_indices(len(anchors_m), 1)
    bases = anchors_m[second] - anchors_m[first]
    one, other = np.nonzero(~np.eye(len(places_m), dtype=bool))
    seen = places_m[other] - places_m[one]
    lengths_m, seen_lengths_m = np.hypot(*bases.T[:2])[:, None], np.hypot(*seen.T[:2])
    slack_m = tolerances_m[one] + tolerances_m[other]
    turns = np.arctan2(bases[:, 1], bases[:, 0])[:, None] - np.arctan2(seen[:, 1], seen[:, 0])
    turns = (turns + math.pi) % math.tau - math.pi
    fits = np.hypot(lengths_m - seen_lengths_m, bases[:, 2:] - seen[:, 2]) < slack_m
    fits &= lengths_m > _SHORTEST_BASE_M
    fits &= np.abs(turns) < drift.reach_rad + slack_m / np.maximum(lengths_m, _SHORTEST_BASE_M)
    base, pair = np.nonzero(fits)

    turned = rotations.exp(turns[base, pair, None] * [0, 0, 1])
    middles_m = (places_m[one] + places_m[other])[pair, None] / 2
    carried_m = (places_m - middles_m) @ turned.swapaxes(1, 2)
    carried_m += (anchors_m[first] + anchors_m[second])[base, None] / 2
    apart_m = np.linalg.norm(carried_m[:, :, None] - anchors_m, axis=3)
    nearest = np.where(apart_m.min(axis=2) < 2 * tolerances_m, apart_m.argmin(axis=2), -1)
    guesses = sorted(set(map(tuple, nearest[(nearest >= 0).sum(axis=1) >= 3].tolist())))
    if len(guesses) > _MOST_GUESSES:
        return None
    fitted = (_fit(anchors_m, beacons, guess) for guess in guesses)
    return [
        match
        for match in fitted
        if match
        and abs(match.turn_rad) < drift.reach_rad
        and math.dist(match.carry(drift.position_m), drift.position_m) < drift.reach_m
    ]


def _fit(anchors_m: Array, beacons: Beacons, guess: tuple[int, ...]) -> Match | None:
    """Least squares, for each beacon's anchor or -1. The worst pair goes until the rest fit."""
    pairs = {anchor: beacon for beacon, anchor in reversed(list(enumerate(guess))) if anchor >= 0}
    while len(pairs) >= 3:
        anchors, chosen = list(pairs), list(pairs.values())
        to_m, from_m = anchors_m[anchors], beacons.places_m[chosen]
        moments = (from_m - from_m.mean(axis=0)).T @ to_m
        turn_rad = math.atan2(moments[0, 1] - moments[1, 0], moments[0, 0] + moments[1, 1])
        cos, sin = math.cos(turn_rad), math.sin(turn_rad)
        shifts_m = to_m - from_m @ np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
        misfits_m = np.linalg.norm(shifts_m - shifts_m.mean(axis=0), axis=1)
        excess = misfits_m / beacons.tolerances_m[chosen]
        if excess.max() < 1:
            return Match(turn_rad, shifts_m.mean(axis=0), anchors, chosen, float(misfits_m.max()))
        del pairs[anchors[int(excess.argmax())]]
    return None


def _chance(match: Match, count: int, anchors_m: Array, beacons: Beacons, drift: Drift) -> float:
    """How many matches of `count` anchors this good to expect, if the beacons were all clutter.

    The first beacon may lie anywhere within the drift's reach, the second on an arc about it, and
    each further one in a small disc. Heights are taken to fit always, as on a flat floor.
    """
    if count < 3:
        return math.inf
    centre_m = beacons.places_m[match.beacons].mean(axis=0)
    size_m = spread_m(anchors_m[match.anchors])
    radius_m = max(_NEAR_M, 2 * size_m)
    alike = beacons.strengths_db > beacons.strengths_db[match.beacons].min() - _ALIKE_DB
    alike &= np.linalg.norm(beacons.places_m - centre_m, axis=1) < radius_m
    alike[match.beacons] = False
    density = (1 + np.count_nonzero(alike)) / (math.pi * radius_m**2)
    fit_m = max(2 * match.misfit_m, _BEST_FIT_M)  # fitting hides about half of an error
    first = density * min(math.pi * drift.reach_m**2, _VIEW_M2)
    second = density * 2 * fit_m * 2 * size_m * 2 * min(drift.reach_rad, math.pi)
    further = density * math.pi * fit_m**2
    near = np.linalg.norm(anchors_m - match.carry(centre_m), axis=1) < radius_m + drift.reach_m
    subsets = math.comb(max(int(np.count_nonzero(near)), count), count)
    return float(subsets * first * second * further ** (count - 2))
