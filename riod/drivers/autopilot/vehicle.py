"""Everything that is known of one autopilot, from its own messages."""

import math
import struct
from collections import Counter
from collections.abc import Callable
from typing import Any

from riod._fast.wire import ImuStream
from riod.drivers.autopilot.gnss import GPS_RAW_INT, Receiver
from riod.drivers.autopilot.height import DISTANCE_SENSOR, HeightSensors
from riod.drivers.autopilot.inertial import HIGHRES_IMU, RAW_IMU, pascals
from riod.drivers.autopilot.modes import flight_mode
from riod.drivers.autopilot.origin import Origin
from riod.drivers.autopilot.requests import StreamRequests
from riod.drivers.autopilot.timesync import RoundTrips
from riod.drivers.autopilot.wire import Frame, FrameWriter, mavlink
from riod.frame import Mode
from riod.samples import BaroSample, GnssFix, ImuSample, ImuSwitch, PoseHint, RangefinderSample

InertialSample = ImuSample | ImuSwitch | BaroSample | RangefinderSample | GnssFix

KINDS = {mavlink.MAV_AUTOPILOT_PX4: "px4", mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA: "ardupilot"}
IMU_SILENCE_S = 0.5
_ESTIMATE_AGE_S = 0.5
_RELEASE = 255  # a version's last byte
# PX4 puts an integer's bytes into the float field. ArduPilot converts the value.
_INTEGER_LAYOUTS = {1: "<B", 2: "<b", 3: "<H", 4: "<h", 5: "<I", 6: "<i"}


class Vehicle:
    """One autopilot. `send` takes the frames that answer it or ask it for something.

    With `turns_poses`, PX4 is told to turn the poses into its own frame. With `gnss`, the fixes
    of its satellite receiver become samples too.
    """

    def __init__(
        self,
        system: int,
        component: int,
        writer: FrameWriter,
        send: Callable[[bytes], bool],
        counters: Counter[str],
        turns_poses: bool = False,
        gnss: bool = False,
    ) -> None:
        self.system, self.component = system, component
        self.kind = ""
        self.version = ""
        self.armed = False
        self.signs = False
        self.mode, self.mode_s = Mode.DISARMED, -math.inf
        self.origin = Origin(gnss)
        self.heard_s = -math.inf
        self.imu_rate_hz = 0.0
        self.parameters: dict[str, float] = {}
        self.unanswered: set[int] = set()
        """Whoever awaits the answer to a command adds its id. The answer removes it."""
        self._imu = ImuStream(counters, self._on_pressure, self._on_reboot)
        self.clock = self._imu.clock
        self.height = HeightSensors(self.clock)
        self.receiver = Receiver(self.clock) if gnss else None
        self.round_trips = RoundTrips()
        self.requests = StreamRequests(self.command)
        self._writer, self._send = writer, send
        self._turns_poses, self._old_release = turns_poses, False
        self._highres_s = self._measured_s = -math.inf
        self._position: tuple[float, ...] = ()
        self._heading: tuple[float, ...] = ()
        self._handlers: dict[int, Callable[[Frame, float], None]] = {
            mavlink.MAVLINK_MSG_ID_HEARTBEAT: self._on_heartbeat,
            mavlink.MAVLINK_MSG_ID_TIMESYNC: self._on_timesync,
            mavlink.MAVLINK_MSG_ID_COMMAND_ACK: self._on_ack,
            mavlink.MAVLINK_MSG_ID_PARAM_VALUE: self._on_parameter,
            mavlink.MAVLINK_MSG_ID_AUTOPILOT_VERSION: self._on_version,
            mavlink.MAVLINK_MSG_ID_LOCAL_POSITION_NED: self._on_position,
            mavlink.MAVLINK_MSG_ID_ATTITUDE: self._on_attitude,
            mavlink.MAVLINK_MSG_ID_GPS_GLOBAL_ORIGIN: self._on_origin,
        }

    @property
    def reboots(self) -> int:
        """How often its clock began anew."""
        return self.clock.fit.restarts

    @property
    def has_origin(self) -> bool:
        """Whether it has reported a global origin."""
        return self.origin.reported is not None

    @property
    def frame_changes(self) -> int:
        """How often its own estimate has jumped by itself: by a reboot, or with a new origin."""
        return self.reboots + self.origin.changes

    @property
    def resets_heading(self) -> bool:
        """ArduPilot resets only its position and height, and fuses a new heading as any other."""
        return self.kind == "px4"

    @property
    def checks_first_position(self) -> bool:
        """While ArduPilot has a position, it rejects another unless the reset counter changes.

        With a GPS, both have a position that the poses must go on from.
        """
        return self.kind == "ardupilot" or self.receiver is not None

    @property
    def height_offset_m(self) -> float:
        """What a pose's height needs added, to become its local height."""
        if self.kind != "px4":
            return 0.0
        # A PX4 that turns the poses should have the barometer as its height reference.
        return self.origin.height_offset_m(not (self._old_release or self._turns_poses))

    @property
    def imu_frozen(self) -> bool:
        """RAW_IMU stays with the first IMU when that fails, and repeats its last values."""
        return self._imu.frozen

    @property
    def imu_message(self) -> int:
        """The id of the message that gave the last sample, or zero."""
        return self._imu.message_id

    def handle(self, frame: Frame, arrival_s: float, samples: list[InertialSample]) -> None:
        """Take one of its frames, and append any samples."""
        self.heard_s = arrival_s
        message_id = frame.message_id
        if message_id == HIGHRES_IMU:
            self._highres_s = arrival_s
            self._imu.take(frame.raw, arrival_s, self.armed, samples)
        elif handler := self._handlers.get(message_id):
            handler(frame, arrival_s)
        elif message_id == DISTANCE_SENSOR:
            if distance := self.height.distance(frame):
                self.requests.heard(message_id, arrival_s)
                samples.append(distance)
        elif message_id == GPS_RAW_INT:
            self.requests.heard(message_id, arrival_s)
            if self.receiver and (fix := self.receiver.fix(frame)):
                samples.append(fix)
        elif self.kind == "ardupilot" and arrival_s - self._highres_s > IMU_SILENCE_S:
            if message_id == RAW_IMU:
                self._imu.take(frame.raw, arrival_s, self.armed, samples)
            elif message_id == mavlink.MAVLINK_MSG_ID_SCALED_PRESSURE and self.clock.ready:
                self.requests.heard(message_id, arrival_s)
                self._on_pressure(frame.unpack()[1], samples)

    def measure(self, now_s: float) -> None:
        """Bring `imu_rate_hz` up to date."""
        if now_s == self._measured_s:
            return
        rate_hz, self._measured_s = self._imu.measure(), now_s
        silence_s = max(IMU_SILENCE_S, 3 / rate_hz) if rate_hz else 0.0
        self.imu_rate_hz = rate_hz if now_s - self.clock.arrival_s < silence_s else 0.0

    def own_estimate(self, time_s: float) -> PoseHint | None:
        """Where the autopilot believes it is at an IMU time, with its NED turned to z up."""
        yaw_rad = self.own_yaw_rad(time_s)
        if yaw_rad is None or not self._position:
            return None
        position_s, north, east, down, v_north, v_east, v_down = self._position
        ahead_s = time_s - position_s
        position = (north + v_north * ahead_s, -east - v_east * ahead_s, -down - v_down * ahead_s)
        usable = abs(ahead_s) < _ESTIMATE_AGE_S and math.hypot(*position) < 1e6
        return PoseHint(time_s, position, yaw_rad) if usable else None

    @property
    def own_climb_mps(self) -> float:
        """How fast the autopilot believes it rises, or zero if it does not tell."""
        down_mps = self._position[6] if self._position else 0.0
        return -down_mps if abs(down_mps) < 1e3 else 0.0

    def own_yaw_rad(self, time_s: float) -> float | None:
        """The heading of `own_estimate`, which may be known without a position."""
        if not self._heading:
            return None
        heading_s, yaw, yaw_rate = self._heading
        yaw += yaw_rate * (time_s - heading_s)
        usable = abs(time_s - heading_s) < _ESTIMATE_AGE_S and math.isfinite(yaw)
        return math.remainder(-yaw, math.tau) if usable else None

    def command(self, command: int, first: float, second: float = 0.0) -> None:
        """Send a COMMAND_LONG."""
        target = (self.system, self.component)
        self.send(
            mavlink.MAVLink_command_long_message(*target, command, 0, first, second, 0, 0, 0, 0, 0)
        )

    def request_parameter(self, name: str) -> None:
        """Ask for a parameter. It is NaN in `parameters` until the answer comes."""
        self.parameters[name] = math.nan
        target = (self.system, self.component)
        self.send(mavlink.MAVLink_param_request_read_message(*target, name.encode(), -1))

    def send(self, message: Any) -> bytes:
        """Send a pymavlink message, and return its frame."""
        frame = self._writer.pack(message)
        self._send(frame)
        return frame

    def send_fields(self, message_id: int, *fields: Any) -> None:
        """Send a message of `wire.LAYOUTS`, which is far cheaper than `send`."""
        self._send(self._writer.pack_fields(message_id, *fields))

    def _on_pressure(self, pressure: float, samples: list[InertialSample]) -> None:
        if sample := self.height.pressure(pascals(pressure)):
            samples.append(sample)

    def _on_reboot(self) -> None:
        self.version, self.imu_rate_hz = "", 0.0
        self.origin.forget()
        self.receiver = self.receiver and Receiver(self.clock)
        self._position = self._heading = ()
        self.requests.restart()

    def _on_heartbeat(self, frame: Frame, arrival_s: float) -> None:
        custom_mode, vehicle_type, autopilot, mode, _, _ = frame.unpack()
        self.kind = KINDS.get(autopilot, self.kind)
        self.armed = bool(mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED)
        self.mode = Mode.DISARMED
        if self.armed:
            self.mode = flight_mode(self.kind, vehicle_type, custom_mode)
        self.mode_s = self.clock.to_imu(arrival_s) if self.clock.ready else -math.inf
        self.signs = frame.signed

    def _on_timesync(self, frame: Frame, arrival_s: float) -> None:
        answer_ns, asked_ns = frame.unpack()
        if answer_ns:
            self.round_trips.reply(asked_ns, arrival_s)
        else:
            # PX4 adds the offset that it learns here to our stamps: both must use the host's clock.
            self.send_fields(frame.message_id, round(arrival_s * 1e9), asked_ns)

    def _on_ack(self, frame: Frame, arrival_s: float) -> None:
        command, result, _, _, _, component = frame.unpack()
        ours = component in (0, mavlink.MAV_COMP_ID_VISUAL_INERTIAL_ODOMETRY)
        if ours:
            self.unanswered.discard(command)
        if ours and command == mavlink.MAV_CMD_SET_MESSAGE_INTERVAL:
            self.requests.acknowledge(result, arrival_s)
        elif ours and command == mavlink.MAV_CMD_REQUEST_MESSAGE and result:
            self.origin.deny(arrival_s)  # it has every other message that is requested

    def _on_parameter(self, frame: Frame, arrival_s: float) -> None:
        value, _, _, raw_name, kind = frame.unpack()
        name = raw_name.partition(b"\0")[0].decode("ascii", "replace")
        if name in self.parameters:  # only those asked for: a ground station downloads thousands
            if kind in _INTEGER_LAYOUTS and self.kind == "px4":
                value = struct.unpack_from(_INTEGER_LAYOUTS[kind], frame.payload)[0]
            elif kind in _INTEGER_LAYOUTS and math.isfinite(value):
                value = round(value)
            self.parameters[name] = value

    def _on_version(self, frame: Frame, arrival_s: float) -> None:
        major, minor, patch, stage = frame.unpack()[2].to_bytes(4, "big")
        self.version = f"{major}.{minor}.{patch}"
        # A development build carries the number of the last tag before it.
        self._old_release = (major, minor) < (1, 16) and (stage == _RELEASE or patch > 0)

    def _on_position(self, frame: Frame, arrival_s: float) -> None:
        self.requests.heard(frame.message_id, arrival_s)
        msec, *motion = frame.unpack()
        self._position = (self.clock.at_stamp(msec / 1e3), *motion)

    def _on_attitude(self, frame: Frame, arrival_s: float) -> None:
        self.requests.heard(frame.message_id, arrival_s)
        msec, _, _, yaw, _, _, yaw_rate = frame.unpack()
        self._heading = (self.clock.at_stamp(msec / 1e3), yaw, yaw_rate)

    def _on_origin(self, frame: Frame, arrival_s: float) -> None:
        self.origin.report(frame.unpack(), self.armed, arrival_s)
