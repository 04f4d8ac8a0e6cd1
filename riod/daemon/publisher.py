"""Publishes telemetry within a byte budget, without ever waiting for a subscriber."""

import errno
import math
import os
import struct
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import msgspec
import zmq
from zmq.auth.thread import ThreadAuthenticator

from riod import telemetry
from riod._fast.obstacles import centimetres
from riod._fast.wire import pose_fields, thin_places
from riod.config.telemetry import TelemetryConfig
from riod.errors import InputError
from riod.estimates import Calibration, Estimate, Health, PointUse, ScanReport
from riod.frame.place import ORIGIN, Place
from riod.keys import is_key, read_keys
from riod.ring import SECTORS, Ring
from riod.samples import Vec3

# For each subscriber, about a second in ZeroMQ and a second in the kernel. The rest is dropped.
_QUEUE_MESSAGES = 50
_SOCKET_BUFFER_BYTES = 32 * 1024
_MAX_INBOUND_BYTES = 4096  # subscribers send only a handshake and topic names
_BURST_S = 0.1  # unspent budget is kept for this long
_FRAMING_BYTES = 11
_CURVE_BYTES = 2 * 33
_SCAN_HEADER_BYTES = 450
_ROW_BYTES = 11  # a point within 327 m of the origin, with its use
_MAX_ROWS = 2048
_MAP_SHARE = 0.2  # of the budget
_TRAIL_SHARE = 0.1
_MAP_REPEAT_S = 5.0  # for a monitor that joins late
_MAP_POSE_PERIOD_S = 0.1
_RING_PERIOD_S = 0.2
_RING = struct.Struct(f"<{SECTORS}h")  # signed, so that MAVLink's unknown reads as -1
_MORE = int(zmq.SNDMORE)
_MAX_TEXT = 400
_USES = [(use.name.lower(), use.value) for use in PointUse]


class Publisher:
    """The daemon's PUB socket. Once it is made, no call blocks or fails.

    All topics draw on one budget. Status and calibration always go out, and the points of a scan
    get what the poses leave. A map is so large that it is paid off over the following seconds.
    """

    def __init__(self, config: TelemetryConfig, clock: Callable[[], float] = time.monotonic):
        self.endpoint = ""
        self._config = config
        self._clock = clock
        self._run_id = int.from_bytes(os.urandom(4)) >> 1
        self._started_s = self._refilled_s = self._pose_due_s = self._map_pose_due_s = clock()
        self._burst_bytes = self._credit_bytes = _BURST_S * config.max_bytes_per_s
        self._map: telemetry.MapMessage | None = None
        self._map_debt_bytes = self._map_due_s = self._ring_due_s = self._trail_due_s = 0.0
        self._overhead_bytes = _FRAMING_BYTES + (_CURVE_BYTES if config.key_file else 0)
        self._encoder = msgspec.msgpack.Encoder(enc_hook=lambda scalar: scalar.item())
        self._authenticator: ThreadAuthenticator | None = None
        self._socket: zmq.Socket[bytes] | None = None
        if config.endpoint:
            self._socket = zmq.Context().socket(zmq.PUB)
            try:
                self._secure(self._socket)
                self._bind(self._socket)
            except InputError:
                self.close()
                raise

    def pose(
        self,
        estimate: Estimate,
        resets: int = 0,
        locate: Callable[[Estimate], Estimate | None] | None = None,
        restarts: int = 0,
    ) -> bool:
        """Publish this pose, and the same on the map, if due. The counts are added to theirs."""
        now_s, period_s = self._clock(), 1 / self._config.pose_rate_hz
        if self._socket is None or now_s < self._pose_due_s:
            return False
        # Keeping some lateness in hand holds the rate when poses come with jitter.
        self._pose_due_s = max(self._pose_due_s + period_s, now_s + period_s / 4)
        if self._credit() > -self._burst_bytes:
            self._send(b"pose", _pose_message(estimate, resets, restarts))
            if locate and now_s >= self._map_pose_due_s and (on_map := locate(estimate)):
                self._map_pose_due_s = max(self._map_pose_due_s + _MAP_POSE_PERIOD_S, now_s)
                message = _pose_message(on_map, resets, restarts, telemetry.MapPoseMessage)
                self._send(b"map_pose", message)
        return True

    def map(self, message: telemetry.MapMessage) -> None:
        """Publish the newest map, once the last is paid off. An unchanged one repeats rarely."""
        credit_bytes, now_s = self._credit(), self._clock()
        if self._map_debt_bytes or (message is self._map and now_s < self._map_due_s):
            return
        self._map, self._map_due_s = message, now_s + _MAP_REPEAT_S
        self._map_debt_bytes = self._send(b"map", message)
        self._credit_bytes = credit_bytes

    def trail(self, message: telemetry.TrailMessage) -> None:
        """Publish the way home, on at most a tenth of the budget."""
        if (now_s := self._clock()) >= self._trail_due_s:
            cost_bytes = self._send(b"trail", message)
            self._trail_due_s = now_s + cost_bytes / (_TRAIL_SHARE * self._config.max_bytes_per_s)

    def scan(self, report: ScanReport) -> None:
        """Publish a scan's counts, and as many of its points as the budget allows."""
        if self._socket is not None and (credit := self._credit()) > 0:
            rows = int(credit - _SCAN_HEADER_BYTES) // _ROW_BYTES
            self._send(b"scan", _scan_message(report, min(max(rows, 0), _MAX_ROWS)))

    def obstacles(self, ring: Ring) -> None:
        """Publish a few of the rings, if the budget allows."""
        now_s = self._clock()
        if self._socket is not None and now_s >= self._ring_due_s and self._credit() > 0:
            self._ring_due_s = now_s + _RING_PERIOD_S
            packed = centimetres(ring.distances_m, ring.clear_m, math.inf, 0, telemetry.FREE_CM - 1)
            distances_cm = list(_RING.unpack(packed))
            message = telemetry.ObstaclesMessage(timestamp=ring.time_s, distances_cm=distances_cm)
            self._send(b"obstacles", message)

    def status(
        self,
        time_s: float,
        health: Health,
        *,
        imu_rate_hz: float = 0.0,
        radar_rate_hz: float = 0.0,
        pose_rate_hz: float = 0.0,
        latency_s: float | None = None,
        scan_delay_s: float | None = None,
        round_trip_s: float | None = None,
        resets: int = 0,
        restarts: int = 0,
        transform: Place = ORIGIN,
        home_m: Vec3 | None = None,
        home_distance_m: float | None = None,
        warnings: Iterable[str] = (),
        counters: Mapping[str, int] | None = None,
        drops: Mapping[str, int] | None = None,
        height_problem: str = "",
        radars: Sequence[tuple[float, str]] = (),
        gnss: telemetry.GnssStatus | None = None,
    ) -> None:
        """Publish the heartbeat. Call it every `telemetry.STATUS_PERIOD_S`, in every state."""
        moved = transform != ORIGIN
        message = telemetry.StatusMessage(
            timestamp=time_s,
            state=health.state,
            reason=_text(health.reason),
            warnings=[_text(warning) for warning in warnings if warning],
            run_id=self._run_id,
            uptime_s=self._clock() - self._started_s,
            resets=resets,
            restarts=restarts,
            imu_rate_hz=imu_rate_hz,
            radar_rate_hz=radar_rate_hz,
            pose_rate_hz=pose_rate_hz,
            latency_s=latency_s,
            scan_delay_s=scan_delay_s,
            round_trip_s=round_trip_s,
            counters=dict(counters or {}),
            drops={reason: count for reason, count in (drops or {}).items() if count},
            height_problem=_text(height_problem),
            radars=[telemetry.RadarStatus(hz, _text(why)) for hz, why in radars] or msgspec.UNSET,
            autopilot_shift_m=transform.position_m if moved else msgspec.UNSET,
            autopilot_turn_deg=math.degrees(transform.yaw_rad) if moved else msgspec.UNSET,
            gnss=gnss or msgspec.UNSET,
            home_m=home_m or msgspec.UNSET,
            home_distance_m=msgspec.UNSET if home_distance_m is None else home_distance_m,
        )
        self._send(b"status", message)

    def calibration(self, time_s: float, calibration: Calibration, *extra: Calibration) -> None:
        """Publish each radar's calibration. Call it about once a second."""
        fields = msgspec.structs.asdict(calibration)
        if extra:
            names = telemetry.Mounting.__struct_fields__
            fields["extra_radars"] = [
                telemetry.Mounting(*(getattr(radar, name) for name in names)) for radar in extra
            ]
        self._send(b"calibration", telemetry.CalibrationMessage(timestamp=time_s, **fields))

    def close(self) -> None:
        """Free the port. Later calls do nothing."""
        socket, self._socket = self._socket, None
        if socket is not None:
            socket.close(linger=100)  # time for a last status to reach those who are listening
            if self._authenticator is not None:
                self._authenticator.stop()
            socket.context.term()

    def _credit(self) -> float:
        now_s = self._clock()
        earned = (now_s - self._refilled_s) * self._config.max_bytes_per_s
        self._refilled_s = now_s
        if self._map_debt_bytes:
            paid = min(self._map_debt_bytes, _MAP_SHARE * earned)
            self._map_debt_bytes -= paid
            earned -= paid
        self._credit_bytes = min(self._credit_bytes + earned, self._burst_bytes)
        return self._credit_bytes

    def _send(self, topic: bytes, message: telemetry.Message) -> int:
        """Returns its cost in bytes."""
        if self._socket is None:
            return 0
        body = self._encoder.encode(message)
        cost = len(topic) + len(body) + self._overhead_bytes
        self._credit_bytes = max(self._credit() - cost, -self._config.max_bytes_per_s)
        # PUB never blocks: it drops whole messages for a subscriber whose queue is full.
        self._socket.send(topic, _MORE)
        self._socket.send(body)
        return cost

    def _secure(self, socket: zmq.Socket[bytes]) -> None:
        key_file, clients = self._config.key_file, self._config.allowed_clients
        if not key_file and not clients:
            return
        if not key_file or not clients:
            raise InputError(
                "encrypted telemetry needs both telemetry.key_file and telemetry.allowed_clients. "
                "Run 'riod keys DIR', which prints them."
            )
        if not self._config.endpoint.startswith(("tcp://", "ipc://")):
            raise InputError("telemetry.endpoint must be tcp:// or ipc:// to be encrypted.")
        for index, client in enumerate(clients):
            if not is_key(client):
                raise InputError(
                    f"telemetry.allowed_clients[{index}] is not a public key of 40 characters. "
                    "Run 'riod keys DIR', which prints them."
                )
        keys = read_keys(Path(key_file))
        if keys.server:
            raise InputError(
                f"telemetry.key_file {key_file} is a client's key. Give drone.key_secret."
            )
        # Without an authenticator any client would be let in, so it starts before the bind.
        self._authenticator = ThreadAuthenticator(socket.context)
        self._authenticator.configure_curve_callback("*", _AllowedKeys(clients))
        self._authenticator.start()
        socket.curve_server = True
        socket.curve_secretkey = keys.secret.encode()

    def _bind(self, socket: zmq.Socket[bytes]) -> None:
        endpoint = self._config.endpoint
        socket.sndhwm = _QUEUE_MESSAGES
        socket.sndbuf = _SOCKET_BUFFER_BYTES
        socket.maxmsgsize = _MAX_INBOUND_BYTES
        socket.ipv6 = "[" in endpoint
        port = endpoint.rpartition(":")[2]
        try:
            if endpoint.startswith("tcp://") and port != "*" and not 0 <= int(port) < 1 << 16:
                raise ValueError  # ZeroMQ would take it modulo 65536
            socket.bind(endpoint.replace("//localhost:", "//127.0.0.1:"))
        except (zmq.ZMQError, ValueError) as error:
            if getattr(error, "errno", None) == errno.EADDRINUSE:
                raise InputError(
                    f"telemetry.endpoint {endpoint} is in use, perhaps by another riod. "
                    "Stop that, or choose another port."
                ) from error
            raise InputError(
                f"cannot publish on telemetry.endpoint {endpoint!r}. Write tcp://ADDRESS:PORT "
                "with an address of this machine, such as tcp://127.0.0.1:9872."
            ) from error
        self.endpoint = socket.getsockopt_string(zmq.LAST_ENDPOINT)


class _AllowedKeys:
    def __init__(self, keys: Iterable[str]) -> None:
        self._keys = {key.encode() for key in keys}

    def callback(self, domain: str, key: bytes) -> bool:
        return key in self._keys


def _text(text: str) -> str:
    """A file name can hold surrogates, which msgpack cannot."""
    return text[:_MAX_TEXT].encode(errors="replace").decode()


def _pose_message(
    estimate: Estimate,
    resets: int = 0,
    restarts: int = 0,
    kind: type[telemetry.Pose] = telemetry.PoseMessage,
) -> telemetry.Pose:
    return kind(
        timestamp=estimate.time_s,
        state=estimate.state,
        resets=resets + estimate.resets,
        restarts=restarts + estimate.restarts,
        **pose_fields(estimate),
    )


def _scan_message(report: ScanReport, rows: int) -> telemetry.ScanMessage:
    uses = report.use.tobytes()
    landmarks, _ = thin_places(report.landmarks_world_m, rows // 4)
    room = rows - len(landmarks)
    trails, _ = thin_places(report.trails_world_m, max(rows // 4, room - len(uses)))
    points, point_use = thin_places(report.points_world_m, room - len(trails), uses)
    return telemetry.ScanMessage(
        timestamp=report.time_s,
        points=len(uses),
        use_counts={name: uses.count(use) for name, use in _USES},
        wrapped_points=report.wrapped_points,
        trails=len(report.trails_world_m),
        landmarks=len(report.landmarks_world_m),
        innovations=report.innovations,
        vibration_mps2=report.vibration_mps2,
        points_cm=points,
        point_use=point_use,
        trails_cm=trails,
        landmarks_cm=landmarks,
        radar=report.scan.radar or msgspec.UNSET,
    )
