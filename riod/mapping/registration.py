"""Finds where a submap lies among older points, in position and yaw.

Seen from above, both are images. Their correlation is taken at every shift and yaw, so the best
fit is known together with its strongest rival. Only then is it refined, on the points in 3D.

scipy.fft and scipy.spatial would be no quicker, and would cost the daemon 9 MB.
"""

import cmath
import math
from functools import cache
from typing import Any

import numpy as np
from msgspec import Struct
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from riod.mapping.places import carried, motion, placed, seen_from, turned
from riod.mapping.submaps import REACH_M
from riod.samples import Array

_Complex = NDArray[np.complexfloating[Any, Any]]

_CELL_M = 0.2
_SHARP_M, _BACKGROUND_M, _REGION_M = 0.15, 0.6, 2.0  # widths of Gaussian blurs
# Rivals are sought this far even if the odometry rules them out: a scene that repeats is a risk.
_LEAST_RADIUS_M, _LEAST_YAW_RAD = 3.0, math.radians(6)
_HALF_BRIGHT = 4  # echoes in a cell
_HEIGHT_PERIOD_M = 6.0
# A rival moves the points this far from the best fit; or this far, if it is a peak of its own.
_APART_M, _PEAK_APART_M = 1.0, 0.5
_KERNEL_M, _KERNEL_HEIGHT_M, _PAIRED_M = 0.15, 0.35, 0.5
_STRIDE = 1.8  # with blobs as wide as the kernel, a plain step goes only half the way
_FLATTEST = 0.1  # the curvature at the top: 1 for sharp points, near 0 along a wall
_SETTLED_M = 0.005
_ITERATIONS = 12

_LEAST_SIGMA_M, _FEATURE_SIGMA_M, _HEIGHT_SIGMAS = 0.02, 0.12, 1.5
_COMPARED_CELLS = 96
_SEEN_SHARE = 0.1  # of the submap's energy nearby, that older points need for a spot to be known


class Window(Struct, frozen=True):
    """Where a submap may truly be: turned about the pivot, then shifted."""

    pivot_m: Array
    yaw_rad: float
    radius_m: float
    height_m: float


class Fit(Struct, frozen=True, eq=False):
    """`move` carries the submap onto the older points."""

    move: Array
    centre: Array  # a place amid the submap's points that fit, before the move
    covariance: Array  # of that place
    support: Array  # what each older point adds to the fit
    likeness: float  # the correlation coefficient, where both have points
    covered: float  # the share of the submap that lies there
    features: float  # how many separate things fit


def search(points: Array, older: Array, window: Window) -> tuple[Array, float]:
    """The move that fits best from above, and its rival's correlation as a share of its own.

    Both are rows of x, y, z and a count, in one frame.
    """
    centre = middle_of(points)
    points = points - centre
    radius_m = max(window.radius_m, _LEAST_RADIUS_M)
    spread_m = max(_spread_m(points), 1.0)
    step_rad = _CELL_M / spread_m
    steps = math.ceil(max(window.yaw_rad, _LEAST_YAW_RAD) / step_rad - 0.25)
    places = np.tile(centre, (2 * steps + 1, 1))
    places[:, 3] = step_rad * np.arange(-steps, steps + 1)
    swings_rad = places[:, 3].clip(-window.yaw_rad, window.yaw_rad)
    places[:, :2] = window.pivot_m + turned(places[:, :2] - window.pivot_m, swings_rad)

    scores, shifts_m = _correlate(points, older, places, radius_m)
    turn, row, column = np.unravel_index(scores.argmax(), scores.shape)
    best, found = scores[turn, row, column], places[turn].copy()
    found[:2] = carried(found, shifts_m[row, column])
    rival = 0.0
    for score, place in zip(scores, places, strict=True):
        apart_m2 = ((shifts_m - seen_from(place, found[:2])) ** 2).sum(axis=-1)
        apart_m2 += (spread_m * (place[3] - found[3])) ** 2
        rivals = apart_m2 > _APART_M**2
        if place[3] == found[3]:
            around = sliding_window_view(np.pad(score, 1), (3, 3)).max(axis=(2, 3))
            rivals |= (score == around) & (apart_m2 > _PEAK_APART_M**2)
        rival = max(rival, score[rivals].max())
    return motion(centre, found), float(rival / best) if best > 0 else math.inf


def refine(points: Array, older: Array, move: Array, height_m: float = 0.0) -> Fit | None:
    """The best fit near `move`, whose height may be off by `height_m`. None if nothing is near."""
    centre = middle_of(points)
    local, found = points - centre, carried(move, centre)
    near = np.flatnonzero((abs(older[:, :2] - found[:2]) < REACH_M).all(axis=1))
    climbed = _climb(local, older[near], found, height_m)
    if climbed is None:
        return None
    found, middle, spread_m, shape, support = climbed
    likeness, covered, features = _compare(local, _relative(older[near], found))
    level_m = math.hypot(_LEAST_SIGMA_M, _FEATURE_SIGMA_M / math.sqrt(features + 0.01))
    covariance = np.diag(np.square(level_m * np.array([1, 1, _HEIGHT_SIGMAS, 1 / spread_m])))
    covariance[:2, :2] = level_m**2 * shape
    supports = np.zeros(len(older))
    supports[near] = support
    move = motion(centre, found)
    return Fit(move, centre + middle, covariance, supports, likeness, covered, features)


def likeness_of(points: Array, others: Array) -> float:
    """As in a `Fit`, with both left where they are."""
    centre = middle_of(points)
    return _compare(points - centre, others - centre)[0]


def middle_of(points: Array) -> Array:
    """A place amid the points, with zero yaw."""
    return np.append(np.average(points[:, :3], axis=0, weights=np.sqrt(points[:, 3])), 0.0)


def _correlate(points: Array, older: Array, places: Array, radius_m: float) -> tuple[Array, Array]:
    """Scores by place, row and column; and the shift of each row and column from its place."""
    size = 32 * math.ceil((REACH_M + radius_m) / _CELL_M / 16 - 0.25)  # quick to transform
    reach = math.ceil(radius_m / _CELL_M)
    cells = np.arange(-reach, reach + 1)
    pattern = _spectrum(_image(points, size)).conj() * _contrast(size) ** 2
    sums = np.empty((len(places), len(cells), len(cells)), np.complex64)
    for index, place in enumerate(places):
        spectrum = pattern * _spectrum(_image(_relative(older, place), size))
        sums[index] = np.fft.ifft(np.fft.ifft(spectrum)[:, cells], axis=0)[cells]
    shifts_m = _CELL_M * np.stack(np.meshgrid(cells, cells, indexing="ij"), axis=-1)
    sums[:, np.hypot(shifts_m[..., 0], shifts_m[..., 1]) > radius_m + _CELL_M] = 0
    scores = (sums * sums.flat[abs(sums).argmax()].conjugate()).real  # at the best fit's height
    return scores.astype(float), shifts_m.astype(float)


def _climb(
    points: Array, older: Array, place: Array, height_m: float
) -> tuple[Array, Array, float, Array, Array] | None:
    """Climb the sum of Gaussians between all pairs of points, after a vote on the height.

    Returns the place; the middle and spread of the points that fit; by how much the variance is
    larger along walls, as a matrix; and the older points' shares.
    """
    rows, older_rows, apart_m2 = _pairs(placed(place, points), older)
    ours, theirs = points[rows].T, older[older_rows].T
    strengths, rises_m = np.sqrt(ours[3] * theirs[3]), theirs[2] - ours[2]
    x, y, z, yaw_rad = place.tolist()
    if height_m:
        bins = math.ceil(height_m / _CELL_M) + 2
        edges_m = z + _CELL_M * (np.arange(-bins, bins + 2) - 0.5)
        weights = strengths * np.exp(-0.5 * apart_m2 / _KERNEL_M**2)
        votes = np.convolve(np.histogram(rises_m, edges_m, weights=weights)[0], [1, 2, 3, 2, 1])
        z += _CELL_M * (votes[2:-2].argmax() - bins)

    # Level positions are complex numbers, which turn by a product.
    level, their_level, shift = ours[0] + 1j * ours[1], theirs[0] + 1j * theirs[1], complex(x, y)
    squares = abs(level) ** 2
    for _ in range(_ITERATIONS):
        turn = cmath.exp(1j * yaw_rad)
        gaps, ups = (their_level - shift) / turn - level, rises_m - z
        distances = (gaps.real**2 + gaps.imag**2) / _KERNEL_M**2 + (ups / _KERNEL_HEIGHT_M) ** 2
        weights = strengths * np.exp(-0.5 * distances)
        total = weights.sum()
        if not total > 1e-6:
            return None
        weights /= total
        middle, gap, up = weights @ level, _STRIDE * (weights @ gaps), _STRIDE * (weights @ ups)
        spread_m = math.sqrt(max(weights @ squares - abs(middle) ** 2, _CELL_M**2))
        swing_rad = _STRIDE * (weights @ (gaps * (level - middle).conj())).imag / spread_m**2
        shift, z = shift + turn * (gap - 1j * swing_rad * middle), z + up
        yaw_rad += swing_rad
        if abs(gap) + abs(up) + spread_m * abs(swing_rad) < _SETTLED_M:
            break
    offsets = np.array([gaps.real, gaps.imag]) / _KERNEL_M
    curvatures, axes = np.linalg.eigh(np.eye(2) - (offsets * weights) @ offsets.T)
    flatness = max(curvatures[1], _FLATTEST) / curvatures.clip(min=_FLATTEST)
    return (
        np.array([shift.real, shift.imag, z, yaw_rad]),
        np.array([middle.real, middle.imag, weights @ ours[2], 0.0]),
        spread_m,
        (axes * flatness**2) @ axes.T,
        np.bincount(older_rows, weights, len(older)).astype(float),
    )


def _pairs(points: Array, older: Array) -> tuple[NDArray[np.intp], NDArray[np.intp], Array]:
    """The rows that are near each other from above, and their squared distances: a sweep in x."""
    order = np.argsort(older[:, 0], kind="stable")
    xs, ys = older[order, 0], older[order, 1]
    firsts, ends = np.searchsorted(xs, [points[:, 0] - _PAIRED_M, points[:, 0] + _PAIRED_M])
    counts = ends - firsts
    others = np.arange(counts.sum()) + (ends - counts.cumsum()).repeat(counts)
    apart_m2 = (points[:, 0].repeat(counts) - xs[others]) ** 2
    apart_m2 += (points[:, 1].repeat(counts) - ys[others]) ** 2
    near = np.flatnonzero(apart_m2 < _PAIRED_M**2)
    return np.arange(len(points)).repeat(counts)[near], order[others[near]], apart_m2[near]


def _compare(points: Array, older: Array) -> tuple[float, float, float]:
    """`likeness`, `covered` and `features` of a `Fit`."""
    size = _COMPARED_CELLS
    images = np.array([_image(points, size), _image(older, size)])
    ours, theirs = sharp = _filtered(images, _contrast(size))
    # Two real images share one complex transform.
    squares = abs(sharp) ** 2
    blurred = _filtered(squares[0] + 1j * squares[1], _blur(size, _REGION_M))
    energies = blurred.real.clip(min=0), blurred.imag.clip(min=0)
    both = np.sqrt(energies[0] * energies[1]).sum()
    product = (ours * theirs.conj()).real
    peaks = product.clip(min=0)
    blob_cells = 4 * math.pi * (_SHARP_M / _CELL_M) ** 2
    features = peaks.sum() ** 2 / ((peaks**2).sum() + 1e-12) / blob_cells
    known = energies[1] > _SEEN_SHARE * energies[0]
    covered = energies[0][known].sum() / (energies[0].sum() + 1e-12)
    return float(product.sum() / (both + 1e-12)), float(covered), float(features)


def _relative(points: Array, place: Array) -> Array:
    """The points as seen from a place. Their counts stay."""
    return placed(seen_from(place, np.zeros(4)), points)


def _spread_m(points: Array) -> float:
    weights = np.sqrt(points[:, 3])
    return math.sqrt(weights @ (points[:, 0] ** 2 + points[:, 1] ** 2) / weights.sum())


def _image(points: Array, size: int) -> _Complex:
    """From above, with the origin in the middle. A cell's phase is the height of its points.

    So a beam does not fit a kerb, while an offset in height only turns the whole correlation.
    Cells saturate, or one bright thing would rule.
    """
    rows, columns = (points[:, :2] / _CELL_M + (size / 2 + 1)).astype(np.intp).T - 1
    inside = (rows >= 0) & (rows < size) & (columns >= 0) & (columns < size)
    cells, counts = (rows * size + columns)[inside], points[inside, 3]
    phases = (points[inside, 2] * (math.tau / _HEIGHT_PERIOD_M)).astype(np.float32)
    shares = counts / (np.bincount(cells, counts)[cells] + _HALF_BRIGHT)
    image = np.empty(size * size, np.complex64)
    image.real = np.bincount(cells, shares * np.cos(phases), size * size)
    image.imag = np.bincount(cells, shares * np.sin(phases), size * size)
    return image.reshape(size, size)


def _spectrum(images: _Complex) -> _Complex:
    return np.fft.fft2(images, norm="ortho")  # the default would work in double precision


def _filtered(images: _Complex, response: NDArray[np.float32]) -> _Complex:
    return np.fft.ifft2(_spectrum(images) * response, norm="ortho")


@cache
def _blur(size: int, sigma_m: float) -> NDArray[np.float32]:
    squares = np.fft.fftfreq(size, _CELL_M) ** 2
    along = np.exp(-2 * (math.pi * sigma_m) ** 2 * squares)
    return np.outer(along, along).astype(np.float32)


def _contrast(size: int) -> NDArray[np.float32]:
    """Takes the background away, or a cluttered place would fit any other."""
    return _blur(size, _SHARP_M) - _blur(size, _BACKGROUND_M)
