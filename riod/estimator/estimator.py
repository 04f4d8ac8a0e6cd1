"""Samples in, estimates out."""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

from msgspec.structs import replace

from riod._fast.core import ImuHistory, snapshot
from riod._fast.ekf import Ekf
from riod._fast.radar import Standstill
from riod.config import Config
from riod.estimates import Calibration, Estimate, Health, ScanReport, State
from riod.estimator.calibration import calibration_of
from riod.estimator.health import DEGRADED_AFTER_S, LOST_VELOCITY_SIGMA_MPS, Judge
from riod.estimator.layout import Layout
from riod.estimator.lifecycle import Lifecycle, Phase
from riod.estimator.outcomes import NOTHING, Outcome
from riod.estimator.protocols import BackendType, Scan, Sensor
from riod.estimator.sensors import Chain, Sensors
from riod.estimator.timeline import Timeline
from riod.estimator.tuning import Tuning
from riod.samples import ImuSample, PoseHint, RadarScan, RangeScan, Sample

_RUNNING, _COASTING, _LOST = Phase.RUNNING, Phase.COASTING, Phase.LOST
_FILTERING = _RUNNING, _COASTING
_FIT = State.TRACKING, State.DEGRADED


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
        self._counts = Counter({"scans": 0})
        self._imu = imu = ImuHistory(tuning)
        self._add_ordinary = imu.add_ordinary
        self._layout = layout = Layout(config.radars, tuning)
        self._sensors = Sensors(config, tuning, layout, imu, self._counts)
        self._backend = (_backend or _backend_named(config.estimator.backend))(tuning, layout, imu)
        self._life = Lifecycle(layout, imu, self._backend, self._sensors.lasting.drift)
        self._standstill = Standstill(imu)
        radars = len(config.radars)
        self._timeline = Timeline(imu, radars, self._counts, self._time_offset_s, self._interrupt)
        self._judge = Judge(self._life, self._timeline, radars)

    def add(self, sample: Sample) -> None:
        """Take a sample of any kind."""
        if type(sample) is ImuSample:  # as `add_imu`, whose call would cost as much as its work
            if not self._add_ordinary(sample):
                self._add_unusual_imu(sample)
        elif aid := self._sensors.aids.get(type(sample)):
            aid.add(sample)
        elif isinstance(sample, (RadarScan, RangeScan)):
            self.add_scan(sample)
        elif isinstance(sample, PoseHint):
            self._life.add_hint(sample)
        elif not isinstance(sample, Sample):  # else its aid is turned off
            self._counts["dropped_unsupported"] += 1

    def add_imu(self, sample: ImuSample) -> None:
        """Take an IMU sample, and any scans that were waiting for it."""
        if not self._add_ordinary(sample):
            self._add_unusual_imu(sample)

    def add_scan(self, scan: RadarScan | RangeScan) -> None:
        """Take a scan. It is used at its own time, once the IMU has reached that."""
        admitted = self._sensors.admits(scan)
        self._counts["scans"] += 1
        if admitted:
            self._timeline.add_scan(self._sensors.chain(scan).radar, scan)
            self._use_scans()
        elif isinstance(scan, RangeScan) and not self._sensors.anchors:
            self._timeline.refuse(0, "the radar gives ranges alone, which need anchors.positions_m")

    def _step(self, scan: Scan, time_s: float) -> None:
        """Predict, update, judge."""
        chain = self._sensors.chain(scan)
        aside = self._judge.sets_aside(chain.radar, time_s)
        if self._life.phase is not _RUNNING:
            self._start(chain, scan, time_s, aside)
            return
        self._predict(time_s, chain.radar)
        outcomes = self._update(chain.watchers if aside else chain.sensors, scan)
        self._judge_scan(chain, scan, outcomes, aside)

    def _start(self, chain: Chain, scan: Scan, time_s: float, aside: bool) -> None:
        """A step outside a run: the scan goes to its starter, and may begin one."""
        if self._life.phase is _COASTING:
            self._coast(time_s, chain.radar)
        if aside:
            return
        if started := self._life.try_start(chain.starter, scan, time_s):
            self._judge.begin(chain.radar, time_s)
            self._judge_scan(chain, scan, [started, *self._update(chain.sensors[1:], scan)], aside)
        elif self._on_scan and chain.starter.trial:
            self._on_scan(chain.report(scan, chain.starter.trial.state, None))

    def _coast(self, time_s: float, radar: int = 0) -> None:
        """A step on the IMU and the aids alone."""
        self._predict(time_s, radar)
        self._standstill.update(self._backend, zero_doppler=True)
        self._update(self._sensors.aids.values(), None)
        self._hand_over()

    def _predict(self, time_s: float, radar: int) -> None:
        self._sensors.lasting.predict(self._backend, time_s)
        self._backend.predict(time_s, radar)

    def _update(self, sensors: Iterable[Sensor[Any]], scan: Scan | None) -> list[Outcome]:
        """Let each sensor fuse what it has. Returns the outcomes that say something."""
        backend, outcomes = self._backend, []
        for sensor in sensors:
            if backend.ok and (outcome := sensor.update(scan, backend)) is not NOTHING:
                outcomes.append(outcome)
        return outcomes

    def _judge_scan(self, chain: Chain, scan: Scan, outcomes: list[Outcome], aside: bool) -> None:
        """Judge a scan's outcomes, and report them."""
        life, drift = self._life, self._life.drift
        if self._sensors.anchors and any(outcome.located for outcome in outcomes):
            drift.clear(self._backend)
        if not self._hand_over():
            return
        life.resets += self._judge.scan(chain.radar, drift.state.time_s, outcomes, aside)
        if self._on_scan:
            report = chain.report(scan, drift.state, drift.height_m)
            self._on_scan(self._completed(report, outcomes))

    def _hand_over(self) -> bool:
        """Give the predictor the back end's estimate with its drift, unless it broke down."""
        if not self._backend.ok:
            self._counts["filter_breakdowns"] += 1
            self._interrupt("the filter's numbers broke down", self._imu.newest_s)
            return False
        drift = self._life.drift
        drift.apply(self._backend)
        self._life.predictor.restart(drift.state, drift.covariance)
        return True

    def estimate(self) -> Estimate | None:
        """The estimate at the newest IMU sample, or None if there is none fit to send."""
        now_s = self._imu.newest_s
        state = self._judge.health(now_s).state
        if state not in _FIT:
            return None
        life = self._life
        return Estimate(now_s, *life.predictor.snapshot(), state, life.resets, life.restarts)

    @property
    def health(self) -> Health:
        """The state at the newest IMU sample, and its reason."""
        return self._judge.health(self._imu.newest_s)

    @property
    def resets(self) -> int:
        """How often the estimate has started anew or jumped onto anchors, after its first pose."""
        return self._life.resets

    @resets.setter
    def resets(self, count: int) -> None:
        self._life.resets = count

    @property
    def restarts(self) -> int:
        """How many of the resets were starts anew, and not corrections."""
        return self._life.restarts

    @property
    def anchor_problem(self) -> str:
        """Why the listed anchors do not fix position and yaw now. Empty if they do, or are none."""
        anchors, timeline = self._sensors.anchors, self._timeline
        if not anchors:
            return ""
        if self._life.phase is _RUNNING and self._imu.newest_s - timeline.scan_s < DEGRADED_AFTER_S:
            return anchors.problem
        return self.health.reason or timeline.problem

    @property
    def calibration(self) -> Calibration:
        """What is known of the rig, with the first radar."""
        return self.calibrations[0]

    @property
    def calibrations(self) -> tuple[Calibration, ...]:
        """`calibration` for each radar."""
        rig, stated, errors = self._life.rig, self._life.stated, self._layout.radars
        slope_sigmas = self._life.drift.slope_sigmas
        first, *others = (calibration_of(rig, *radar, slope_sigmas) for radar in enumerate(errors))
        if self._sensors.anchors and self._sensors.anchors.ranging:  # the rotation is not learnt
            given = calibration_of(stated, 0, errors[0])
            first = replace(first, rotation_sigma_deg=given.rotation_sigma_deg)
        return (first, *others)

    @property
    def radar_problems(self) -> tuple[str, ...]:
        """For each radar, why it does not serve now. Empty if it does."""
        now_s = self._imu.newest_s
        return tuple(self._judge.radar_problem(i, now_s) for i in range(len(self._layout.radars)))

    @property
    def height_problem(self) -> str:
        """Why the height cannot be trusted, and the cure. Empty if it can."""
        return self._judge.height_problem(self._imu.newest_s)

    @property
    def counters(self) -> dict[str, int]:
        """The samples taken, and those dropped by reason."""
        clipped = {"imu_clipped": self._imu.clipped} if self._imu.clipped else {}
        return {"imu_samples": self._imu.offered, **self._counts, **clipped}

    @property
    def scans_waiting(self) -> int:
        """Scans that are not yet due. While there are any, an IMU sample may take long."""
        return self._timeline.waiting

    def _add_unusual_imu(self, sample: ImuSample) -> None:
        """Take an IMU sample that is odd, or at which something is due."""
        if self._timeline.add_imu(sample):
            self._use_scans()

    def _use_scans(self) -> None:
        """Take those that are due, see if the run goes on, and say when to look again."""
        life, timeline, imu = self._life, self._timeline, self._imu
        while due := timeline.next_scan():
            self._step(*due)
            if self._judge.contradicted:
                self._review()
        while life.phase in _FILTERING and (time_s := timeline.next_idle_step()) is not None:
            self._coast(time_s)
        review_s = self._review()
        imu.due_s = min(timeline.due_s, review_s)

    def _review(self) -> float:
        """End the run, or the coasting, if it is time to. Returns when to look again."""
        life, now_s = self._life, self._imu.newest_s
        review_s = self._judge.review_s(now_s)
        if life.phase is _RUNNING and review_s <= now_s:
            life.lose(self.health.reason, self._judge.contradicted)
        if life.phase is _LOST or (
            life.phase is _COASTING
            and not life.predictor.velocity_sigma_mps < LOST_VELOCITY_SIGMA_MPS
        ):
            life.give_up()
        return review_s

    def _time_offset_s(self, scan: Scan) -> float:
        chain = self._sensors.chain(scan)
        running = self._life.phase is _RUNNING
        known = self._backend if running else chain.starter.trial or self._life.rig
        return known.state.radars[chain.radar].time_offset_s

    def _completed(self, report: ScanReport, outcomes: list[Outcome]) -> ScanReport:
        """With every sensor's innovations, and the pose."""
        for outcome in outcomes:
            report.innovations.update(outcome.innovations)
        values = snapshot(self._life.drift.state, self._life.drift.covariance, self._imu)
        pose = Estimate(report.time_s, *values, self.health.state, self.resets, self.restarts)
        return replace(report, pose=pose)

    def _interrupt(self, reason: str, clock_s: float | None) -> None:
        """End the run. With `clock_s`, nothing is known of the way from there to that time."""
        if self._life.phase is _RUNNING:
            self._life.lose(reason, self._judge.contradicted)
        self._life.give_up(clock_s)
        if clock_s is not None:
            for chain in self._sensors.chains:
                chain.starter.interrupt()


def _backend_named(name: str) -> BackendType:
    if name == "ekf":
        return Ekf
    from riod._fast.graph import Graph  # only those who use it pay for its memory

    return Graph
