"""Height from static pressure."""

import math
from collections import Counter, deque
from itertools import pairwise

from riod.estimator.layout import Layout
from riod.estimator.outcomes import NOTHING, Outcome
from riod.estimator.protocols import Backend, Scan
from riod.estimator.sensors.aid import Aid
from riod.estimator.sensors.level import IDLE, Level
from riod.samples import BaroSample

_POSSIBLE_PA = (20e3, 120e3)
_PERIOD_S = 0.25  # between updates: faster ones would share their noise
_GUSTS_M = 0.15
_WALK_M = 0.025  # per root second
_WEATHER_MPS = 0.003  # 1.3 hPa an hour
_NOISE_MEMORY = 200  # samples
_IDLE = Outcome({"barometer": IDLE})


class Barometer(Aid[BaroSample]):
    """Doors, fans and the ground effect move its level quickly, and the weather slowly."""

    kind = BaroSample

    def __init__(self, layout: Layout, counts: Counter[str]) -> None:
        self._level = Level(layout, "barometer bias", lag_s=1.5, settles_s=1.0)
        self._counts = counts
        self._samples: deque[BaroSample] = deque(maxlen=256)
        self._variance, self._steps = 1.0, 1  # of one sample's height

    def add(self, sample: BaroSample) -> None:
        """Keep it for the next step."""
        if _POSSIBLE_PA[0] < sample.pressure_pa < _POSSIBLE_PA[1] and math.isfinite(sample.time_s):
            self._samples.append(sample)
        else:
            self._counts["dropped_baro_invalid"] += 1

    def update(self, scan: Scan, backend: Backend) -> Outcome:
        """Fuse the mean of the samples, once in a period."""
        if not self._samples:
            return NOTHING
        now_s = backend.state.time_s
        if abs(now_s - self._samples[0].time_s) < _PERIOD_S:
            return _IDLE
        climb_mps = float(backend.state.velocity[2])
        heights_m = [
            _altitude_m(sample.pressure_pa) + (now_s - sample.time_s) * climb_mps
            for sample in self._samples
            if abs(now_s - sample.time_s) < 2 * _PERIOD_S
        ]
        self._samples.clear()
        if not heights_m:
            return _IDLE
        self._learn_noise(heights_m)
        sigma_m = math.sqrt(_GUSTS_M**2 + self._variance / len(heights_m))
        walk = math.sqrt(_WALK_M**2 + 2 * _WEATHER_MPS**2 * self._level.age_s(backend))
        tally = self._level.update(backend, sum(heights_m) / len(heights_m), sigma_m, walk)
        return Outcome({"barometer": tally}, holds_height=tally[0] > 0)

    def _learn_noise(self, heights_m: list[float]) -> None:
        """From one sample to the next, with a cap on what a spike or a door can add."""
        for before_m, height_m in pairwise(heights_m):
            self._steps = min(self._steps + 1, _NOISE_MEMORY)
            seen = min((height_m - before_m) ** 2 / 2, 9 * self._variance + _GUSTS_M**2)
            self._variance += (seen - self._variance) / self._steps


def _altitude_m(pressure_pa: float) -> float:
    """In the standard atmosphere."""
    return 44330.8 * (1 - math.pow(pressure_pa / 101325, 0.190263))
