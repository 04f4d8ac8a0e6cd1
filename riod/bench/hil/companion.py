"""What the bench adds to a simulating autopilot: radars that see its truth, and the daemon."""

import asyncio
import itertools
import math
import time
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from riod import rotations, telemetry
from riod.bench.hil import judge, tampering
from riod.bench.hil.plan import FAULTS, Plan
from riod.bench.hil.results import Check
from riod.bench.hil.station import Station
from riod.bench.hil.subject import Subject
from riod.bench.hil.truth import PAUSE_S
from riod.bench.radars import emulate_radars
from riod.config import Config
from riod.config.map import MapConfig
from riod.config.telemetry import TelemetryConfig
from riod.drivers.background import Background, Job
from riod.errors import RiodError
from riod.estimates import State
from riod.ground.subscriber import Subscriber
from riod.samples import Array
from riod.sim.radar import Radar
from riod.trajectory import Trajectory

POLL_S = 0.1
_FIRST_POSE_TIMEOUT_S = 30.0


class Companion(Background):
    """The daemon talks to the autopilot directly, so its poses are read from its telemetry.

    `start_m` is where the vehicle stands in the world of the `simulated` radars.
    """

    def __init__(
        self,
        station: Station,
        config: Config,
        simulated: list[Radar],
        start_m: Array,
        plan: Plan,
        scratch: Path,
        out: Path,
    ) -> None:
        self.status: telemetry.StatusMessage | None = None
        self._station, self._start_m = station, start_m
        self._simulated = simulated
        self.radars, config = emulate_radars(config, self._points, scratch, plan.seed)
        self.endpoint = f"ipc://{scratch}/telemetry"
        config = replace(
            config,
            autopilot=replace(config.autopilot, system_id=station.system),
            telemetry=TelemetryConfig(self.endpoint, pose_rate_hz=1000, max_bytes_per_s=10**6),
        )
        if "map_correction" in plan.faults:
            autopilot = replace(config.autopilot, pose="map")
            config = replace(config, autopilot=autopilot, map=MapConfig(enabled=True))
        changes = [name for name in tampering.SIGNALS if name in plan.faults] + plan.broken.split()
        self.subject = Subject(config, scratch, out, changes)
        self._map_poses: list[telemetry.MapPoseMessage] = []
        self._poses: list[telemetry.PoseMessage] = []
        self._firsts: list[int] = []  # of each run of the daemon, its first pose

    def jobs(self) -> Iterable[Job]:
        return [self._listen(), *(radar.run() for radar in self.radars)]

    async def __aexit__(self, *error: object) -> None:
        try:
            await self.subject.__aexit__()
        finally:
            await super().__aexit__(*error)

    def trouble(self) -> str:
        """Why the flight cannot go on, or an empty string."""
        self.check()
        return self.subject.problem

    async def start(self) -> None:
        """Start the daemon. Raises RiodError unless poses come, of the station's own vehicle."""
        self._firsts.append(len(self._poses))
        await self.subject.start()
        deadline_s = time.monotonic() + _FIRST_POSE_TIMEOUT_S
        while len(self._poses) == self._firsts[-1]:
            if self.trouble() or time.monotonic() > deadline_s:
                words = self.subject.last_words
                raise RiodError(f"no pose came. The daemon's log ends with: {words}")
            await asyncio.sleep(POLL_S)
        if not self._station.has_clock(self._poses[-1].timestamp):
            raise RiodError("the daemon's poses are not of this vehicle. Check autopilot.url.")

    async def stop(self) -> None:
        """End the daemon, and take its saved flight away as a reboot of its computer does."""
        await self.subject.kill()
        self.subject.forget_flight()

    async def inflict(self, fault: str) -> float:
        """Returns when its cause ended."""
        duration_s = FAULTS[fault].duration_s
        if fault == "restart":
            await self.subject.load()  # so that the outage is as long as the control's
            await self.subject.kill()
            await asyncio.sleep(duration_s)
            await self.start()
            return self.subject.up_s
        if fault in tampering.SIGNALS:
            self.subject.signal(tampering.SIGNALS[fault])
        else:
            await self.silence_radar(duration_s)
        return time.monotonic()

    async def silence_radar(self, duration_s: float) -> None:
        """Returns when the radars send again."""
        for radar in self.radars:
            radar.inject("silence", duration_s)
        await asyncio.sleep(duration_s)

    def corrected(self, fault: str, span: judge.Span) -> Check:
        """The daemon's telemetry shows the correction's step, so it was put to the test."""
        messages = self._map_poses if fault == "map_correction" else self._poses
        times_s = self._station.truth.host_times(np.array([m.timestamp for m in messages]))
        inside = (times_s > span[0] - 1) & (times_s < span[1])
        poses = list(itertools.compress(messages, inside))
        if fault == "map_correction":
            yaws_rad = [rotations.rpy_from_quat(*pose.orientation)[2] for pose in poses]
            shares = np.degrees(np.diff(np.unwrap(yaws_rad))) / tampering.MAP_TURN_DEG
        else:
            shares = np.diff([pose.position_m[2] for pose in poses]) / tampering.HEIGHT_CORRECTION_M
        seen = (abs(shares - 1) < 0.2).any()
        return Check.without("corrected", "" if seen else "the daemon made no such correction.")

    def poses(self, until_s: float = math.inf) -> tuple[judge.Poses, Array]:
        """Those that were sent, on the host's clock, and their stamps on the autopilot's."""
        truth = self._station.truth
        stamps_s = np.array([message.timestamp for message in self._poses])
        times_s = truth.host_times(stamps_s)
        count = int(np.searchsorted(times_s, until_s))
        messages, stamps_s, times_s = self._poses[:count], stamps_s[:count], times_s[:count]
        sent = Trajectory(
            times_s,
            np.array([message.position_m for message in messages]),
            np.array([message.orientation for message in messages]),
            np.array([message.velocity_mps for message in messages]),
        )
        steps = np.diff([message.resets for message in messages], prepend=0) != 0
        steps |= np.isin(np.arange(len(messages)), self._firsts[1:])
        poses = judge.Poses(
            arrivals_s=times_s,
            sent=sent,
            truth=truth.trajectory().at(times_s),
            tracking=np.array([message.state is State.TRACKING for message in messages]),
            resets=np.cumsum(steps),
            variances_m2=np.square([message.position_sigma_m for message in messages]).sum(axis=1),
        )
        return poses, stamps_s

    def _points(self, time_s: float, index: int) -> NDArray[np.float32]:
        truth, radar = self._station.truth, self._simulated[index]
        if time_s > truth.times_s[-1] + PAUSE_S:
            return np.empty((0, 5), np.float32)
        time_s += radar.scenario.time_offset_s
        position_m, *motion = truth.at(time_s)
        return radar.scan(time_s, self._start_m + position_m, *motion)[0].points

    async def _listen(self) -> None:
        with Subscriber(self.endpoint) as subscriber:
            while True:
                await asyncio.sleep(POLL_S)
                for message in subscriber.receive(0):
                    if isinstance(message, telemetry.PoseMessage):
                        self._poses.append(message)
                    elif isinstance(message, telemetry.MapPoseMessage):
                        self._map_poses.append(message)
                    elif isinstance(message, telemetry.StatusMessage):
                        self.status = message
