"""The samples under a check, and what is made of each finding."""

from collections.abc import Callable
from typing import Any

import numpy as np
from msgspec.structs import replace

from riod.config import Config
from riod.config.radar import RadarConfig
from riod.config.recording import BagConfig
from riod.recording.base import Recording
from riod.recording.imported import axes
from riod.recording.imported.recording import Imported
from riod.recording.rig.causes import Cause, Level
from riod.recording.rig.excerpt import Excerpt
from riod.recording.rig.facts import RadarFacts
from riod.recording.rig.series import Series
from riod.samples import Array

_PROGRESS_EVERY = 4096


class Radar(RadarFacts):
    """One radar's scans and config, mended as far as the check has come."""

    def __init__(self, number: int, name: str, stated: RadarConfig, own_clock: bool) -> None:
        super().__init__([], number)
        self.name, self.stated, self.own_clock = name, stated, own_clock
        self.problems: list[Cause] = []
        self.aligned = False  # the search of all time offsets has found one
        self.assumed = False  # its log is taken to begin with the IMU's
        self.corrected = False  # the time offset in `stated` is the motion's, not the config's

    def convert(self, points: Array | float = 1.0, doppler: float = 1.0) -> None:
        """Multiply the points by a number or a matrix, and the Doppler by a number."""
        factors = np.diag([1.0, 1, 1, doppler])
        factors[:3, :3] = np.dot(points, np.eye(3)).T
        self.measure([replace(s, points=np.float32(s.points[:, :4] @ factors)) for s in self.scans])


class Survey:
    """One recording under check: its samples, its conventions, and what has been found so far.

    The conventions are the units, signs and axes of a bag or a log, as keys of [bag]. A riod
    recording has none, and is never changed.
    """

    def __init__(
        self, recording: Recording, config: Config, on_progress: Callable[[], object]
    ) -> None:
        self.recording, self.config, self._on_progress = recording, config, on_progress
        self.imported = recording if isinstance(recording, Imported) else None
        self.problems: list[Cause] = []
        self.doubts: list[Cause] = []
        count = len(config.radars)
        names = [f"Radar {n + 1}" if count > 1 else "The radar" for n in range(count)]
        self.imu_name, self.conventions, own_clocks = "The IMU", [BagConfig()] * count, {}
        if self.imported:
            names = [radar.topic for radar in self.imported.radars]
            self.imu_name, self.conventions = self.imported.imu.topic, self.imported.conventions
            own_clocks = self.imported.alignment.own_clocks
        self.radars = [
            Radar(number, name, config.radars[number], name in own_clocks)
            for number, name in enumerate(names)
        ]
        self.read()

    def realign(self) -> None:
        """Have the recording follow the radars' time offsets."""
        if self.imported:
            offsets_s = {radar.name: radar.stated.time_offset_s for radar in self.radars}
            self.imported.alignment.set_offsets(offsets_s)

    def read(self) -> None:
        """Read the recording with its present conventions, into `series`, `imu` and the radars."""
        self.realign()
        excerpt = Excerpt([radar.stated.time_offset_s for radar in self.radars])
        self.series = Series()
        for count, sample in enumerate(self.recording):
            excerpt.add(sample)
            self.series.add(sample)
            if count % _PROGRESS_EVERY == 0:
                self._on_progress()
        self.imu, scans = excerpt.contents()
        for radar in self.radars:
            radar.measure([scan for scan in scans if scan.radar == radar.number])

    def mend(self, name: str, evidence: str, radar: Radar | None = None, **keys: Any) -> None:
        """Set keys of [bag] for the IMU or a radar, unless the user has set them otherwise."""
        number = radar.number if radar else 0
        keys = {k: v for k, v in keys.items() if v != getattr(self.conventions[number], k)}
        self.conventions[number] = replace(self.conventions[number], **keys)
        settings = settings_text(keys)
        problems = radar.problems if radar else self.problems
        if not self.imported:
            cure = "A riod recording holds SI units in riod's axes: mend what wrote this one."
            problems.append(Cause(Level.WRONG, name, evidence, cure))
        elif any(getattr(self.config.bag, key) != getattr(BagConfig(), key) for key in keys):
            problems.append(
                Cause(Level.WRONG, name, evidence, f"The config says otherwise: set {settings}.")
            )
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
