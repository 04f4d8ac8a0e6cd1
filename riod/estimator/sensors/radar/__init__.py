"""A radar that gives point clouds."""

from collections import Counter

import numpy as np

from riod._fast.core import CoreState, ImuHistory
from riod._fast.radar import place_points
from riod.config import Config
from riod.estimates import Innovations, ScanReport
from riod.estimator.layout import Layout
from riod.estimator.outcomes import NO_ELEVATION, NOTHING, Effect, Finding, Outcome
from riod.estimator.protocols import Backend, Sensor
from riod.estimator.sensors.radar.calibration_watch import CalibrationWatch
from riod.estimator.sensors.radar.dopplers import Dopplers, UnfusedDopplers
from riod.estimator.sensors.radar.mounting_watch import MountingWatch
from riod.estimator.sensors.radar.reflectors import Reflectors
from riod.estimator.sensors.radar.start import DopplerStarter
from riod.estimator.tuning import Tuning
from riod.samples import RadarScan

_NONE = Innovations()
_FLAT = Outcome(findings=(Finding(Effect.NEEDS_HEIGHT, NO_ELEVATION),))


class Radar:
    """One front end serves every back end: `dopplers` first, and `followers` last in a step."""

    def __init__(
        self,
        config: Config,
        index: int,
        tuning: Tuning,
        layout: Layout,
        imu: ImuHistory,
        counts: Counter[str],
    ) -> None:
        stated = config.radars[index]
        self._index, self._imu, self._counts = index, imu, counts
        self._last_points = b""
        self.dopplers = Dopplers(stated, index, tuning, imu)
        self.reflectors = Reflectors(config.estimator, tuning, self.dopplers)
        self.starter = DopplerStarter(tuning, layout, imu, self.dopplers)
        mounting = MountingWatch(stated, self.dopplers.ego)
        self.watchers: list[Sensor[RadarScan]] = [UnfusedDopplers(self.dopplers), mounting]
        self.followers: list[Sensor[RadarScan]] = [self.reflectors, mounting, self]
        self.calibration = CalibrationWatch(layout, index)
        if tuning.consistency:
            self.followers.append(self.calibration)

    def update(self, scan: RadarScan, backend: Backend) -> Outcome:
        """Says what kind of radar this is."""
        cloud = self.dopplers.cloud
        if cloud.thinned:
            self._counts["dropped_points_too_many"] += cloud.thinned
        return NOTHING if cloud.noise.has_elevation else _FLAT

    def admits(self, scan: RadarScan) -> bool:
        """False for the scan of a radar that hangs."""
        if scan.points.ndim != 2 or scan.points.shape[1] != 5:
            raise ValueError("a scan's points must have 5 columns: x, y, z, Doppler and SNR")
        points, self._last_points = self._last_points, scan.points.tobytes()
        # A radar at rest may repeat itself to the bit. One that moves does so only when it hangs.
        if points == self._last_points and np.count_nonzero(scan.points[:, 3]) >= 3:
            self._counts["dropped_scans_repeated"] += 1
            return False
        return True

    def report(self, scan: RadarScan, state: CoreState, drift_m: float | None) -> ScanReport:
        """What became of the scan. The estimator adds the other sensors' innovations.

        `drift_m` is what the state's height has gained over the tracks', or None on trial.
        """
        ego = self.dopplers.ego
        points, mounting = place_points(state, self._index, np.ascontiguousarray(scan.points, "f4"))
        trails, landmarks = self.reflectors.tracks.positions(drift_m or 0.0)
        if drift_m is None:
            trails = landmarks = trails[:0]
        return ScanReport(
            time_s=state.time_s,
            scan=scan,
            use=self.dopplers.cloud.uses(len(scan.points)),
            points_world_m=points,
            trails_world_m=trails,
            landmarks_world_m=landmarks,
            innovations={"doppler": ego.innovations, "trail": _NONE, "landmark": _NONE},
            wrapped_points=ego.wrapped,
            vibration_mps2=self._imu.vibration_mps2,
            mounting=mounting,
        )
