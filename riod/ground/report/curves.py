"""What the report plots, gathered from a history in one pass. Times are on the IMU's clock."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from riod.estimates import Estimate, Innovations, PointUse
from riod.ground.report.series import Series, Thinned
from riod.replay.causes import HEIGHT_AIDS
from riod.replay.history import Header, Record, Stated, Step
from riod.replay.sensors import VIBRATION_WINDOW, vibration
from riod.samples import Array, RadarScan

CALIBRATIONS = {
    "rotation_{}deg": 3,
    "position_{}m": 3,
    "accel_bias_{}mps2": 3,
    "gyro_bias_{}radps": 3,
    "time_offset_{}s": 1,
}
"""The fields of a `Calibration`, with a place for "sigma_", and their sizes."""
_MOST_POSES = 3000
_MOST_KINDS = 8
_NONE = Innovations()


class Fits:
    """For each kind of measurement: how many were used and rejected, and the sum of their NIS."""

    def __init__(self, of_height: bool) -> None:
        self.of_height = of_height
        self.kinds: dict[str, Series] = {}

    def add(self, step: Step) -> None:
        """An aid of height counts from its first measurement."""
        for kind, seen in step.innovations.items():
            if kind not in self.kinds and len(self.kinds) < _MOST_KINDS:
                measured = seen.used or seen.rejected or not self.of_height
                if measured and (kind in HEIGHT_AIDS) == self.of_height:
                    self.kinds[kind] = Series(3)
        for kind, series in self.kinds.items():
            seen = step.innovations.get(kind, _NONE)
            series.add(step.time_s, seen.used, seen.rejected, seen.nis * seen.used)


class Intervals(Series):
    """The time from each stamp to the next."""

    def __init__(self) -> None:
        super().__init__(1)
        self._last_s: float | None = None

    def stamp(self, time_s: float) -> None:
        """Take the next."""
        if self._last_s is not None:
            self.add(time_s, time_s - self._last_s)
        self._last_s = time_s


class RadarCurves:
    """One radar's share."""

    def __init__(self, stated: Stated) -> None:
        self.stated = stated
        self.uses = Series(len(PointUse))
        self.tracked = Series(3)  # trails, landmarks and wrapped points
        self.timing = Series(2)  # a scan's age and its CPU time
        self.scans, self.steps = Intervals(), Intervals()
        self.fits = Fits(of_height=False)
        # The values, of which the mounting's count from the stated ones, and then their sigmas.
        self.calibration = {name: Series(2 * size) for name, size in CALIBRATIONS.items()}

    def add(self, step: Step) -> None:
        """Take a processed scan."""
        time_s = step.time_s
        self.uses.add(time_s, *step.use_counts)
        self.tracked.add(time_s, step.trails, step.landmarks, step.wrapped_points)
        self.timing.add(time_s, step.delay_s, step.cpu_s)
        self.steps.stamp(time_s)
        self.fits.add(step)
        for name, series in self.calibration.items() if step.pose else ():
            values, sigmas = (getattr(step.calibration, name.format(s)) for s in ("", "sigma_"))
            if name == "time_offset_{}s":
                values, sigmas = [values], [sigmas]
            elif stated := getattr(self.stated, name.format(""), None):
                values = [value - origin for value, origin in zip(values, stated, strict=True)]
            if name == "rotation_{}deg":
                values = [(value + 180) % 360 - 180 for value in values]
            series.add(time_s, *values, *sigmas)


class Curves:
    """It is complete once `following` has ended."""

    def __init__(self, header: Header) -> None:
        self.radars = [RadarCurves(stated) for stated in header.radars]
        self.imu, self.vibration = Intervals(), Series(1)
        self.height_fits = Fits(of_height=True)
        self.motion = Series(12)  # position, velocity, and the sigmas of each
        self.poses = Thinned[Estimate](_MOST_POSES)
        self.path_m = 0.0
        # How many scans had each number of points, and of points used.
        self.offered: Counter[int] = Counter()
        self.used: Counter[int] = Counter()
        self._imu_rows = np.empty((0, 7))  # that fill no window yet
        self._pose: Estimate | None = None  # waits, because scans that arrive together share one
        self._place_m: Array | None = None

    def following(self, records: Iterable[Record]) -> Iterator[Record]:
        """Take the records while passing them on."""
        for record in records:
            if isinstance(record, np.ndarray):
                self._add_imu(record)
            elif isinstance(record, RadarScan):
                radar = self.radars[record.radar]
                radar.scans.stamp(record.time_s + radar.stated.time_offset_s)
            elif isinstance(record, Step):
                self._add_step(record)
            yield record
        self._keep_pose()

    def _add_imu(self, rows: Array) -> None:
        for time_s in rows[:, 0].tolist():
            self.imu.stamp(time_s)
        rows = np.concatenate([self._imu_rows, rows[np.isfinite(rows).all(axis=1)]])
        self.vibration.extend(vibration(rows))
        self._imu_rows = rows[len(rows) - len(rows) % VIBRATION_WINDOW :]

    def _add_step(self, step: Step) -> None:
        self.radars[step.radar].add(step)
        self.height_fits.add(step)
        self.offered[sum(step.use_counts)] += 1
        self.used[sum(step.use_counts[PointUse.DOPPLER :])] += 1
        if pose := step.estimate:
            if self._pose and self._pose.time_s != pose.time_s:
                self._keep_pose()
            self._pose = pose

    def _keep_pose(self) -> None:
        if not (pose := self._pose):
            return
        self.poses.add(pose)
        sigmas = sigmas_of(pose)
        self.motion.add(pose.time_s, *pose.position_m, *pose.velocity_mps, *sigmas[:3], *sigmas[6:])
        if self._place_m is not None:
            self.path_m += math.dist(self._place_m, pose.position_m)
        self._place_m = pose.position_m


def sigmas_of(pose: Estimate) -> Array:
    """Of its position, attitude and velocity."""
    sigmas: Array = np.sqrt(pose.covariance.diagonal().clip(min=0))
    return sigmas


def middle(counts: Counter[int]) -> int:
    """The median of the values that were counted."""
    values = sorted(counts)
    running = np.cumsum([counts[value] for value in values])
    return values[int(running.searchsorted(running[-1] / 2))]
