"""Home and the flown trail, in the frame of the autopilot's setpoints.

The trail is kept in the frame that drifts least, which is the map's if there is a map, and is
carried into the autopilot's whenever it is published. A file takes it over a restart of the daemon.
"""

import math
import os
from pathlib import Path
from typing import Annotated

import msgspec

from riod.config import Config
from riod.daemon.state_file import StateFile
from riod.daemon.worker import Worker
from riod.drivers.autopilot.vehicle import Vehicle
from riod.estimates import Estimate
from riod.frame import Correction, Frame, Place
from riod.frame.place import ORIGIN
from riod.frame.trail import MOST_CORNERS, Trail, carried
from riod.samples import Vec3
from riod.telemetry import TrailMessage

FORMAT_VERSION = 1
_PERIOD_S = 1.0
_SILENCE_S = 1.0
"""Over a longer time between two poses, the path that was flown is unknown."""
_MAX_BYTES = 1 << 16
_Metres = Annotated[float, msgspec.Meta(ge=-1e7, le=1e7)]


class SavedTrail(msgspec.Struct, frozen=True, kw_only=True):
    """In the frame of the poses that were sent, which a restarted daemon continues in."""

    version: int = FORMAT_VERSION
    from_home: bool
    points_m: Annotated[
        list[tuple[_Metres, _Metres, _Metres]],
        msgspec.Meta(min_length=1, max_length=MOST_CORNERS + 1),
    ]
    error_m: _Metres
    unseen_m: _Metres


class WayHome:
    """Home is where the vehicle was last armed, or else where its first pose was."""

    def __init__(self, config: Config, state_file: StateFile) -> None:
        self.home_m: Vec3 | None = None
        """None while it is unknown: before the first pose, or if the flight began without riod."""
        self.distance_m: float | None = None
        """From the newest pose to home, in a straight line."""
        self._state_file, self._turned_by_autopilot = state_file, config.autopilot.frame == "frd"
        self._path = Path(f"{state_file.path}.trail")
        self._worker = Worker("trail file", capacity=2)
        self._saved = self._read()
        self._trail: Trail | None = None
        self._from_home = self._armed = False
        self._unseen_m = 0.0
        self._pose_s, self._place_m = -math.inf, ORIGIN.position_m
        self._steady = ORIGIN  # the last correction
        self._due_s = -math.inf
        # A saved map's first correction leads into another frame. Any other removes drift.
        self._awaits_frame = bool(config.map.file)

    @property
    def problem(self) -> str:
        """Why the trail cannot be saved, or an empty string."""
        if not (error := self._worker.error) or self._state_file.problem:
            return ""
        return (
            f"cannot save the trail to {self._path}: {error.strerror}. A restart would lose the "
            "way home. Set autopilot.state_file to a new file in a writable folder."
        )

    def update(
        self, pose: Estimate | None, frame: Frame, correction: Correction | None, vehicle: Vehicle
    ) -> TrailMessage | None:
        """Take the odometry's newest pose, several times a second. Returns a message if one is due.

        `correction` leads to the frame that drifts least.
        """
        if pose is None or pose.time_s == self._pose_s:
            return None
        steady = correction.transform if correction else ORIGIN
        if self._trail is None:
            self._trail = self._resumed(vehicle)
        if self._awaits_frame and correction and correction.jumps:
            self._awaits_frame = False
            if self._trail:
                change = self._steady.onto(steady)
                self._trail.carry(change)
                (self._place_m,) = carried(change, [self._place_m])
        self._steady = steady
        place_m = steady.carry(Place.of(pose)).position_m
        if self._trail is None or (vehicle.armed and not self._armed):
            self._from_home = self._trail is not None or not vehicle.armed
            self._trail, self._unseen_m, self._due_s = Trail([place_m]), 0.0, -math.inf
        elif not 0 < pose.time_s - self._pose_s < _SILENCE_S:
            self._unseen_m = max(self._unseen_m, math.dist(place_m, self._place_m))
        self._trail.add(place_m)
        self._pose_s, self._place_m, self._armed = pose.time_s, place_m, vehicle.armed

        sent = frame.transform.carry(steady.onto(ORIGIN))
        local, continuity = sent, frame.continuity
        if self._turned_by_autopilot and continuity.believed:
            local = continuity.sent.onto(continuity.believed).carry(sent)
        self.home_m = self.distance_m = None
        if self._from_home:
            (self.home_m,) = carried(local, [self._trail.start_m])
            self.distance_m = math.dist(place_m, self._trail.start_m)
        if 0 < self._due_s - pose.time_s <= _PERIOD_S:
            return None
        self._due_s = pose.time_s + _PERIOD_S
        self._save(self._trail, sent)
        points_m = carried(local, self._trail.points_m)
        return TrailMessage(
            timestamp=pose.time_s,
            from_home=self._from_home,
            points_cm=[(round(100 * x), round(100 * y), round(100 * z)) for x, y, z in points_m],
            error_m=self._trail.error_m,
            unseen_m=self._unseen_m,
        )

    def close(self) -> None:
        """Wait for the last save."""
        self._worker.close()

    def _resumed(self, vehicle: Vehicle) -> Trail | None:
        """The earlier daemon's trail, if this is still its flight."""
        saved, flight = self._saved, self._state_file.saved
        if not (saved and flight and vehicle.armed and flight.is_same_boot(vehicle)):
            return None
        self._from_home, self._armed, self._unseen_m = saved.from_home, True, saved.unseen_m
        self._place_m = saved.points_m[-1]
        return Trail(saved.points_m, saved.error_m)

    def _save(self, trail: Trail, sent: Place) -> None:
        saved = SavedTrail(
            from_home=self._from_home,
            points_m=carried(sent, trail.points_m),
            error_m=trail.error_m,
            unseen_m=self._unseen_m,
        )
        if saved != self._saved and not self._state_file.problem:
            self._saved = saved
            self._worker.submit(lambda: self._write(msgspec.json.encode(saved)))

    def _read(self) -> SavedTrail | None:
        try:
            if not self._path.is_file():
                return None
            with self._path.open("rb") as file:
                saved = msgspec.json.decode(file.read(_MAX_BYTES), type=SavedTrail)
        except (OSError, msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            return None  # the message then says that the trail does not begin at home
        return saved if saved.version == FORMAT_VERSION else None

    def _write(self, data: bytes) -> None:
        partial = self._path.with_name(f"{self._path.name}.new")
        self._path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(data)
        os.replace(partial, self._path)
