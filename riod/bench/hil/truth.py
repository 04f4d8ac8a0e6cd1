"""The motion that an autopilot's own simulator reports."""

import bisect
import math

import numpy as np

from riod import rotations
from riod.samples import Array, Vec3
from riod.trajectory import Trajectory

FLIP = np.array([1.0, -1.0, -1.0])
"""Between NED or FRD and riod's frames."""
PAUSE_S = 0.05
"""Without truth for this long, the simulator is standing still."""
_EQUATOR_M = 6378137.0
_SMOOTHING_S = 0.5


class Truth:
    """The simulated vehicle on the host's clock, from its first place and heading, with z up.

    `eccentricity_2` is that of the simulator's earth, squared.
    """

    def __init__(self, eccentricity_2: float) -> None:
        self.times_s: list[float] = []
        self.origin: Vec3 | None = None
        """Latitude and longitude in degrees, and altitude."""
        self.first_yaw_rad = 0.0
        """From north, counter-clockwise."""
        self._eccentricity_2 = eccentricity_2
        self._from_ned = np.diag(FLIP)
        self._rows: list[Array] = []  # position, orientation, velocity, body rate
        self._ticks: list[tuple[float, float]] = []

    def tick(self, boot_s: float, arrival_s: float) -> None:
        """Take a reading of the autopilot's clock that came on the same link as the truth."""
        self._ticks.append((boot_s, arrival_s))

    def host_times(self, boot_s: Array) -> Array:
        """When the truth of these times arrived. A simulator's clock runs slow, and can pause."""
        known_s, arrivals_s = np.array(self._ticks).T
        times_s: Array = boot_s + np.interp(boot_s, known_s, arrivals_s - known_s)
        return times_s

    def clock_rate(self, span: tuple[float, float]) -> float:
        """How fast the autopilot's clock ran between these times of the host's."""
        known_s, arrivals_s = np.array(self._ticks).T
        first_s, last_s = np.interp(span, arrivals_s, known_s - arrivals_s)
        return 1 + float(last_s - first_s) / max(span[1] - span[0], PAUSE_S)

    def add(
        self,
        arrival_s: float,
        place: Vec3,
        quaternion: tuple[float, float, float, float],
        velocity_mps: Vec3,
        rate_radps: Vec3,
    ) -> None:
        """Take a state in MAVLink's frames. Neither simulator stamps it: it is as it arrives."""
        w, x, y, z = quaternion
        y, z = -y, -z
        if self.origin is None:
            self.origin, self.first_yaw_rad = place, rotations.rpy_from_quat(x, y, z, w)[2]
            self._from_ned = rotations.exp([0, 0, -self.first_yaw_rad]) * FLIP
        sin, cos = math.sin(-self.first_yaw_rad / 2), math.cos(-self.first_yaw_rad / 2)
        turned = (cos * x - sin * y, cos * y + sin * x, cos * z + sin * w, cos * w - sin * z)
        position = self._from_ned @ self._locate(self.origin, place)
        velocity = self._from_ned @ velocity_mps
        if self._rows:
            # Latitude comes in steps of a centimetre, which would lengthen the path.
            arrival_s = max(arrival_s, self.times_s[-1] + 1e-6)
            step_s, last = arrival_s - self.times_s[-1], self._rows[-1]
            predicted = last[:3] + (last[7:10] + velocity) / 2 * step_s
            if step_s < PAUSE_S:
                position = predicted + step_s / _SMOOTHING_S * (position - predicted)
        self.times_s.append(arrival_s)
        self._rows.append(np.concatenate([position, turned, velocity, FLIP * rate_radps]))

    def trajectory(self, first: int = 0, last: int | None = None) -> Trajectory:
        """These of its samples."""
        rows = np.array(self._rows[first:last])
        return Trajectory(
            np.array(self.times_s[first:last]), rows[:, :3], rows[:, 3:7], rows[:, 7:10]
        )

    def at(self, time_s: float) -> tuple[Array, Array, Array, Array]:
        """Position, orientation, velocity and body rate."""
        before = max(bisect.bisect(self.times_s, time_s) - 1, 0)
        state = self.trajectory(before, before + 2).at(time_s)
        assert state.velocities_mps is not None
        rate = self._rows[before][10:]
        return state.positions_m[0], state.orientations[0], state.velocities_mps[0], rate

    @property
    def newest(self) -> tuple[Array, float]:
        """Position and yaw."""
        row = self._rows[-1]
        return row[:3], rotations.rpy_from_quat(*row[3:7].tolist())[2]

    def _locate(self, origin: Vec3, place: Vec3) -> Vec3:
        latitude, longitude, altitude = origin
        squash = 1 - self._eccentricity_2 * math.sin(math.radians(latitude)) ** 2
        across_m = _EQUATOR_M / math.sqrt(squash)
        along_m = across_m * (1 - self._eccentricity_2) / squash
        north_m = math.radians(place[0] - latitude) * (along_m + altitude)
        east = math.radians(math.remainder(place[1] - longitude, 360))
        east_m = east * (across_m + altitude) * math.cos(math.radians(latitude))
        return north_m, east_m, altitude - place[2]
