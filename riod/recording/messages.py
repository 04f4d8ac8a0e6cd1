"""The messages of a riod recording: ROS 2 definitions, and their CDR form.

CDR keeps every bit of a float, and Foxglove and PlotJuggler both read it. A released layout
never changes: add a topic, or raise FORMAT_VERSION and keep reading the old one.
"""

import struct
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import astuple

from riod._fast.wire import encode_imu
from riod._fast.wire import encode_pose as encode_pose
from riod.config import Config
from riod.estimates import Estimate, Health, State
from riod.samples import (
    BaroSample,
    GnssFix,
    ImuSample,
    ImuSwitch,
    PoseHint,
    RadarResolution,
    RadarScan,
    RangefinderSample,
    RangeScan,
    Sample,
)

FORMAT_VERSION = 3
"""Version 2 adds /rangefinder, /imu_switch and the further radars, and version 3 adds /gnss.
Neither changes a layout."""
VERSION_WITHOUT_GNSS = 2
"""That of a recording without `gnss.enabled`, which an older riod can then read too."""
METADATA_NAME = "riod"
SEQUENCE_WRAP = 1 << 32

Recorded = Sample | Estimate | Health
"""What a recording holds. An Estimate is a pose that was sent to the autopilot."""

_CDR = b"\x00\x01\x00\x00"  # little-endian; values are aligned from the end of this mark
_IMU = struct.Struct("<4s7d")
_TIME = struct.Struct("<4sd")
_READING = struct.Struct("<4s2d")
_HINT = struct.Struct("<4s5d")
_FIX = struct.Struct("<4s9d")
_SCAN = struct.Struct("<4s4d?3xI")
_RANGES = struct.Struct("<4sI4x")
_POSE = struct.Struct("<4s59dI")
_UPPER = np.triu_indices(9)

_NESTED = {
    "geometry_msgs/Vector3": "float64 x\nfloat64 y\nfloat64 z",
    "geometry_msgs/Quaternion": "float64 x\nfloat64 y\nfloat64 z\nfloat64 w",
    "riod_msgs/RadarPoint": "float32 x\nfloat32 y\nfloat32 z\nfloat32 doppler_mps\nfloat32 snr_db",
}


class Topic(NamedTuple):
    """One kind of message."""

    name: str
    type_name: str
    fields: str
    encode: Callable[[Any], bytes]
    decode: Callable[[bytes], Recorded]

    def definition(self) -> str:
        """The fields and the types that they use, as the `ros2msg` schema encoding joins them."""
        nested = (f"MSG: {name}\n{text}" for name, text in _NESTED.items() if name in self.fields)
        return f"\n{'=' * 80}\n".join([self.fields.replace("; ", "\n"), *nested]) + "\n"


def _encode_string(text: str) -> bytes:
    data = text.encode(errors="replace") + b"\0"
    return struct.pack("<I", len(data)) + data


def _decode_string(data: bytes, offset: int) -> tuple[str, int]:
    """The text, and the offset of a string that follows it."""
    (length,) = struct.unpack_from("<I", data, offset)
    end = offset + 4 + length
    return data[offset + 4 : end - 1].decode(), end + -end % 4


def _decode_imu(data: bytes) -> ImuSample:
    values = _IMU.unpack(data)
    return ImuSample(values[1], values[2:5], values[5:])


def _decode_hint(data: bytes) -> PoseHint:
    values = _HINT.unpack(data)
    return PoseHint(values[1], values[2:5], values[5])


def _encode_scan(scan: RadarScan) -> bytes:
    r = scan.resolution
    bins = (r.range_step_m, r.doppler_step_mps, r.doppler_max_mps) if r else (0.0, 0.0, 0.0)
    head = _SCAN.pack(_CDR, scan.time_s, *bins, r is not None, len(scan.points))
    return head + scan.points.astype("<f4", copy=False).tobytes()


def _decode_scan(data: bytes, radar: int = 0) -> RadarScan:
    _, time_s, *bins, known, count = _SCAN.unpack_from(data)
    points = np.frombuffer(data, "<f4", offset=_SCAN.size).reshape(count, 5).copy()
    return RadarScan(time_s, points, RadarResolution(*bins) if known else None, radar)


def _encode_ranges(scan: RangeScan) -> bytes:
    values = np.append(scan.ranges_m, scan.time_s).astype("<f8")
    return _RANGES.pack(_CDR, len(scan.ranges_m)) + values.tobytes()


def _decode_ranges(data: bytes) -> RangeScan:
    _, count = _RANGES.unpack_from(data)
    values = np.frombuffer(data, "<f8", count + 1, _RANGES.size)
    return RangeScan(float(values[-1]), values[:-1].copy())


def _decode_pose(data: bytes) -> Estimate:
    _, time_s, *floats, resets = _POSE.unpack_from(data)
    v = np.array(floats)
    covariance = np.empty((9, 9))
    covariance[_UPPER] = covariance.T[_UPPER] = v[13:]
    state = State(_decode_string(data, _POSE.size)[0])
    return Estimate(time_s, v[:3], v[3:7], v[7:10], v[10:13], covariance, state, resets)


def _encode_health(health: Health) -> bytes:
    head = _CDR + _encode_string(health.state)
    return head + bytes(-len(head) % 4) + _encode_string(health.reason)


def _decode_health(data: bytes) -> Health:
    state, offset = _decode_string(data, len(_CDR))
    return Health(State(state), _decode_string(data, offset)[0])


TOPICS: dict[type, Topic] = {
    ImuSample: Topic(
        "/imu",
        "riod_msgs/msg/ImuSample",
        "float64 time_s; geometry_msgs/Vector3 accel_mps2; geometry_msgs/Vector3 gyro_radps",
        encode_imu,
        _decode_imu,
    ),
    BaroSample: Topic(
        "/barometer",
        "riod_msgs/msg/BaroSample",
        "float64 time_s; float64 pressure_pa",
        lambda s: _READING.pack(_CDR, s.time_s, s.pressure_pa),
        lambda data: BaroSample(*_READING.unpack(data)[1:]),
    ),
    RadarScan: Topic(
        "/radar",
        "riod_msgs/msg/RadarScan",
        "float64 time_s; float64 range_step_m; float64 doppler_step_mps; float64 doppler_max_mps; "
        "bool has_resolution; riod_msgs/RadarPoint[] points",
        _encode_scan,
        _decode_scan,
    ),
    RangeScan: Topic(
        "/ranges",
        "riod_msgs/msg/RangeScan",
        "float64[] ranges_m; float64 time_s",
        _encode_ranges,
        _decode_ranges,
    ),
    PoseHint: Topic(
        "/pose_hint",
        "riod_msgs/msg/PoseHint",
        "float64 time_s; geometry_msgs/Vector3 position_m; float64 yaw_rad",
        lambda s: _HINT.pack(_CDR, s.time_s, *s.position_m, s.yaw_rad),
        _decode_hint,
    ),
    Estimate: Topic(
        "/sent_pose",
        "riod_msgs/msg/SentPose",
        "float64 time_s; geometry_msgs/Vector3 position_m; geometry_msgs/Quaternion orientation; "
        "geometry_msgs/Vector3 velocity_mps; geometry_msgs/Vector3 body_rate_radps; "
        "float64[45] covariance_upper; uint32 resets; string state",
        encode_pose,
        _decode_pose,
    ),
    Health: Topic(
        "/health",
        "riod_msgs/msg/Health",
        "string state; string reason",
        _encode_health,
        _decode_health,
    ),
    RangefinderSample: Topic(
        "/rangefinder",
        "riod_msgs/msg/RangefinderSample",
        "float64 time_s; float64 distance_m",
        lambda s: _READING.pack(_CDR, s.time_s, s.distance_m),
        lambda data: RangefinderSample(*_READING.unpack(data)[1:]),
    ),
    ImuSwitch: Topic(
        "/imu_switch",
        "riod_msgs/msg/ImuSwitch",
        "float64 time_s",
        lambda s: _TIME.pack(_CDR, s.time_s),
        lambda data: ImuSwitch(_TIME.unpack(data)[1]),
    ),
}
_GNSS = Topic(
    "/gnss",
    "riod_msgs/msg/GnssFix",
    "float64 time_s; float64 latitude_deg; float64 longitude_deg; float64 altitude_m; "
    "float64 horizontal_sigma_m; float64 vertical_sigma_m; "
    "float64 north_mps; float64 east_mps; float64 speed_sigma_mps",
    lambda fix: _FIX.pack(_CDR, *astuple(fix)),
    lambda data: GnssFix(*_FIX.unpack(data)[1:]),
)
_CHANNEL_IDS = {kind: number for number, kind in enumerate(TOPICS, 1)} | {GnssFix: 32}
"""The further radars take the ids that follow those of TOPICS."""


def channels(config: Config) -> dict[int, Topic]:
    """A recording's topics by their channel ids."""
    further = (
        TOPICS[RadarScan]._replace(name=f"/radar_{n}", decode=partial(_decode_scan, radar=n))
        for n in range(1, len(config.radars))
    )
    topics = dict(enumerate([*TOPICS.values(), *further], 1))
    return topics | {_CHANNEL_IDS[GnssFix]: _GNSS} if config.gnss.enabled else topics


def channel_id(item: Recorded) -> int:
    """Where a message belongs among `channels`."""
    if type(item) is RadarScan and item.radar:
        return len(TOPICS) + item.radar
    return _CHANNEL_IDS[type(item)]
