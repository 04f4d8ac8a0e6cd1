"""Runs the estimator over recorded or simulated samples, as the daemon would have."""

from array import array
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from time import process_time

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from riod import rotations
from riod.config import Config
from riod.estimates import Calibration, Estimate, Health, ScanReport
from riod.estimator import Estimator
from riod.estimator.bridge import Bridge
from riod.recording import Recording
from riod.recording.base import Event, Gap
from riod.recording.messages import encode_pose
from riod.replay.history import HistoryWriter, Status
from riod.samples import (
    BaroSample,
    ImuSample,
    PoseHint,
    RadarScan,
    RangefinderSample,
    RangeScan,
    Sample,
)
from riod.trajectory import Trajectory

# Reading, estimating and writing take turns by the block, so that each keeps the caches.
_BLOCK_EVENTS = 4096
_LONGEST_STEP_S = 0.05  # between poses, whatever the radar does
_CALIBRATION_PERIOD_S = 1.0
_AIDS: dict[type, str] = {BaroSample: "barometer", RangefinderSample: "rangefinder"}


class Step(Struct, frozen=True, eq=False):
    """Some samples, and where they left the estimator."""

    time_s: float  # of the newest IMU sample
    samples: list[Sample]
    reports: list[tuple[int, ScanReport]]  # each with the number of samples that preceded it
    estimate: Estimate | None
    health: Health
    calibrations: tuple[Calibration, ...]  # of each radar; at most a second old
    status: Status
    cpu_s: float  # since the last step that had reports
    sent: bool = False  # whether the flight sent a pose here


class SentPoses(Struct):
    """The poses that a flight sent, against the replay's at the same place among the samples."""

    recorded: int = 0
    identical: int = 0
    largest_difference_m: float = 0.0
    first_difference_s: float | None = None
    differ_after_gap: bool = False  # messages were missing before the first difference


class Replay(Struct, frozen=True, eq=False):
    """The result. `estimator_cpu_s` covers every call into the estimator, and nothing else."""

    trajectory: Trajectory
    estimator: Estimator
    estimator_cpu_s: float
    imu_samples: int
    scans: int
    sent_poses: SentPoses
    sensors: set[str | int]  # that gave samples: the aids by name, and the radars by number


def replay(
    samples: Recording | Iterable[Event],
    config: Config,
    history: HistoryWriter | None = None,
    on_steps: Callable[[Sequence[Step]], None] | None = None,
    keep_poses: bool = True,
) -> Replay:
    """Estimate causally, with a pose after each scan and for each pose that a flight sent.

    `on_steps` gets every step, a block at a time. Without `keep_poses`, the result's trajectory
    is empty, and memory does not grow with the samples.
    """
    events = samples.events() if isinstance(samples, Recording) else iter(samples)
    run = _Run(config, history is not None or on_steps is not None, keep_poses)
    more = True
    while more:
        block = list(islice(events, _BLOCK_EVENTS))
        more = len(block) == _BLOCK_EVENTS
        steps = run.feed(block, last=not more)
        if history:
            for step in steps:
                _keep(step, history)
        if on_steps:
            on_steps(steps)
    return run.result()


def _keep(step: Step, history: HistoryWriter) -> None:
    kept = 0
    for preceding, report in step.reports:
        for sample in step.samples[kept:preceding]:
            history.add_sample(sample)
        kept = preceding
        calibration = step.calibrations[report.scan.radar]
        history.add_scan(report, step.estimate, calibration, step.cpu_s / len(step.reports))
    for sample in step.samples[kept:]:
        history.add_sample(sample)
    history.add_health(step.time_s, step.health)
    history.add_status(step.status)


class _Run:
    def __init__(self, config: Config, observed: bool, keep_poses: bool) -> None:
        self._reports: list[tuple[int, ScanReport]] = []
        self._added = 0
        started_s = process_time()
        self._estimator = Estimator(config, self._on_scan if observed else None)
        self._calibrations = self._estimator.calibrations
        self._cpu_s = process_time() - started_s
        # The daemon sends a bridge's poses while the graph is being solved.
        self._bridge = Bridge(config) if config.estimator.backend == "graph" else None
        self._observed, self._keep_poses = observed, keep_poses
        self._waiting: list[Sample] = []
        self._steps: list[Step] = []
        self._estimate: Estimate | None = None
        self._rows = array("d")  # time, position, orientation, velocity
        self._imu_samples = self._scans = self._scans_without_pose = 0
        self._imu_time_s = self._step_time_s = self._calibration_time_s = 0.0
        self._reported_cpu_s = self._cpu_s
        self._sent = SentPoses()
        self._sensors: set[str | int] = set()
        self._after_gap = False

    def feed(self, events: list[Event], last: bool) -> list[Step]:
        for event in events:
            if isinstance(event, ImuSample):
                self._waiting.append(event)
                self._imu_samples += 1
                self._imu_time_s = event.time_s
                # The daemon too takes its poses after an IMU sample. Scans that come in a burst
                # thus get a pose each, at distinct times.
                if (
                    self._scans_without_pose
                    or abs(event.time_s - self._step_time_s) > _LONGEST_STEP_S
                ):
                    self._scans_without_pose = max(0, self._scans_without_pose - 1)
                    self._step()
            elif isinstance(event, RadarScan | RangeScan):
                self._waiting.append(event)
                self._scans += 1
                self._sensors.add(event.radar if isinstance(event, RadarScan) else 0)
                self._scans_without_pose += 1
            elif isinstance(event, Estimate):
                self._check(event)
            elif isinstance(event, Gap):
                self._after_gap = True
            elif not isinstance(event, Health):
                self._waiting.append(event)
                if aid := _AIDS.get(type(event)):
                    self._sensors.add(aid)
        if last or len(self._waiting) >= _BLOCK_EVENTS:
            self._step()
        # The newest step waits for the next events, which may say that its pose was sent.
        ready = len(self._steps) - (not last)
        steps, self._steps = self._steps[:ready], self._steps[ready:]
        return steps

    def result(self) -> Replay:
        rows = np.array(self._rows).reshape(-1, 11)
        trajectory = Trajectory(rows[:, 0], rows[:, 1:4], rows[:, 4:8], rows[:, 8:])
        return Replay(
            trajectory,
            self._estimator,
            self._cpu_s,
            self._imu_samples,
            self._scans,
            self._sent,
            self._sensors,
        )

    def _on_scan(self, report: ScanReport) -> None:
        self._reports.append((self._added, report))

    def _step(self, sent: bool = False) -> None:
        if not self._waiting:
            if sent and self._steps:
                self._steps[-1] = replace(self._steps[-1], sent=True)
            return
        samples, self._waiting = self._waiting, []
        estimator, time_s = self._estimator, self._imu_time_s
        add = self._add_bridged if self._bridge else estimator.add
        self._step_time_s = time_s

        started_s = process_time()
        for self._added, sample in enumerate(samples, 1):
            add(sample)
        self._estimate = estimate = estimator.estimate()
        health = estimator.health
        if self._observed and abs(time_s - self._calibration_time_s) >= _CALIBRATION_PERIOD_S:
            self._calibrations, self._calibration_time_s = estimator.calibrations, time_s
        self._cpu_s += process_time() - started_s

        if estimate is not None and self._keep_poses:
            self._keep_pose(estimate)
        if self._observed:
            reports, self._reports = self._reports, []
            cpu_s = self._cpu_s - self._reported_cpu_s
            if reports:
                self._reported_cpu_s = self._cpu_s
            status = Status(
                time_s, estimator.resets, estimator.height_problem, estimator.radar_problems
            )
            self._steps.append(
                Step(
                    time_s,
                    samples,
                    reports,
                    estimate,
                    health,
                    self._calibrations,
                    status,
                    cpu_s,
                    sent,
                )
            )

    def _add_bridged(self, sample: Sample) -> None:
        assert self._bridge
        self._bridge.follow(sample, self._estimator)
        self._estimator.add(sample)

    def _keep_pose(self, e: Estimate) -> None:
        if not self._rows or self._rows[-11] != e.time_s:
            self._rows.append(e.time_s)
            for part in (e.position_m, e.orientation, e.velocity_mps):
                self._rows.extend(part.tolist())

    def _check(self, sent: Estimate) -> None:
        self._step(sent=True)
        ours, tally = self._estimate, self._sent
        tally.recorded += 1
        bridged = self._bridge.estimate() if self._bridge else None
        if any(pose and encode_pose(pose) == encode_pose(sent) for pose in (ours, bridged)):
            tally.identical += 1
            return
        if tally.first_difference_s is None:
            tally.first_difference_s, tally.differ_after_gap = sent.time_s, self._after_gap
        if ours is not None:
            distance_m = float(np.linalg.norm(ours.position_m - sent.position_m))
            tally.largest_difference_m = max(tally.largest_difference_m, distance_m)
        if self._after_gap:  # the estimator starts anew: let it do so in the flight's frame
            yaw_rad = rotations.rpy_from_matrix(rotations.matrix_from_quat(sent.orientation))[2]
            x, y, z = sent.position_m.tolist()
            self._waiting.append(PoseHint(sent.time_s, (x, y, z), float(yaw_rad)))
