"""The ROS messages that riod reads, and what each gives."""

import math
from contextlib import suppress
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import zstandard
from numpy.typing import NDArray

from riod.errors import require
from riod.recording.formats import px4_messages
from riod.recording.formats.message_kind import NO_AXES, NO_FIX, Kind, within_limits
from riod.recording.formats.stored import ZSTD_MAGIC, Connection
from riod.recording.imported.log import SECOND_NS, Columns
from riod.recording.imported.names import half_named
from riod.recording.imported.points import PADDING

_FIELD_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 8: "f8"}
_PCL_XYZI = {"x": 0, "y": 4, "z": 8, "intensity": 16}
_HEADER = "std_msgs/Header header, "
_STOCK_PACKAGES = ("sensor_msgs", "geometry_msgs")
_LONGEST_FRAME_ID = 256
_STATUS_NO_FIX = -1


def _imu(message: Any) -> tuple[float, ...]:
    a, w = message.linear_acceleration, message.angular_velocity
    return a.x, a.y, a.z, w.x, w.y, w.z


def _vector(message: Any) -> tuple[float, ...]:
    return message.vector.x, message.vector.y, message.vector.z


def _fix(message: Any) -> tuple[float, ...]:
    """A covariance of zeros, or of type 0, is an unknown one."""
    if message.status.status == _STATUS_NO_FIX:
        return NO_FIX
    east, north, up = message.position_covariance[::4].tolist()
    known = message.position_covariance_type
    sigmas = (math.sqrt(each) if known and each > 0 else math.nan for each in (east + north, up))
    return message.latitude, message.longitude, message.altitude, *sigmas


def _cloud(cloud: Any) -> Columns:
    if not cloud.width * cloud.height:
        return {}
    order = ">" if cloud.is_bigendian else "<"
    row_step = max(cloud.row_step, cloud.width * cloud.point_step)  # some drivers leave it zero
    shape, strides = (cloud.height, cloud.width), (row_step, cloud.point_step)
    if cloud.width * cloud.height > len(cloud.data):
        raise ValueError("the cloud has less data than points")

    def column(offset: int, code: str) -> NDArray[Any]:
        return np.ndarray(shape, order + code, cloud.data, offset, strides).ravel()

    readable = [field for field in cloud.fields if field.datatype in _FIELD_TYPES]
    columns = {f.name: column(f.offset, _FIELD_TYPES[f.datatype]) for f in readable}
    if {field.name: field.offset for field in cloud.fields} == _PCL_XYZI:
        columns[PADDING] = column(12, "f4")
    return columns


def _cloud_with_channels(cloud: Any) -> Columns:
    columns = _of_items(cloud.points)
    return columns | {
        c.name: c.values for c in cloud.channels if len(c.values) == len(cloud.points)
    }


def _list_of_targets(message: Any) -> Columns:
    """A message with one list of detections, or one that is a single detection."""
    lists = (getattr(message, field.name) for field in fields(message))
    return _of_items(next((value for value in lists if isinstance(value, list)), [message]))


def _of_items(items: list[Any]) -> Columns:
    if not items or not is_dataclass(items[0]):
        return {}
    names = [f.name for f in fields(items[0]) if type(getattr(items[0], f.name)) in (int, float)]
    return {name: np.array([getattr(item, name) for item in items]) for name in names}


KINDS = {
    "sensor_msgs/Imu": Kind("imu", _imu),
    **{f"px4_msgs/{name}": kind for name, kind in px4_messages.KINDS.items()},
    "sensor_msgs/PointCloud2": Kind("radar", _cloud),
    "sensor_msgs/PointCloud": Kind("radar", _cloud_with_channels),
    "radar_msgs/RadarScan": Kind(
        "radar",
        _list_of_targets,
        (
            f"{_HEADER}radar_msgs/RadarReturn[] returns, {'=' * 80}, MSG: radar_msgs/RadarReturn, "
            "float32 range, float32 azimuth, float32 elevation, float32 doppler_velocity, "
            "float32 amplitude",
        ),
    ),
    "ti_mmwave_rospkg/RadarScan": Kind(
        "radar",
        _list_of_targets,
        (
            f"{_HEADER}uint16 point_id, float32 x, float32 y, float32 z, float32 range, "
            "float32 velocity, uint16 doppler_bin, float32 bearing, float32 intensity",
        ),
    ),
    "sensor_msgs/NavSatFix": Kind("gnss", _fix),
    "sensor_msgs/FluidPressure": Kind("barometer", lambda message: message.fluid_pressure),
    "sensor_msgs/Range": Kind(  # it has a variance since Iron
        "rangefinder",
        lambda message: within_limits(message.range, message.min_range, message.max_range),
        (
            f"{_HEADER}uint8 radiation_type, float32 field_of_view, float32 min_range, "
            "float32 max_range, float32 range, float32 variance",
        ),
    ),
}


_VECTORS = {
    "accel": Kind("imu", lambda message: (*_vector(message), *NO_AXES)),
    "gyro": Kind("imu", lambda message: (*NO_AXES, *_vector(message))),
}


def kind_of(connection: Connection) -> Kind | None:
    """How to read a topic. A radar driver's own type is read by the names of its fields."""
    package, name = connection.package, connection.name
    if known := KINDS.get(f"{package}/{name}"):
        return known
    if (package, name) == ("geometry_msgs", "Vector3Stamped"):
        return _VECTORS.get(half_named(connection.topic))
    if name == "RadarScan" and "mmwave" in package:  # the ports to ROS 2 have other packages
        return KINDS["ti_mmwave_rospkg/RadarScan"]
    if name.startswith("Radar") and "Track" not in name and connection.definition:
        return Kind("radar", _list_of_targets)
    return None


def _begins_with_header(connection: Connection) -> bool:
    if (kind := kind_of(connection)) is None:
        return False
    definition = connection.definition or "".join(kind.layouts)
    lines = (line.partition("#")[0].split() for line in definition.splitlines())
    first = next((words[0] for words in lines if words and "=" not in "".join(words)), "")
    return connection.package in _STOCK_PACKAGES or first.rpartition("/")[2] == "Header"


def _unpacked(data: bytes) -> bytes:
    """rosbag2 can compress each message."""
    packed = data[:4] == ZSTD_MAGIC
    return zstandard.ZstdDecompressor().decompressobj().decompress(data) if packed else data


class Decoder:
    """Bytes to a stamp and a value. Stock types are decoded with their stock definitions."""

    def __init__(self, ros1: bool) -> None:
        self._typesys = require("rosbags.typesys", "bags")
        stores = self._typesys.Stores
        self._store = self._typesys.get_typestore(stores["ROS1_NOETIC" if ros1 else "ROS2_HUMBLE"])
        self._decode = self._store.deserialize_ros1 if ros1 else self._store.deserialize_cdr
        self._known: dict[Connection, tuple[Kind, list[str]]] = {}
        self._ros1 = ros1
        self._headed: dict[Connection, bool] = {}

    def decode(self, connection: Connection, data: bytes) -> Any:
        """The message, or None if it fits no definition of its type."""
        for name in self._prepared(connection)[1]:
            try:
                return self._decode(_unpacked(data), name)
            except Exception:  # of rosbags, struct or the codec
                continue
        return None

    def read(self, connection: Connection, message: Any) -> tuple[int, Any]:
        """A message's stamp in nanoseconds and its value. Raises ValueError if it is malformed."""
        try:
            value = self._known[connection][0].read(message)
            if header := getattr(message, "header", None):
                return header.stamp.sec * SECOND_NS + header.stamp.nanosec, value
        except (TypeError, AttributeError) as error:
            raise ValueError(error) from error
        return px4_messages.stamp_ns(message), value

    def frame_id(self, connection: Connection, data: bytes) -> str:
        """That of a message which riod reads, without decoding the rest. Empty if it has none."""
        if (headed := self._headed.get(connection)) is None:
            headed = self._headed[connection] = _begins_with_header(connection)
        if not headed:
            return ""
        with suppress(zstandard.ZstdError):
            data = _unpacked(data)
        # Twelve bytes come first: ROS 1's sequence number or CDR's encapsulation, and the stamp.
        big_endian = not self._ros1 and data[1:2] == b"\0"
        length = int.from_bytes(data[12:16], "big" if big_endian else "little")
        text = data[16 : 16 + length] if length <= _LONGEST_FRAME_ID else b""
        return bytes(text).rstrip(b"\0").decode(errors="replace")

    def _prepared(self, connection: Connection) -> tuple[Kind, list[str]]:
        if (prepared := self._known.get(connection)) is None:
            kind = kind_of(connection)
            assert kind
            stock = f"{connection.package}/msg/{connection.name}"
            names = [stock] if connection.package in _STOCK_PACKAGES else []
            texts = [layout.replace(", ", "\n") for layout in kind.layouts]
            if not names and connection.definition:
                texts.insert(0, connection.definition)
            for number, text in enumerate(texts):
                alias = f"{stock}Layout{len(self._known)}x{number}"
                with suppress(self._typesys.TypesysError, RecursionError):
                    types = self._typesys.get_types_from_msg(text, alias)
                    self._store.register({n: types[n] for n in types if n not in self._store.types})
                    names.append(alias)
            prepared = self._known[connection] = kind, names
        return prepared
