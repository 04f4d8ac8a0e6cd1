"""Samples in, estimates out."""

import math
from collections import Counter, deque
from collections.abc import Callable

import numpy as np
from msgspec.structs import replace

from riod import rotations
from riod._fast.ekf import Ekf
from riod._fast.graph import Graph
from riod._fast.imu import ImuHistory
from riod._fast.propagation import Predictor
from riod._fast.state import CoreState, Index
from riod.config import Config
from riod.estimates import Calibration, Estimate, Health, Innovations, ScanReport, State
from riod.estimator.anchors import Anchors
from riod.estimator.barometer import Barometer
from riod.estimator.front_end import FrontEnd
from riod.estimator.health import DEGRADED_AFTER_S, LOST_VELOCITY_SIGMA_MPS, Watch, scan_fault
from riod.estimator.mounting_watch import MountingWatch
from riod.estimator.protocols import Backend, BackendType
from riod.estimator.start import Starter, carry_hint, heading, place, stated_rig
from riod.estimator.tuning import Tuning
from riod.estimator.wide_prior import WIDE_DEG, WidePrior
from riod.samples import (
    MAX_POINTS,
    Array,
    BaroSample,
    ImuSample,
    PoseHint,
    RadarScan,
    RangeScan,
    Sample,
    Vec3,
)

_BACKENDS: dict[str, BackendType] = {"ekf": Ekf, "graph": Graph}
_LONGEST_IMU_GAP_S = 0.5
_BRIDGED_IMU_GAP_S = 0.25
"""After a longer gap the attitude is so vague that the next scans can turn the heading."""
_MOST_WAITING_SCANS = 32
_FARTHEST_AHEAD_S = 2.0
_OLDEST_HINT_S = 1.0
_POINTS_PREVAIL_S = 2.0  # ranges are dropped for this long after a point cloud


class Estimator:
    """Radar-inertial odometry. Give it every sample in the order of arrival.

    It reads no clock: the same config and samples give the same estimates, bit for bit.
    `on_scan` is called with a report on each scan that it has used.
    """

    def __init__(
        self,
        config: Config,
        on_scan: Callable[[ScanReport], None] | None = None,
        *,
        _backend: BackendType | None = None,
    ) -> None:
        tuning = Tuning.from_config(config)
        self._on_scan = on_scan
        self._imu = ImuHistory(tuning)
        self._front = FrontEnd(config, tuning, self._imu)
        self._starter = Starter(tuning, self._imu, self._front)
        make_backend = _backend or _BACKENDS[config.estimator.backend]
        self._backend: Backend = make_backend(tuning, self._imu, self._front.tracks)
        self._predictor = Predictor(self._imu)
        self._barometer = Barometer() if config.estimator.barometer else None
        listed = config.anchors.positions_m
        self._anchors = Anchors(config.anchors, tuning, self._imu, self._front) if listed else None
        self._stated = self._rig = stated_rig(config, tuning)
        self._mounting = MountingWatch(config.radar)
        wide = tuning.consistency and config.radar.rotation_sigma_deg > WIDE_DEG
        self._wide_prior = WidePrior(self._stated[1]) if wide else None

        self._watch: Watch | None = None  # while poses are given
        self._loss = ""
        self._last_pose: tuple[Array, Array] | None = None  # position; its and yaw's variances
        self._hint: PoseHint | None = None
        self._scans: deque[RadarScan | RangeScan] = deque()  # those that the IMU has not reached
        self._scan_s = self._points_s = -math.inf
        self._scan_problem = "no scans from the radar"
        self._last_points = b""
        self._stray: ImuSample | None = None
        self._imu_samples = 0
        self._counts = Counter({"scans": 0})
        self.resets = 0
        """How often the estimate has started anew or jumped onto anchors, after its first pose."""

    def add(self, sample: Sample) -> None:
        """Take a sample of any kind."""
        if type(sample) is ImuSample:
            self.add_imu(sample)
        elif isinstance(sample, RadarScan):
            self.add_scan(sample)
        elif isinstance(sample, RangeScan):
            self._add_ranges(sample)
        elif isinstance(sample, BaroSample):
            if self._barometer and not self._barometer.add(sample):
                self._counts["dropped_baro_invalid"] += 1
        elif isinstance(sample, PoseHint):
            if math.isfinite(sum(sample.position_m) + sample.yaw_rad):
                self._hint = sample
        else:
            self._counts["dropped_unsupported"] += 1

    def add_imu(self, sample: ImuSample) -> None:
        """Take an IMU sample, and any scans that were waiting for it."""
        self._imu_samples += 1
        imu, time_s = self._imu, sample.time_s
        if not 0 < time_s - imu.newest_s <= _BRIDGED_IMU_GAP_S and not self._follow_jump(sample):
            return
        if not imu.add(time_s, sample.accel_mps2, sample.gyro_radps):
            self._counts["dropped_imu_invalid"] += 1
            return
        if self._scans:
            self._use_scans()
        watch = self._watch
        if watch:
            sigma = self._predictor.advance()
            if time_s >= watch.lost_at_s or not sigma < LOST_VELOCITY_SIGMA_MPS:
                self._lose(self.health.reason)
        elif self._last_pose:
            self._predictor.advance()  # for the heading

    def add_scan(self, scan: RadarScan) -> None:
        """Take a scan. It is used at its own time, once the IMU has reached that."""
        if scan.points.ndim != 2 or scan.points.shape[1] != 5:
            raise ValueError("a scan's points must have 5 columns: x, y, z, Doppler and SNR")
        if len(scan.points) > MAX_POINTS:
            self._counts["dropped_points_too_many"] += len(scan.points) - MAX_POINTS
        self._counts["scans"] += 1
        self._points_s = scan.time_s
        points, self._last_points = self._last_points, scan.points.tobytes()
        # A radar at rest may repeat itself to the bit. One that moves does so only when it hangs.
        if points == self._last_points and np.count_nonzero(scan.points[:, 3]) >= 3:
            self._counts["dropped_scans_repeated"] += 1
        else:
            self._queue(scan)

    def estimate(self) -> Estimate | None:
        """The estimate at the newest IMU sample, or None if there is none fit to send."""
        state = self.health.state
        if state is not State.TRACKING and state is not State.DEGRADED:
            return None
        return Estimate(self._imu.newest_s, *self._predictor.snapshot(), state, self.resets)

    @property
    def health(self) -> Health:
        """The state at the newest IMU sample, and its reason."""
        now_s = self._imu.newest_s
        if self._watch:
            health = self._watch.health(now_s, self._predictor.velocity_sigma_mps)
            mounting = self._mounting.health
            return mounting if mounting and health.state is not State.LOST else health
        scanning = now_s - self._scan_s < 1.0
        obstacle = self._starter.obstacle if scanning else self._scan_problem
        if self._last_pose:
            return Health(State.LOST, obstacle or self._loss)
        if now_s == -math.inf:
            return Health(State.WAITING, "no samples from the IMU")
        if not scanning:
            return Health(State.WAITING, obstacle)
        return Health(State.INITIALIZING, obstacle or "finding tilt and velocity")

    @property
    def anchor_problem(self) -> str:
        """Why the listed anchors do not fix position and yaw now. Empty if they do, or are none."""
        if not self._anchors:
            return ""
        if self._watch and self._imu.newest_s - self._scan_s < DEGRADED_AFTER_S:
            return self._anchors.problem
        return self.health.reason or self._scan_problem

    @property
    def calibration(self) -> Calibration:
        """What is known of the rig."""
        known = calibration_of(*self._known_rig())
        if self._anchors and self._anchors.ranging:  # the rotation is held, not learnt
            stated = calibration_of(*self._stated)
            return replace(known, rotation_sigma_deg=stated.rotation_sigma_deg)
        return known

    @property
    def calibrations(self) -> tuple[Calibration, ...]:
        """`calibration` for each radar."""
        return (self.calibration,)

    @property
    def radar_problems(self) -> tuple[str, ...]:
        """For each radar, why it does not serve now. Empty if it does."""
        return ("",)

    @property
    def height_problem(self) -> str:
        """Why the height cannot be trusted, and the cure. Empty if it can."""
        return ""

    @property
    def counters(self) -> dict[str, int]:
        """The samples taken, and those dropped by reason."""
        clipped = {"imu_clipped": self._imu.clipped} if self._imu.clipped else {}
        return {"imu_samples": self._imu_samples, **self._counts, **clipped}

    @property
    def scans_waiting(self) -> int:
        """Scans that the IMU has not reached. While there are any, an IMU sample may take long."""
        return len(self._scans)

    def _known_rig(self) -> tuple[CoreState, Array]:
        return (self._backend.state, self._backend.covariance) if self._watch else self._rig

    def _follow_jump(self, sample: ImuSample) -> bool:
        """Whether to take a sample that does not follow the last. Only two move the clock."""
        step_s = sample.time_s - self._imu.newest_s
        if not math.isfinite(sample.time_s):
            self._counts["dropped_imu_invalid"] += 1
            return False
        if step_s == math.inf:
            return True
        if 0 < step_s <= _LONGEST_IMU_GAP_S:
            if self._watch:
                self._lose("a gap in the IMU's samples")
            return True
        stray, self._stray = self._stray, sample
        confirmed = stray and 0 < sample.time_s - stray.time_s <= _LONGEST_IMU_GAP_S
        if abs(step_s) <= _LONGEST_IMU_GAP_S or not confirmed:
            self._counts["dropped_imu_out_of_order"] += 1
            return False
        self._counts["imu_clock_jumps"] += 1
        if self._watch:
            self._lose("a gap or a jump in the IMU's time")
        self._imu.clear()
        if self._anchors:
            self._anchors.interrupt()
        self._starter.on_trial = False
        self._predictor.state.time_s = sample.time_s
        self._scan_s, self._stray = -math.inf, None
        return True

    def _add_ranges(self, scan: RangeScan) -> None:
        self._counts["scans"] += 1
        if abs(scan.time_s - self._points_s) < _POINTS_PREVAIL_S:
            self._counts["dropped_ranges_beside_points"] += 1
        elif self._anchors:
            self._queue(scan)
        else:
            self._counts["dropped_ranges_without_anchors"] += 1
            self._scan_problem = "the radar gives ranges alone, which need anchors.positions_m"

    def _queue(self, scan: RadarScan | RangeScan) -> None:
        if len(self._scans) == _MOST_WAITING_SCANS:
            self._scans.popleft()
            self._counts["dropped_scans_without_imu"] += 1
        self._scans.append(scan)
        self._use_scans()

    def _use_scans(self) -> None:
        imu = self._imu
        while self._scans and imu.newest_s > -math.inf:
            state = self._starter.filter.state if self._starter.on_trial else self._known_rig()[0]
            time_s = self._scans[0].time_s + state.time_offset_s
            if 0 < time_s - imu.newest_s < _FARTHEST_AHEAD_S:
                return
            scan = self._scans.popleft()
            if not imu.oldest_s <= time_s <= imu.newest_s:
                self._counts["dropped_scans_outside_imu_time"] += 1
                if not abs(time_s - imu.newest_s) < _FARTHEST_AHEAD_S:
                    self._scan_problem = "the scans' times are seconds away from the IMU's"
            elif time_s <= self._scan_s:
                self._counts["dropped_scans_out_of_order"] += 1
            else:
                self._scan_s, self._scan_problem = time_s, "no scans from the radar"
                if isinstance(scan, RadarScan):
                    self._use_scan(scan, time_s)
                else:
                    self._use_ranges(scan, time_s)

    def _use_scan(self, scan: RadarScan, time_s: float) -> None:
        front, backend = self._front, self._backend
        front.load(scan)
        if self._watch:
            if self._wide_prior:
                self._wide_prior.check(backend)
            front.measure_velocity(backend, time_s)
        elif self._starter.step(time_s, *self._rig):
            self._begin(time_s)
        if not self._watch:
            if self._on_scan and self._starter.on_trial:
                self._on_scan(front.report(scan, self._starter.filter))
            return
        self._aid(bool(self._anchors and self._anchors.fuse_points(backend)))
        front.follow_reflectors(backend)
        self._watch.scan(time_s, scan_fault(front.ego, backend.innovations["landmark"][0]))
        self.resets += self._mounting.scan(backend.state, front.ego.surprise)
        self._predictor.restart(backend.state, backend.covariance)
        if self._on_scan:
            self._on_scan(self._with_aids(front.report(scan, backend)))

    def _use_ranges(self, scan: RangeScan, time_s: float) -> None:
        anchors, backend = self._anchors, self._backend
        assert anchors
        if self._watch:
            self._aid(anchors.fuse_ranges(backend, scan, time_s))
        else:
            carried = self._predictor if self._last_pose else None
            hint = self._recent_hint(time_s)
            started = anchors.start_from_ranges(backend, scan, time_s, self._rig, carried, hint)
            self._starter.obstacle = anchors.starter.obstacle
            if not started:
                return
            self.resets += carried is not None
            self._watch = Watch(time_s)
            self._aid(jumped=False, restarted=True)
        self._watch.scan(time_s, anchors.tracker.fault, anchors.tracker.doubt)
        self._predictor.restart(backend.state, backend.covariance)
        if self._on_scan:
            self._on_scan(self._with_aids(anchors.tracker.report(scan)))
        if anchors.tracker.contradicted:
            self._lose(anchors.tracker.fault, contradicted=True)

    def _aid(self, jumped: bool, restarted: bool = False) -> None:
        """Count a jump onto the anchors, and fuse the barometer."""
        self.resets += jumped
        if self._barometer:
            if jumped or restarted:
                self._barometer.restart()
            self._barometer.update(self._backend)

    def _with_aids(self, report: ScanReport) -> ScanReport:
        aids = {"barometer": Innovations(*self._barometer.innovations)} if self._barometer else {}
        if self._anchors:
            aids["anchor"] = self._anchors.innovations
        return replace(report, innovations=report.innovations | aids) if aids else report

    def _recent_hint(self, time_s: float) -> PoseHint | None:
        hint = self._hint
        return hint if hint and abs(hint.time_s - time_s) < _OLDEST_HINT_S else None

    def _begin(self, time_s: float) -> None:
        """Hand the starter's state to the back end, so that the next pose is the wanted one."""
        position_m, yaw_rad, variances = np.zeros(3), 0.0, np.zeros(4)
        hint = self._recent_hint(time_s)
        if self._anchors:
            position_m, yaw_rad, variances = self._anchors.start_pose
            self._anchors.begin_odometry(time_s, hint is not None)
        if self._last_pose:
            position_m, variances = self._last_pose
            yaw_rad = heading(self._predictor.state.attitude)
            self.resets += 1
        found = self._starter.filter
        self._predictor.restart(found.state, found.covariance)
        now = self._predictor.state
        if hint:
            now = found.state
            position_m, yaw_rad = carry_hint(hint, now, self._imu)
        turn_rad = yaw_rad - heading(now.attitude)
        shift_m = position_m - rotations.exp([0, 0, turn_rad]) @ now.position
        self._backend.start(*place(found.state, found.covariance, turn_rad, shift_m, variances))
        self._watch = Watch(time_s)
        if self._barometer:
            self._barometer.restart()

    def _lose(self, reason: str, contradicted: bool = False) -> None:
        assert self._watch
        state, covariance = self._known_rig()
        sound = bool(np.isfinite(self._predictor.velocity_sigma_mps))
        # A state that the radar contradicts may have bent the calibration too.
        trusted = sound and not (contradicted or self._watch.contradicted)
        self._rig = (state.copy(), np.array(covariance)) if trusted else self._stated
        if sound:
            variances = covariance.diagonal()[[0, 1, 2, Index.ATTITUDE + 2]]
            self._last_pose = self._predictor.state.position.copy(), variances
        else:
            self._last_pose = self._last_pose or (np.zeros(3), np.zeros(4))
            self._predictor.restart(self._starter.filter.state, self._starter.filter.covariance)
            if self._anchors:
                self._anchors.interrupt()
        self._watch, self._loss = None, reason


def calibration_of(state: CoreState, covariance: Array) -> Calibration:
    """A state's biases and rig, in the config's terms."""
    sigmas = np.sqrt(covariance.diagonal()[: Index.CORE]).tolist()

    def sigma(first: int, scale: float = 1.0) -> Vec3:
        return (scale * sigmas[first], scale * sigmas[first + 1], scale * sigmas[first + 2])

    return Calibration(
        position_m=tuple(state.radar_position.tolist()),
        rotation_deg=tuple(np.degrees(rotations.rpy_from_matrix(state.radar_rotation)).tolist()),
        time_offset_s=state.time_offset_s,
        accel_bias_mps2=tuple(state.accel_bias.tolist()),
        gyro_bias_radps=tuple(state.gyro_bias.tolist()),
        position_sigma_m=sigma(Index.RADAR_POSITION),
        rotation_sigma_deg=sigma(Index.RADAR_ROTATION, math.degrees(1)),
        time_offset_sigma_s=sigmas[Index.TIME_OFFSET],
        accel_bias_sigma_mps2=sigma(Index.ACCEL_BIAS),
        gyro_bias_sigma_radps=sigma(Index.GYRO_BIAS),
    )
