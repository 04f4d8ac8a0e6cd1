"""Height above the terrain, from a rangefinder that looks down."""

import math
from collections import Counter

from riod.estimator.layout import Layout
from riod.estimator.outcomes import NOTHING, Outcome
from riod.estimator.protocols import Backend, Scan
from riod.estimator.sensors.aid import Aid
from riod.estimator.sensors.level import GROUND, IDLE, Level
from riod.samples import RangefinderSample

_POSSIBLE_M = (0.02, 200.0)
_PERIOD_S = 0.115  # between updates, at least
_OLDEST_S = 0.2
_LEAST_UPRIGHT = math.cos(math.radians(40))
_NOISE_M, _NOISE_SHARE = 0.025, 0.006
# The sensor's delay and its place on the frame are not stated, so they count as noise.
_DELAY_S, _LEVER_M = 0.08, 0.1
_IDLE = Outcome({"rangefinder": IDLE})


class Rangefinder(Aid[RangefinderSample]):
    """Tables and stairs are steps of the terrain. A stuck sensor's repeats say nothing."""

    kind = RangefinderSample

    def __init__(self, layout: Layout, counts: Counter[str]) -> None:
        super().__init__(layout, counts)
        self._terrain = Level(layout, "terrain", GROUND)
        self._previous_m = self._used_s = math.inf

    def add(self, sample: RangefinderSample) -> None:
        """Keep it, if it is possible and new."""
        if not (
            _POSSIBLE_M[0] < sample.distance_m < _POSSIBLE_M[1] and math.isfinite(sample.time_s)
        ):
            self._counts["dropped_rangefinder_invalid"] += 1
        elif sample.distance_m != self._previous_m:
            self._previous_m = sample.distance_m
            Aid.add(self, sample)

    def update(self, scan: Scan | None, backend: Backend) -> Outcome:
        """Fuse the newest sample that is not ahead of the back end."""
        if self._previous_m == math.inf:
            return NOTHING
        state = backend.state
        if 0 <= state.time_s - self._used_s < _PERIOD_S:
            return _IDLE
        samples = self.take(state.time_s - _OLDEST_S, state.time_s)
        upright = state.attitude.item(2, 2)
        if not samples or upright < _LEAST_UPRIGHT:
            return _IDLE
        sample, age_s = samples[-1], state.time_s - samples[-1].time_s
        self._used_s, climb_mps = state.time_s, state.velocity.item(2)
        lean = math.sqrt(max(1 - upright**2, 0))
        sigma_m = math.hypot(
            _NOISE_M,
            sample.distance_m * (_NOISE_SHARE + lean * _DELAY_S),
            climb_mps * _DELAY_S,
            lean * _LEVER_M,
        )
        above_m = sample.distance_m * upright + age_s * climb_mps
        innovations = self._terrain.update(backend, above_m, sigma_m)
        return Outcome({"rangefinder": innovations}, holds_height=self._terrain.holds)
