"""Starts a run, ends it, and keeps what the next may build on."""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from riod._fast.core import ImuHistory, Predictor
from riod._fast.radar import Drift
from riod.estimator.gauge import body_velocity, heading, velocities_agree
from riod.estimator.layout import MOTION, POSITION, YAW, Layout
from riod.estimator.outcomes import Outcome
from riod.estimator.protocols import Backend, Belief, Past, Place, ScanT, Starter
from riod.samples import Array, PoseHint

_OLDEST_HINT_S = 1.0
_GAUGE = [0, 1, 2, YAW]
_LONGEST_UNSEEN_S = 10.0  # a vehicle without poses does not fly on for longer


class _Last(NamedTuple):
    """A run's last pose."""

    time_s: float
    position_m: Array
    velocity_mps: Array
    variances: Array  # of position and yaw


class Phase(Enum):
    """WAITING, STARTING and RUNNING follow each other. A run ends in COASTING or LOST."""

    WAITING = auto()  # for the first scan that the IMU has reached
    STARTING = auto()
    RUNNING = auto()
    COASTING = auto()  # no poses; the filter goes on without the radar, until that proves itself
    LOST = auto()  # the filter has been given up, and starts anew


class Lifecycle:
    """The back end and the predictor hold an estimate while the phase is RUNNING or COASTING."""

    def __init__(self, layout: Layout, imu: ImuHistory, backend: Backend, drift: Drift) -> None:
        self.phase = Phase.WAITING
        self.predictor = Predictor(imu, layout.state())
        """While LOST it carries the heading."""
        self.resets = self.restarts = 0
        self.start_problem = ""
        """What keeps the next run from starting, if that is known."""
        self.loss = ""
        """What ended the last run."""
        self.stated = self._rig = Belief(layout.state(), layout.covariance())
        self.backend, self.drift = backend, drift
        self._last: _Last | None = None
        self._hint: PoseHint | None = None

    @property
    def rig(self) -> Belief:
        """The best knowledge of the biases and the calibration."""
        if self.phase is Phase.RUNNING:
            return Belief(self.backend.state, self.backend.covariance)
        return self._rig

    def add_hint(self, hint: PoseHint) -> None:
        """For the next start."""
        if math.isfinite(sum(hint.position_m) + hint.yaw_rad):
            self._hint = hint

    def try_start(self, starter: Starter[ScanT], scan: ScanT, time_s: float) -> Outcome | None:
        """Give a starter its scan. If that starts a run, what came of the scan."""
        if self.phase is Phase.WAITING:
            self.phase = Phase.STARTING
        past = self._past(time_s)
        start = starter.propose(scan, time_s, past)
        self.start_problem = starter.start_problem
        if start is None:
            return None
        self.resets += self._last is not None
        if past.coasting and not start.located and velocities_agree(start.belief, past.coasting):
            self._resume(start.belief, past.coasting)
        else:
            self.restarts += self._last is not None
            if self._last and not start.located:
                _admit_unseen_way(start.belief, self._last)
            self.backend.start(*start.belief)
            self.drift.clear(self.backend)
        self.phase = Phase.RUNNING
        return start.outcome

    def lose(self, reason: str, contradicted: bool) -> None:
        """End the run. A state that was contradicted may have spoilt the calibration too."""
        backend, state = self.backend, self.predictor.state
        trusted = backend.ok and not contradicted
        self._rig = (
            Belief(backend.state.copy(), np.array(backend.covariance)) if trusted else self.stated
        )
        variances = self.predictor.snapshot()[4].diagonal()[_GAUGE]
        self._last = _Last(state.time_s, state.position.copy(), state.velocity.copy(), variances)
        self.phase, self.loss = Phase.COASTING if trusted else Phase.LOST, reason

    def give_up(self, clock_s: float | None = None) -> None:
        """End the coasting. With `clock_s`, nothing is known of the way from here to that time."""
        if self.phase is Phase.COASTING:
            self.phase = Phase.LOST
        self.predictor.advance()
        if clock_s is not None:
            self.predictor.skip_to(clock_s)
            if self._last and not 0 < clock_s - self._last.time_s < _LONGEST_UNSEEN_S:
                self._last = self._last._replace(time_s=clock_s)  # it is another clock

    def _resume(self, proved: Belief, own: Belief) -> None:
        """Give the coasting filter the velocity that a start has proved.

        That also corrects the position, by what the velocity's error has added to it meanwhile.
        """
        (measured_mps, _, noises), (own_mps, rows, _) = body_velocity(proved), body_velocity(own)
        residuals_mps, sigmas = measured_mps - own_mps, np.sqrt(noises)
        self.backend.fuse(range(MOTION.stop), rows / sigmas[:, None], residuals_mps / sigmas)

    def _past(self, time_s: float) -> Past:
        hint, last = self._hint, self._last
        if hint and not abs(hint.time_s - time_s) < _OLDEST_HINT_S:
            hint = None
        if last is None:
            return Past(self._rig, None, None, hint)
        place = Place(last.position_m, heading(self.predictor.state.attitude), last.variances)
        own = Belief(self.backend.state, self.backend.covariance)
        coasting = own if self.phase is Phase.COASTING else None
        return Past(self._rig, place, self.predictor, hint, coasting)


def _admit_unseen_way(belief: Belief, last: _Last) -> None:
    """The vehicle may have gone on in any direction, about as fast as before and after."""
    unseen_s = min(belief.state.time_s - last.time_s, _LONGEST_UNSEEN_S)
    x, y, z = unseen_s**2 * (last.velocity_mps**2 + belief.state.velocity**2) / 2
    belief.covariance[POSITION, POSITION] += np.diag([(x + y) / 2, (x + y) / 2, z])
