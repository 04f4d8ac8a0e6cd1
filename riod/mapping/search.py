"""Finds points among older ones when their place is uncertain by metres.

Seen from above, both are images. Their correlation is taken at every shift and yaw, so the best
fit is known together with its strongest rival.

scipy.fft and scipy.spatial would be no quicker, and would cost the daemon 9 MB.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from msgspec import Struct
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from riod.mapping.places import carried, motion, relative, seen_from, turned, wrapped
from riod.mapping.submaps import REACH_M, middle_of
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
_USUAL_YAW_RAD, _UNUSUAL_WEIGHT = math.radians(45), 0.8  # a fit that turns further counts for less
_COMPARED_CELLS = 96


class Window(Struct, frozen=True):
    """Where a submap may truly be: turned about the pivot, then shifted."""

    pivot_m: Array
    yaw_rad: float
    radius_m: float


def search(points: Array, older: Array, window: Window) -> tuple[Array, float]:
    """The move that fits best from above, and its rival's correlation as a share of its own.

    Both are in one frame.
    """
    centre = middle_of(points)
    points = relative(points, centre)
    radius_m = max(window.radius_m, _LEAST_RADIUS_M)
    spread_m = max(_spread_m(points), 1.0)
    step_rad = _CELL_M / spread_m
    steps = math.ceil(max(window.yaw_rad, _LEAST_YAW_RAD) / step_rad - 0.25)
    places = np.tile(centre, (2 * steps + 1, 1))
    places[:, 3] = step_rad * np.arange(-steps, steps + 1)
    swings_rad = places[:, 3].clip(-window.yaw_rad, window.yaw_rad)
    places[:, :2] = window.pivot_m + turned(places[:, :2] - window.pivot_m, swings_rad)

    scores, shifts_m = _correlate(points, older, places, radius_m)
    scores *= np.where(abs(places[:, 3]) > _USUAL_YAW_RAD, _UNUSUAL_WEIGHT, 1)[:, None, None]
    turn = scores.max(axis=(1, 2)).argmax()
    row, column = np.unravel_index(scores[turn].argmax(), scores[turn].shape)
    best, found = scores[turn, row, column], places[turn].copy()
    found[:2] = carried(found, shifts_m[row, column])
    rival = 0.0
    for score, place in zip(scores, places, strict=True):
        apart_m2 = ((shifts_m - seen_from(place, found[:2])) ** 2).sum(axis=-1)
        apart_m2 += (spread_m * wrapped(place[3] - found[3])) ** 2
        rivals = apart_m2 > _APART_M**2
        if place[3] == found[3]:
            around = sliding_window_view(np.pad(score, 1), (3, 3)).max(axis=(2, 3))
            rivals |= (score == around) & (apart_m2 > _PEAK_APART_M**2)
        rival = max(rival, score[rivals].max())
    return motion(centre, found), float(rival / best) if best > 0 else math.inf


def likeness_of(points: Array, older: Array) -> tuple[float, float]:
    """The correlation coefficient where both have points, and how many separate things fit."""
    size, centre = _COMPARED_CELLS, middle_of(points)
    images = np.array([_image(relative(part, centre), size) for part in (points, older)])
    ours, theirs = sharp = _filtered(images, _contrast(size))
    # Two real images share one complex transform.
    squares = abs(sharp) ** 2
    blurred = _filtered(squares[0] + 1j * squares[1], _blur(size, _REGION_M))
    both = np.sqrt(blurred.real.clip(min=0) * blurred.imag.clip(min=0)).sum()
    product = (ours * theirs.conj()).real
    peaks = product.clip(min=0)
    blob_cells = 4 * math.pi * (_SHARP_M / _CELL_M) ** 2
    features = peaks.sum() ** 2 / ((peaks**2).sum() + 1e-12) / blob_cells
    return float(product.sum() / (both + 1e-12)), float(features)


def _correlate(
    points: Array, older: Array, places: Array, radius_m: float
) -> tuple[NDArray[np.float32], Array]:
    """Scores by place, row and column; and the shift of each row and column from its place."""
    size = 32 * math.ceil((REACH_M + radius_m) / _CELL_M / 16 - 0.25)  # quick to transform
    reach = math.ceil(radius_m / _CELL_M)
    cells = np.arange(-reach, reach + 1)
    pattern = _spectrum(_image(points, size)).conj() * _contrast(size) ** 2
    sums = np.empty((len(places), len(cells), len(cells)), np.complex64)
    for index, place in enumerate(places):
        spectrum = pattern * _spectrum(_image(relative(older, place), size))
        sums[index] = np.fft.ifft(np.fft.ifft(spectrum)[:, cells], axis=0)[cells]
    shifts_m = _CELL_M * np.stack(np.meshgrid(cells, cells, indexing="ij"), axis=-1)
    sums[:, np.hypot(shifts_m[..., 0], shifts_m[..., 1]) > radius_m + _CELL_M] = 0
    # Turn the best fit's height to zero. Yaw by yaw, as a copy of all sums would take megabytes.
    sums *= max((part.flat[abs(part).argmax()] for part in sums), key=abs).conjugate()
    return sums.real, shifts_m.astype(float)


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
