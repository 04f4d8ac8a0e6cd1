"""One simulated flight on the emulated devices, cut into cases, each with its own verdict."""

import asyncio
import contextlib
import gc
import math
import tempfile
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from riod.bench.emulators.autopilot_fusion import ReceivedPose, trajectory_of
from riod.bench.hil import judge
from riod.bench.hil.faults import FAULTS, DeviceFault, Expect, HostFault
from riod.bench.hil.results import Case, Check
from riod.bench.hil.subject import Subject
from riod.bench.radars import mounted_as
from riod.bench.rig import Rig
from riod.config import Config
from riod.drivers.autopilot.wire import mavlink
from riod.samples import Array
from riod.trajectory import write_tum

PATIENCE_S = 10.0
"""How long a recovery is waited for, so that a late one is measured too."""
_FIRST_POSE_TIMEOUT_S = 30.0
_TURNS_OVER_S = 10.0
"""Allowed for each case beyond its fault and patience, when the flight's length is planned."""
_POLL_S = 0.1
_PULSE_S = 0.01
_LATE_S = 0.004
_RECORDING_S = 1.0
_TRUTH_PERIOD_S = 0.02


class Wiring(Struct, frozen=True):
    """The bench's own serial ports, which are wired to the computer under test."""

    radars: tuple[str, ...]  # for commands and for data, of each
    autopilot: str


class _Arrival(Struct, frozen=True):
    pose: ReceivedPose
    tracking: bool
    finite: bool


def flight_needed_s(steady_s: float, names: Sequence[str]) -> float:
    """How long a flight must be, to outlast these cases however they go."""
    cases_s = [steady_s, *(FAULTS[name].duration_s for name in names)]
    return sum(cases_s) + len(cases_s) * (PATIENCE_S + _TURNS_OVER_S)


@contextlib.asynccontextmanager
async def open_bench(
    config: Config,
    flight_s: float,
    out: Path | None = None,
    *,
    seed: int = 0,
    kind: str = "px4",
    wiring: Wiring | None = None,
) -> AsyncIterator["Bench"]:
    """The devices, and a daemon on them unless `wiring` leads to one. `out` keeps the evidence."""
    async with contextlib.AsyncExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="riod-hil-")))
        rig = Rig(
            replace(mounted_as(config.radar), duration_s=flight_s),
            scratch,
            config,
            seed=seed,
            kind=kind,
            link=wiring.autopilot if wiring else "pty",
            radar_ports=wiring.radars if wiring else (),
        )
        subject = None if wiring else Subject(rig.config, scratch, out or scratch)
        bench = Bench(rig, subject)
        gc.freeze()  # a collection that walked the whole flight would hold up the IMU
        stack.callback(gc.unfreeze)
        if out:
            stack.callback(bench.write_trajectories, out)
        await stack.enter_async_context(rig)
        if subject:
            await stack.enter_async_context(subject)
        stack.callback(asyncio.create_task(bench.watch_itself()).cancel)
        yield bench


class Bench:
    """Judges by what reaches the autopilot, so the daemon may be on another computer.

    Each pose is judged once: in the case that ends next after it arrives.
    """

    def __init__(self, rig: Rig, subject: Subject | None) -> None:
        self.rig, self.subject = rig, subject
        self._arrivals: list[_Arrival] = []
        self._context = 0  # index of the oldest pose that the next verdict needs
        self._judged_s = time.monotonic()
        self._stalls: deque[judge.Span] = deque(maxlen=1000)
        self._truth = rig.flight.truth  # on the scenario's clock: no wait on the ground yet
        self._first_uptime_s = rig.firmware.uptime_at_start_s
        rig.firmware.on_pose = self._on_pose

    @property
    def problem(self) -> str:
        """Why the test cannot go on, or an empty string."""
        return self.subject.problem if self.subject else ""

    async def watch_itself(self) -> None:
        """Note when the bench is held up: the daemon is not to blame for the gap that follows."""
        while True:
            due_s = time.monotonic() + _PULSE_S
            await asyncio.sleep(_PULSE_S)
            if (now_s := time.monotonic()) - due_s > _LATE_S:
                self._stalls.append((due_s, now_s))

    async def start(self) -> Case:
        """On the ground, until the first pose."""
        if self.subject:
            await self.subject.start()
        deadline_s = time.monotonic() + _FIRST_POSE_TIMEOUT_S
        await self._until(lambda: any(radar.streaming for radar in self.rig.radars), deadline_s)
        streaming_s = time.monotonic()
        await self._until(lambda: self._arrivals, deadline_s)
        if self._arrivals:
            waited_s = max(self._arrivals[0].pose.arrival_s - streaming_s, 0)
            check = Check.at_most("first_pose_s", waited_s, judge.RECOVERY_S, "the start was slow")
            await self._settle(time.monotonic())
        else:
            check = Check.without("first_pose_s", self._explain_silence())
        return self._verdict("start", "from both sensors streaming to the first pose", [check])

    async def steady(self, duration_s: float) -> Case:
        """Take-off and flight without a fault."""
        start_s = time.monotonic()
        await self._until(lambda: False, start_s + duration_s)
        span, (arrivals_s, tracking) = (start_s, time.monotonic()), self._states()
        gap_s = judge.largest_gap_s(arrivals_s, span, self._recent_stalls())
        tracking = tracking[arrivals_s >= start_s]
        checks = [
            Check.at_most("largest_gap_s", gap_s, judge.STEADY_GAP_S, "poses came unevenly"),
            judge.tracking_share(tracking),
        ]
        figures = {
            "pose_rate_hz": len(tracking) / duration_s,
            "largest_raw_gap_s": judge.largest_gap_s(arrivals_s, span),
        }
        return self._verdict("steady", "take-off and flight without a fault", checks, figures)

    async def fault(self, name: str) -> Case:
        """One of FAULTS for its usual time, with all that is expected under it."""
        fault = FAULTS[name]
        if isinstance(fault, HostFault) and not self.subject:
            return Case(name, "it needs the daemon on the bench's own computer", "skipped")
        if Expect.SEAMLESS in fault.expect and len(self.rig.radars) < 2:
            return Case(name, "it needs a config with several radars", "skipped")
        span = await self._inflict({name: fault.duration_s})
        checks = [await self._recovery(span[1]), *self._expectations(fault.expect, span)]
        return self._verdict(name, fault.description, checks, guided=_is_guided([name]))

    async def mixture(self, durations_s: Mapping[str, float], then_s: float = 0.0) -> Case:
        """Several of FAULTS at once, the recovery, and `then_s` of quiet flight."""
        check = await self._recovery((await self._inflict(durations_s))[1])
        await self._until(lambda: False, time.monotonic() + then_s)
        description = ", ".join(f"{name} {time_s:.1f} s" for name, time_s in durations_s.items())
        return self._verdict(
            "+".join(durations_s), description, [check], guided=_is_guided(durations_s)
        )

    def write_trajectories(self, out: Path) -> None:
        """What the autopilot got and the truth, on the clock that the first recording uses."""
        self._context = 0
        if len(poses := self._poses()):
            ahead_s = self.rig.flight.delay_s + self._first_uptime_s
            times_s = self._scenario_times(poses.sent.times_s) + ahead_s
            write_tum(out / "poses.tum", replace(poses.sent, times_s=times_s))
            flown_s = np.arange(times_s[0] - 1, times_s[-1] + 1, _TRUTH_PERIOD_S)
            write_tum(
                out / "truth.tum", replace(self._truth.at(flown_s - ahead_s), times_s=flown_s)
            )

    def _on_pose(self, pose: ReceivedPose) -> None:
        self.rig.flight.cleared = True
        heartbeat = self.rig.firmware.companion
        if pose.quality is not None:
            tracking = pose.quality == 100
        else:
            tracking = heartbeat is not None and heartbeat.system_status == mavlink.MAV_STATE_ACTIVE
        figures = (*pose.position_m, *pose.rpy_rad, *(pose.velocity_mps or ()))
        finite = math.isfinite(sum(figures) + sum(pose.position_variances))
        self._arrivals.append(_Arrival(pose, tracking, finite))

    async def _until(self, condition: Callable[[], object], deadline_s: float) -> None:
        while not (condition() or self.problem) and (left_s := deadline_s - time.monotonic()) > 0:
            await asyncio.sleep(min(_POLL_S, left_s))
            self.rig.check()

    async def _inflict(self, durations_s: Mapping[str, float]) -> judge.Span:
        start_s, jobs = time.monotonic(), []
        for name, duration_s in durations_s.items():
            fault = FAULTS[name]
            if isinstance(fault, DeviceFault):
                jobs.append(asyncio.ensure_future(fault.inflict(self.rig, duration_s)))
            elif self.subject:
                jobs.append(
                    asyncio.ensure_future(fault.inflict(self.rig, self.subject, duration_s))
                )
        await asyncio.gather(*jobs)
        return start_s, time.monotonic()

    async def _settle(self, ended_s: float) -> float:
        """Wait for lasting tracking. Returns when it began; infinite if it did not."""

        def since_s() -> float:
            began_s = judge.tracking_since(*self._states(), time.monotonic(), self._recent_stalls())
            return max(began_s, ended_s)

        await self._until(
            lambda: time.monotonic() - since_s() > judge.SETTLED_S, ended_s + PATIENCE_S
        )
        return since_s()

    async def _recovery(self, ended_s: float) -> Check:
        taken_s = await self._settle(ended_s) - ended_s
        complaint = "it recovered late"
        if math.isinf(taken_s):
            complaint = f"it was not tracking {PATIENCE_S:g} s later. {self._last_news()}"
        return Check.at_most("recovery_s", taken_s, judge.RECOVERY_S, complaint.rstrip(". "))

    def _expectations(self, expect: Expect, span: judge.Span) -> list[Check]:
        poses, stalls, checks = self._poses(), self._recent_stalls(), []
        if Expect.COASTS in expect:
            checks += judge.coasting(poses, span, stalls)
        if Expect.UNDISTURBED in expect:
            gap_s = judge.largest_gap_s(poses.arrivals_s, (span[0], time.monotonic()), stalls)
            checks.append(
                Check.at_most("largest_gap_s", gap_s, judge.FUSION_GAP_S, "poses stopped")
            )
        if Expect.SEAMLESS in expect:
            gap_s = judge.largest_gap_s(poses.arrivals_s, (span[0], time.monotonic()), stalls)
            resets = np.count_nonzero(np.diff(poses.resets)[poses.arrivals_s[1:] > span[0]])
            back = all(radar.streaming for radar in self.rig.radars)
            checks += [
                Check.at_most("largest_gap_s", gap_s, judge.STEADY_GAP_S, "poses came unevenly"),
                Check.at_most("resets", int(resets), 0, "it started anew"),
                Check.without("returned", "" if back else "a radar was not started again."),
            ]
        if Expect.FALLS_SILENT in expect:
            severities = [level for at_s, level, _ in self.rig.firmware.texts if at_s < span[1]]
            told = severities and severities[-1] <= mavlink.MAV_SEVERITY_WARNING
            checks.append(judge.falling_silent(poses, span))
            checks.append(Check.without("told", "" if told else "no STATUSTEXT told of it."))
        if Expect.RESUMES in expect:
            raised = len(set(poses.resets.tolist())) > 1
            checks.append(Check.without("reset", "" if raised else "the reset counter stayed."))
        if Expect.RECORDS in expect and self.subject:
            age_s = self.subject.recorded_s
            checks.append(
                Check.at_most("recording_age_s", age_s, _RECORDING_S, "it records no more")
            )
        return checks

    def _verdict(
        self,
        name: str,
        description: str,
        checks: list[Check],
        figures: dict[str, float] | None = None,
        guided: bool = True,
    ) -> Case:
        since_s, now_s, poses = self._judged_s, time.monotonic(), self._poses()
        new = [a for a in self._arrivals[self._context :] if a.pose.arrival_s >= since_s]
        figures = {**(figures or {}), "poses": len(new)}
        figures["bench_stall_s"] = max((b - a for a, b in self._stalls if a > since_s), default=0)
        if self.subject:
            checks = [Check.without("running", self.problem), *checks]
            figures["memory_mb"] = self.subject.memory_mb
        checks = [
            *checks,
            Check.at_most("nan_poses", sum(not a.finite for a in new), 0, "NaN was sent"),
            *judge.honesty(poses, since_s),
            *judge.continuity(poses, since_s, guided),
            *judge.freshness(poses, since_s, self._recent_stalls()),
        ]
        self._judged_s = now_s
        if len(poses):
            old = np.searchsorted(poses.arrivals_s, poses.arrivals_s[-1] - 2 * judge.STRETCH_S)
            self._context += int(old)
        return Case.judged(name, description, now_s - since_s, checks, figures)

    def _states(self) -> tuple[Array, judge.Mask]:
        recent = self._arrivals[self._context :]
        arrivals_s = np.array([arrival.pose.arrival_s for arrival in recent])
        return arrivals_s, np.array([arrival.tracking for arrival in recent], dtype=bool)

    def _recent_stalls(self) -> list[judge.Span]:
        return [stall for stall in self._stalls if stall[1] > self._judged_s - PATIENCE_S]

    def _poses(self) -> judge.Poses:
        sound = [arrival for arrival in self._arrivals[self._context :] if arrival.finite]
        poses = [arrival.pose for arrival in sound]
        arrivals_s = np.array([pose.arrival_s for pose in poses])
        times_s = np.array([pose.stamp_s for pose in poses])
        if poses and not self.subject:  # another computer's clock: the quickest pose aligns it
            times_s += np.min(arrivals_s - times_s)
        sent = replace(trajectory_of(poses), times_s=times_s)
        return judge.Poses(
            arrivals_s=arrivals_s,
            sent=sent,
            truth=self._truth.at(self._scenario_times(times_s)),
            tracking=np.array([arrival.tracking for arrival in sound], dtype=bool),
            resets=np.array([pose.resets for pose in poses], dtype=np.int64),
            variances_m2=np.array([sum(pose.position_variances) for pose in poses]),
        )

    def _scenario_times(self, host_s: Array) -> Array:
        flight_s = [self.rig.firmware.flight_time(time_s) for time_s in host_s.tolist()]
        times_s: Array = np.array(flight_s) - self.rig.flight.delay_s
        return times_s

    def _last_news(self) -> str:
        if self.subject:
            return f"Its log ends with: {self.subject.last_words}"
        texts = self.rig.firmware.texts
        return f"It last said: {texts[-1][2]}" if texts else ""

    def _explain_silence(self) -> str:
        if self.subject:
            return f"no pose came. {self._last_news()}"
        if self.rig.firmware.companion is None:
            cure = "Check that riod runs there, and the autopilot port's wires and baud rate."
            return f"nothing was heard from the computer under test. {cure}"
        if not self.rig.radar.streaming:
            cure = "Check radar.cli_port and radar.data_port there, and the order of --radar-ports."
            return f"the radar was never started. {cure}"
        return f"no pose came. Check the radar's data wire. {self._last_news()}"


def _is_guided(names: Iterable[str]) -> bool:
    return not any(Expect.UNGUIDED in FAULTS[name].expect for name in names)
