"""Fits a submap to older points, in position and yaw, and tells how well each direction is fixed.

The model: a new point either repeats an older one, within the noise of both, or is clutter, which
is as dense as the older points are on average around it. Votes over all pairs of points find the
likeliest shift, and Newton's method then finds the top of the likelihood. Its curvature there
gives the covariance. A wall curves it only across itself, so a corridor fixes no place along it.
"""

import math

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from riod.mapping.places import placed
from riod.mapping.submaps import is_below
from riod.samples import Array

_Rows = NDArray[np.intp]

_HALF_WEIGHT = 1.5  # echoes. A point's weight saturates, or one bright thing would rule
_SIZE_M, _ANGLE_RAD = 0.055, 0.025  # a point's noise along every axis, and across the line of sight
_SLIDING_M = 0.4  # the level noise of an echo from straight below
_CLUTTER_M, _LEAST_CLUTTER = 0.6, 0.3  # the width of that average, and its least weight

_CELL_M, _SIGMAS, _REACH_M = 0.1, 3.5, np.array([2.0, 2.0, 2.5])
_VOTE_NATS = 16.0  # what the best shift's votes are worth against the prior
_APART_M, _RIVAL_SIGMAS = 0.5, 4.0

_PAIRED_CHI2 = 14.0
_ITERATIONS, _FLATTEST = 5, 0.35
_RESTRAINT = np.diag(np.array([0.15, 0.15, 0.15, 0.03]) ** -2)  # keeps free directions in place
_FEATURE_M = 0.7  # points this near each other share their errors
_SIGNIFICANCE, _REPEATS = 1.8, 1.0
_LEAST_SIGMAS = np.array([0.015, 0.015, 0.015, 0.003])
FREE_SIGMAS = np.array([10.0, 10.0, 10.0, 3.0])
"""Of a fit that fixes nothing."""
_EYE = np.eye(3)[..., None]


class Fit(Struct, frozen=True, eq=False):
    """`move` carries the points onto the older ones."""

    move: Array
    covariance: Array  # of the move
    support: Array  # what each older point adds to the fit
    evidence: float  # the mean log of how much likelier a point is than clutter, where both are
    covered: float  # the share of the points that lie there


def register(points: Array, older: Array, prior: Array) -> Fit | None:
    """The best fit, if the points' frame is off by the covariance `prior`. None if none is near."""
    points = points.astype(np.float64)
    weights, older_weights = (part[:, 3] / (part[:, 3] + _HALF_WEIGHT) for part in (points, older))
    shift_m, rivals = _vote(points, older, weights, older_weights, prior[:3, :3])
    points = placed(np.append(shift_m, 0), points)

    ours, theirs = points[:, :3], older[:, :3]
    noise = _noise(points)
    nearby, rows, others = _neighbours(ours, theirs, older_weights, noise.trace())
    clutter, known = (nearby + _LEAST_CLUTTER) / _CLUTTER_M**3, nearby / (nearby + _LEAST_CLUTTER)
    information, determinants = _inverse(noise[..., rows] + _noise(older)[..., others])
    heights = older_weights[others] / np.sqrt(determinants)
    # Pairs lie along the last axis. A turn moves each point along its arm.
    gaps, arms = (theirs[others] - ours[rows]).T, np.cross([0, 0, 1], (ours - shift_m)[rows]).T
    by_turn = (information * arms).sum(axis=1)
    rigid = np.empty((4, 4, len(rows)))  # each pair's information, were it known to be right
    rigid[:3, :3], rigid[3, :3], rigid[:3, 3] = information, by_turn, by_turn
    rigid[3, 3] = (by_turn * arms).sum(axis=0)

    move, count = np.zeros(4), len(points)
    for _ in range(_ITERATIONS):
        errors = gaps - move[:3, None] - move[3] * arms
        pulls = (rigid[:, :3] * errors).sum(axis=1)
        densities = heights * np.exp(-0.5 * (pulls[:3] * errors).sum(axis=0))
        totals = np.bincount(rows, densities, count) + clutter
        shares = densities / totals[rows]
        support, point_pulls = weights[rows] * shares, _sums(rows, shares * pulls, count)
        if support.sum() < 1:
            return None
        # Along these axes, the curvature is a share of what it would be if all pairs were right.
        root = np.linalg.cholesky(rigid @ support + 1e-3 * _RESTRAINT)
        doubt = (pulls * support) @ pulls.T - (point_pulls * weights) @ point_pulls.T
        whitening = np.linalg.inv(root)
        curvatures, turn = np.linalg.eigh(np.eye(4) - whitening @ doubt @ whitening.T)
        axes, duals = turn.T @ whitening, root @ turn
        hessian = (duals * curvatures.clip(min=_FLATTEST)) @ duals.T + _RESTRAINT
        move += np.linalg.solve(hessian, point_pulls @ weights - _RESTRAINT @ move)

    # Chance fits curve the likelihood too. Only what many features agree on counts.
    squares = (axes[:, :, None] * axes[:, None]).reshape(4, 16) @ rigid.reshape(16, -1)
    parts = _sums(rows, support * (squares - (axes @ pulls) ** 2), count)
    parts += weights * (axes @ point_pulls) ** 2
    features = np.unique(np.floor(ours / _FEATURE_M) @ [1, 1e3, 1e6], return_inverse=True)[1]
    chance = (_sums(features, parts, count) ** 2).sum(axis=1)
    strengths = (curvatures.clip(min=0) ** 2 - _SIGNIFICANCE**2 * chance).clip(min=0) / _REPEATS
    covariance = np.linalg.inv((duals * strengths) @ duals.T + np.diag(FREE_SIGMAS**-2))
    covariance += np.diag(_LEAST_SIGMAS**2)
    covariance[:3, :3] += _RIVAL_SIGMAS**2 * rivals
    move[:3] += shift_m
    compared = weights * known
    return Fit(
        move,
        covariance,
        np.bincount(others, support, len(older)).astype(float),
        evidence=float(compared @ np.log(totals / (2 * clutter)) / compared.sum()),
        covered=float(compared.sum() / weights.sum()),
    )


def _neighbours(
    ours: Array, theirs: Array, weights: Array, variances: Array
) -> tuple[Array, _Rows, _Rows]:
    """The weight of their points around each of ours, and the pairs that may be one thing."""
    # In single precision and in place, as this matrix is the mapper's largest.
    squares = ours.astype("f4") @ (-2 * theirs.T).astype("f4")
    squares += (ours**2).sum(axis=1).astype("f4")[:, None]
    squares += (theirs**2).sum(axis=1).astype("f4")
    rows, others = np.nonzero(squares < (_PAIRED_CHI2 * variances * 2 / 3).astype("f4")[:, None])
    squares *= -0.5 / _CLUTTER_M**2
    np.exp(squares.clip(min=-20, out=squares), out=squares)
    return squares @ weights.astype("f4"), rows, others


def _vote(
    points: Array, older: Array, weights: Array, older_weights: Array, prior: Array
) -> tuple[Array, Array]:
    """The likeliest shift, and the second moment about it of the shifts that rival it."""
    reach = np.ceil(np.minimum(_SIGMAS * np.sqrt(prior.diagonal()), _REACH_M) / _CELL_M) + 2
    sizes, bounds = (2 * reach + 1).astype(int), (reach + 0.5) * _CELL_M
    ours, theirs = points[:, :3].T.astype("f4"), older[:, :3].T.astype("f4")
    within = np.ones((len(points), len(older)), np.bool_)
    for own, other, bound in zip(ours, theirs, bounds.tolist(), strict=True):
        within &= (other > own[:, None] - bound) & (other < own[:, None] + bound)
    rows, others = np.nonzero(within)
    cells = ((theirs[:, others] - ours[:, rows]) / _CELL_M + reach[:, None]).round().astype(np.intp)
    cells = np.ravel_multi_index(tuple(cells), tuple(sizes), mode="clip")
    sums = np.bincount(cells, weights[rows] * older_weights[others], math.prod(sizes)).astype(float)
    # Without their broad background, which only tells how far the two overlap.
    votes = _blurred(sums, sizes, _CELL_M) - _blurred(sums, sizes, _CLUTTER_M)
    axes_m = [_CELL_M * np.arange(-half, half + 1) for half in reach]
    grid_m, information = np.ix_(*axes_m), np.linalg.inv(prior + _CELL_M**2 * np.eye(3))
    logs = votes.reshape(tuple(sizes)) * (_VOTE_NATS / (votes.max() + 1e-9))
    for one, other in np.ndindex(3, 3):
        logs -= 0.5 * information[one, other] * grid_m[one] * grid_m[other]
    likely = np.nonzero(logs > logs.max() - _VOTE_NATS)
    shifts_m = np.array([axis_m[cells] for axis_m, cells in zip(axes_m, likely, strict=True)])
    odds = np.exp(logs[likely] - logs.max())
    offsets_m = shifts_m - (best := shifts_m[:, odds.argmax()])[:, None]
    rivals = odds / odds.sum() * ((offsets_m**2).sum(axis=0) > _APART_M**2)
    return best, (offsets_m * rivals) @ offsets_m.T


def _blurred(votes: Array, sizes: _Rows, sigma_m: float) -> Array:
    for size in sizes:  # along the first axis, which then becomes the last
        steps = np.arange(size) * (_CELL_M / sigma_m)
        kernel = np.exp(-0.5 * (steps - steps[:, None]) ** 2)
        votes = votes.reshape(size, -1).T @ (kernel / kernel.sum(axis=0))
    return votes.ravel()


def _noise(points: Array) -> Array:
    """The points' covariances, (3, 3, points). A radar's range is far surer than its angles."""
    sights = points[:, 4:].T
    squares = (sights**2).sum(axis=0)
    noise: Array = _ANGLE_RAD**2 * (_EYE * squares - sights[:, None] * sights) + _SIZE_M**2 * _EYE
    noise[[0, 1], [0, 1]] += _SLIDING_M**2 * is_below(points)
    return noise


def _inverse(matrices: Array) -> tuple[Array, Array]:
    """Of symmetric matrices, (3, 3, count), with their determinants. LAPACK would be slower."""
    one, two = matrices[[1, 2, 0]], matrices[[2, 0, 1]]
    cofactors = one[:, [1, 2, 0]] * two[:, [2, 0, 1]] - one[:, [2, 0, 1]] * two[:, [1, 2, 0]]
    determinants = (cofactors[0] * matrices[0]).sum(axis=0)
    return cofactors / determinants, determinants


def _sums(groups: _Rows, values: Array, count: int) -> Array:
    """Of each row of values, by group."""
    return np.array([np.bincount(groups, row, count) for row in values])
