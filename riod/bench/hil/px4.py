"""A real PX4 that runs its SIH simulator: its truth, the proof that it simulates, and commands."""

import asyncio
import bisect
import math
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np
from msgspec import Struct

from riod.drivers.autopilot.links import Link
from riod.drivers.autopilot.vehicle import Vehicle
from riod.drivers.autopilot.wire import Frame, FrameParser, FrameWriter, mavlink
from riod.errors import RiodError
from riod.samples import Array, Vec3
from riod.trajectory import Trajectory

OFFBOARD = (6, 0)
LAND = (4, 6)
"""PX4's main mode and sub mode."""

_TRUTH = mavlink.MAVLINK_MSG_ID_HIL_STATE_QUATERNION
_VERSION = mavlink.MAVLINK_MSG_ID_AUTOPILOT_VERSION
_POSITION = mavlink.MAVLINK_MSG_ID_LOCAL_POSITION_NED
_ATTITUDE = mavlink.MAVLINK_MSG_ID_ATTITUDE
_STREAMS_HZ = {_TRUTH: 125.0, _POSITION: 10.0, _ATTITUDE: 50.0}
_SOFTWARE_UID = int.from_bytes(b"ONIDLATI", "little")
"""The software build's board id is "SIMULATIONID0000". These are the two words that it reports."""
_SIH_IN_HARDWARE = 2
_GROUND_STATION = (254, mavlink.MAV_COMP_ID_MISSIONPLANNER)
_HEARTBEAT_TIMEOUT_S = 10.0
_ANSWER_TIMEOUT_S = 3.0
_RETRY_S = 0.5
_POLL_S = 0.02
_POSITION_AND_YAW = 0b1001_1100_0000  # with velocity as feed-forward

_EQUATOR_M, _ECCENTRICITY_2 = 6378137.0, 6.69437999e-3  # WGS 84
_SMOOTHING_S = 0.5
PAUSE_S = 0.05
"""Without truth for this long, the simulator is standing still."""
_FLIP = np.array([1.0, -1.0, -1.0])


class Truth:
    """The simulated vehicle in riod's frames, from where it was first seen, on the host's clock."""

    def __init__(self) -> None:
        self.times_s: list[float] = []
        self._rows: list[Array] = []  # position, orientation, velocity, body rate
        self._origin: Vec3 | None = None
        self._ticks: list[tuple[float, float]] = []

    @property
    def boot_s(self) -> float:
        """PX4's clock, as last heard."""
        return self._ticks[-1][0] if self._ticks else 0.0

    def tick(self, boot_s: float, arrival_s: float) -> None:
        """Take a reading of PX4's clock that came on the same link as the truth."""
        self._ticks.append((boot_s, arrival_s))

    def host_times(self, boot_s: Array) -> Array:
        """When the truth of these times arrived. A simulator's clock runs slow, and can pause."""
        known_s, arrivals_s = np.array(self._ticks).T
        times_s: Array = boot_s + np.interp(boot_s, known_s, arrivals_s - known_s)
        return times_s

    def add(self, message: Any, arrival_s: float) -> None:
        """Take a HIL_STATE_QUATERNION. PX4 does not stamp it, so its arrival is its time."""
        w, x, y, z = message.attitude_quaternion
        rate = _FLIP * (message.rollspeed, message.pitchspeed, message.yawspeed)
        # PX4 cuts velocities towards zero, which would shorten a slow flight by a percent.
        counts = np.array([message.vx, message.vy, message.vz])
        velocity = _FLIP * (counts + 0.5 * np.sign(counts)) / 100
        position = self._locate(message.lat / 1e7, message.lon / 1e7, message.alt / 1e3)
        if self._rows:
            # Latitude comes in steps of a centimetre, which would lengthen the path.
            step_s, last = arrival_s - self.times_s[-1], self._rows[-1]
            predicted = last[:3] + (last[7:10] + velocity) / 2 * step_s
            if step_s < PAUSE_S:
                position = predicted + step_s / _SMOOTHING_S * (position - predicted)
        self.times_s.append(arrival_s)
        self._rows.append(np.concatenate([position, (x, -y, -z, w), velocity, rate]))

    def trajectory(self, first: int = 0, last: int | None = None) -> Trajectory:
        """These of its samples."""
        rows = np.array(self._rows[first:last])
        return Trajectory(
            np.array(self.times_s[first:last]), rows[:, :3], rows[:, 3:7], rows[:, 7:10]
        )

    def at(self, time_s: float) -> tuple[Array, Array, Array, Array]:
        """Position, orientation, velocity and body rate."""
        before = max(bisect.bisect(self.times_s, time_s) - 1, 0)
        state = self.trajectory(before, before + 2).at(time_s)
        assert state.velocities_mps is not None
        rate = self._rows[before][10:]
        return state.positions_m[0], state.orientations[0], state.velocities_mps[0], rate

    def _locate(self, latitude_deg: float, longitude_deg: float, altitude_m: float) -> Array:
        self._origin = self._origin or (latitude_deg, longitude_deg, altitude_m)
        latitude, longitude, altitude = self._origin
        squash = 1 - _ECCENTRICITY_2 * math.sin(math.radians(latitude)) ** 2
        across_m = _EQUATOR_M / math.sqrt(squash)
        along_m = across_m * (1 - _ECCENTRICITY_2) / squash
        north_m = math.radians(latitude_deg - latitude) * (along_m + altitude)
        east = math.radians(math.remainder(longitude_deg - longitude, 360))
        east_m = east * (across_m + altitude) * math.cos(math.radians(latitude))
        return np.array([north_m, -east_m, altitude_m - altitude])


class Belief(Struct, frozen=True):
    """PX4's own estimate, in riod's frames."""

    position_m: Array
    yaw_rad: float


class Px4:
    """The bench's own link to the first autopilot that it hears. Use it with `async with`."""

    def __init__(self, url: str, baud: int) -> None:
        self.truth = Truth()
        self.texts: deque[str] = deque(maxlen=3)
        """Its newest warnings."""
        self._url = url
        self._link = Link(url, baud, self._on_data)
        self._parser, self._writer = FrameParser(), FrameWriter(*_GROUND_STATION)
        self._vehicle: Vehicle | None = None
        self._newest: dict[int, Frame] = {}
        self._tasks: list[asyncio.Task[None]] = []

    async def __aenter__(self) -> Self:
        self._tasks = [asyncio.create_task(job) for job in (self._link.run(), self._keep_beating())]
        return self

    async def __aexit__(self, *_: object) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.wait(self._tasks)

    @property
    def armed(self) -> bool:
        """By its last heartbeat."""
        return self._vehicle is not None and self._vehicle.armed

    @property
    def mode(self) -> tuple[int, int]:
        """By its last heartbeat."""
        custom = self._newest[mavlink.MAVLINK_MSG_ID_HEARTBEAT].decode().custom_mode
        return custom >> 16 & 0xFF, custom >> 24

    @property
    def belief(self) -> Belief | None:
        """Its newest estimate, if it has sent one."""
        if _POSITION not in self._newest or _ATTITUDE not in self._newest:
            return None
        position = self._newest[_POSITION].unpack()[1:4]
        return Belief(_FLIP * position, -self._newest[_ATTITUDE].unpack()[3])

    async def verify_simulating(self) -> str:
        """Returns the kind of simulator. Raises RiodError without proof that no motor can turn.

        It goes by answers given since the call, so a swapped or rebooted board is found out.
        """
        self._newest.clear()
        heartbeat = mavlink.MAVLINK_MSG_ID_HEARTBEAT
        if not await self._ask(
            lambda: None, lambda: heartbeat in self._newest, _HEARTBEAT_TIMEOUT_S
        ):
            raise RiodError(
                self._link.problem
                or f"no autopilot was heard on {self._url}. Check that PX4 runs, and --px4."
            )
        assert self._vehicle
        if self._vehicle.kind != "px4":
            raise RiodError("the autopilot is not PX4. The closed loop needs PX4's SIH simulator.")
        await self._ask(
            lambda: self._command(mavlink.MAV_CMD_REQUEST_MESSAGE, _VERSION),
            lambda: _VERSION in self._newest,
        )
        uid = self._newest[_VERSION].decode().uid if _VERSION in self._newest else 0
        software = uid == _SOFTWARE_UID + self._vehicle.system - 1
        # The parameter takes effect at the next boot; the heartbeat's flag shows that it has.
        in_hardware = (await self.read_parameters(["SYS_HITL"])).get("SYS_HITL") == _SIH_IN_HARDWARE
        outputs_off = self._newest[heartbeat].decode().base_mode & mavlink.MAV_MODE_FLAG_HIL_ENABLED
        if not (software or (in_hardware and outputs_off)):
            raise RiodError(
                "the autopilot is not simulating, so the bench will not arm it. Take the "
                "propellers off, choose the airframe 'SIH Quadcopter X' (SYS_HITL 2), and reboot."
            )
        self._newest.pop(_TRUTH, None)
        if not await self._ask(self._request_streams, lambda: _TRUTH in self._newest):
            raise RiodError(
                "the autopilot sends no HIL_STATE_QUATERNION, so its simulator is not running. "
                "Start PX4 with SIH, and give --px4 a link of at least 921600 baud."
            )
        return "PX4's software build" if software else "SIH on the autopilot's board"

    async def read_parameters(self, names: Iterable[str]) -> dict[str, float]:
        """Their present values. Those that it does not have are left out."""
        assert self._vehicle
        vehicle, values = self._vehicle, self._vehicle.parameters
        values.clear()
        values.update(dict.fromkeys(names, math.nan))

        def missing() -> list[str]:
            return [name for name, value in values.items() if math.isnan(value)]

        def request() -> None:
            for name in missing():
                target = (vehicle.system, vehicle.component)
                vehicle.send(mavlink.MAVLink_param_request_read_message(*target, name.encode(), -1))

        await self._ask(request, lambda: not missing())
        return {name: value for name, value in values.items() if not math.isnan(value)}

    async def arm(self) -> None:
        """Ask once to arm, and never by force. Raises RiodError if it is not simulating."""
        await self.verify_simulating()
        self._command(mavlink.MAV_CMD_COMPONENT_ARM_DISARM, 1)

    def set_mode(self, mode: tuple[int, int]) -> None:
        """Ask once for a flight mode."""
        self._command(mavlink.MAV_CMD_DO_SET_MODE, mavlink.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED, *mode)

    def steer(self, position_m: Array, velocity_mps: Array, yaw_rad: float) -> None:
        """Send an offboard setpoint, given in riod's frames."""
        assert self._vehicle
        target = (self._vehicle.system, self._vehicle.component)
        self._vehicle.send(
            mavlink.MAVLink_set_position_target_local_ned_message(
                *(0, *target, mavlink.MAV_FRAME_LOCAL_NED, _POSITION_AND_YAW),
                *(*(_FLIP * position_m), *(_FLIP * velocity_mps), 0, 0, 0, -yaw_rad, 0),
            )
        )

    async def _ask(
        self,
        request: Callable[[], None],
        answered: Callable[[], bool],
        timeout_s: float | None = None,
    ) -> bool:
        deadline_s, due_s = time.monotonic() + (timeout_s or _ANSWER_TIMEOUT_S), -math.inf
        while (now_s := time.monotonic()) < deadline_s:
            if now_s >= due_s:
                due_s = now_s + _RETRY_S
                request()
            await asyncio.sleep(_POLL_S)
            if answered():
                return True
        return False

    def _request_streams(self) -> None:
        for message_id, rate_hz in _STREAMS_HZ.items():
            self._command(mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, message_id, 1e6 / rate_hz)

    def _command(self, command: int, *parameters: float) -> None:
        assert self._vehicle
        target, padded = (self._vehicle.system, self._vehicle.component), (*parameters, *[0] * 7)
        self._vehicle.send(mavlink.MAVLink_command_long_message(*target, command, 0, *padded[:7]))

    async def _keep_beating(self) -> None:
        """PX4 starts its USB link, and sends its texts, once it hears a ground station."""
        kind = (mavlink.MAV_TYPE_GCS, mavlink.MAV_AUTOPILOT_INVALID)
        heartbeat = mavlink.MAVLink_heartbeat_message(*kind, 0, 0, mavlink.MAV_STATE_ACTIVE, 3)
        while True:
            self._link.write(self._writer.pack(heartbeat))
            await asyncio.sleep(_RETRY_S)

    def _on_data(self, data: bytes, arrival_s: float) -> None:
        for frame in self._parser.feed(data):
            sender = (frame.system, frame.component)
            if self._vehicle is None and _is_autopilot_heartbeat(frame):
                self._vehicle = Vehicle(*sender, self._writer, self._link.write, Counter())
                self._link.keep_peer()
            if not self._vehicle or sender != (self._vehicle.system, self._vehicle.component):
                continue
            self._newest[frame.message_id] = frame
            if frame.message_id == _TRUTH:
                self.truth.add(frame.decode(), arrival_s)
            elif frame.message_id == _ATTITUDE:
                self.truth.tick(frame.unpack()[0] / 1e3, arrival_s)
            elif frame.name in ("HEARTBEAT", "PARAM_VALUE"):
                self._vehicle.handle(frame, arrival_s, [])
            elif frame.name == "STATUSTEXT":
                message = frame.decode()
                if message.severity <= mavlink.MAV_SEVERITY_WARNING:
                    self.texts.append(message.text.strip())


def _is_autopilot_heartbeat(frame: Frame) -> bool:
    return frame.name == "HEARTBEAT" and frame.decode().autopilot != mavlink.MAV_AUTOPILOT_INVALID
