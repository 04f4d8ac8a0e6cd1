"""Samples in, poses and health out. It touches no port, so that tests can drive it at any pace."""

import math
from collections import deque
from collections.abc import Callable
from operator import attrgetter
from typing import TYPE_CHECKING, Any

from riod.config import Config
from riod.daemon.gnss import LiveGnss
from riod.daemon.guard import Guard
from riod.daemon.judge import POSE_GAP_S, POSE_LOSS_S, Judge
from riod.daemon.publisher import Publisher
from riod.daemon.solver import TOO_SLOW, ThreadedEstimator
from riod.daemon.state_file import RESUME_S, SavedFlight, StateFile
from riod.daemon.way_home import WayHome
from riod.drivers.autopilot.session import POSE_PERIOD_S, AutopilotSession
from riod.drivers.autopilot.vehicle import InertialSample
from riod.estimates import Estimate, Health, ScanReport, State
from riod.estimator import Estimator
from riod.frame import Frame, Place
from riod.obstacles import ObstacleMemory
from riod.recording import FlightRecorder
from riod.samples import GnssFix, ImuSample, PoseHint, RadarScan, Sample

if TYPE_CHECKING:
    from riod.mapping.live import LiveMapper

_SAVE_PERIOD_S = 0.5
_JUST_SENT_S = 0.004
_POSE_AWAITED_S = 1.5 * POSE_PERIOD_S
_REPORT_WAIT_S = 0.05
_MAX_HELD = 600
_MAX_REPORTS = 256
_SKIPS_TO_WARN, _SKIPS_WITHIN_S = 5, 5.0
_FAILURES_TO_EXIT, _FAILURES_WITHIN_S = 3, 60.0
_FAILURE_BLAMED_S = 2.0
"""If a new estimator gives no pose for longer than this, its own reason says more."""
_FAILED = Health(State.LOST, "the estimator failed, and starts anew. Report the log and recording.")
_HEALTH_AND_COUNTS = attrgetter("health", "resets", "restarts")


class Pipeline:
    """Everything that the estimator is given passes through here, and is recorded on its way.

    An exception in the estimator goes to `on_failure`, and a new estimator continues the flight.
    Only one that repeats is raised. An exception in the telemetry, the map, the obstacles, GNSS,
    the recorder or the state file goes to `guard`, and stops nothing else.
    """

    def __init__(
        self,
        config: Config,
        session: AutopilotSession,
        publisher: Publisher,
        recorder: FlightRecorder | None,
        state_file: StateFile,
        clock: Callable[[], float],
        on_failure: Callable[[Exception], None] = lambda error: None,
        mapper: "LiveMapper | None" = None,
    ) -> None:
        self.health = Health(State.WAITING, "starting.")
        self.resets = self.restarts = 0
        """Of all this run's estimators, as of the last tick."""
        self.counters = {"scans_without_imu": 0, "samples_before_start": 0}
        self.latency_s: float | None = None
        """From the arrival of the last pose's IMU sample to its sending."""
        self.scan_delay_s: float | None = None
        self.on_pose: Callable[[float], None] = lambda next_pose_s: None
        """Told after each pose when the next one can be due."""
        self._config, self._session, self._publisher = config, session, publisher
        self._recorder, self._state_file, self._clock = recorder, state_file, clock
        self._on_failure, self.mapper = on_failure, mapper
        self.frame = Frame(anchored=bool(config.anchors.positions_m))
        self._steering_mapper = mapper if config.autopilot.pose == "map" else None
        self.obstacles = ObstacleMemory(config.obstacles) if config.obstacles.enabled else None
        self.gnss = LiveGnss(self.frame) if config.gnss.enabled else None
        self.way_home = WayHome(config, state_file)
        self.guard = Guard(clock)
        self._judge = Judge(session)
        self._reports: deque[ScanReport] = deque(maxlen=_MAX_REPORTS)
        self._skips_s: deque[float] = deque(maxlen=_SKIPS_TO_WARN)
        self._failures_s: deque[float] = deque([-math.inf], maxlen=_FAILURES_TO_EXIT - 1)
        self._held: deque[Sample] = deque(maxlen=_MAX_HELD)
        self._scans: list[RadarScan] = []  # that wait for the next pose, or for the solver
        self._sent: Estimate | None = None  # by this estimator
        self._flight_start: Place | None = None  # in the odometry's frame
        self._resumed_in_flight = False
        self._sent_s = self._saved_s = self._published_s = -math.inf
        self._saved_resets = -1
        self._failed_resets = self._failed_restarts = 0
        self._solver: ThreadedEstimator | None = None
        self._begin()

    def add_inertial(self, samples: list[InertialSample]) -> None:
        """Take one read's samples. Only its newest IMU sample can give a pose."""
        newest, sent_s = None, self._sent_s
        for sample in reversed(samples):
            if type(sample) is ImuSample:
                newest = sample
                break
        for sample in samples:
            self._add(sample)
            if sample is newest and self._session.pose_due(sample.time_s, self._clock()):
                self._send_pose(sample.time_s)
        if self._scans and (self._sent_s != sent_s or not self._awaits_pose()):
            self._use_scans()

    def add_scan(self, scan: RadarScan) -> None:
        """Take a scan that is stamped with the host's clock.

        It is the longest job of the loop, so it is done just after a pose, where it delays none.
        """
        if not self._session.chosen:
            self.counters["scans_without_imu"] += 1
            return
        time_s = self._session.clock.to_imu(scan.time_s)
        timed = RadarScan(time_s, scan.points, scan.resolution, scan.radar)
        if not self.frame.continuity.decided:
            self._add(timed)
            return
        self._scans.append(timed)
        if not self._awaits_pose():
            self._use_scans()

    def tick(self, radar_problem: str) -> None:
        """Bring `health` up to date, and let the session talk. Call it about every 50 ms.

        `radar_problem` says why no radar gives scans, if none does.
        """
        now_s, session = self._clock(), self._session
        session.observe(now_s)
        if not self.frame.continuity.decided and session.chosen and session.vehicle.kind:
            self._start(now_s)
        own, resets, restarts = self.ask(_HEALTH_AND_COUNTS)
        self.resets, self.restarts = self._failed_resets + resets, self._failed_restarts + restarts
        if now_s - self._saved_s > _SAVE_PERIOD_S or self.frame.resets != self._saved_resets:
            self.save()
        if self._sent is None and now_s - self._failures_s[-1] < _FAILURE_BLAMED_S:
            own = _FAILED
        health = self._judge.health(now_s, own, self._sent_s, radar_problem)
        if health != self.health:
            self.health = session.health = health
            if self._recorder:
                self.guard.call("recorder", self._recorder.add_health, health)
        session.tick(now_s)
        if self.gnss and session.chosen and session.vehicle.kind:
            self.guard.call("GNSS fusion", self.gnss.tick, session.vehicle, now_s)
        if now_s - self._published_s > _REPORT_WAIT_S:
            self.pass_on_reports()

    def ask(self, question: Callable[[Any], Any]) -> Any:
        """`question(estimator)`, asked of a new estimator if this one fails at it."""
        try:
            return question(self.estimator)
        except Exception as error:
            self._begin_anew(error)
            return self.ask(question)

    def save(self) -> None:
        """Keep the last pose, if it is fresh, as the one to continue from."""
        now_s = self._clock()
        if self._sent and now_s - self._sent_s < POSE_GAP_S:
            self._saved_s, self._saved_resets = now_s, self.frame.resets
            self.guard.call("state file", self._save_flight)

    def extend_trail(self) -> None:
        """Give the way home the last pose that was sent, and publish the trail if that is due."""
        source = self.gnss or self.mapper
        correction = source.correction if source else None
        if trail := self.way_home.update(self._sent, self.frame, correction, self._session.vehicle):
            self._publisher.trail(trail)

    def close(self) -> None:
        """End the threads of the solver and of the trail's file."""
        self._close_solver()
        self.way_home.close()

    def pass_on_reports(self) -> None:
        """Give the scans that have been used to the telemetry, the map and the obstacles."""
        while self._reports:
            report = self._reports.popleft()
            self.guard.call("telemetry", self._publisher.scan, report)
            if self.mapper:
                self.guard.call("map", self.mapper.add, report)
            if self.obstacles:
                self.guard.call("obstacle memory", self.obstacles.add, report)

    @property
    def solver_problem(self) -> str:
        """Empty unless scans are being skipped."""
        skips_s = self._skips_s
        often = len(skips_s) == _SKIPS_TO_WARN and self._clock() - skips_s[0] < _SKIPS_WITHIN_S
        return f"scans are skipped: {TOO_SLOW}" if often else ""

    def _locate(self, estimate: Estimate) -> Estimate | None:
        return self.guard.call("map", self.mapper.locate, estimate) if self.mapper else None

    def _save_flight(self) -> None:
        self._state_file.save(SavedFlight.of(self.frame, self._session.vehicle, self._flight_start))

    def _close_solver(self) -> None:
        if self._solver:
            self._solver.close()

    def _begin(self) -> None:
        config = self._config
        reported = self._publisher.endpoint or self.mapper or self.obstacles
        estimator = Estimator(config, self._reports.append if reported else None)
        self._close_solver()
        if config.estimator.backend == "graph":
            self._solver = ThreadedEstimator(config, estimator)
            self.counters.setdefault("scans_skipped_solver_busy", 0)
        self.estimator = self._solver or estimator

    def _begin_anew(self, error: Exception) -> None:
        now_s, failures_s = self._clock(), self._failures_s
        if len(failures_s) == failures_s.maxlen and now_s - failures_s[0] < _FAILURES_WITHIN_S:
            raise error
        failures_s.append(now_s)
        self.counters["estimator_failures"] = self.counters.get("estimator_failures", 0) + 1
        self._on_failure(error)
        self.save()
        if self._sent:
            self._failed_resets += self._sent.resets + 1
            self._failed_restarts += self._sent.restarts + 1
        if self._recorder:  # a recording holds what one estimator was given
            self.guard.call("recorder", self._recorder.begin_flight)
        self.pass_on_reports()
        if self.mapper:
            self.guard.call("map", self.mapper.interrupt)
        if self.obstacles:
            self.guard.call("obstacle memory", self.obstacles.clear)
        if self.gnss:
            self.gnss.alignment.interrupt()
        self.frame.interrupt()
        self._sent = None
        self._scans.clear()
        self._begin()

    def _awaits_pose(self) -> bool:
        return _JUST_SENT_S < self._clock() - self._sent_s < _POSE_AWAITED_S

    def _use_scans(self) -> None:
        scans = self._scans  # which a failure of the estimator empties
        while not (self._solver and self.ask(ThreadedEstimator.is_busy)) and scans:
            scan = scans.pop(0)
            if self._sent is None or self._clock() - self._sent_s > POSE_LOSS_S:
                self._hint(scan.time_s)
            self._add(scan)
            self.scan_delay_s = self._clock() - self._session.clock.to_host(scan.time_s)
        if len(scans) > 1:
            self._skip_scans()

    def _skip_scans(self) -> None:
        """Only each radar's newest waits. The others are not recorded, so a replay skips them."""
        newest = {scan.radar: scan for scan in self._scans}
        for scan in [scan for scan in self._scans if scan is not newest[scan.radar]]:
            self._scans.remove(scan)
            self.counters["scans_skipped_solver_busy"] += 1
            self._skips_s.append(self._clock())

    def _start(self, now_s: float) -> None:
        vehicle, continuity = self._session.vehicle, self.frame.continuity
        saved = self._state_file.saved
        saved = saved if saved and saved.is_same_boot(vehicle) else None
        self.frame.resets = saved.resets + 1 if saved else int(vehicle.armed)
        if saved and not vehicle.armed and now_s - saved.host_s >= RESUME_S:
            saved = None
        last = (saved.sent, saved.believed) if saved else None
        continuity.decide(vehicle, vehicle.clock.time_s, last)
        if not continuity.decided:
            return
        self._resumed_in_flight = vehicle.armed
        if vehicle.armed:
            self._flight_start = saved.start if saved else None
            if self.mapper:
                self.guard.call("map", self.mapper.resume, self._flight_start)
        held = list(self._held)
        self._held.clear()
        if continuity.story and vehicle.own_estimate(vehicle.clock.time_s):
            self.counters["samples_before_start"] += len(held)
            held = []  # it has moved on since
        self._hint(held[0].time_s if held else vehicle.clock.time_s)
        for sample in held:
            self._add(sample)

    def _hint(self, time_s: float) -> None:
        vehicle = self._session.vehicle
        if hint := self.frame.hint(vehicle, time_s, vehicle.clock.time_s):
            self._add(hint)

    def _add(self, sample: Sample) -> None:
        if not self.frame.continuity.decided:  # no start before it is known where the vehicle is
            self.counters["samples_before_start"] += len(self._held) == _MAX_HELD
            self._held.append(sample)
            return
        if self._recorder:
            self.guard.call("recorder", self._recorder.add, sample)
        if self.gnss and isinstance(sample, GnssFix | PoseHint):
            self.guard.call("GNSS fusion", self.gnss.alignment.add, sample)
        try:
            self.estimator.add(sample)
        except Exception as error:
            self._begin_anew(error)

    def _send_pose(self, time_s: float) -> None:
        try:
            estimate = self.estimator.estimate()
        except Exception as error:
            self._begin_anew(error)
            return
        if estimate is None or estimate.time_s != time_s:  # it refused that sample
            return
        session, frame, source = self._session, self.frame, self.gnss or self._steering_mapper
        pose = frame.steer(estimate, session.vehicle, source.correction if source else None)
        if not session.send_pose(pose, frame.resets, self._clock()):
            return
        frame.note_sent(pose, session.vehicle)
        self._sent, self._sent_s = estimate, self._clock()
        self.on_pose(session.next_pose_s)
        self.latency_s = self._sent_s - session.clock.arrival_s
        if self._recorder:
            self.guard.call("recorder", self._recorder.add_sent, estimate)
        if self.gnss:
            self.guard.call("GNSS fusion", self.gnss.after_pose, estimate, pose, self._sent_s)
        if not (self._flight_start or self._resumed_in_flight):
            self._flight_start = Place.of(estimate)
        published = (estimate, self._failed_resets, self._locate, self._failed_restarts)
        if self.guard.call("telemetry", self._publisher.pose, *published):
            self._published_s = self._sent_s
            self.pass_on_reports()  # beside a pose, they cost ZeroMQ's thread no wake
        if self.obstacles:
            self.guard.call("obstacle memory", self._send_ring, self.obstacles, estimate)

    def _send_ring(self, obstacles: ObstacleMemory, estimate: Estimate) -> None:
        """A ring follows a pose, so it delays none, and there is none while riod is lost."""
        if obstacles.is_due(estimate.time_s):
            self.pass_on_reports()
            ring = obstacles.ring(estimate)
            self._session.send_ring(ring)
            self.guard.call("telemetry", self._publisher.obstacles, ring)
