"""Keeps all radars' recent points in the odometry's frame, and gives a ring when one is due."""

import math

import numpy as np

from riod._fast.obstacles import Surroundings
from riod.config.obstacles import ObstaclesConfig
from riod.estimates import Estimate, ScanReport
from riod.ring import RANGE_M, Ring

PERIOD_S = 0.08
_LONGEST_SCAN_PERIOD_S = 0.2  # a longer gap is an outage, in which nothing was missed
_MOST_WAITING = 16  # scans; more wait only while no poses are sent


class ObstacleMemory:
    """A jump of the odometry empties it, because the old points would be in the wrong place.

    Scans wait for the next ring. The daemon asks for that just after a pose, so all the work is
    done when the next pose is furthest away.
    """

    def __init__(self, config: ObstaclesConfig) -> None:
        self._surroundings = Surroundings(RANGE_M, config.half_height_m)
        self._scans_s: dict[int, float] = {}  # of each radar's last
        self._waiting: list[ScanReport] = []
        self._resets = 0
        self._due_s = -math.inf

    @property
    def counters(self) -> dict[str, int]:
        """What was dropped."""
        return {"reflectors_memory_full": self._surroundings.displaced}

    def clear(self) -> None:
        """Forget everything, as the poses that follow are in another frame."""
        self._waiting.clear()
        self._surroundings.clear()

    def add(self, report: ScanReport) -> None:
        """Take a scan. One without a pose cannot be placed, and is ignored."""
        self._waiting.append(report)
        if len(self._waiting) > _MOST_WAITING:
            self._use_scans()

    def is_due(self, time_s: float) -> bool:
        """Whether it is time for the next ring. On average that is once in PERIOD_S."""
        return not 0 < self._due_s - time_s <= PERIOD_S  # further ahead, the clock has gone back

    def ring(self, estimate: Estimate) -> Ring:
        """The ring around this pose."""
        self._use_scans()
        self._follow(estimate)
        time_s, due_s = estimate.time_s, self._due_s + PERIOD_S
        self._due_s = due_s if 0 < due_s - time_s <= PERIOD_S else time_s + 0.9 * PERIOD_S
        rows = self._surroundings.ring(time_s, estimate.position_m, estimate.orientation)
        return Ring(time_s, rows[0], rows[1])

    def _use_scans(self) -> None:
        reports, self._waiting = self._waiting, []
        for report in reports:
            self._use(report)

    def _use(self, report: ScanReport) -> None:
        pose, scan = report.pose, report.scan
        if pose is None or report.mounting is None:
            return
        self._follow(pose)
        period_s = abs(report.time_s - self._scans_s.get(scan.radar, report.time_s))
        self._scans_s[scan.radar] = report.time_s
        self._surroundings.add(
            report.time_s,
            min(period_s, _LONGEST_SCAN_PERIOD_S),
            pose.position_m,
            pose.orientation,
            report.mounting,
            report.points_world_m,
            np.asarray(scan.points, np.float32),
            report.use,
        )

    def _follow(self, pose: Estimate) -> None:
        if pose.resets != self._resets:
            self._resets = pose.resets
            self._surroundings.clear()
