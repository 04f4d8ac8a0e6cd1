"""Finds a state from ranges alone: at the start pose, or anywhere after a loss.

Ranges do not say whose they are, and at rest every way to share them out fits some position. So
each way that the prior allows gets a filter of its own, and a state passes only when all its
rivals have failed. Far from a known position that takes motion, which the IMU must agree with.
"""

import math
from collections import deque
from functools import partial

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from riod._fast.core import ImuHistory, Predictor
from riod._fast.ekf import Ekf
from riod._fast.radar import predict_radar_pose
from riod.config.anchors import AnchorsConfig
from riod.estimator.gauge import levelled
from riod.estimator.layout import ATTITUDE, LASTING, MOTION, POSITION, TILT, VELOCITY, YAW, Layout
from riod.estimator.protocols import Past
from riod.estimator.sensors.anchors.layout import is_collinear, layout_problem, spread_m
from riod.estimator.sensors.anchors.ranges import MISFIT, RangeTracker, lasting, predict_ranges
from riod.estimator.sensors.anchors.trilateration import trilaterate
from riod.estimator.tuning import Tuning
from riod.samples import GRAVITY_MPS2, Array

_LEVELLING_S = 0.3
_STILL_RADPS = 0.15
_STILL_MPS2 = 0.6
_LEVELLED_SIGMA_RAD = 0.04
_STILL_SIGMA_MPS = 0.1
# With more doubt than this, the prior cannot choose, and is as good as none.
_NEAR_SIGMA_M = 0.15
_FAR_SIGMA_M = 3.0
_FAR_SIGMA_MPS = 1.5
_FAR_SIGMA_RAD = 0.5
_LOST_TILT_SIGMA_RAD = 0.2
_CARRIED_DOUBT = 4.0  # on the variances of a state that was lost, perhaps because it was wrong
_DIVERGED_SIGMAS_RAD = (0.08, 0.08, 0.25)  # added to the attitude of one that surely was

_RETRY_S = 0.1
_MOST_FILTERS = 24
_PRIOR_MARGIN = 12.0
_COST_MARGIN = 200.0
_UNCONFIRMED_S = 0.5
_SAME_M = 0.05
_SHORTEST_TRIAL_S = 0.4
_SHORTEST_FAR_TRIAL_S = 1.0
_FAR_SWERVE_MPS = 1.5
_PASS_YAW_SIGMA_RAD = 0.1

_MOVE = "the ranges fit several positions; move the vehicle from side to side over the anchors"


class _Candidate(Struct, eq=False):
    filter: Ekf
    tracker: RangeTracker
    confirmed_s: float


class RangeStarter:
    """Give it each scan until it returns a filter and its tracker."""

    def __init__(
        self, config: AnchorsConfig, tuning: Tuning, layout: Layout, imu: ImuHistory
    ) -> None:
        self._config, self._errors, self._imu = config, layout.radars[0], imu
        self._places_m = np.array(config.positions_m)
        self._new_filter = partial(Ekf, replace(tuning, window=1, landmarks=0), layout, imu)
        self._prior = self._new_filter()
        self._prior_ready = False
        self._candidates: list[_Candidate] = []
        self._recent_counts: deque[int] = deque(maxlen=20)
        self._last_s, self._last_m, self._lasted_m = -math.inf, np.empty(0), np.empty(0)
        self._since_s = -math.inf
        self._far = False
        self._attitude_known = True
        self.start_problem = ""
        self.contradicted = False
        """Whether the state that was lost had been shown wrong."""

    def interrupt(self) -> None:
        """The IMU's time has jumped, or the state has broken down: the attitude is unknown."""
        self._candidates.clear()
        self._prior_ready = self._attitude_known = False
        self._since_s = -math.inf

    def step(self, ranges_m: Array, time_s: float, past: Past) -> tuple[Ekf, RangeTracker] | None:
        """Take a scan's usable ranges."""
        steady_m = self._steady(ranges_m, time_s)
        if len(self._places_m) < 2 or spread_m(self._places_m) < _SAME_M:
            self.start_problem = layout_problem(self._places_m, ranges_only=True)
        elif self._candidates:
            return self._try(ranges_m, time_s)
        elif self._prior_ready:
            if time_s >= self._prior.state.time_s:
                self._prior_ready = False
                self._prior.predict(time_s)
                self._seed(steady_m, time_s)
        elif time_s - self._since_s > _RETRY_S:
            carried = past.carried if self._attitude_known else None
            if carried and self._carry(carried, past.rig.covariance):
                self._prior_ready = True
            elif self._level(time_s, past):
                self._seed(steady_m, time_s)
        return None

    def _steady(self, ranges_m: Array, time_s: float) -> Array:
        """The ranges that three scans in a row have had. A false one would seed a false state."""
        sigma_m, step_s = self._config.range_sigma_m, abs(time_s - self._last_s)
        steady_m = lasting(ranges_m, self._lasted_m, sigma_m, step_s)
        self._lasted_m = lasting(ranges_m, self._last_m, sigma_m, step_s)
        self._last_s, self._last_m = time_s, ranges_m
        self._recent_counts.append(len(ranges_m))
        return steady_m

    def _carry(self, carried: Predictor, rig_covariance: Array) -> bool:
        """Take the prior from dead reckoning, unless that has lost the vertical."""
        covariance = _CARRIED_DOUBT * self._only_rig(rig_covariance)
        covariance[MOTION, MOTION] = _CARRIED_DOUBT * carried.snapshot()[4]
        variances = covariance.diagonal()
        if not variances[TILT].max() < _LOST_TILT_SIGMA_RAD**2:
            return False
        state = carried.state.copy()
        self._far = self.contradicted or variances[POSITION].max() > _NEAR_SIGMA_M**2
        if self._far:
            sigmas = np.sqrt(variances[MOTION])
            sigmas[POSITION], sigmas[VELOCITY] = _FAR_SIGMA_M, _FAR_SIGMA_MPS
            if self.contradicted:
                sigmas[ATTITUDE] += _DIVERGED_SIGMAS_RAD
            covariance[MOTION, MOTION] = np.diag(sigmas**2)
            state.position[:] = self._places_m.mean(axis=0)
            if self.contradicted or variances[VELOCITY].max() > _FAR_SIGMA_MPS**2:
                state.velocity[:] = 0
        self._prior.start(state, covariance)
        return True

    def _level(self, time_s: float, past: Past) -> bool:
        """Take the prior from gravity and the best word on position and yaw. It needs stillness."""
        if time_s - self._imu.oldest_s < _LEVELLING_S:
            return False
        force = self._still_force(time_s)
        if force is None:
            self.start_problem = "hold the vehicle still" + (
                "" if past.last else " at the start pose"
            )
            return False
        config = self._config
        position_m, yaw_rad = config.start_position_m, math.radians(config.start_yaw_deg)
        sigma_m, sigma_rad = config.start_position_sigma_m, math.radians(config.start_yaw_sigma_deg)
        if past.last:
            yaw_rad = past.last.yaw_rad
        if past.hint:
            position_m, yaw_rad = past.hint.position_m, past.hint.yaw_rad
        if past.last or past.hint:
            sigma_m, sigma_rad = _FAR_SIGMA_M, _FAR_SIGMA_RAD
        self._far = sigma_m > _NEAR_SIGMA_M

        state = past.rig.state.copy()
        state.time_s = time_s
        state.position[:], state.velocity[:] = position_m, 0
        state.attitude[:] = levelled(force - state.accel_bias, yaw_rad)
        sigmas = [sigma_m] * 3 + [_LEVELLED_SIGMA_RAD] * 2 + [sigma_rad] + [_STILL_SIGMA_MPS] * 3
        covariance = self._only_rig(past.rig.covariance)
        covariance[MOTION, MOTION] = np.diag(np.maximum(sigmas, 1e-3) ** 2)
        self._prior.start(state, covariance)
        return True

    def _still_force(self, time_s: float) -> Array | None:
        """The mean specific force, if that is gravity alone. Vibration does not matter."""
        middle_s = time_s - _LEVELLING_S / 2
        halves = (
            self._imu.summary(time_s - _LEVELLING_S, middle_s),
            self._imu.summary(middle_s, time_s),
        )
        force: Array = np.mean([half[1] for half in halves], axis=0)
        still = (
            math.dist(halves[0][1], halves[1][1]) < _STILL_MPS2
            and abs(math.hypot(*force) - GRAVITY_MPS2) < _STILL_MPS2
            and all(math.hypot(*half[2]) < _STILL_RADPS for half in halves)
        )
        return force if still else None

    def _seed(self, ranges_m: Array, time_s: float) -> None:
        """Start a filter for each way to read this scan."""
        places_m, prior, sigma_m = self._places_m, self._prior, self._config.range_sigma_m
        if self._far and is_collinear(places_m):
            self.start_problem = (
                "without a known position it takes three anchors that are not on a line"
            )
            return
        count = max(2, min(3, len(places_m), 3 if self._far else self._usual_count()))
        if len(ranges_m) < count:
            if self._usual_count() < count:
                self.start_problem = "too few anchors are in view to start; point the radar at them"
            return
        self._since_s = time_s
        pose, by_state = predict_radar_pose(prior.state, self._imu)
        covariance, view = np.array(prior.covariance), self._errors.view
        # All candidates take a scan at one time, so none can try a time offset of its own.
        covariance[self._errors.time_offset] = covariance[:, self._errors.time_offset] = 0
        spread = by_state[:3] @ covariance[view][:, view] @ by_state[:3].T
        solutions = trilaterate(places_m, ranges_m, count, sigma_m, pose[:3], spread)
        if not solutions:
            self.start_problem = self._misfit()
        for solution in solutions[:_MOST_FILTERS]:
            if solution.cost > solutions[0].cost + _PRIOR_MARGIN:
                break
            candidate = self._new_filter()
            candidate.start(prior.state, covariance)
            predicted_m, jacobian = predict_ranges(
                prior.state, self._imu, places_m[solution.anchors], solution.position_m
            )
            candidate.fuse(view, jacobian / sigma_m, (solution.ranges_m - predicted_m) / sigma_m)
            tracker = RangeTracker(self._config, self._errors, self._imu, time_s)
            self._candidates.append(_Candidate(candidate, tracker, time_s))

    def _try(self, ranges_m: Array, time_s: float) -> tuple[Ekf, RangeTracker] | None:
        for candidate in self._candidates:
            candidate.filter.predict(time_s)
            candidate.tracker.update(candidate.filter, ranges_m)
            if not candidate.tracker.fault:
                candidate.confirmed_s = time_s
        best = min(self._candidates, key=lambda candidate: candidate.tracker.cost)
        self._candidates = [
            candidate
            for candidate in self._candidates
            if candidate.tracker.cost < best.tracker.cost + _COST_MARGIN
        ]
        elapsed_s = time_s - self._since_s
        if time_s - best.confirmed_s > _UNCONFIRMED_S:
            self._candidates.clear()
            self.start_problem = self._misfit()
            return None
        if elapsed_s < (_SHORTEST_FAR_TRIAL_S if self._far else _SHORTEST_TRIAL_S):
            return None
        if self._is_proven(best):
            self._candidates.clear()
            self._attitude_known, self.start_problem = True, ""
            return best.filter, best.tracker
        self.start_problem = best.tracker.fault or _MOVE
        return None

    def _is_proven(self, best: _Candidate) -> bool:
        here_m, tracker = best.filter.state.position, best.tracker
        if any(math.dist(c.filter.state.position, here_m) > _SAME_M for c in self._candidates):
            return False
        if tracker.fault or tracker.in_view < min(3, len(self._places_m), self._usual_count()):
            return False
        return not self._far or (
            tracker.in_view >= 3
            and tracker.swerved_mps > _FAR_SWERVE_MPS
            and best.filter.covariance[YAW, YAW] < _PASS_YAW_SIGMA_RAD**2
        )

    def _usual_count(self) -> int:
        return sorted(self._recent_counts)[2 * len(self._recent_counts) // 3]

    def _misfit(self) -> str:
        if self._far:
            return MISFIT
        return "the ranges do not fit the start pose; check it, and anchors.positions_m"

    def _only_rig(self, covariance: Array) -> Array:
        result, rotation = np.zeros(covariance.shape), self._errors.rotation
        result[LASTING, LASTING] = covariance[LASTING, LASTING]
        # Ranges say nothing of the radar's rotation. The filter ties it to the path, as suits
        # Dopplers, and would move it.
        result[rotation] = result[:, rotation] = 0
        result[rotation, rotation] = 1e-10 * np.eye(3)
        return result
