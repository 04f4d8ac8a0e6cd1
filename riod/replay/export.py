"""A replay as an MCAP file of stock ROS 2 messages, which 3D viewers draw without plug-ins."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from mcap.writer import Writer
from numpy.typing import ArrayLike

from riod import __version__, rotations
from riod.errors import require
from riod.estimates import Estimate, ScanReport
from riod.recording.writer import CHANNEL_METADATA, LogClock
from riod.replay.run import Step

_FLOAT32 = 7  # PointField's code
_XYZ = ("x", "y", "z")


class ViewerExport:
    """Writes /odometry, /tf, /points, /trails and /landmarks, in the frames world and body."""

    def __init__(self, path: Path) -> None:
        typesys = require("rosbags.typesys", "bags")
        self._store = typesys.get_typestore(typesys.Stores.ROS2_HUMBLE)
        self._file = path.open("wb")
        self._writer = Writer(self._file)
        self._writer.start("ros2", f"riod {__version__}")
        self._schemas: dict[str, int] = {}
        self._channels: dict[str, int] = {}
        self._clock = LogClock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._file:
            self._writer.finish()

    def add(self, steps: Sequence[Step]) -> None:
        """Add the steps that have a pose."""
        for step in steps:
            if step.estimate is not None:
                self._clock.advance(step.estimate.time_s, may_jump=True)
                self._add_pose(step.estimate)
                for _, report in step.reports:
                    self._add_scan(report)

    def _new(self, name: str, *fields: Any) -> Any:
        return self._store.types[name.replace("/", "/msg/")](*fields)

    def _header(self) -> Any:
        stamp = self._new("builtin_interfaces/Time", *divmod(self._clock.now_ns, 1_000_000_000))
        return self._new("std_msgs/Header", stamp, "world")

    def _add_pose(self, e: Estimate) -> None:
        def new(name: str, *fields: Any) -> Any:
            return self._new(f"geometry_msgs/{name}", *fields)

        turn = new("Quaternion", *e.orientation)
        shift = new("Transform", new("Vector3", *e.position_m), turn)
        stamped = new("TransformStamped", self._header(), "body", shift)
        self._write("/tf", self._new("tf2_msgs/TFMessage", [stamped]))

        # ROS gives an odometry's twist along the body's axes.
        to_body = rotations.matrix_from_quat(e.orientation).T
        velocity = new("Vector3", *(to_body @ e.velocity_mps))
        twist = new("Twist", velocity, new("Vector3", *e.body_rate_radps))
        twist_covariance = np.zeros((6, 6))
        twist_covariance[:3, :3] = to_body @ e.covariance[6:, 6:] @ to_body.T
        pose = new("Pose", new("Point", *e.position_m), turn)
        odometry = self._new(
            "nav_msgs/Odometry",
            self._header(),
            "body",
            new("PoseWithCovariance", pose, e.covariance[:6, :6].ravel()),
            new("TwistWithCovariance", twist, twist_covariance.ravel()),
        )
        self._write("/odometry", odometry)

    def _add_scan(self, report: ScanReport) -> None:
        count = len(report.use)
        points = np.column_stack(
            [report.points_world_m, report.scan.points[:count, 3:], report.use]
        )
        self._add_cloud("/points", (*_XYZ, "doppler_mps", "snr_db", "use"), points)
        self._add_cloud("/trails", _XYZ, report.trails_world_m)
        self._add_cloud("/landmarks", _XYZ, report.landmarks_world_m)

    def _add_cloud(self, topic: str, names: Sequence[str], rows: ArrayLike) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            table = np.ascontiguousarray(rows, "<f4")
        data = table.ravel().view(np.uint8)
        fields = [
            self._new("sensor_msgs/PointField", name, 4 * column, _FLOAT32, 1)
            for column, name in enumerate(names)
        ]
        cloud = self._store.types["sensor_msgs/msg/PointCloud2"](
            header=self._header(),
            height=1,
            width=len(table),
            fields=fields,
            is_bigendian=False,
            point_step=4 * len(names),
            row_step=len(data),
            data=data,
            is_dense=False,
        )
        self._write(topic, cloud)

    def _write(self, topic: str, message: Any) -> None:
        kind, writer, now_ns = message.__msgtype__, self._writer, self._clock.now_ns
        if kind not in self._schemas:
            definition, _ = self._store.generate_msgdef(kind, ros_version=2)
            self._schemas[kind] = writer.register_schema(kind, "ros2msg", definition.encode())
        if topic not in self._channels:
            schema = self._schemas[kind]
            self._channels[topic] = writer.register_channel(topic, "cdr", schema, CHANNEL_METADATA)
        data = bytes(self._store.serialize_cdr(message, kind))
        writer.add_message(self._channels[topic], now_ns, data, now_ns)
