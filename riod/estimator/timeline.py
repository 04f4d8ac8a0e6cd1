"""Puts the samples in order of their time, and follows the IMU's clock."""

import math
from collections import Counter, deque
from collections.abc import Callable

from riod._fast.core import ImuHistory
from riod.estimator.protocols import Scan
from riod.samples import ImuSample

_LONGEST_IMU_GAP_S = 0.5
_BRIDGED_IMU_GAP_S = 0.25
"""After a longer gap the attitude is so vague that the next scans can turn the heading."""
_MOST_WAITING_SCANS = 32
_FARTHEST_AHEAD_S = 2.0
NO_SCANS = "no scans from the radar"


class Timeline:
    """`on_break` is told why the IMU's samples cannot be bridged, and of a new clock's time."""

    def __init__(
        self, imu: ImuHistory, counts: Counter[str], on_break: Callable[[str, float | None], None]
    ) -> None:
        self._imu, self._counts, self._on_break = imu, counts, on_break
        self.scans: deque[Scan] = deque()
        """Those that the IMU has not reached."""
        self.scan_s = -math.inf
        """The time of the last scan that was handed out."""
        self.problem = NO_SCANS
        """Why there has been none since."""
        self._stray: ImuSample | None = None

    def add_imu(self, sample: ImuSample) -> bool:
        """Whether the sample was taken."""
        imu, time_s = self._imu, sample.time_s
        if not 0 < time_s - imu.newest_s <= _BRIDGED_IMU_GAP_S and not self._follow_jump(sample):
            return False
        if imu.add(time_s, sample.accel_mps2, sample.gyro_radps):
            return True
        self._counts["dropped_imu_invalid"] += 1
        return False

    def add_scan(self, scan: Scan) -> None:
        """Keep it until `next_scan`."""
        if len(self.scans) == _MOST_WAITING_SCANS:
            self.scans.popleft()
            self._counts["dropped_scans_without_imu"] += 1
        self.scans.append(scan)

    def next_scan(self, time_offset_s: Callable[[Scan], float]) -> tuple[Scan, float] | None:
        """The next one that is due, and its true time."""
        imu = self._imu
        while self.scans and imu.newest_s > -math.inf:
            time_s = self.scans[0].time_s + time_offset_s(self.scans[0])
            if 0 < time_s - imu.newest_s < _FARTHEST_AHEAD_S:
                break
            scan = self.scans.popleft()
            if not imu.oldest_s <= time_s <= imu.newest_s:
                self._counts["dropped_scans_outside_imu_time"] += 1
                if not abs(time_s - imu.newest_s) < _FARTHEST_AHEAD_S:
                    self.problem = "the scans' times are seconds away from the IMU's"
            elif time_s <= self.scan_s:
                self._counts["dropped_scans_out_of_order"] += 1
            else:
                self.scan_s, self.problem = time_s, NO_SCANS
                return scan, time_s
        return None

    def _follow_jump(self, sample: ImuSample) -> bool:
        """Whether to take a sample that does not follow the last. Only two move the clock."""
        step_s = sample.time_s - self._imu.newest_s
        if not math.isfinite(sample.time_s):
            self._counts["dropped_imu_invalid"] += 1
            return False
        if step_s == math.inf:
            return True
        if 0 < step_s <= _LONGEST_IMU_GAP_S:
            self._on_break("a gap in the IMU's samples", None)
            return True
        stray, self._stray = self._stray, sample
        confirmed = stray and 0 < sample.time_s - stray.time_s <= _LONGEST_IMU_GAP_S
        if abs(step_s) <= _LONGEST_IMU_GAP_S or not confirmed:
            self._counts["dropped_imu_out_of_order"] += 1
            return False
        self._counts["imu_clock_jumps"] += 1
        self._on_break("a gap or a jump in the IMU's time", sample.time_s)
        self._imu.clear()
        self.scan_s, self._stray = -math.inf, None
        return True
