"""Height from static pressure."""

import math
from collections import Counter

from riod.estimator.layout import Layout
from riod.estimator.outcomes import NOTHING, Outcome
from riod.estimator.protocols import Backend, Scan
from riod.estimator.sensors.aid import Aid
from riod.estimator.sensors.drift import DriftWatch
from riod.estimator.sensors.level import IDLE, Level
from riod.samples import BaroSample

_LOWEST_PA, _HIGHEST_PA = 20e3, 120e3
_SCALE_HEIGHT_M = 8434.0
_PERIOD_S = 0.25  # between updates: faster ones would share their noise
_OLDEST_S = 1.0
_GUSTS_M = 0.15
_WALK_M = 0.025  # per root second
_RESTLESS_WALK_M, _RESTLESS_S = 0.1, 40.0  # air that has jumped also creeps, for a while
_WEATHER_MPS = 0.003  # 1.3 hPa an hour
_USUAL_NOISE_PA, _NOISE_MEMORY = 12.0, 20  # of a sample; in periods


class Barometer(Aid[BaroSample]):
    """Doors, fans and the ground effect move its level quickly, and the weather slowly."""

    kind = BaroSample

    def __init__(self, layout: Layout, counts: Counter[str]) -> None:
        self._level = Level(layout, "barometer bias", lag_s=1.5, settles_s=1.0)
        self._counts = counts
        self._idle = Outcome({"barometer": IDLE})
        self._watch = DriftWatch(layout, self._level)
        self._variance, self._periods = 0.0, 0  # of one sample's pressure
        self._previous_pa, self._upset_s, self._rejected = math.nan, -math.inf, False
        # Since the last update: the first time, the number of samples, and sums over them.
        self._first_s, self._count = math.inf, 0
        self._later_s = self._pressures_pa = self._changes = 0.0

    def add(self, sample: BaroSample) -> None:
        """Add it to the period's sums."""
        pressure_pa, later_s = sample.pressure_pa, sample.time_s - self._first_s
        if not (_LOWEST_PA < pressure_pa < _HIGHEST_PA and math.isfinite(sample.time_s)):
            self._counts["dropped_baro_invalid"] += 1
            return
        if not 0 <= later_s < _OLDEST_S:
            self._first_s, self._count, later_s = sample.time_s, 0, 0.0
            self._later_s = self._pressures_pa = self._changes = 0.0
        change_pa, self._previous_pa = pressure_pa - self._previous_pa, pressure_pa
        self._count += 1
        self._later_s += later_s
        self._pressures_pa += pressure_pa
        self._changes += change_pa * change_pa

    def update(self, scan: Scan, backend: Backend) -> Outcome:
        """Fuse the mean of the samples, once in a period."""
        count, state = self._count, backend.state
        if not count:
            return NOTHING if math.isnan(self._previous_pa) else self._idle
        since_s = state.time_s - self._first_s
        if since_s < _PERIOD_S:
            return self._idle
        self._first_s, self._count = math.inf, 0
        if not (self._changes > 0 and since_s < _OLDEST_S):  # a sensor that hangs has no noise
            return self._idle
        self._learn_noise(self._changes / (2 * count))
        pressure_pa = self._pressures_pa / count
        height_m = 44330.8 * (1 - math.pow(pressure_pa / 101325, 0.190263))  # standard atmosphere
        height_m += (since_s - self._later_s / count) * state.velocity.item(2)
        noise_m = math.sqrt(self._variance / count) * _SCALE_HEIGHT_M / pressure_pa
        walk_m = _RESTLESS_WALK_M if 0 <= state.time_s - self._upset_s < _RESTLESS_S else _WALK_M
        walk_m = math.sqrt(walk_m**2 + 2 * _WEATHER_MPS**2 * self._level.age_s(backend))
        tally = self._level.update(backend, height_m, math.hypot(_GUSTS_M, noise_m), walk_m)
        held = tally[0] > 0
        if self._rejected and tally == IDLE:  # the level is being set anew
            self._upset_s = state.time_s
        self._rejected = tally[1] > 0
        jumped = self._watch.update(backend, height_m, held)
        if self._idle.findings is not self._watch.findings:
            self._idle = Outcome({"barometer": IDLE}, self._watch.findings)
        return Outcome({"barometer": tally}, self._idle.findings, jumped=jumped, holds_height=held)

    def _learn_noise(self, variance: float) -> None:
        """With a cap on what a spike or a door can add."""
        self._periods = min(self._periods + 1, _NOISE_MEMORY)
        capped = min(variance, 4 * self._variance + _USUAL_NOISE_PA**2)
        self._variance += (capped - self._variance) / self._periods
