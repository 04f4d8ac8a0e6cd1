"""The telemetry schema, which docs/telemetry.md describes field by field.

A message is two ZeroMQ frames: a topic and a msgpack map. Within a version, fields and topics may
be added, but none is removed or changes its meaning. Readers ignore what they do not know.
A field that is UNSET, which is false, is left out of the map.
"""

import math
from typing import Annotated

import msgspec
from msgspec import UNSET, Meta, Struct, UnsetType

from riod.estimates import Innovations, State
from riod.ring import RANGE_M, SECTORS
from riod.samples import Vec3

VERSION = 1
STATUS_PERIOD_S = 0.2
MAX_MESSAGE_BYTES = 1 << 18
FREE_CM = round(100 * RANGE_M) + 1

_Int32 = Annotated[int, Meta(ge=-(2**31), lt=2**31)]
PointCm = tuple[_Int32, _Int32, _Int32]
"""A place in the world frame. Whole centimetres pack into a third of the space of floats."""


class Message(Struct, frozen=True, kw_only=True):
    """What every topic has. `timestamp` is in seconds on the IMU's clock."""

    version: int = VERSION
    timestamp: float


class Pose(Message, frozen=True, kw_only=True):
    """The fields of both topics of poses."""

    state: State
    resets: int
    restarts: int = 0
    position_m: Vec3
    orientation: tuple[float, float, float, float]
    rotation_deg: Vec3
    velocity_mps: Vec3
    body_rate_radps: Vec3
    position_sigma_m: Vec3
    position_correlation: Vec3  # xy, xz, yz
    attitude_sigma_deg: Vec3
    velocity_sigma_mps: Vec3


class PoseMessage(Pose, frozen=True, kw_only=True):
    """The body in the world. Published only while poses go to the autopilot."""


class MapPoseMessage(Pose, frozen=True, kw_only=True):
    """The same in the map's frame, once riod has found itself there."""


class ScanMessage(Message, frozen=True, kw_only=True):
    """What became of one scan. The counts are exact; the lists may be thinned."""

    points: int
    use_counts: dict[str, int]
    wrapped_points: int
    trails: int
    landmarks: int
    innovations: dict[str, Innovations]
    vibration_mps2: float
    points_cm: list[PointCm]
    point_use: list[int]
    trails_cm: list[PointCm]
    landmarks_cm: list[PointCm]
    radar: int | UnsetType = UNSET  # as in RadarScan, unless it is the first


class RadarStatus(Struct, frozen=True):
    """One of several radars. `problem` is empty while it serves."""

    rate_hz: float
    problem: str


class GnssStatus(Struct, frozen=True):
    """`problem` is empty while the fixes are used. The figures are None until they are known."""

    problem: str
    fix_offset_m: float | None = None  # of the last fix from the position
    latitude_deg: float | None = None
    longitude_deg: float | None = None
    altitude_m: float | None = None
    horizontal_sigma_m: float | None = None
    bearing_deg: float | None = None  # of the odometry's x axis, clockwise from north
    bearing_sigma_deg: float | None = None


class StatusMessage(Message, frozen=True, kw_only=True):
    """The daemon's heartbeat, in every state."""

    state: State
    reason: str = ""
    warnings: list[str] = []
    run_id: int = 0
    uptime_s: float = 0.0
    resets: int = 0
    restarts: int = 0
    imu_rate_hz: float = 0.0
    radar_rate_hz: float = 0.0
    pose_rate_hz: float = 0.0
    latency_s: float | None = None
    scan_delay_s: float | None = None
    round_trip_s: float | None = None
    counters: dict[str, int] = {}
    drops: dict[str, int] = {}
    height_problem: str = ""
    radars: list[RadarStatus] | UnsetType = UNSET  # with more than one
    # Unless they are the same: autopilot's local frame = Rz(turn) odometry + shift.
    autopilot_shift_m: Vec3 | UnsetType = UNSET
    autopilot_turn_deg: float | UnsetType = UNSET
    gnss: GnssStatus | UnsetType = UNSET  # with gnss.enabled
    # While it is known: where the vehicle was armed, in the autopilot's local frame with z up.
    home_m: Vec3 | UnsetType = UNSET
    home_distance_m: float | UnsetType = UNSET


class Mounting(Struct, frozen=True):
    """What the filter has learnt about a further radar."""

    position_m: Vec3
    rotation_deg: Vec3
    time_offset_s: float
    position_sigma_m: Vec3
    rotation_sigma_deg: Vec3
    time_offset_sigma_s: float


class CalibrationMessage(Message, frozen=True, kw_only=True):
    """What the filter has learnt about the rig, in the config's terms."""

    position_m: Vec3
    rotation_deg: Vec3
    time_offset_s: float
    accel_bias_mps2: Vec3
    gyro_bias_radps: Vec3
    position_sigma_m: Vec3
    rotation_sigma_deg: Vec3
    time_offset_sigma_s: float
    accel_bias_sigma_mps2: Vec3
    gyro_bias_sigma_radps: Vec3
    extra_radars: list[Mounting] | UnsetType = UNSET


class MapMessage(Message, frozen=True, kw_only=True):
    """The map, in its own frame. The counts are exact; the lists may be thinned."""

    located: bool  # False until it has found itself on map.file
    shift_m: Vec3  # map = Rz(turn_deg) odometry + shift_m
    turn_deg: float
    jumps: int
    submaps: int
    closures: int
    points_cm: list[PointCm]
    path_cm: list[PointCm]  # this flight's submaps
    closures_cm: list[tuple[PointCm, PointCm]]


class TrailMessage(Message, frozen=True, kw_only=True):
    """The path flown since arming, oldest first, in the autopilot's local frame with z up."""

    from_home: bool  # False if riod began in flight, so that the first point is not home
    points_cm: list[PointCm]
    error_m: float  # how far the line may be from the poses
    unseen_m: float  # the longest stretch that was flown without poses, and is drawn straight


class ObstaclesMessage(Message, frozen=True, kw_only=True):
    """The ring of obstacles. Sector k is centred 5k degrees clockwise from the nose."""

    # Level, from the IMU. FREE_CM where the sector was seen to be free, and -1 where unknown.
    distances_cm: Annotated[list[_Int32], Meta(min_length=SECTORS, max_length=SECTORS)]

    @property
    def distances_m(self) -> list[float]:
        """As in a `Ring`: infinite where free, and NaN where unknown."""
        return [
            math.nan if cm < 0 else math.inf if cm >= FREE_CM else cm / 100
            for cm in self.distances_cm
        ]


TOPICS: dict[bytes, type[Message]] = {
    b"pose": PoseMessage,
    b"scan": ScanMessage,
    b"status": StatusMessage,
    b"calibration": CalibrationMessage,
    b"map": MapMessage,
    b"map_pose": MapPoseMessage,
    b"obstacles": ObstaclesMessage,
    b"trail": TrailMessage,
}
_DECODERS = {topic: msgspec.msgpack.Decoder(kind) for topic, kind in TOPICS.items()}
_HEADER_DECODER = msgspec.msgpack.Decoder(Message)


def radar_name(index: int) -> str:
    """What texts call one of several radars."""
    return f"radar {index + 1}"


def decode(frames: list[bytes]) -> Message | None:
    """The message in these frames, or None for an unknown topic. ValueError if it is malformed."""
    if len(frames) != 2:
        raise ValueError(f"{len(frames)} frames instead of 2")
    topic, body = frames
    if topic not in _DECODERS:
        return None
    if len(body) > MAX_MESSAGE_BYTES:
        raise ValueError(f"a message of {len(body)} bytes")
    try:
        if (version := _HEADER_DECODER.decode(body).version) != VERSION:
            raise ValueError(f"version {version}, but this riod reads {VERSION}. Upgrade riod")
        message = _DECODERS[topic].decode(body)
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(f"{topic.decode()}: {error}") from error
    if isinstance(message, ScanMessage) and len(message.point_use) != len(message.points_cm):
        raise ValueError("scan: point_use and points_cm differ in length")
    return message
