"""Height from static pressure."""

import math
from collections import Counter

from riod.estimator.layout import Layout
from riod.estimator.outcomes import NOTHING, Outcome
from riod.estimator.protocols import Backend, Scan
from riod.estimator.sensors.aid import Aid
from riod.estimator.sensors.level import AIR, IDLE, Level
from riod.samples import BaroSample

_LOWEST_PA, _HIGHEST_PA = 20e3, 120e3
_SCALE_HEIGHT_M = 8434.0
_PERIOD_S = 0.245  # between updates: faster ones would share their noise
_GUSTS_M = 0.12
_USUAL_NOISE_PA, _NOISE_MEMORY = 12.0, 20  # of a sample; in periods
_IDLE = Outcome({"barometer": IDLE})


class Barometer(Aid[BaroSample]):
    """Doors and the ground effect move its level at once, and fans and the weather slowly."""

    kind = BaroSample

    def __init__(self, layout: Layout, counts: Counter[str]) -> None:
        super().__init__(layout, counts)
        self._air = Level(layout, "air", AIR)
        self._variance, self._periods = 0.0, 0  # of one sample's pressure
        self._previous_pa, self._updated_s = math.nan, -math.inf

    def add(self, sample: BaroSample) -> None:
        """Keep it, if it is possible."""
        if _LOWEST_PA < sample.pressure_pa < _HIGHEST_PA and math.isfinite(sample.time_s):
            Aid.add(self, sample)
        else:
            self._counts["dropped_baro_invalid"] += 1

    def update(self, scan: Scan | None, backend: Backend) -> Outcome:
        """Fuse the median of the samples, once in a period."""
        if not self._waiting and not self._periods:
            return NOTHING
        now_s = backend.state.time_s
        if 0 <= now_s - self._updated_s < _PERIOD_S:
            return _IDLE
        self._updated_s = now_s
        samples = self.take(now_s - 2 * _PERIOD_S, now_s)
        pressures_pa = [sample.pressure_pa for sample in samples]
        if not samples:
            return _IDLE
        count, before_pa = len(samples), [self._previous_pa, *pressures_pa[:-1]]
        changes, self._previous_pa = math.dist(before_pa, pressures_pa) ** 2, pressures_pa[-1]
        if not changes > 0:  # a sensor that hangs has no noise
            return _IDLE
        self._learn_noise(changes / (2 * count))
        pressures_pa.sort()
        pressure_pa = (pressures_pa[count // 2] + pressures_pa[(count - 1) // 2]) / 2
        height_m = 44330.8 * (1 - math.pow(pressure_pa / 101325, 0.190263))  # standard atmosphere
        height_m += (now_s - samples[count // 2].time_s) * backend.state.velocity.item(2)
        noise_m = math.sqrt(self._variance / count) * _SCALE_HEIGHT_M / pressure_pa
        sigma_m = math.hypot(_GUSTS_M, noise_m)
        innovations = self._air.update(backend, height_m, sigma_m, scan is not None)
        return Outcome({"barometer": innovations}, holds_height=self._air.holds)

    def _learn_noise(self, variance: float) -> None:
        """With a cap on what a spike or a door can add."""
        self._periods = min(self._periods + 1, _NOISE_MEMORY)
        capped = min(variance, 4 * self._variance + _USUAL_NOISE_PA**2)
        self._variance += (capped - self._variance) / self._periods
