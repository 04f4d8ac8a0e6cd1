"""Every place from which some ranges could be those of some anchors."""

import itertools

import numpy as np
from msgspec import Struct

from riod.estimator.sensors.anchors.association import GATES
from riod.samples import Array

_MOST_ASSIGNMENTS = 2000
_ITERATIONS = 12
_GATE = 21.0
_SAME_M = 0.02


class Solution(Struct, frozen=True, eq=False):
    """One way to read a scan. `cost` is in squared sigmas, the prior's included."""

    position_m: Array
    anchors: list[int]
    ranges_m: Array
    cost: float


def trilaterate(
    places_m: Array, ranges_m: Array, count: int, sigma_m: float, mean_m: Array, prior: Array
) -> list[Solution]:
    """Give `count` ranges to as many anchors in every way, and keep what fits, best first.

    The radar is expected at `mean_m`, with the covariance `prior`. If there are too many ways to
    try them all, there is no solution.
    """
    reach_m = np.sqrt(_GATE * (np.linalg.eigvalsh(prior)[-1] + sigma_m**2))
    misses_m = np.abs(ranges_m - np.linalg.norm(places_m - mean_m, axis=1)[:, None])
    options = {k: np.flatnonzero(row < reach_m).tolist() for k, row in enumerate(misses_m)}
    every = (
        (anchors, echoes)
        for anchors in itertools.combinations([k for k in options if options[k]], count)
        for echoes in itertools.product(*(options[k] for k in anchors))
        if len(set(echoes)) == count
    )
    ways = np.array(list(itertools.islice(every, _MOST_ASSIGNMENTS + 1)))
    if not 0 < len(ways) <= _MOST_ASSIGNMENTS:
        return []

    # Three ranges fit on both sides of their anchors' plane: start from each, and from the prior.
    centres, radii = places_m[ways[:, 0]], ranges_m[ways[:, 1]]
    middles = centres.mean(axis=1)
    sides = np.linalg.svd(centres - middles[:, None])[2][:, 2] * radii.mean(axis=1)[:, None]
    positions = np.vstack([np.tile(mean_m, (len(ways), 1)), middles + sides, middles - sides])
    centres, radii = np.tile(centres, (3, 1, 1)), np.tile(radii, (3, 1))
    information = np.linalg.inv(prior + 1e-8 * np.eye(3))
    for _ in range(_ITERATIONS):
        offsets = positions[:, None] - centres
        distances = np.linalg.norm(offsets, axis=2) + 1e-9
        rows = offsets / distances[..., None] / sigma_m
        pull = np.einsum("wki,wk->wi", rows, (radii - distances) / sigma_m)
        pull += (mean_m - positions) @ information
        steps = np.linalg.solve(rows.swapaxes(1, 2) @ rows + information, pull[..., None])[..., 0]
        lengths = np.linalg.norm(steps, axis=1, keepdims=True)
        positions = positions + steps / np.maximum(1, 2 * lengths / radii[:, :1])

    errors = (radii - np.linalg.norm(positions[:, None] - centres, axis=2)) / sigma_m
    away = positions - mean_m
    costs = (errors**2).sum(axis=1) + ((away @ information) * away).sum(axis=1)
    fitting = np.flatnonzero(costs < _GATE)
    # The scan's other ranges speak for a solution if it has anchors for them too.
    seen = np.linalg.norm(positions[fitting, None] - places_m, axis=2)
    others = ((seen[..., None] - ranges_m) / (2 * sigma_m)) ** 2
    costs[fitting] += np.minimum(others.min(axis=1), GATES[1] / 2).sum(axis=1)

    solutions: list[Solution] = []
    kept = np.empty((0, 3))
    for way in fitting[np.argsort(costs[fitting], kind="stable")].tolist():
        if np.linalg.norm(kept - positions[way], axis=1).min(initial=np.inf) > _SAME_M:
            kept = np.vstack([kept, positions[way]])
            anchors = ways[way % len(ways), 0].tolist()
            solutions.append(Solution(positions[way], anchors, radii[way], float(costs[way])))
    return solutions
