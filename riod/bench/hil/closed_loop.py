"""A real PX4 flies on the daemon's poses, while the radar is emulated from PX4's own simulator."""

import asyncio
import contextlib
import tempfile
import time
from collections.abc import AsyncGenerator, AsyncIterator, Mapping
from pathlib import Path

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from riod import telemetry
from riod.bench.emulators.radar_emulator import RadarEmulator
from riod.bench.hil import judge
from riod.bench.hil.pilot import REACH_M, Pilot
from riod.bench.hil.px4 import LAND, PAUSE_S, Px4
from riod.bench.hil.results import Case, Check
from riod.bench.hil.subject import Subject
from riod.bench.radars import mounted_as
from riod.config import Config
from riod.config.telemetry import TelemetryConfig
from riod.drivers.radar.profile import load_profile
from riod.errors import RiodError
from riod.estimates import State
from riod.ground.metrics import evaluate
from riod.ground.subscriber import Subscriber
from riod.sim.radar import Radar
from riod.trajectory import Trajectory, write_tum

FLIGHT_S = 180.0
_PATH_M = 30.0
"""At least this far in FLIGHT_S."""
_DRIFT_PERCENT = 1.0
_FIRST_POSE_TIMEOUT_S = 20.0
_POLL_S = 0.1
_PARAMETERS = ("EKF2_GPS_CTRL", "EKF2_MAG_TYPE", "EKF2_EV_CTRL", "EKF2_HGT_REF")
_POSITION_HEIGHT_AND_YAW = 0b1011


def parameter_problem(values: Mapping[str, float]) -> str:
    """Why PX4 would not be flying on our poses alone, or an empty string."""
    wanted = {"EKF2_GPS_CTRL": 0, "EKF2_MAG_TYPE": 5, "EKF2_HGT_REF": 3}
    wanted["EKF2_EV_CTRL"] = int(values.get("EKF2_EV_CTRL", 0)) | _POSITION_HEIGHT_AND_YAW
    changes = [f"{name} to {value}" for name, value in wanted.items() if values.get(name) != value]
    if not changes:
        return ""
    return f"PX4 would not fly on riod's poses alone. Set {', '.join(changes)}, and reboot it."


async def fly_closed_loop(
    config: Config, url: str, duration_s: float, out: Path | None = None, seed: int = 0
) -> AsyncGenerator[Case, None]:
    """The cases, as they end. `url` is the bench's own link to PX4; the config has the daemon's."""
    async with Px4(url, config.autopilot.baud) as px4:
        case = await _inspect(px4)
        yield case
        if case.outcome == "passed":
            with tempfile.TemporaryDirectory(prefix="riod-hil-") as scratch:
                yield await _Flight(px4, config, Path(scratch), out, seed).run(duration_s)


async def _inspect(px4: Px4) -> Case:
    start_s, description = time.monotonic(), "whether it is safe to arm"
    try:
        description = f"it is simulating: {await px4.verify_simulating()}"
    except RiodError as error:
        checks = [Check.without("simulating", str(error))]
    else:
        armed = "it is armed already. Land it, or reboot it." if px4.armed else ""
        checks = [
            Check.without("simulating", ""),
            Check.without("disarmed", armed),
            Check.without("parameters", parameter_problem(await px4.read_parameters(_PARAMETERS))),
        ]
    return Case.judged("autopilot", description, time.monotonic() - start_s, checks)


class _Flight:
    """The daemon talks to PX4 directly, so its poses are read from its telemetry."""

    def __init__(
        self, px4: Px4, config: Config, scratch: Path, out: Path | None, seed: int
    ) -> None:
        self._px4, self._out = px4, out
        self._profile = profile = load_profile(config.radar.profile)
        reach_m = (max(REACH_M), max(REACH_M))  # at any heading
        world = replace(mounted_as(config.radar), resolution=profile.resolution, extent_m=reach_m)
        self._world = Radar(world, seed)
        self._radar = RadarEmulator(self._points, scratch, seed=seed)
        self._endpoint = f"ipc://{scratch}/telemetry"
        ports = {"cli_port": self._radar.cli_path, "data_port": self._radar.data_path}
        config = replace(
            config,
            radar=replace(config.radar, **ports),
            telemetry=TelemetryConfig(self._endpoint, pose_rate_hz=1000, max_bytes_per_s=10**6),
        )
        self._message = config.autopilot.message.upper()
        self._subject = Subject(config, scratch, out or scratch)
        self._poses: list[telemetry.PoseMessage] = []
        self._tasks: list[asyncio.Task[None]] = []

    async def run(self, duration_s: float) -> Case:
        start_s, problem = time.monotonic(), ""
        armed_s = None
        async with self._running():
            pilot = Pilot(self._px4, self._trouble)
            try:
                await self._first_pose()
                await pilot.arm()
                armed_s = self._px4.truth.boot_s
                await pilot.fly(duration_s)
                await pilot.land()
            except RiodError as error:
                problem = str(error)
            finally:
                ended_s = self._px4.truth.boot_s
                if self._px4.armed:
                    self._px4.set_mode(LAND)
        checks = [Check.without("flown", problem)]
        figures: dict[str, float] = {}
        if armed_s is not None:
            measured, figures = self._measure((armed_s, ended_s), duration_s)
            checks += measured
        description = f"take-off, {duration_s:g} s of flight and landing on {self._message}"
        return Case.judged("closed_loop", description, time.monotonic() - start_s, checks, figures)

    @contextlib.asynccontextmanager
    async def _running(self) -> AsyncIterator[None]:
        self._tasks = [asyncio.create_task(job) for job in (self._radar.run(), self._listen())]
        try:
            async with self._subject:
                await self._subject.start()
                yield
                await asyncio.sleep(_POLL_S * 3)  # the last poses are on their way
        finally:
            for task in self._tasks:
                task.cancel()
            await asyncio.wait(self._tasks)

    def _points(self, time_s: float) -> NDArray[np.float32]:
        if time_s > self._px4.truth.times_s[-1] + PAUSE_S:
            return np.empty((0, 5), np.float32)
        time_s += self._world.scenario.time_offset_s
        scan, _ = self._world.scan(time_s, *self._px4.truth.at(time_s))
        return scan.points[: self._profile.max_points]

    async def _listen(self) -> None:
        with Subscriber(self._endpoint) as subscriber:
            while True:
                await asyncio.sleep(_POLL_S)
                for message in subscriber.receive(0):
                    if isinstance(message, telemetry.PoseMessage):
                        self._poses.append(message)

    def _trouble(self) -> str:
        for task in self._tasks:
            if task.done():
                task.result()
        return self._subject.problem

    async def _first_pose(self) -> None:
        deadline_s = time.monotonic() + _FIRST_POSE_TIMEOUT_S
        while not self._poses:
            if self._trouble() or time.monotonic() > deadline_s:
                raise RiodError(
                    f"no pose came. The daemon's log ends with: {self._subject.last_words}"
                )
            await asyncio.sleep(_POLL_S)

    def _measure(self, span: judge.Span, duration_s: float) -> tuple[list[Check], dict[str, float]]:
        messages = self._poses
        stamps_s = np.array([message.timestamp for message in messages])  # PX4's clock
        times_s = self._px4.truth.host_times(stamps_s)
        sent = Trajectory(
            times_s,
            np.array([message.position_m for message in messages]),
            np.array([message.orientation for message in messages]),
            np.array([message.velocity_mps for message in messages]),
        )
        truth = self._px4.truth.trajectory()
        poses = judge.Poses(
            arrivals_s=stamps_s,
            sent=sent,
            truth=truth.at(times_s),
            tracking=np.array([message.state is State.TRACKING for message in messages]),
            resets=np.array([message.resets for message in messages]),
            variances_m2=np.square([message.position_sigma_m for message in messages]).sum(axis=1),
        )
        if self._out:
            write_tum(self._out / "poses.tum", replace(sent, times_s=stamps_s))
            write_tum(self._out / "truth.tum", replace(poses.truth, times_s=stamps_s))
        metrics = evaluate(sent, truth)
        drift_percent = np.nan if metrics.drift_percent is None else metrics.drift_percent
        gap_s = judge.largest_gap_s(stamps_s, span)
        checks = [
            Check.at_least(
                "path_m", metrics.path_m, _PATH_M * duration_s / FLIGHT_S, "the flight was short"
            ),
            Check.at_most("drift_percent", drift_percent, _DRIFT_PERCENT, "the poses drifted"),
            Check.at_most("largest_gap_s", gap_s, judge.FUSION_GAP_S, "poses stopped in flight"),
            judge.tracking_share(poses.tracking),
            *judge.honesty(poses, span[0]),
        ]
        return checks, {
            "final_error_m": metrics.final_error_m,
            "max_error_m": metrics.max_error_m,
            "rmse_m": metrics.rmse_m,
            "final_yaw_error_deg": metrics.final_yaw_error_deg,
            "resets": float(np.count_nonzero(np.diff(poses.resets))),
            # While the truth is held up, the emulated radar sees the wrong moment.
            "bench_stall_s": judge.largest_gap_s(truth.times_s, (times_s[0], times_s[-1])),
            "clock_rate": float(np.ptp(stamps_s) / np.ptp(times_s)),
        }
