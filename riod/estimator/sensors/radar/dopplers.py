"""The radar's velocity, from the Dopplers of a scan's static points."""

import numpy as np

from riod._fast.core import ImuHistory
from riod._fast.radar import Cloud, EgoVelocity, RadarNoise, Standstill
from riod.config.radar import RadarConfig
from riod.estimator.health import DISPUTE
from riod.estimator.outcomes import NOTHING, Effect, Finding, Outcome
from riod.estimator.protocols import Backend
from riod.estimator.tuning import Tuning
from riod.samples import RadarScan


def _failure(effect: Effect, reason: str) -> Outcome:
    return Outcome(findings=(Finding(effect, reason),))


_RUNAWAY = _failure(Effect.REFUTED, f"{DISPUTE}; check radar.rotation_deg and the vibration")
_DISPUTED = _failure(Effect.DISPUTED, f"{DISPUTE}; check radar.rotation_deg and the vibration")
_TOO_FAST = _failure(
    Effect.UNCONFIRMED,
    "the speed is beyond the radar's Doppler limit; fly slower, or change the profile",
)
_TOO_FEW = _failure(Effect.UNCONFIRMED, "the radar sees too few points")
NOT_STATIC = "too few of the radar's points fit a static world"
_NOT_STATIC = _failure(Effect.INCOHERENT, NOT_STATIC)
_LEAST_POINTS = 2
_LEAST_STATIC_SHARE = 0.25  # of the points beyond those that would fit by chance


class Dopplers:
    """Filters the points, finds the static ones, and fuses them."""

    def __init__(self, stated: RadarConfig, index: int, tuning: Tuning, imu: ImuHistory) -> None:
        self._imu, self._tuning = imu, tuning
        self._standstill = Standstill(imu)
        self.cloud = Cloud(tuning, RadarNoise(tuning, stated.doppler_max_mps))
        self.ego = EgoVelocity(tuning, self.cloud, index)

    def update(self, scan: RadarScan, backend: Backend) -> Outcome:
        """`load`, then `measure`."""
        self.load(scan)
        outcome = self.measure(backend, starting=False)
        self.ego.learn_direction_noise()
        return outcome

    def judge(self, backend: Backend, defers: bool = False) -> Outcome:
        """Find the static points of `cloud`, against a back end that is at the scan's time."""
        ego = self.ego
        ego.fit(backend.state, backend.covariance, self._imu, defers)
        if ego.refuted:
            return _RUNAWAY
        if ego.disputed:
            return _DISPUTED
        usable, used, chance_inliers = ego.usable, ego.used, ego.chance_inliers
        if usable < _LEAST_POINTS:
            return _TOO_FAST if ego.wrapped else _TOO_FEW
        enough = (
            used >= _LEAST_POINTS
            and used - chance_inliers >= (usable - chance_inliers) * _LEAST_STATIC_SHARE
        )
        return NOTHING if enough else _NOT_STATIC

    def load(self, scan: RadarScan) -> None:
        """Make this the scan in `cloud`."""
        self.cloud.load(np.ascontiguousarray(scan.points, np.float32), scan.resolution)

    def measure(self, backend: Backend, starting: bool) -> Outcome:
        """Judge the points, and fuse the static ones.

        Every formulation starts alike: the thesis' filter is given its velocity and biases.
        """
        ego, outcome = self.ego, self.judge(backend, defers=not starting)
        # Points that fit no more often than by chance would drag the estimate at random.
        if outcome is not _NOT_STATIC and (starting or self._tuning.doppler):
            backend.fuse_velocity(ego)
        if starting or self._tuning.standstill:
            self._standstill.update(backend, ego.all_zero)
        return outcome


class UnfusedDopplers:
    """Judges the scans of a radar that is set aside."""

    def __init__(self, dopplers: Dopplers) -> None:
        self._dopplers = dopplers

    def update(self, scan: RadarScan, backend: Backend) -> Outcome:
        """Nothing is fused."""
        self._dopplers.load(scan)
        return self._dopplers.judge(backend)
