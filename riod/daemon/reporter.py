"""Gathers what every part has to say, for the telemetry and the log."""

import math
from collections import deque
from collections.abc import Sequence
from operator import attrgetter

from riod import telemetry
from riod.daemon.pipeline import Pipeline
from riod.daemon.publisher import Publisher
from riod.daemon.service import Service
from riod.daemon.state_file import StateFile
from riod.drivers.autopilot.driver import TICK_S, Autopilot
from riod.drivers.radar.driver import STARTING, RadarDriver
from riod.estimates import Health, State
from riod.recording import FlightRecorder

_CALIBRATION_PERIOD_S = 1.0
# Counters that tell of work done. All others tell of something dropped.
_TOTALS = {
    *("bytes", "frames", "scans", "points", "connects", "configurations", "reboots", "halts"),
    *("imu_samples", "poses_sent", "written", "deleted_files", "foreign_messages", "imu_switches"),
    "rings_sent",
    "fixes_used",
}
_READINGS = attrgetter("counters", "anchor_problem", "height_problem", "radar_problems")


def why_no_scans(radars: Sequence[RadarDriver]) -> str:
    """Empty while any radar gives scans."""
    if len(radars) == 1:
        return radars[0].problem
    if not all(radar.problem for radar in radars):
        return ""
    if all(radar.problem == STARTING for radar in radars):
        return STARTING
    named = (f"{telemetry.radar_name(i)}: {radar.problem}" for i, radar in enumerate(radars))
    return f"no radar gives scans. {' '.join(named)}"


class Reporter:
    """Call `tick` after each of the pipeline's."""

    def __init__(
        self,
        pipeline: Pipeline,
        autopilot: Autopilot,
        radars: Sequence[RadarDriver],
        recorder: FlightRecorder | None,
        state_file: StateFile,
        publisher: Publisher,
        service: Service,
    ) -> None:
        self._pipeline, self._radars = pipeline, radars
        self._link, self._session = autopilot.link, autopilot.session
        self._recorder, self._state_file = recorder, state_file
        self._publisher, self._service = publisher, service
        self._status_due_s = self._calibration_due_s = -math.inf
        self._pose_counts: deque[tuple[float, int]] = deque(maxlen=6)
        self._found = ("", "", 0)
        self._news = ["", ""]
        self._advice = [radar.warnings for radar in radars]

    def tick(self, now_s: float) -> None:
        """Log a new health, and publish what is due."""
        pipeline = self._pipeline
        self._service.report(pipeline.health, pipeline.resets, now_s)
        if now_s >= self._status_due_s:
            period_s = telemetry.STATUS_PERIOD_S
            self._status_due_s = max(self._status_due_s + period_s, now_s + period_s / 2)
            pipeline.guard.call("trail", pipeline.extend_trail)
            self._publish_status(now_s)
            self._tell_news(now_s)
        elif now_s >= self._calibration_due_s:
            self._calibration_due_s = now_s + _CALIBRATION_PERIOD_S - TICK_S / 2
            self._advice = [radar.warnings for radar in self._radars]  # of two seconds of points
            calibrations = pipeline.ask(attrgetter("calibrations"))
            self._publisher.calibration(self._imu_time(now_s), *calibrations)
            if pipeline.mapper and (drawn := pipeline.mapper.message):
                self._publisher.map(drawn)

    def farewell(self, health: Health, now_s: float) -> None:
        """Publish a last status, and log why it is the last."""
        self._service.say(f"{health.reason} It sent {self._session.counters['poses_sent']} poses.")
        pipeline, time_s = self._pipeline, self._imu_time(now_s)
        self._publisher.status(time_s, health, resets=pipeline.resets, restarts=pipeline.restarts)

    def _imu_time(self, now_s: float) -> float:
        return self._session.clock.to_imu(now_s) if self._session.clock.ready else 0.0

    def _publish_status(self, now_s: float) -> None:
        pipeline, session, radars = self._pipeline, self._session, self._radars
        counters, anchor_problem, height_problem, set_aside = pipeline.ask(_READINGS)
        health = pipeline.health
        flying = health.state in (State.TRACKING, State.DEGRADED)
        problems = [
            radar.problem or (verdict if flying and len(radars) > 1 else "")
            for radar, verdict in zip(radars, set_aside, strict=True)
        ]
        warnings = [
            *self._radar_warnings(problems),
            height_problem,
            pipeline.mapper.problem if pipeline.mapper else "",
            pipeline.frame.problem(session.vehicle),
            *(pipeline.gnss.warnings(now_s) if pipeline.gnss else ()),
            *session.warnings(now_s),
            self._state_file.problem,
            pipeline.way_home.problem,
            pipeline.solver_problem,
            anchor_problem if health.state is State.TRACKING else "",  # else its reason says more
            self._recorder.problem if self._recorder else "",
            self._service.problem,
            *pipeline.guard.problems,
        ]
        warnings = [warning for warning in warnings if warning]
        self._service.warn(warnings, now_s)

        poses = session.counters["poses_sent"]
        self._pose_counts.append((now_s, poses))
        then_s, poses_then = self._pose_counts[0]
        totals, drops = self._count(counters)
        self._publisher.status(
            self._imu_time(now_s),
            health,
            imu_rate_hz=session.vehicle.imu_rate_hz,
            radar_rate_hz=radars[0].rate_hz,
            pose_rate_hz=(poses - poses_then) / max(now_s - then_s, TICK_S),
            latency_s=pipeline.latency_s,
            scan_delay_s=pipeline.scan_delay_s,
            round_trip_s=session.vehicle.round_trips.typical_s,
            resets=pipeline.resets,
            restarts=pipeline.restarts,
            transform=pipeline.frame.transform,
            home_m=pipeline.way_home.home_m,
            home_distance_m=pipeline.way_home.distance_m,
            warnings=warnings,
            counters=totals,
            drops=drops,
            height_problem=height_problem,
            gnss=pipeline.gnss.status(self._imu_time(now_s)) if pipeline.gnss else None,
            radars=[(r.rate_hz, problem) for r, problem in zip(radars, problems, strict=True)]
            if len(radars) > 1
            else (),
        )

    def _radar_warnings(self, problems: list[str]) -> list[str]:
        reason, found = self._pipeline.health.reason, []
        for index, (radar, problem) in enumerate(zip(self._radars, problems, strict=True)):
            name = f"{telemetry.radar_name(index)}: " if len(problems) > 1 else ""
            if problem not in ("", STARTING) and name + problem not in reason:
                found.append(name + problem)
            found += [name + warning for warning in self._advice[index] if not radar.problem]
        return found

    def _count(self, of_estimator: dict[str, int]) -> tuple[dict[str, int], dict[str, int]]:
        """The totals, and the drops that are not zero."""
        link = {"connects": self._link.connects, "reboots": self._session.vehicle.reboots}
        sources = [
            ("", of_estimator),
            ("", self._pipeline.counters),
            ("", self._pipeline.guard.counters),
            *(
                (f"radar{i + 1}_" if i else "radar_", r.counters)
                for i, r in enumerate(self._radars)
            ),
            ("autopilot_", self._session.counters),
            ("autopilot_", link),
            ("map_", self._pipeline.mapper.counters if self._pipeline.mapper else {}),
            ("obstacles_", self._pipeline.obstacles.counters if self._pipeline.obstacles else {}),
            ("gnss_", self._pipeline.gnss.alignment.counters if self._pipeline.gnss else {}),
            ("recorder_", self._recorder.counters if self._recorder else {}),
        ]
        totals, drops = {}, {}
        for prefix, counters in sources:
            for name, count in counters.items():
                if name in _TOTALS:
                    totals[prefix + name] = count
                elif count:
                    drops[prefix + name] = count
        return totals, drops

    def _tell_news(self, now_s: float) -> None:
        vehicle, continuity = self._session.vehicle, self._pipeline.frame.continuity
        found = (vehicle.kind, vehicle.version, vehicle.imu_message)
        if found != self._found and self._session.chosen:
            self._found = found
            if vehicle.version:
                status = self._session.status(now_s)
                name = "PX4" if status.kind == "px4" else "ArduPilot"
                self._service.say(
                    f"found {name} {status.version}, system {status.system_id}, "
                    f"sending {status.imu_message}."
                )
        mapper = self._pipeline.mapper
        news = [continuity.story if continuity.decided else "", mapper.news if mapper else ""]
        for text, told in zip(news, self._news, strict=True):
            if text and text != told:
                self._service.say(text)
        self._news = news
