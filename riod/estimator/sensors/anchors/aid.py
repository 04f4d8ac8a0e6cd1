"""The anchors as the estimator sees them, whichever kind of scan the radar gives."""

import math

import numpy as np

from riod._fast.core import CoreState, ImuHistory
from riod._fast.radar import Cloud
from riod.config.anchors import AnchorsConfig
from riod.estimates import ScanReport
from riod.estimator.layout import HEIGHT_DRIFT, Layout
from riod.estimator.outcomes import Effect, Finding, Outcome
from riod.estimator.protocols import Backend, Belief, Past, Place, Scan, Start
from riod.estimator.sensors.anchors.range_start import RangeStarter
from riod.estimator.sensors.anchors.ranges import RangeTracker, usable_ranges
from riod.estimator.sensors.anchors.sightings import Sightings
from riod.estimator.tuning import Tuning
from riod.samples import RangeScan

# A larger correction would upset an autopilot's own filter, unless it is announced as a reset.
_JUMP_M = 0.1
_JUMP_RAD = math.radians(3)


class Anchors:
    """A `Sensor` for the first radar's scans of either kind, and a `Starter` for ranges."""

    trial = None

    def __init__(
        self, config: AnchorsConfig, tuning: Tuning, layout: Layout, imu: ImuHistory, cloud: Cloud
    ) -> None:
        self._config, self._errors = config, layout.radars[0]
        self._drift = layout.block(HEIGHT_DRIFT)
        self._sightings = Sightings(config, self._errors, imu, cloud)
        self._starter = RangeStarter(config, tuning, layout, imu)
        self._tracker = RangeTracker(config, self._errors, imu, -math.inf)
        self._fused_s: float | None = None
        self.ranging = False
        """Whether the last scan had ranges alone."""

    @property
    def problem(self) -> str:
        """Why the anchors do not fix position and yaw now, or nothing."""
        return self._tracker.problem if self.ranging else self._sightings.problem

    @property
    def start_problem(self) -> str:
        """Why the ranges have not given a state."""
        return self._starter.start_problem

    def origin(self, time_s: float, hinted: bool) -> Place:
        """The point clouds have given a state: this is where a first one is.

        A vague start pose is taken for the odometry's own frame, and only widens the search for
        the anchors. In the filter, its yaw would make the velocity uncertain too.
        """
        if self._fused_s is None:  # a first hint may be in the autopilot's own frame
            self._sightings.restart(math.inf if hinted else 0.0)
        else:
            self._sightings.restart(time_s - self._fused_s)
        config = self._config
        sigmas = [min(config.start_position_sigma_m, _JUMP_M)] * 3
        sigmas.append(min(math.radians(config.start_yaw_sigma_deg), _JUMP_RAD))
        return Place(config.start_position_m, math.radians(config.start_yaw_deg), np.square(sigmas))

    def interrupt(self) -> None:
        """The vehicle may be anywhere."""
        self._starter.interrupt()
        self._fused_s = -math.inf

    def propose(self, scan: RangeScan, time_s: float, past: Past) -> Start | None:
        """Take ranges, while there is no estimate."""
        self.ranging = True
        found = self._starter.step(usable_ranges(scan), time_s, past)
        if found is None:
            return None
        trial, self._tracker = found
        covariance, offset = np.array(trial.covariance), self._errors.time_offset
        covariance[offset, offset] = past.rig.covariance[offset, offset]  # the trial has held it
        return Start(Belief(trial.state, covariance), self._ranged(jumped=False), located=True)

    def update(self, scan: Scan, backend: Backend) -> Outcome:
        """Take ranges, or a point cloud whose Dopplers are fused."""
        before = backend.state.copy()
        before.position[2] += self._drift.of(before)[0]
        self.ranging, self._fused_s = isinstance(scan, RangeScan), before.time_s
        if isinstance(scan, RangeScan):
            self._tracker.update(backend, usable_ranges(scan))
            self._starter.contradicted = self._tracker.contradicted
            return self._ranged(_has_jumped(before, backend.state))
        starts = backend.starts
        self._sightings.update(backend)
        innovations = self._sightings.innovations
        located = innovations.used > 0 or backend.starts != starts
        jumped = located and _has_jumped(before, backend.state)
        return Outcome({"anchor": innovations}, located=located, jumped=jumped)

    def report(self, scan: RangeScan, state: CoreState, drift_m: float | None) -> ScanReport:
        """Of ranges."""
        return self._tracker.report(scan)

    def _ranged(self, jumped: bool) -> Outcome:
        tracker = self._tracker
        failure = Effect.OVERTURNED if tracker.contradicted else Effect.UNCONFIRMED
        reasons = {failure: tracker.fault, Effect.DOUBT: tracker.doubt}
        findings = tuple(Finding(effect, reason) for effect, reason in reasons.items() if reason)
        return Outcome({"anchor": tracker.innovations}, findings, located=True, jumped=jumped)


def _has_jumped(before: CoreState, after: CoreState) -> bool:
    cosine = ((before.attitude * after.attitude).sum() - 1) / 2
    return math.dist(before.position, after.position) > _JUMP_M or cosine < math.cos(_JUMP_RAD)
