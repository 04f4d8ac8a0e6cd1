"""Proposes closures: near the expected place if that is sure enough, and else by a wide search."""

import math

import numpy as np

from riod.mapping.consistency import Match
from riod.mapping.graph import Edge, PoseGraph
from riod.mapping.odometry import is_within, window_of
from riod.mapping.places import (
    carried,
    motion,
    placed,
    relative,
    rotated,
    seen_from,
    span_m,
    turned,
)
from riod.mapping.registration import FREE_SIGMAS, Fit, register
from riod.mapping.search import Window, likeness_of, search
from riod.mapping.stored import StoredSubmap, cloud_of, middles_of
from riod.mapping.submaps import MOST_POINTS, is_below, thinned
from riod.samples import Array

_NEAR_M, _NEAR_HEIGHT_M = 7.0, 2.0  # between the middles of submaps that may show the same things
_TRACKED_OLDER, _SEARCHED_OLDER = 6, 16
_TRACKED_SIGMA_M, _SEARCHED_SIGMA_M = 1.0, 0.15  # the most for tracking, the least for a search
_REGISTERED = 160  # points of a submap
_FIXED_SIGMA_M = 0.3  # a closure fixes the directions in which its sigma is less
# Chance gives a `Fit` an evidence of under 0.5, and the same scene usually one of 1 to 2.
_SUPPORTING_EVIDENCE, _LEAST_EVIDENCE, _CLEAR_EVIDENCE, _SHARP_EVIDENCE = 0.15, 0.5, 1.0, 1.5
_AFTER_SEARCH = np.diag([0.1**2, 0.1**2, 0.1**2, 0.0])  # the covariance that a search leaves
_VIEW_INFORMATION = np.diag(np.array([0.25, 0.25, 1.0, 0.05]) ** -2)
# A fit's proof is its likeness times the root of its features: chance gives up to about 1.2.
_MOST_RIVAL, _LEAST_LIKENESS, _LEAST_PROOF = 0.7, 0.3, 1.4
_CORNER_RIVAL = 0.5  # any two corners fit, and leave a rival along their walls of at least this
_HARMLESS_M, _VAGUE_M = 0.3, 2.0
_LEAST_VIEW_M, _LEVEL_MARGIN_M = 2.0, 0.5


def track(
    graph: PoseGraph, new: StoredSubmap, submaps: list[StoredSubmap]
) -> tuple[Match | None, bool]:
    """Fit the newest submap near its expected place.

    Also returns whether the older submaps contradict that place: they show it, and do not fit.
    """
    offsets_m = middles_of(submaps, graph) - middles_of([new], graph)
    distances_m = np.linalg.norm(offsets_m * [1, 1, _NEAR_M / _NEAR_HEIGHT_M], axis=1)
    near = [submaps[n] for n in distances_m.argsort(kind="stable") if distances_m[n] < _NEAR_M]
    if not near:
        return None, False
    # The first pass has drifted least.
    latest = (min(submap.node for submap in near) + new.node) / 2
    older = [submap for submap in near if submap.node <= latest][:_TRACKED_OLDER]
    place, prior = graph.places[new.node], _prior(graph, older[0], new)
    if _level_sigma_m(prior) > _TRACKED_SIGMA_M:
        return None, False
    fit, best = _register(graph, new, place, older, rotated(prior, -place[3]))
    if not fit or fit.evidence < _LEAST_EVIDENCE:
        return None, bool(fit and fit.covered > 0.5)
    # Vague directions are left wholly free. Their errors repeat, so many such fits would mislead.
    scales = FREE_SIGMAS / FREE_SIGMAS[0]
    variances, axes = np.linalg.eigh(fit.covariance / scales / scales[:, None])
    fixed, duals = variances < _FIXED_SIGMA_M**2, axes * scales[:, None]
    if not fixed.any():
        return None, False
    move = duals @ (fixed * ((fit.move / scales) @ axes))
    covariance = (duals * np.where(fixed, variances, FREE_SIGMAS[0] ** 2)) @ duals.T
    edge = _edge(graph, best, new, carried(place, move), covariance)
    harmless = max(math.hypot(*move[:2]), abs(move[2]) / 2, _level_sigma_m(prior) / 2) < _HARMLESS_M
    clear = fit.evidence > _CLEAR_EVIDENCE
    complete = _level_sigma_m(covariance) < _FIXED_SIGMA_M
    return Match(edge, edge.step, best, fit.covered, clear, True, harmless, complete), False


def recognise(
    graph: PoseGraph, view: list[StoredSubmap], submaps: list[StoredSubmap]
) -> Match | None:
    """Seek the view, which is the last few submaps, among older ones within the uncertainty."""
    new, place = view[-1], graph.places[view[-1].node]
    middle, middles = middles_of(view, graph).mean(axis=0), middles_of(submaps, graph)
    prior = _prior(graph, submaps[np.linalg.norm(middles - middle, axis=1).argmin()], new)
    if _level_sigma_m(prior) < _SEARCHED_SIGMA_M:
        return None
    window, slack_m = window_of(place, prior), 2 * math.sqrt(prior[2, 2])
    vague = window.radius_m > _VAGUE_M
    order = _within_reach(middle, middles, window, slack_m)
    older = [submaps[n] for n in order[: _SEARCHED_OLDER * (2 if vague else 1)]]
    if not older:
        return None
    cloud = _strongest(older, graph, (8 if vague else 6) * MOST_POINTS)
    seen = _strongest(view, graph, 2 * MOST_POINTS)
    if not (len(seen) and len(cloud)):
        return None

    move, rival = search(seen, _level_with(seen, cloud, slack_m), window)
    if not rival < _MOST_RIVAL:
        return None
    found = carried(move, place)
    residue = _AFTER_SEARCH + np.diag([0, 0, prior[2, 2], 0])
    whole = register(relative(seen[:MOST_POINTS], place), relative(cloud, found), residue)
    if not whole:
        return None
    found = carried(found, whole.move)
    if not is_within(window, place, found, whole.covariance):
        return None
    moved = placed(motion(place, found), seen)
    likeness, features = likeness_of(moved, _level_with(moved, cloud, 0.0))
    if likeness < _LEAST_LIKENESS or likeness * math.sqrt(features) < _LEAST_PROOF:
        return None
    residue[2, 2] = min(residue[2, 2], _AFTER_SEARCH[2, 2] + whole.covariance[2, 2])
    fit, best = _register(graph, new, found, older, residue)
    if not fit or fit.evidence < _SUPPORTING_EVIDENCE or math.hypot(*fit.move[:2]) > _HARMLESS_M:
        return None
    sharp = fit.evidence > _SHARP_EVIDENCE and _level_sigma_m(fit.covariance) < _SEARCHED_SIGMA_M
    clear = (sharp and rival < _CORNER_RIVAL) or _is_unchanged(graph, view, likeness, rival)
    if not (clear or rival < _CORNER_RIVAL):
        return None
    # The view also fixes what the newest submap leaves free. Closures share it: it counts less.
    information = np.linalg.inv(fit.covariance)
    covariance = np.linalg.inv(information + _VIEW_INFORMATION)
    edge = _edge(graph, best, new, carried(found, covariance @ information @ fit.move), covariance)
    decisive = span_m(graph.places[[submap.node for submap in view]]) > _LEAST_VIEW_M
    return Match(
        edge, seen_from(graph.places[best.node], found), best, fit.covered, clear, decisive
    )


def _within_reach(middle: Array, middles: Array, window: Window, slack_m: float) -> list[int]:
    """The older submaps near the arc along which the view may have swung, the nearest first."""
    swings_rad = np.linspace(-window.yaw_rad, window.yaw_rad, 25)
    arms = np.tile(middle[:2] - window.pivot_m, (len(swings_rad), 1))
    arc = window.pivot_m + turned(arms, swings_rad)
    distances_m = np.linalg.norm(middles[:, None, :2] - arc, axis=2).min(axis=1)
    near = distances_m < _NEAR_M + window.radius_m
    near &= abs(middles[:, 2] - middle[2]) < _NEAR_HEIGHT_M + slack_m
    return [n for n in distances_m.argsort(kind="stable") if near[n]]


def _strongest(submaps: list[StoredSubmap], graph: PoseGraph, most: int) -> Array:
    """Of their points, without those from straight below."""
    cloud = cloud_of(submaps, graph)
    return thinned(cloud[~is_below(cloud)], most)[0]


def _level_with(points: Array, older: Array, slack_m: float) -> Array:
    """The older points at the heights of these. Seen from above, another storey would hide them."""
    low_m, high_m = np.percentile(points[:, 2], [3, 97])
    reach_m = (high_m - low_m) / 2 + _LEVEL_MARGIN_M + slack_m
    level: Array = older[abs(older[:, 2] - (low_m + high_m) / 2) < reach_m]
    return level


def _prior(graph: PoseGraph, older: StoredSubmap, new: StoredSubmap) -> Array:
    """The covariance of the new submap's place, relative to the older one."""
    return graph.uncertainty(older.node, new.node) + np.diag([0, 0, older.height_doubt_m**2, 0])


def _register(
    graph: PoseGraph, new: StoredSubmap, place: Array, older: list[StoredSubmap], prior: Array
) -> tuple[Fit | None, StoredSubmap]:
    """The fit near this place, and the older submap that fits most. `prior` is along its axes."""
    cloud = relative(cloud_of(older, graph), place)
    cloud, firsts = thinned(cloud, min(len(older) + 2, 12) * MOST_POINTS // 2)
    fit = register(new.points[:_REGISTERED], cloud, prior)
    owners = np.repeat(np.arange(len(older)), [len(submap.points) for submap in older])[firsts]
    return fit, older[np.bincount(owners, fit.support).argmax() if fit else 0]


def _edge(
    graph: PoseGraph, older: StoredSubmap, new: StoredSubmap, place: Array, covariance: Array
) -> Edge:
    step = seen_from(graph.places[older.node], place)
    free = np.diag(FREE_SIGMAS**2 * [0, 0, bool(older.height_doubt_m), 0])
    return Edge(older.node, new.node, step, covariance + free)


def _is_unchanged(
    graph: PoseGraph, view: list[StoredSubmap], likeness: float, rival: float
) -> bool:
    """Whether the view matches the map about as well as its own submaps match each other.

    How alike two looks at one place are depends on the radar and the scene, so no fixed limit
    serves. The stronger the rival, the less may be amiss.
    """
    halves = [_strongest(view[n::2], graph, 12 * MOST_POINTS) for n in range(2) if view[1:]]
    if not (halves and all(map(len, halves))):
        return False
    itself, _ = likeness_of(*halves)
    return likeness > (0.5 + 0.8 * rival) * itself


def _level_sigma_m(covariance: Array) -> float:
    return math.sqrt(np.linalg.eigvalsh(covariance[:2, :2])[1])
