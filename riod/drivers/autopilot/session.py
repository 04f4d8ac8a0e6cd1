"""The conversation with the autopilot, without ports or clocks: bytes and times in, bytes out.

All times given to it are of one monotonic host clock.
"""

import math
from collections import Counter
from collections.abc import Callable

from msgspec import Struct

from riod.config.autopilot import AutopilotConfig, parse_url
from riod.drivers.autopilot import advice, timesync
from riod.drivers.autopilot.announcer import Announcer
from riod.drivers.autopilot.gnss import GPS_RAW_INT
from riod.drivers.autopilot.height import DISTANCE_SENSOR
from riod.drivers.autopilot.inertial import (
    GOOD_RATE_HZ,
    HIGHRES_IMU,
    MIN_RATE_HZ,
    RAW_IMU,
    ImuClock,
)
from riod.drivers.autopilot.obstacles import encode_ring
from riod.drivers.autopilot.poses import PoseEncoder, is_sendable
from riod.drivers.autopilot.vehicle import IMU_SILENCE_S, KINDS, InertialSample, Vehicle
from riod.drivers.autopilot.wire import Frame, FrameParser, FrameWriter, mavlink
from riod.drivers.pi_uart import uart_advice
from riod.estimates import Estimate, Health, State
from riod.ring import Ring

POSE_PERIOD_S = 0.02
MAX_POSE_AGE_S = 0.1
"""An older pose is not sent. PX4 takes none beyond 200 ms."""
MAX_BACKLOG_S = 0.2
SLOW_ROUND_TRIP_S = 0.01
"""PX4 ignores slower TIMESYNC replies."""
MIN_BAUD = 460800

# The least time between two stamps. PX4 needs about 10 ms, ArduPilot 20 whole milliseconds.
_POSE_SPACING_S = {"px4": 0.012, "ardupilot": 0.022}
_LINK_SILENCE_S = 2.5
_LISTEN_S = 1.1
"""Long enough to hear every vehicle's heartbeat."""
_PATIENCE_S = 3.0
_FIRST_REPLY_S = 1.5
"""Until a first round trip, a backlog cannot be seen. Poses wait this long for one."""
_SETTLE_S = 0.15
"""Long enough to measure a fast stream, so that it is not requested."""
_MAX_CANDIDATES = 8
_ORIGIN = mavlink.MAVLINK_MSG_ID_GPS_GLOBAL_ORIGIN
_SIDE_STREAMS = (
    mavlink.MAVLINK_MSG_ID_LOCAL_POSITION_NED,
    mavlink.MAVLINK_MSG_ID_ATTITUDE,
    DISTANCE_SENSOR,
)


class AutopilotStatus(Struct, frozen=True):
    """The link in figures. Texts are empty until they are known."""

    kind: str
    version: str
    system_id: int
    armed: bool
    imu_message: str
    imu_rate_hz: float
    imu_gaps: int
    imu_delay_s: float
    round_trip_s: float | None
    clock_rate: float
    reboots: int


class AutopilotSession:
    """Finds our autopilot among the senders on a link, takes its samples and gives it poses.

    `send(frame)` returns False if the link dropped the frame. Call `tick` about every 50 ms.
    `gnss` is `gnss.enabled`.
    """

    def __init__(
        self, config: AutopilotConfig, send: Callable[[bytes], bool], gnss: bool = False
    ) -> None:
        self.counters: Counter[str] = Counter()
        self.link_problem = ""
        """Set by the link's owner while the link is down."""
        self.health = Health(State.WAITING)
        """Set by the daemon, for the heartbeat and STATUSTEXT."""
        self._config, self._send, self._gnss = config, send, gnss
        self._uart_advice = uart_advice(config.url)
        self._preferred = config.system_id or 1
        self._parser = FrameParser(self.counters)
        self._writer = FrameWriter(self._preferred, mavlink.MAV_COMP_ID_VISUAL_INERTIAL_ODOMETRY)
        self._encoder = PoseEncoder(config, self._writer)
        self._announcer = Announcer()
        self._candidates: dict[tuple[int, int], Vehicle] = {}
        self._strangers: set[int] = set()
        self.vehicle = self._new_vehicle(self._preferred, mavlink.MAV_COMP_ID_AUTOPILOT1)
        """Our autopilot or, until `chosen`, the likeliest."""
        self.chosen = False
        self._first_heard_s = math.inf
        self._bytes_s = self._frames_s = -math.inf
        self._timesync_due_s = self._asking_due_s = -math.inf
        self._pose_due_s = self._stamp_s = -math.inf

    @property
    def clock(self) -> ImuClock:
        """Converts between host time and the samples' time."""
        return self.vehicle.clock

    def reconnected(self) -> None:
        """The link was opened anew."""
        self._parser.reset()
        self._announcer.reconnected()

    def receive(self, data: bytes, arrival_s: float) -> list[InertialSample]:
        """Take bytes in any chunking. There are samples once a fast enough IMU was found."""
        samples: list[InertialSample] = []
        vehicle = self.vehicle
        self._bytes_s = arrival_s
        for frame in self._parser.feed(data):
            self._frames_s = arrival_s
            if not self.chosen:
                self._handle_candidate(frame, arrival_s)
            elif frame.system == vehicle.system and frame.component == vehicle.component:
                vehicle.handle(frame, arrival_s, samples)
            else:
                self._ignore(frame)
        return samples

    def observe(self, now_s: float) -> None:
        """Bring the measured rate, and with it `chosen` and `problem`, up to date."""
        if not self.chosen:
            self._choose(now_s)
        self.vehicle.measure(now_s)

    def tick(self, now_s: float) -> None:
        """Observe, then send whatever is due other than poses."""
        self.observe(now_s)
        vehicle = self.vehicle
        self._announcer.send_heartbeat(vehicle, self.health.state, now_s)
        if now_s - vehicle.heard_s > _LINK_SILENCE_S:
            return
        if now_s >= self._timesync_due_s:
            self._timesync_due_s = now_s + timesync.PERIOD_S
            vehicle.send(mavlink.MAVLink_timesync_message(0, vehicle.round_trips.request(now_s)))
        if self._may_ask(now_s):
            self._ask(now_s)
        if vehicle.kind:
            self._announcer.announce(vehicle, self.health, now_s)

    def pose_due(self, time_s: float, now_s: float) -> bool:
        """Whether the pose at this IMU time should be sent: it is its turn, and it is fresh."""
        if time_s < self._pose_due_s or self.problem(now_s):
            return False
        stamp_s = self.clock.to_host(time_s)
        if now_s - stamp_s > MAX_POSE_AGE_S:
            self.counters["poses_too_old"] += 1
            return False
        return stamp_s - self._stamp_s >= _POSE_SPACING_S[self.vehicle.kind]

    @property
    def next_pose_s(self) -> float:
        """No IMU sample that arrives before this time gives a pose."""
        spaced_s = self._stamp_s + _POSE_SPACING_S[self.vehicle.kind]
        return max(self.vehicle.clock.to_host(self._pose_due_s), spaced_s)

    def send_pose(self, estimate: Estimate, resets: int, now_s: float) -> bool:
        """Send a pose if it is due and sound. `resets` is the reset counter, of any size."""
        if not self.pose_due(estimate.time_s, now_s):
            return False
        # Due times keep to a grid, so that the mean rate holds at any IMU rate.
        earliest_s = estimate.time_s + POSE_PERIOD_S * 0.7
        due_s = self._pose_due_s + POSE_PERIOD_S
        self._pose_due_s = due_s if due_s >= earliest_s else estimate.time_s + POSE_PERIOD_S * 0.9
        if not is_sendable(estimate):
            self.counters["poses_not_finite"] += 1
            return False
        self._stamp_s = min(self.clock.to_host(estimate.time_s), now_s)
        ardupilot = self.vehicle.kind == "ardupilot"
        if self.vehicle.kind == "px4":
            self._compare_heights(estimate, now_s)
        sent = self._send(self._encoder.encode(estimate, self._stamp_s, resets, ardupilot))
        self.counters["poses_sent" if sent else "poses_link_full"] += 1
        return sent

    def send_ring(self, ring: Ring) -> None:
        """Send the obstacles around the pose that was just sent."""
        sent = self._send(encode_ring(self._writer, ring, self._stamp_s, self.vehicle.kind))
        self.counters["rings_sent" if sent else "rings_link_full"] += 1

    def request_parameter(self, name: str) -> None:
        """Ask for a parameter. It is NaN in `vehicle.parameters` until the answer comes."""
        self.vehicle.request_parameter(name)

    def problem(self, now_s: float) -> str:
        """Why no pose can be sent now, and the cure. Empty if one can."""
        vehicle = self.vehicle
        if self.link_problem:
            return self.link_problem
        if now_s - vehicle.heard_s > _LINK_SILENCE_S:
            return self._explain_silence(now_s)
        if not vehicle.kind:
            return "no heartbeat from PX4 or ArduPilot yet."
        if not self.chosen and len(self._candidates) > 1:
            systems = ", ".join(str(system) for system, _ in sorted(self._candidates))
            return f"several vehicles are on the link ({systems}). Set autopilot.system_id."
        if problem := advice.imu_problem(vehicle):
            deaf = self.is_unheard(now_s, since_s=self._first_heard_s)  # to our requests
            return advice.unanswered(vehicle) if deaf else problem
        if problem := advice.message_problem(vehicle, self._config):
            return problem
        if not self.chosen:
            return "listening for other vehicles. Set autopilot.system_id to skip this."
        if (
            vehicle.round_trips.replied_s == -math.inf
            and now_s - self._first_heard_s < _FIRST_REPLY_S
        ):
            return "measuring the link's delay."
        if vehicle.kind == "px4" and (problem := self._origin_problem(now_s)):
            return problem
        backlog_s = vehicle.round_trips.backlog_s(now_s)
        if backlog_s > MAX_BACKLOG_S or vehicle.clock.fit.delay_s > IMU_SILENCE_S:
            return (
                "the autopilot's data arrives late. If that lasts, turn off streams that are not "
                "needed, raise the baud rate, and check the CPU load."
            )
        return ""

    def warnings(self, now_s: float) -> list[str]:
        """What should be put right although poses can be sent, without changing figures."""
        vehicle, config = self.vehicle, self._config
        found = []
        if MIN_RATE_HZ <= vehicle.imu_rate_hz < GOOD_RATE_HZ:
            cure = advice.rate_cure(vehicle)
            found.append(f"the IMU stream is under {GOOD_RATE_HZ:.0f} Hz. {cure}")
        if config.baud < MIN_BAUD and parse_url(config.url).scheme == "serial":
            found.append(
                f"{config.baud} baud is too slow for a 200 Hz IMU. "
                "Set autopilot.baud and the autopilot's port to 921600."
            )
        if vehicle.imu_rate_hz and self.is_unheard(now_s, since_s=self._first_heard_s):
            found.append(advice.unanswered(vehicle))
        elif vehicle.kind == "px4" and (vehicle.round_trips.typical_s or 0) > SLOW_ROUND_TRIP_S:
            found.append(
                "round trips take over 10 ms, so PX4 cannot synchronise its clock. Use a UART "
                "rather than a USB adapter, or set the adapter's latency_timer to 1."
            )
        if self._strangers and not config.system_id:
            found.append(
                f"another vehicle is on the link; system {vehicle.system} is taken for ours. "
                "Set autopilot.system_id."
            )
        return found + vehicle.origin.warnings(config, vehicle.kind == "px4", vehicle.armed, now_s)

    def is_unheard(self, now_s: float, since_s: float = math.inf) -> bool:
        """Whether the autopilot has stopped answering or, given `since_s`, has not begun to."""
        replied_s = self.vehicle.round_trips.replied_s
        return now_s - (replied_s if replied_s > -math.inf else since_s) > _LINK_SILENCE_S

    def status(self, now_s: float) -> AutopilotStatus:
        """The present figures."""
        vehicle, clock = self.vehicle, self.clock
        names = {HIGHRES_IMU: "HIGHRES_IMU", RAW_IMU: "RAW_IMU"}
        return AutopilotStatus(
            kind=vehicle.kind,
            version=vehicle.version,
            system_id=vehicle.system,
            armed=vehicle.armed,
            imu_message=names.get(vehicle.imu_message, ""),
            imu_rate_hz=vehicle.imu_rate_hz,
            imu_gaps=self.counters["imu_gaps"],
            imu_delay_s=max(clock.fit.delay_s, vehicle.round_trips.backlog_s(now_s) / 2),
            round_trip_s=vehicle.round_trips.typical_s,
            clock_rate=clock.fit.rate,
            reboots=vehicle.reboots,
        )

    def _new_vehicle(self, system: int, component: int) -> Vehicle:
        turns_poses = self._config.frame == "frd"
        return Vehicle(
            system, component, self._writer, self._send, self.counters, turns_poses, self._gnss
        )

    def _origin_problem(self, now_s: float) -> str:
        vehicle = self.vehicle
        if vehicle.origin.is_awaited(now_s):
            return "asking PX4 for its origin."
        # In the air, PX4 would be left with a height that is wrong by the origin's altitude.
        if self._config.frame == "frd" and vehicle.height_offset_m and not vehicle.armed:
            return (
                "PX4's height is wrong by the altitude of its origin. With autopilot.frame = "
                '"frd", set EKF2_HGT_REF to 0. Then reboot the autopilot.'
            )
        return ""

    def _compare_heights(self, sent: Estimate, now_s: float) -> None:
        vehicle = self.vehicle
        if vehicle.origin.is_raised and (own := vehicle.own_estimate(sent.time_s)):
            local_m = sent.position_m.item(2) - vehicle.height_offset_m
            vehicle.origin.compare(own.position_m[2] - local_m, now_s)

    def _ignore(self, frame: Frame) -> None:
        self.counters["foreign_messages"] += 1
        if frame.system != self.vehicle.system and _is_autopilot(frame):
            self._strangers.add(frame.system)

    def _handle_candidate(self, frame: Frame, arrival_s: float) -> None:
        """Until one is chosen, every autopilot is listened to, and no samples are passed on."""
        key = (frame.system, frame.component)
        if key not in self._candidates:
            eligible = self._config.system_id in (0, frame.system) and _is_autopilot(frame)
            if not eligible or len(self._candidates) >= _MAX_CANDIDATES:
                self._ignore(frame)
                return
            self._candidates[key] = self._new_vehicle(*key)
            self._first_heard_s = min(self._first_heard_s, arrival_s)
            if len(self._candidates) == 1 or frame.system == self._preferred:
                self._adopt(self._candidates[key])
        candidate = self._candidates[key]
        if frame.message_id != mavlink.MAVLINK_MSG_ID_TIMESYNC or (
            candidate is self.vehicle
            and (frame.system == self._preferred or self._may_ask(arrival_s))
        ):  # a reply names no receiver, so one meant for a stranger would reach ours too
            candidate.handle(frame, arrival_s, [])

    def _choose(self, now_s: float) -> None:
        """System 1, or the configured one, is ours once it streams. Another must stream alone."""
        for key, candidate in list(self._candidates.items()):
            candidate.measure(now_s)
            if now_s - candidate.heard_s > _PATIENCE_S and len(self._candidates) > 1:
                del self._candidates[key]
                if candidate is self.vehicle:
                    self._adopt(next(iter(self._candidates.values())))
        streaming = [v for v in self._candidates.values() if v.imu_rate_hz >= MIN_RATE_HZ]
        preferred = self.vehicle.system == self._preferred
        if preferred and self.vehicle in streaming:
            self.chosen = True
        elif len(streaming) == 1:
            self.chosen = now_s - self._first_heard_s > (_PATIENCE_S if preferred else _LISTEN_S)
            if self.chosen:
                self._adopt(streaming[0])

    def _adopt(self, vehicle: Vehicle) -> None:
        self.vehicle = vehicle
        self._writer.speak_as(vehicle.system)
        self._strangers.discard(vehicle.system)

    def _may_ask(self, now_s: float) -> bool:
        """A stranger that is asked for its IMU would stream it, and be taken for ours."""
        listened_s = now_s - self._first_heard_s
        if self.chosen:
            return True
        if self.vehicle.system == self._preferred:
            return listened_s > _SETTLE_S
        return len(self._candidates) == 1 and listened_s > _LISTEN_S

    def _ask(self, now_s: float) -> None:
        vehicle = self.vehicle
        if vehicle.kind:
            side = [*_SIDE_STREAMS, *[GPS_RAW_INT] * self._gnss]
            if vehicle.imu_message == RAW_IMU:
                # Its request may only have been lost, and RAW_IMU does not follow a failover.
                side += (HIGHRES_IMU, mavlink.MAVLINK_MSG_ID_SCALED_PRESSURE)
            if vehicle.kind == "px4" and vehicle.has_origin:
                side.append(_ORIGIN)  # which is then sent as soon as it changes
            wanted = side if self.chosen else []
            vehicle.requests.tick(now_s, vehicle.kind == "ardupilot", vehicle.imu_rate_hz, wanted)
        if vehicle.kind and self.chosen:
            self._keep_origin(now_s)
            if vehicle.kind == "ardupilot":
                self._announcer.find_radios(vehicle, now_s)
        if now_s < self._asking_due_s:
            return
        self._asking_due_s = now_s + (_PATIENCE_S if vehicle.kind else _SETTLE_S)
        if not vehicle.kind:  # sooner than waiting for the next one
            vehicle.command(mavlink.MAV_CMD_REQUEST_MESSAGE, mavlink.MAVLINK_MSG_ID_HEARTBEAT)
            return
        if not vehicle.version:
            vehicle.command(
                mavlink.MAV_CMD_REQUEST_MESSAGE, mavlink.MAVLINK_MSG_ID_AUTOPILOT_VERSION
            )

    def _keep_origin(self, now_s: float) -> None:
        vehicle = self.vehicle
        px4, origin = vehicle.kind == "px4", vehicle.origin
        if origin.is_due(px4, vehicle.armed, now_s):
            if wanted := origin.wanted(self._config, px4, vehicle.armed, now_s):
                vehicle.send(mavlink.MAVLink_set_gps_global_origin_message(vehicle.system, *wanted))
            # Neither says anything of an origin that it already has, unless it is asked.
            vehicle.command(mavlink.MAV_CMD_REQUEST_MESSAGE, _ORIGIN)

    def _explain_silence(self, now_s: float) -> str:
        config = self._config
        if now_s - self._frames_s < _LINK_SILENCE_S:
            which = f"system {self.vehicle.system}" if self.chosen or config.system_id else "one"
            return (
                f"no autopilot is heard: MAVLink arrives on {config.url}, but not from {which}. "
                "Check autopilot.url and autopilot.system_id."
            )
        if now_s - self._bytes_s < _LINK_SILENCE_S:
            return (
                f"no MAVLink in the bytes on {config.url}. Check that autopilot.baud "
                f"({config.baud}) is the autopilot's, and that its port is set to MAVLink."
            )
        cure = "Check the cable, the power, and that its port is set to MAVLink."
        return " ".join(
            filter(None, (f"no data from the autopilot on {config.url}.", self._uart_advice, cure))
        )


def _is_autopilot(frame: Frame) -> bool:
    if frame.message_id == mavlink.MAVLINK_MSG_ID_HEARTBEAT:
        _, kind, autopilot, _, _, _ = frame.unpack()
        return autopilot in KINDS and kind != mavlink.MAV_TYPE_GCS
    return frame.message_id == HIGHRES_IMU and frame.component == mavlink.MAV_COMP_ID_AUTOPILOT1
