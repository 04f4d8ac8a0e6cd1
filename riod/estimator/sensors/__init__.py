"""The sensors, and the order in which a step asks them.

A sensor's period is a little under a round number, and so no multiple of a usual scan period.
Otherwise rounding would decide at which scan it is due.
"""

import math
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

from riod._fast.core import CoreState, ImuHistory
from riod._fast.radar import Cloud
from riod.config import Config
from riod.estimates import ScanReport
from riod.estimator.layout import HEIGHT_DRIFT, Layout
from riod.estimator.protocols import Scan, Sensor, Starter
from riod.estimator.sensors.aid import Aid
from riod.estimator.sensors.anchors import Anchors
from riod.estimator.sensors.barometer import Barometer
from riod.estimator.sensors.imu_switch import ImuSwitches
from riod.estimator.sensors.lasting_errors import LastingErrors
from riod.estimator.sensors.radar import Radar
from riod.estimator.sensors.rangefinder import Rangefinder
from riod.estimator.sensors.surfaces import Surfaces
from riod.estimator.tuning import Tuning
from riod.samples import RadarScan, RangeScan

AIDS: dict[str, type[Aid[Any]]] = {"barometer": Barometer, "rangefinder": Rangefinder}
"""By the key under [estimator] that turns each on."""

_POINTS_PREVAIL_S = 2.0  # ranges are dropped for this long after a point cloud


class Chain(NamedTuple):
    """What one source of scans sets off. At a start, the starter replaces the first sensor."""

    radar: int
    starter: Starter[Any]
    sensors: list[Sensor[Any]]
    watchers: list[Sensor[Any]]  # the sensors while the radar is set aside: they fuse nothing
    report: Callable[[Any, CoreState, float | None], ScanReport]


class Sensors:
    """All that a config asks for. They have added their states to the layout once this is made."""

    def __init__(
        self, config: Config, tuning: Tuning, layout: Layout, imu: ImuHistory, counts: Counter[str]
    ) -> None:
        layout.add(HEIGHT_DRIFT, [0.0])
        layout.add("height slopes", [1.0, 1.0])  # in units of their sigmas, which change
        aids = [aid(layout, counts) for key, aid in AIDS.items() if getattr(config.estimator, key)]
        aids.append(ImuSwitches(layout, counts))
        self.aids = {aid.kind: aid for aid in aids}
        clouds: list[Cloud] = []
        surfaces = [Surfaces(layout, clouds)] if tuning.surfaces else []
        self.radars = [
            Radar(config, i, tuning, layout, imu, counts) for i in range(len(config.radars))
        ]
        clouds += [radar.dopplers.cloud for radar in self.radars]
        self.lasting = LastingErrors(layout, tuning, self.radars)
        self.anchors: Anchors | None = None
        self.chains = [
            Chain(
                i,
                radar.starter,
                [radar.dopplers, *aids, *surfaces, *radar.followers],
                radar.watchers,
                radar.report,
            )
            for i, radar in enumerate(self.radars)
        ]
        if config.anchors.positions_m:
            cloud = self.radars[0].dopplers.cloud
            self.anchors = anchors = Anchors(config.anchors, tuning, layout, imu, cloud)
            self.chains[0].sensors.insert(1, anchors)
            ranging: list[Sensor[Any]] = [anchors, *aids]  # which is never set aside
            self.chains.append(Chain(0, anchors, ranging, ranging, anchors.report))
            for radar in self.radars:
                radar.starter.origin = anchors.origin
        self._counts = counts
        self._points_s = -math.inf

    def chain(self, scan: Scan) -> Chain:
        """For a scan that `admits` has passed."""
        return self.chains[scan.radar if isinstance(scan, RadarScan) else -1]

    def admits(self, scan: Scan) -> bool:
        """Whether a scan that has just arrived is worth a step. If not, it is counted."""
        if isinstance(scan, RangeScan):
            if abs(scan.time_s - self._points_s) < _POINTS_PREVAIL_S:
                self._counts["dropped_ranges_beside_points"] += 1
                return False
            if not self.anchors:
                self._counts["dropped_ranges_without_anchors"] += 1
            return self.anchors is not None
        if not 0 <= scan.radar < len(self.radars):
            self._counts["dropped_scans_of_unlisted_radar"] += 1
            return False
        self._points_s = scan.time_s
        return self.radars[scan.radar].admits(scan)
