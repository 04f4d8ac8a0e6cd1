"""Height above the terrain, from a rangefinder that looks down."""

import math
from collections import Counter, deque

from riod.estimator.layout import Layout
from riod.estimator.outcomes import NOTHING, Outcome
from riod.estimator.protocols import Backend, Scan
from riod.estimator.sensors.aid import Aid
from riod.estimator.sensors.level import IDLE, Level
from riod.samples import RangefinderSample

_POSSIBLE_M = (0.02, 200.0)
_PERIOD_S = 0.08  # between updates, at least
_OLDEST_S = 0.2
_LEAST_UPRIGHT = math.cos(math.radians(40))
_NOISE_M, _NOISE_SHARE = 0.025, 0.006
# The sensor's delay and its place on the frame are not stated, so they count as noise.
_DELAY_S, _LEVER_M = 0.08, 0.1
# A reading that is suddenly this near is taken for smoke, which would follow every climb.
_SMOKE_M, _SMOKE_LASTS_S = 1.0, 10.0
_WALK_M = 0.015  # per root second
_IDLE = Outcome({"rangefinder": IDLE})


class Rangefinder(Aid[RangefinderSample]):
    """Tables and stairs are steps of the terrain. A stuck sensor's repeats say nothing."""

    kind = RangefinderSample

    def __init__(self, layout: Layout, counts: Counter[str]) -> None:
        self._terrain = Level(layout, "terrain", lag_s=0.0, settles_s=0.35, roughness=0.025)
        self._counts = counts
        self._samples: deque[RangefinderSample] = deque(maxlen=64)
        self._previous_m = self._used_s = math.inf
        self._smoke_s = -math.inf

    def add(self, sample: RangefinderSample) -> None:
        """Keep it for the step that reaches its time."""
        if not (
            _POSSIBLE_M[0] < sample.distance_m < _POSSIBLE_M[1] and math.isfinite(sample.time_s)
        ):
            self._counts["dropped_rangefinder_invalid"] += 1
        elif sample.distance_m != self._previous_m:
            previous_m, self._previous_m = self._previous_m, sample.distance_m
            if sample.distance_m > _SMOKE_M:
                self._smoke_s = -math.inf
            elif 2 * sample.distance_m < previous_m and _SMOKE_M < previous_m < math.inf:
                self._smoke_s = sample.time_s
            if 0 <= sample.time_s - self._smoke_s < _SMOKE_LASTS_S:
                return
            while self._samples and self._samples[-1].time_s > sample.time_s:
                self._samples.pop()  # a stamp that is ahead would hold up all the others
            self._samples.append(sample)

    def update(self, scan: Scan, backend: Backend) -> Outcome:
        """Fuse the newest sample that is not ahead of the back end."""
        if self._previous_m == math.inf:
            return NOTHING
        state, samples, sample = backend.state, self._samples, None
        while samples and samples[0].time_s <= state.time_s:
            sample = samples.popleft()
        if not sample or abs(sample.time_s - self._used_s) < _PERIOD_S:
            return _IDLE
        age_s, upright = state.time_s - sample.time_s, float(state.attitude[2, 2])
        if age_s > _OLDEST_S or upright < _LEAST_UPRIGHT:
            return _IDLE
        self._used_s, climb_mps = sample.time_s, float(state.velocity[2])
        lean = math.sqrt(max(1 - upright**2, 0))
        sigma_m = math.hypot(
            _NOISE_M,
            sample.distance_m * (_NOISE_SHARE + lean * _DELAY_S),
            climb_mps * _DELAY_S,
            lean * _LEVER_M,
        )
        above_m = sample.distance_m * upright + age_s * climb_mps
        tally = self._terrain.update(backend, above_m, sigma_m, _WALK_M)
        return Outcome({"rangefinder": tally}, holds_height=tally[0] > 0)
