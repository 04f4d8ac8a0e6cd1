"""Writes small bags as the ROS drivers would."""

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from riod.samples import ImuSample, RadarScan

START_NS = 1_700_000_000 * 10**9
_CODES = {"i2": 3, "f4": 7, "f8": 8}
_STORES = {True: get_typestore(Stores.ROS1_NOETIC), False: get_typestore(Stores.ROS2_HUMBLE)}


class BagBuilder:
    """`kind` is "ros1", "sqlite3" or "mcap". Times are seconds after START_NS."""

    def __init__(self, kind="ros1", store=None):
        self.kind = kind
        self.store = store or _STORES[kind == "ros1"]
        self.messages = []

    def new(self, name, *fields):
        return self.store.types[name.replace("/", "/msg/")](*fields)

    def add(self, topic, name, logged_s, stamp_s, *fields):
        """A stamp of None is a zero stamp."""
        stamp_ns = 0 if stamp_s is None else START_NS + round(stamp_s * 1e9)
        stamp = self.new("builtin_interfaces/Time", *divmod(stamp_ns, 10**9))
        header = self.new("std_msgs/Header", *[0] * (self.kind == "ros1"), stamp, "")
        message = self.new(name if "/" in name else f"sensor_msgs/{name}", header, *fields)
        self.log(topic, logged_s, message)

    def log(self, topic, logged_s, message):
        self.messages.append((START_NS + round(logged_s * 1e9), topic, message))

    def imu(self, logged_s, stamp_s, accel=(0, 0, 9.81), gyro=(0, 0, 0), topic="/imu"):
        accel, gyro = (self.new("geometry_msgs/Vector3", *v) for v in (accel, gyro))
        level, unknown = self.new("geometry_msgs/Quaternion", 0, 0, 0, 1), np.zeros(9)
        self.add(topic, "Imu", logged_s, stamp_s, level, unknown, gyro, unknown, accel, unknown)

    def cloud(self, logged_s, stamp_s, table, topic="/radar", cut=0):
        """`table` is a structured array. Fields whose names start with _ are not declared."""
        fields = [
            self.new("sensor_msgs/PointField", name, offset, _CODES[kind.str[1:]], 1)
            for name, (kind, offset) in table.dtype.fields.items()
            if not name.startswith("_")
        ]
        shape = (
            1,
            len(table),
            fields,
            table.dtype[0].str[0] == ">",
            table.itemsize,
            table.nbytes,
        )
        data = np.frombuffer(table.tobytes()[cut:], np.uint8)
        self.add(topic, "PointCloud2", logged_s, stamp_s, *shape, data, True)

    def write(self, folder, name="test", in_order=False, compression=None):
        """`in_order` keeps the messages as they were added, and does not sort them by time."""
        if self.kind == "ros1":
            path, encode = folder / f"{name}.bag", self.store.serialize_ros1
            writer = rosbag1.Writer(path)
            writer.chunk_threshold = 8000
            if compression:
                writer.set_compression(writer.CompressionFormat[compression])
        else:
            path, encode = folder / name, self.store.serialize_cdr
            plugin = rosbag2.StoragePlugin[self.kind.upper()]
            writer = rosbag2.Writer(path, version=8, storage_plugin=plugin)
            if compression:
                mode = rosbag2.CompressionMode[compression]
                writer.set_compression(mode, rosbag2.CompressionFormat.ZSTD)
        with writer:
            connections = {}
            for logged_ns, topic, message in sorted(
                self.messages, key=lambda m: 0 if in_order else m[0]
            ):
                kind = message.__msgtype__
                if topic not in connections:
                    connections[topic] = writer.add_connection(topic, kind, typestore=self.store)
                writer.write(connections[topic], logged_ns, encode(message, kind))
        return path


def table(kind="<f4", **columns):
    """A structured array. Whole-numbered columns become int16."""
    arrays = {name: np.asarray(values) for name, values in columns.items()}
    dtype = [(name, "<i2" if a.dtype.kind == "i" else kind) for name, a in arrays.items()]
    return np.rec.fromarrays(list(arrays.values()), dtype=dtype)


CUSTOM = {
    "px4_msgs/SensorCombined": "uint64 timestamp, float32[3] gyro_rad, uint32 gyro_integral_dt, "
    "int32 accelerometer_timestamp_relative, float32[3] accelerometer_m_s2, "
    "uint32 accelerometer_integral_dt, uint8 a, uint8 b, uint8 c, uint8 d",
    "radar_msgs/RadarReturn": "float32 range, float32 azimuth, float32 elevation, "
    "float32 doppler_velocity, float32 amplitude",
    "radar_msgs/RadarScan": "std_msgs/Header header, radar_msgs/RadarReturn[] returns",
    "ti_mmwave_rospkg/RadarScan": "std_msgs/Header header, uint16 point_id, float32 x, float32 y, "
    "float32 z, float32 range, float32 velocity, uint16 doppler_bin, float32 bearing, "
    "float32 intensity",
    "maker/RadarTarget": "uint16 target_id, float64 snr, float64 range, float64 speed, "
    "float64 azimuth, float64 elevation",
    "maker/RadarTargetArray": "std_msgs/Header header, maker/RadarTarget[] targets",
}


def store_with(kind, **more):
    """A store of its own, with the drivers' types. `more` has package_Name = fields."""
    store = get_typestore(Stores.ROS1_NOETIC if kind == "ros1" else Stores.ROS2_HUMBLE)
    for name, fields in (CUSTOM | {n.replace("__", "/"): f for n, f in more.items()}).items():
        store.register(get_types_from_msg(fields.replace(", ", "\n"), name.replace("/", "/msg/")))
    return store


def bag_of(samples, folder, kind="ros1"):
    """A simulated flight's IMU and scans, logged when they arrived."""
    bag, now_s = BagBuilder(kind), 0.0
    for s in samples:
        if isinstance(s, ImuSample):
            bag.imu(now_s := s.time_s, s.time_s, s.accel_mps2, s.gyro_radps)
        elif isinstance(s, RadarScan):
            columns = dict(zip(("x", "y", "z", "doppler", "snr_db"), s.points.T, strict=True))
            bag.cloud(now_s, s.time_s, table(**columns), f"/radar{s.radar or ''}")
    return bag.write(folder)
