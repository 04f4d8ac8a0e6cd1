"""A level that height is measured from: the air's, the terrain, a floor or a ceiling.

docs/error-model.md derives the model, and says where its numbers come from.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from riod.estimates import Innovations
from riod.estimator.layout import CLIMB, HEIGHT, HEIGHT_DRIFT, Layout
from riod.estimator.protocols import Backend

IDLE = Innovations()
_REJECTED = Innovations(rejected=1)
_UNKNOWN_M = 3.0  # the sigma of a new level's offset
_UNSEEN_S = 0.95  # without a reading
_GATE = 3.5  # in sigmas
# Page's CUSUM test for a shift of one sigma. Above the first sum, no reading is fused. Above the
# second, the level has changed: white noise reaches that once in about 1,300 readings.
_CUSUM_SLACK, _CUSUM_SUSPECT, _CUSUM_CHANGED = 0.5, 2.8, 6.0
_LEAST_SHARE = 0.1  # of a slope's usual variance, that it keeps once it is seen to be zero


class SlopeModel(NamedTuple):
    """How a level changes: along the way over the ground, or with time."""

    name: str
    along_way: bool  # then the unit below is a metre, else a second
    usual: float  # the slope's sigma, in metres a unit
    widest: float  # the same, after the level has changed
    lasts: float  # its correlation length, in units
    roughness: float  # of the offset, in metres per root unit


AIR = SlopeModel("air's rate", False, usual=0.025, widest=0.1, lasts=15.0, roughness=0.035)
GROUND = SlopeModel("ground's slope", True, usual=0.08, widest=0.15, lasts=60.0, roughness=0.025)


class Slope:
    """Gauss-Markov states with a heavy tail: their variance follows what is seen of them."""

    def __init__(self, layout: Layout, model: SlopeModel) -> None:
        self._model = model
        block = layout.add(model.name, [model.usual] * (2 if model.along_way else 1))
        self.columns = list(range(block.first, block.first + block.size))
        self._starts = -1
        self._place: Sequence[float] = ()

    def advance(self, backend: Backend, place: Sequence[float], steepness: float) -> None:
        """Let it decay and wander on the way to this place: an x and a y, or a time.

        `steepness` is its estimated size.
        """
        model, before, self._place = self._model, self._place, place
        if backend.starts != self._starts:
            self._starts = backend.starts
            return
        kept = math.exp(-math.dist(before, place) / model.lasts)
        for column in self.columns:
            unknown = backend.covariance.item(column, column)
            variance = _LEAST_SHARE * model.usual**2 + (1 - _LEAST_SHARE) * unknown + steepness**2
            backend.couple(column, column, kept - 1)
            backend.disturb(column, (1 - kept**2) * min(variance, model.widest**2))

    def forget(self, backend: Backend) -> None:
        """It may be anything now."""
        for column in self.columns:
            missing = self._model.widest**2 - backend.covariance.item(column, column)
            backend.disturb(column, max(missing, 0))


class _Cusum:
    """One side of the test for a change, and the middle height when its sum was last zero."""

    def __init__(self) -> None:
        self.sum = self.middle_m = 0.0

    def add(self, normalised: float, middle_m: float) -> None:
        self.sum = max(self.sum + min(normalised, _GATE) - _CUSUM_SLACK, 0)
        if not self.sum:
            self.middle_m = middle_m


class Level:
    """An offset that follows a slope, wanders a little, and now and then changes altogether.

    Levels of one model share its slope, as terrain, floor and ceiling are parallel.
    """

    def __init__(self, layout: Layout, name: str, model: SlopeModel) -> None:
        self._model = model
        self._slope = layout.shared(model.name, lambda: Slope(layout, model))
        self._drift, self._offset = layout.block(HEIGHT_DRIFT).first, layout.add(name, [0.0]).first
        self._columns = [HEIGHT, self._drift, self._offset, *self._slope.columns]
        self._starts = -1
        self._datum_m = 0.0  # the offset is counted from here, so that its state stays small
        self._rise, self._fall = _Cusum(), _Cusum()
        self._place: Sequence[float] = ()
        self._time_s = self._height_m = 0.0
        self.holds = False
        """Whether the last reading was fused, on a slope that is gentle enough to hold a height."""

    def update(
        self, backend: Backend, above_m: float, sigma_m: float, scanning: bool = False
    ) -> Innovations:
        """Take the body's height above it.

        With `scanning`, a change may be the fault of the radar that is being fused. Leave it off
        for the ground, which proves nothing, as the vehicle may be following it.
        """
        state, slope, columns = backend.state, self._slope, self._columns
        extras, size, time_s = state.extras.tolist(), state.size, state.time_s
        x_m, y_m, z_m = state.position.tolist()
        height_m, offset_m = z_m + extras[self._drift - size], extras[self._offset - size]
        place = (x_m, y_m) if self._model.along_way else (time_s,)
        before, self._place = self._place, place
        unseen, self._time_s = time_s - self._time_s > _UNSEEN_S, time_s
        climb_m, self._height_m = height_m - self._height_m, height_m
        residual_m = above_m - (height_m - self._datum_m - offset_m)
        self.holds = False
        if backend.starts != self._starts:
            self._starts = backend.starts
            self._begin(backend, residual_m)
            return IDLE

        # The offset's change since the last reading reaches its state with the next prediction.
        # Until then it is part of this measurement. An unseen climb may have led to another storey.
        step = math.dist(before, place)
        wander = self._model.roughness**2 * step + unseen * climb_m**2
        backend.disturb(self._offset, wander)
        scale = 1 / math.sqrt(sigma_m**2 + wander)
        row, steepness = [scale, scale, -scale], 0.0
        for column, then, now in zip(slope.columns, before, place, strict=True):
            backend.couple(self._offset, column, now - then)
            residual_m += (now - then) * extras[column - size]
            steepness = math.hypot(steepness, extras[column - size])
            row.append((then - now) * scale)
        slope.advance(backend, place, steepness)

        normalised = residual_m * scale / math.sqrt(1 + backend.variance(columns, row))
        if (
            self._suspects_change(backend, normalised, residual_m, scanning)
            or abs(normalised) > _GATE
        ):
            return _REJECTED
        backend.fuse_one(columns, row, residual_m * scale)
        self.holds = steepness < self._model.widest
        return Innovations(1, 0, normalised**2)

    def _suspects_change(
        self, backend: Backend, normalised: float, residual_m: float, scanning: bool
    ) -> bool:
        """Run the test. A change is the level's, unless the radar is the likelier to have erred."""
        middle_m = self._height_m + residual_m / 2  # between the estimate and the reading
        self._rise.add(normalised, middle_m)
        self._fall.add(-normalised, middle_m)
        test = self._rise if self._rise.sum > self._fall.sum else self._fall
        if test.sum < _CUSUM_SUSPECT:
            return False
        # A door moves the reading, and a radar that runs away moves the estimate. Whichever
        # has moved further has taken the middle with it.
        estimate_moved = (test.middle_m - middle_m) * residual_m > 0
        unsure = backend.covariance.item(CLIMB, CLIMB) > (self._model.widest / 2) ** 2
        if scanning and estimate_moved and unsure:
            backend.disturb(self._drift, (2 * residual_m) ** 2)
            test.sum = 0.0
        elif test.sum > _CUSUM_CHANGED:
            self._begin(backend, residual_m)
            self._slope.forget(backend)
        return True

    def _begin(self, backend: Backend, residual_m: float) -> None:
        """It is a new level, which the next reading sets."""
        self._datum_m -= residual_m
        self._rise.sum = self._fall.sum = 0.0
        backend.disturb(self._offset, _UNKNOWN_M**2)
