"""Notices a radar that is sure of the height and wrong, as when its mounting sags in flight."""

import math
from collections import deque
from typing import NamedTuple

from riod.estimator.layout import Layout
from riod.estimator.outcomes import Effect, Finding
from riod.estimator.protocols import Backend
from riod.estimator.sensors.level import Level

_WINDOW_S = 3.0
# A door or a fan has its full effect within the first; weather is slower than this step a window.
_FEWEST_WINDOWS, _SURE_WINDOWS, _MOST_WINDOWS = 6, 10, 20
_LEAST_STEP_M, _LEAST_DRIFT_M = 0.1, 0.9
_STEEPEST = 0.25  # a radar's error of height, as a share of the way
_WARNS_S = 5.0
_DRIFTED = Finding(
    Effect.DOUBT, "the radar's height drifted from the barometer's; check that its mounting is firm"
)


class _Window(NamedTuple):
    """The means of the barometer's height and of the estimated position."""

    read_m: float
    x: float
    y: float
    z: float


class _Drift(NamedTuple):
    """How far the estimate has risen too much, and as what share of the way."""

    rise_m: float
    slope: float


class DriftWatch:
    """Air moves in steps, wherever the vehicle is. A radar errs steadily, along the way."""

    def __init__(self, layout: Layout, level: Level) -> None:
        self.findings: tuple[Finding, ...] = ()
        self._level = level
        self._tilts = [radar.rotation.start + axis for radar in layout.radars for axis in (0, 1)]
        self._starts, self._blamed_s, self._owed = 0, -math.inf, False
        self._drift: _Drift | None = None
        self._streak: deque[_Window] = deque(maxlen=_MOST_WINDOWS + 1)
        self._rows: list[tuple[float, ...]] = []
        self._since_s = math.inf

    def update(self, backend: Backend, read_m: float, fused: bool) -> bool:
        """Take a reading that the level has seen. Returns whether it has made the height jump.

        After a drift, the next reading corrects the height, and the mountings are learnt anew.
        """
        time_s, jumped = backend.state.time_s, fused and self._owed
        if jumped or backend.starts != self._starts:
            self._streak.clear()
            self._rows, self._since_s = [], math.inf
            self._starts, self._owed, self._drift = backend.starts, False, None
        elif not self._owed:
            self._drift = self._add(time_s, read_m, backend.state.position.tolist()) or self._drift
        if self._drift and fused:
            self._level.take_back(backend, self._drift.rise_m)
            for error in self._tilts:
                backend.disturb(error, (2 * self._drift.slope) ** 2)  # it may still be sagging
            self._blamed_s, self._owed, self._drift = time_s, True, None
            self.findings = (_DRIFTED,)
        elif not 0 <= time_s - self._blamed_s < _WARNS_S:
            self.findings = ()
        return jumped

    def _add(self, time_s: float, read_m: float, position_m: list[float]) -> _Drift | None:
        """The drift, once it is beyond doubt."""
        self._rows.append((read_m, *position_m))
        self._since_s = min(self._since_s, time_s)
        if time_s - self._since_s < _WINDOW_S:
            return None
        now = _Window(*(sum(column) / len(column) for column in zip(*self._rows, strict=True)))
        self._rows, self._since_s = [], time_s
        streak = self._streak
        if streak:
            step = _between(streak[-1], now)
            if abs(step.rise_m) < _LEAST_STEP_M or abs(step.slope) > _STEEPEST:
                streak.clear()
            elif step.rise_m * _between(streak[0], streak[-1]).rise_m < 0:
                self._streak = streak = deque([streak[-1]], streak.maxlen)
        streak.append(now)
        first, drift = streak[0], _between(streak[0], now)
        # To hide a true climb, the air would have to follow it.
        hidden = abs(now.read_m - first.read_m) < 0.7 * abs(now.z - first.z)
        lasts = len(streak) > (_FEWEST_WINDOWS if hidden else _SURE_WINDOWS)
        plausible = abs(drift.rise_m) > _LEAST_DRIFT_M and abs(drift.slope) < _STEEPEST
        return drift if lasts and plausible else None


def _between(before: _Window, after: _Window) -> _Drift:
    rise_m = after.z - before.z - (after.read_m - before.read_m)
    return _Drift(rise_m, rise_m / max(math.hypot(after.x - before.x, after.y - before.y), 1e-3))
