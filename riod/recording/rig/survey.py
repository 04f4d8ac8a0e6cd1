"""The samples under a check, and what is made of each finding."""

from typing import Any

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from riod.config import Config
from riod.config.recording import BagConfig
from riod.recording.base import Recording
from riod.recording.imported import axes
from riod.recording.imported.recording import Imported
from riod.recording.rig.motion import known_velocities
from riod.recording.rig.velocities import EgoVelocity, ego_velocities
from riod.samples import Array, RadarScan


class Problem(Struct, frozen=True):
    """A fault of the data with which any path would be wrong."""

    name: str
    evidence: str
    cure: str

    def __str__(self) -> str:
        return f"{self.name}. {self.evidence} {self.cure}"


class Radar:
    """One radar's scans, mended as far as the check has come."""

    def __init__(self, number: int, name: str, scans: list[RadarScan], config: Config) -> None:
        self.number, self.name, self.stated = number, name, config.radars[number]
        self.table = f"extra_radar.{number}" if number else "radar"
        self.problems: list[Problem] = []
        self.offset_s: float | None = None  # where the motion shows it
        self.scans = scans
        self.velocities: list[EgoVelocity] = ego_velocities(scans)
        self.known = known_velocities(self.velocities)

    def timed_velocities(self) -> Array:
        """`known`, on the IMU's clock."""
        offset_s = self.stated.time_offset_s if self.offset_s is None else self.offset_s
        timed: Array = self.known + np.r_[offset_s, 0, 0, 0]
        return timed

    def convert(self, points: Array | float = 1.0, doppler: float = 1.0) -> None:
        """Multiply the points by a number or a matrix, and the Doppler by a number."""
        factors = np.diag([1.0, 1, 1, doppler])
        factors[:3, :3] = np.dot(points, np.eye(3)).T
        self.scans = [replace(s, points=np.float32(s.points[:, :4] @ factors)) for s in self.scans]
        self.velocities = ego_velocities(self.scans)
        self.known = known_velocities(self.velocities)


class Survey:
    """Mends a bag's or CSV log's conventions. A riod recording has none, and is never changed."""

    def __init__(
        self, recording: Recording, config: Config, imu: Array, scans: list[RadarScan]
    ) -> None:
        self.recording, self.config, self.imu = recording, config, imu
        self.imported = recording if isinstance(recording, Imported) else None
        self.problems: list[Problem] = []
        count = len(config.radars)
        names = [f"Radar {n + 1}" if count > 1 else "The radar" for n in range(count)]
        self.imu_name, self.conventions = "The IMU", [BagConfig()] * count
        if self.imported:
            names = [radar.topic for radar in self.imported.radars]
            self.imu_name, self.conventions = self.imported.imu.topic, self.imported.conventions
        self.radars = [
            Radar(number, name, [scan for scan in scans if scan.radar == number], config)
            for number, name in enumerate(names)
        ]

    def mend(self, name: str, evidence: str, radar: Radar | None = None, **keys: Any) -> None:
        """Set keys of [bag] for the IMU or a radar, unless the user has set them otherwise."""
        number = radar.number if radar else 0
        keys = {k: v for k, v in keys.items() if v != getattr(self.conventions[number], k)}
        self.conventions[number] = replace(self.conventions[number], **keys)
        settings = settings_text(keys)
        problems = radar.problems if radar else self.problems
        if not self.imported:
            cure = "A riod recording holds SI units in riod's axes: mend what wrote this one."
            problems.append(Problem(name, evidence, cure))
        elif any(getattr(self.config.bag, key) != getattr(BagConfig(), key) for key in keys):
            problems.append(Problem(name, evidence, f"The config says otherwise: set {settings}."))
        else:
            self.recording.note(f"{evidence} It is converted ({settings}).")

    def imu_axes_after(self, accel: Array, gyro: Array) -> dict[str, str]:
        """The keys that turn the IMU's present samples by these matrices."""
        now = self.conventions[0]
        imu_axes = axes.code_of(accel @ axes.matrix_of(now.imu_axes))
        gyro_axes = axes.code_of(gyro @ axes.matrix_of(now.gyro_axes or now.imu_axes))
        return {"imu_axes": imu_axes, "gyro_axes": "" if gyro_axes == imu_axes else gyro_axes}


def settings_text(keys: dict[str, Any]) -> str:
    """Keys of [bag] as the user would write them."""
    values = (f'"{v}"' if isinstance(v, str) else f"{v:.7g}" for v in keys.values())
    return ", ".join(f"bag.{key} = {value}" for key, value in zip(keys, values, strict=True))
