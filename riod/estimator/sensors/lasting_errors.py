"""How large the radars' lasting errors are. riod/_fast/radar/drift.pxi adds them up along the way.

A real radar's errors follow the scene: echoes merge, mirror images pull on them, reflectors slide.
All measurements share these errors, so no residual shows them. docs/error-model.md has the model.
"""

import math
from collections.abc import Sequence

from riod._fast.radar import Drift
from riod.estimator.layout import HEIGHT_DRIFT, Layout
from riod.estimator.protocols import Backend
from riod.estimator.sensors.radar import Radar
from riod.estimator.tuning import Tuning

_PERIOD_S = 0.49
# The filter takes the noise of its own velocity for manoeuvres that reveal the radar's tilt. The
# resulting error is up to this many times the sigma that it claims for the tilt, and half of that
# where the velocity's direction has this sigma.
_OVERCONFIDENCE, _DIRECTION_NOISE = 10.0, 0.06
_POWER = 12  # how sharply the error sets in, as fitted to good and poor rigs
# A tilt that was learnt wrongly stays so when the noise falls, but a noisy moment teaches little.
_RISE, _FALL = 0.1, 0.02  # per period
# A tilt that keeps moving is an error of slope too: of up to this, and the same for about this way.
_MOST_MOVING, _MOVING_LASTS_M = 0.02, 25.0
_STEEPEST = 0.5


class LastingErrors:
    """Make it once the layout is complete."""

    def __init__(self, layout: Layout, tuning: Tuning, radars: Sequence[Radar]) -> None:
        self._height = layout.block(HEIGHT_DRIFT).first
        self.drift = Drift(tuning, layout.state(), self._height)
        self._radars = list(zip(radars, layout.radars, strict=True))
        self._factors = [0.0] * len(radars)  # of overconfidence
        self._least = tuning.slope_sigma
        self._sized_s = -math.inf

    def predict(self, backend: Backend, time_s: float) -> None:
        """Call it before the back end's own `predict`."""
        if self._least and not 0 <= time_s - self._sized_s < _PERIOD_S:
            self._sized_s = time_s
            self.drift.slope_sigmas = self._slope_sigmas(backend)
            if moving := max([radar.calibration.tilt_moves for radar, _ in self._radars]):
                way_m = math.hypot(*backend.state.velocity.tolist()) * _PERIOD_S
                backend.disturb(
                    self._height, min(moving, _MOST_MOVING**2) * _MOVING_LASTS_M * way_m
                )
        self.drift.predict(backend, time_s)

    def _slope_sigmas(self, backend: Backend) -> tuple[float, float]:
        """Along the body's x and y: those that an error of tilt gives, for the best radar."""
        along_x = along_y = math.inf
        for index, (radar, errors) in enumerate(self._radars):
            if noise := radar.dopplers.ego.direction_noise:
                factor = _OVERCONFIDENCE / (1 + (_DIRECTION_NOISE / noise) ** _POWER)
                held = self._factors[index]
                self._factors[index] += (factor - held) * (_RISE if factor > held else _FALL)
                factor = max(factor, held)
                roll, pitch = errors.rotation.start, errors.rotation.start + 1
                along_x = min(along_x, factor * math.sqrt(backend.covariance.item(pitch, pitch)))
                along_y = min(along_y, factor * math.sqrt(backend.covariance.item(roll, roll)))
        if along_x == math.inf:
            return self._least, self._least
        return (
            math.hypot(self._least, min(along_x, _STEEPEST)),
            math.hypot(self._least, min(along_y, _STEEPEST)),
        )
