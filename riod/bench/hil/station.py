"""The bench as the ground station of a real autopilot that simulates its vehicle."""

import asyncio
import math
import struct
import time
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar

from msgspec import Struct

from riod.bench.hil.truth import FLIP, Truth
from riod.drivers.autopilot.links import Link
from riod.drivers.autopilot.vehicle import Vehicle
from riod.drivers.autopilot.wire import Frame, FrameParser, FrameWriter, mavlink
from riod.drivers.background import Background, Job
from riod.errors import RiodError
from riod.samples import Array, Vec3

Mode = tuple[int, ...]

_HEARTBEAT = mavlink.MAVLINK_MSG_ID_HEARTBEAT
_VERSION = mavlink.MAVLINK_MSG_ID_AUTOPILOT_VERSION
_POSITION = mavlink.MAVLINK_MSG_ID_LOCAL_POSITION_NED
_ATTITUDE = mavlink.MAVLINK_MSG_ID_ATTITUDE
_STREAMS_HZ = {_HEARTBEAT: 5.0, _POSITION: 10.0, _ATTITUDE: 25.0}
_TRUTH_HZ = 100.0
_ORIGIN = mavlink.MAVLINK_MSG_ID_GPS_GLOBAL_ORIGIN
_GROUND_STATION = (255, mavlink.MAV_COMP_ID_MISSIONPLANNER)
"""ArduPilot takes sticks only from this system, and misses only it."""
_STICKS_PERIOD_S = 0.05
_SAME_PLACE_DEG = 1e-6
_HEARTBEAT_TIMEOUT_S = 10.0
_ANSWER_TIMEOUT_S = 3.0
_RETRY_S = 0.5
_POLL_S = 0.02
_SAME_CLOCK_S = 0.5
_WITHOUT_ACCELERATION = 0b1_1100_0000


class Setpoint(Struct, frozen=True):
    """A place and a heading with z up, and how fast they change."""

    position_m: Array
    yaw_rad: float
    velocity_mps: Array | tuple[float, ...] = (0.0, 0.0, 0.0)
    yaw_rate_radps: float = 0.0


class Station(Background, ABC):
    """A link to the first autopilot that it hears. Use it with `async with`."""

    NAME: ClassVar[str]
    KIND: ClassVar[str]
    TRUTH_ID: ClassVar[int]
    ECCENTRICITY_2: ClassVar[float]
    STEERED: ClassVar[Mode]
    """The flight mode that follows setpoints."""
    LAND: ClassVar[Mode]
    RETURN: ClassVar[Mode]
    MODES: ClassVar[dict[str, Mode]]
    """Its own for each of the plan's."""
    WITHOUT_TRUTH: ClassVar[str]
    """The cure, if it proves to simulate but tells no truth."""
    ARMING_CURE: ClassVar[str]

    def __init__(self, url: str, baud: int) -> None:
        self.truth = Truth(self.ECCENTRICITY_2)
        self.texts: deque[str] = deque(maxlen=3)
        """Its newest warnings."""
        self.forwarded_poses = 0
        """How many of the daemon's poses it has passed on to this link."""
        self.has_radio = True
        """Without it the bench sends nothing, but still listens."""
        self.forward_stick = 0.0
        """From -1 to 1. It counts while the sticks are taken."""
        self.listener: Callable[[bytes], object] | None = None
        """Gets all that the autopilot sends."""
        self._has_sticks = False
        self._url = url
        self._link = Link(url, baud, self._on_data)
        self._parser, self._writer = FrameParser(), FrameWriter(*_GROUND_STATION)
        self._vehicle: Vehicle | None = None
        self._newest: dict[int, Frame] = {}
        self._booted_s = math.nan  # on the host's clock

    def jobs(self) -> Iterable[Job]:
        return self._link.run(), self._keep_beating(), self._keep_sticks()

    @property
    def system(self) -> int:
        """Its system id."""
        return self._vehicle.system if self._vehicle else 0

    @property
    def target(self) -> tuple[int, int]:
        """Its system and component ids."""
        assert self._vehicle
        return self._vehicle.system, self._vehicle.component

    @property
    def in_failsafe(self) -> bool:
        """By its last heartbeat."""
        return bool(self.newest(_HEARTBEAT).system_status == mavlink.MAV_STATE_CRITICAL)

    @property
    def armed(self) -> bool:
        """By its last heartbeat."""
        return self._vehicle is not None and self._vehicle.armed

    @property
    def mode(self) -> Mode:
        """By its last heartbeat."""
        return self._mode_of(self._newest[_HEARTBEAT].decode().custom_mode)

    @property
    def belief(self) -> Setpoint | None:
        """Its newest estimate, if it has sent one."""
        if _POSITION not in self._newest or _ATTITUDE not in self._newest:
            return None
        position = self._newest[_POSITION].unpack()[1:4]
        return Setpoint(FLIP * position, -self._newest[_ATTITUDE].unpack()[3])

    @property
    def boot_s(self) -> float:
        """Its clock now. NaN until it has been heard."""
        return time.monotonic() - self._booted_s

    def has_clock(self, boot_s: float) -> bool:
        """Whether a clock that reads this now is this autopilot's."""
        return abs(boot_s - self.boot_s) < _SAME_CLOCK_S

    async def verify_simulating(self) -> str:
        """Returns the kind of simulator. Raises RiodError without proof that no motor can turn.

        It goes by answers given since the call, so a swapped or rebooted board is found out.
        """
        self.forget(_HEARTBEAT, _VERSION, self.TRUTH_ID)
        if not await self.ask(
            lambda: None, lambda: _HEARTBEAT in self._newest, _HEARTBEAT_TIMEOUT_S
        ):
            raise RiodError(
                self._link.problem
                or f"no autopilot was heard on {self._url}. Check that {self.NAME} runs there."
            )
        assert self._vehicle
        if self._vehicle.kind != self.KIND:
            raise RiodError(
                f"the autopilot on {self._url} is not {self.NAME}. Use --px4 for PX4, and "
                "--ardupilot for ArduPilot."
            )
        heartbeat = self._newest[_HEARTBEAT].decode()
        simulator = await self._proof(heartbeat, await self.fetch(_VERSION))
        if not await self.fetch(self.TRUTH_ID):
            name = mavlink.mavlink_map[self.TRUTH_ID].msgname
            raise RiodError(f"the autopilot sends no {name}, so {self.WITHOUT_TRUTH}")
        return simulator

    async def verify_same(self, url: str, baud: int) -> None:
        """Raises RiodError unless that link leads to this vehicle too, with the same proof."""
        async with type(self)(url, baud) as other:
            try:
                await other.verify_simulating()
            except RiodError as error:
                raise RiodError(f"on autopilot.url, {error}") from error
            for station in (self, other):
                await station.fetch(_ATTITUDE)
            if other.system != self.system or not self.has_clock(other.boot_s):
                raise RiodError(
                    f"autopilot.url leads to another vehicle than --{self.KIND}. "
                    "Give two links to the same one."
                )

    async def start_streams(self) -> None:
        """Ask for the truth, and for all else that a flight needs."""
        for message_id, rate_hz in {self.TRUTH_ID: _TRUTH_HZ, **_STREAMS_HZ}.items():
            self.command(mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, message_id, 1e6 / rate_hz)
            await asyncio.sleep(_POLL_S)

    @abstractmethod
    async def parameter_problem(self) -> str:
        """Why it would not be flying on our poses alone, or an empty string."""

    async def read_parameters(self, names: Iterable[str]) -> dict[str, float]:
        """Their present values. Those that it does not have are left out."""
        assert self._vehicle
        values = self._vehicle.parameters
        values.clear()
        values.update(dict.fromkeys(names, math.nan))

        def missing() -> list[str]:
            return [name for name, value in values.items() if math.isnan(value)]

        def request() -> None:
            for name in missing():
                self.send(
                    mavlink.MAVLink_param_request_read_message(*self.target, name.encode(), -1)
                )

        await self.ask(request, lambda: not missing())
        return {name: value for name, value in values.items() if not math.isnan(value)}

    async def origin_problem(self, origin: Vec3) -> str:
        """Empty if it has this latitude and longitude as its origin."""
        self.forget(_ORIGIN)
        if (found := await self.fetch(_ORIGIN)) is None:
            return f"{self.NAME} has no origin, although autopilot.global_origin asks for one."
        place = (found.latitude / 1e7, found.longitude / 1e7)
        if math.dist(place, origin[:2]) > _SAME_PLACE_DEG:
            return (
                f"{self.NAME} has its origin at {place[0]:.6f}, {place[1]:.6f}, and not at "
                "autopilot.global_origin. Reboot it."
            )
        return ""

    def take_sticks(self, taken: bool) -> None:
        """Be the pilot's transmitter too, or no longer."""
        self._has_sticks = taken

    async def arm(self) -> None:
        """Ask once to arm, and never by force. Raises RiodError if it is not simulating."""
        await self.verify_simulating()
        self.command(mavlink.MAV_CMD_COMPONENT_ARM_DISARM, 1)

    def set_mode(self, mode: Mode) -> None:
        """Ask once for a flight mode."""
        self.command(mavlink.MAV_CMD_DO_SET_MODE, mavlink.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED, *mode)

    def steer(self, setpoint: Setpoint) -> None:
        """Send a setpoint in its own frame."""
        self.send(
            mavlink.MAVLink_set_position_target_local_ned_message(
                *(0, *self.target, mavlink.MAV_FRAME_LOCAL_NED, _WITHOUT_ACCELERATION),
                *(*(FLIP * setpoint.position_m), *(FLIP * setpoint.velocity_mps), 0, 0, 0),
                *(-math.remainder(setpoint.yaw_rad, math.tau), -setpoint.yaw_rate_radps),
            )
        )

    def climb(self, setpoint: Setpoint, height_m: float) -> None:
        """Go on with a take-off to that height, of which `setpoint` is the present step."""
        self.steer(setpoint)

    def command(self, command: int, *parameters: float) -> None:
        """Send a COMMAND_LONG once."""
        padded = (*parameters, *[0] * 7)[:7]
        self.send(mavlink.MAVLink_command_long_message(*self.target, command, 0, *padded))

    def set_parameter(self, name: str, value: float) -> None:
        """Ask once. PX4 ignores it unless the value is an `int` just where the parameter is one."""
        kind = mavlink.MAV_PARAM_TYPE_REAL32
        if self.KIND == "px4" and isinstance(value, int):
            kind = mavlink.MAV_PARAM_TYPE_INT32
            (value,) = struct.unpack("<f", struct.pack("<i", value))
        self.send(mavlink.MAVLink_param_set_message(*self.target, name.encode(), value, kind))

    def send(self, message: Any) -> None:
        """Send a pymavlink message."""
        self.write(self._writer.pack(message))

    def send_from_vehicle(self, message: Any) -> None:
        """Send a pymavlink message as a device on board would, with or without the radio."""
        self._link.write(FrameWriter(self.system, mavlink.MAV_COMP_ID_GPS).pack(message))

    def write(self, frame: bytes) -> bool:
        """Send a packed message. False if it was dropped."""
        return self.has_radio and self._link.write(frame)

    def newest(self, message_id: int) -> Any:
        """Its newest message of this kind, or None."""
        return self._newest[message_id].decode() if message_id in self._newest else None

    def forget(self, *message_ids: int) -> None:
        """So that only those that come from now on count."""
        for message_id in message_ids:
            self._newest.pop(message_id, None)

    async def fetch(self, message_id: int) -> Any:
        """The message, asked for once if it has not come, or None."""
        await self.ask(
            lambda: self.command(mavlink.MAV_CMD_REQUEST_MESSAGE, message_id),
            lambda: message_id in self._newest,
        )
        return self.newest(message_id)

    async def ask(
        self,
        request: Callable[[], None],
        answered: Callable[[], bool],
        timeout_s: float | None = None,
    ) -> bool:
        """Repeat the request until it is answered. False if it never is."""
        deadline_s, due_s = time.monotonic() + (timeout_s or _ANSWER_TIMEOUT_S), -math.inf
        while (now_s := time.monotonic()) < deadline_s:
            if now_s >= due_s:
                due_s = now_s + _RETRY_S
                request()
            await asyncio.sleep(_POLL_S)
            if answered():
                return True
        return False

    @abstractmethod
    async def _proof(self, heartbeat: Any, version: Any) -> str:
        """As `verify_simulating`, from these messages. The second is None if it did not come."""

    @abstractmethod
    def _mode_of(self, custom_mode: int) -> Mode: ...

    @abstractmethod
    def _add_truth(self, message: Any, arrival_s: float) -> None: ...

    def _unless(self, values: Mapping[str, float], wanted: Mapping[str, int]) -> str:
        """The parameter problem, unless they are as wanted."""
        changes = [f"{name} to {n}" for name, n in wanted.items() if values.get(name) != n]
        cure = f"Set {', '.join(changes)}, and reboot it."
        return f"{self.NAME} would not fly on riod's poses alone. {cure}" if changes else ""

    async def _keep_sticks(self) -> None:
        """Centred, but for `forward_stick`, and the throttle, which is down until it is armed."""
        while True:
            await asyncio.sleep(_STICKS_PERIOD_S)
            if self._has_sticks:
                throttle = 500 if self.armed else 0
                sticks = (round(1000 * self.forward_stick), 0, throttle, 0)
                self.send(mavlink.MAVLink_manual_control_message(self.system, *sticks, 0))

    async def _keep_beating(self) -> None:
        """PX4 starts its USB link, and sends its texts, once it hears a ground station."""
        kind = (mavlink.MAV_TYPE_GCS, mavlink.MAV_AUTOPILOT_INVALID)
        heartbeat = mavlink.MAVLink_heartbeat_message(*kind, 0, 0, mavlink.MAV_STATE_ACTIVE, 3)
        while True:
            self.send(heartbeat)
            await asyncio.sleep(_RETRY_S)

    def _on_data(self, data: bytes, arrival_s: float) -> None:
        if self.listener:
            self.listener(data)
        for frame in self._parser.feed(data):
            sender = (frame.system, frame.component)
            if frame.component == mavlink.MAV_COMP_ID_VISUAL_INERTIAL_ODOMETRY:
                self.forwarded_poses += frame.name in ("VISION_POSITION_ESTIMATE", "ODOMETRY")
            if self._vehicle is None and _is_autopilot_heartbeat(frame):
                self._vehicle = Vehicle(*sender, self._writer, self.write, Counter())
                self._link.keep_peer()
            if not self._vehicle or sender != (self._vehicle.system, self._vehicle.component):
                continue
            self._newest[frame.message_id] = frame
            if frame.message_id == self.TRUTH_ID:
                self._add_truth(frame.decode(), arrival_s)
            elif frame.message_id == _ATTITUDE:
                boot_s = frame.unpack()[0] / 1e3
                self._booted_s = arrival_s - boot_s
                self.truth.tick(boot_s, arrival_s)
            elif frame.name in ("HEARTBEAT", "PARAM_VALUE"):
                self._vehicle.handle(frame, arrival_s, [])
            elif frame.name == "STATUSTEXT":
                message = frame.decode()
                if message.severity <= mavlink.MAV_SEVERITY_WARNING:
                    begun = self.texts.pop() if message.chunk_seq and self.texts else ""
                    self.texts.append(begun + message.text.rstrip("\t"))


def _is_autopilot_heartbeat(frame: Frame) -> bool:
    return frame.name == "HEARTBEAT" and frame.decode().autopilot != mavlink.MAV_AUTOPILOT_INVALID
