"""The newest telemetry and how old it is: what every live view shows."""

import math
from collections import deque

from msgspec import Struct

from riod.ground import palette
from riod.ground.subscriber import Subscriber
from riod.ground.text import printable
from riod.ring import SECTOR_DEG
from riod.telemetry import (
    CalibrationMessage,
    MapMessage,
    MapPoseMessage,
    Message,
    ObstaclesMessage,
    PoseMessage,
    ScanMessage,
    StatusMessage,
    radar_name,
)

STALE_S = 0.7
"""Three heartbeats missed. Views redraw often enough to show that within a second."""
_SLOW_STALE_S = 2.5  # for the calibration, which comes once a second
_CLOCK_DRIFT = 1e-3  # more than the drone's and the laptop's clocks differ in rate
_AVERAGED_SCANS = 15
MOST_RADARS = 4


class Headline(Struct, frozen=True):
    """What to say first. The text is safe to print."""

    label: str
    reason: str
    colour: str


class Feed:
    """Keeps the newest message of each topic. All times are on the viewer's monotonic clock."""

    def __init__(self, subscriber: Subscriber) -> None:
        self.subscriber = subscriber
        self.status: StatusMessage | None = None
        self.pose: PoseMessage | None = None
        self.calibration: CalibrationMessage | None = None
        self.map: MapMessage | None = None
        self.map_pose: MapPoseMessage | None = None
        self.obstacles: ObstaclesMessage | None = None
        self.scans: deque[ScanMessage] = deque(maxlen=_AVERAGED_SCANS)
        self._sent_s: dict[type[Message], float] = {}
        self._started_s = math.inf  # when the daemon started, judged by the quickest heartbeat
        self._heartbeat_s = 0.0
        self._lag_s = 0.0

    def add(self, message: Message, now_s: float) -> None:
        """Take a message that has just arrived."""
        if isinstance(message, StatusMessage):
            self._add_status(message, now_s)
        elif isinstance(message, MapPoseMessage):
            self.map_pose = message
        elif isinstance(message, MapMessage):
            self.map = message
        elif isinstance(message, PoseMessage):
            self.pose = message
        elif isinstance(message, ObstaclesMessage):
            self.obstacles = message
        elif isinstance(message, ScanMessage):
            self.scans.append(message)
        elif isinstance(message, CalibrationMessage):
            self.calibration = message
        self._sent_s[type(message)] = now_s - self._lag_s

    def stale_for(self, kind: type[Message], now_s: float) -> float:
        """Zero while this topic is fresh, else its age: infinite if it never came."""
        age_s = now_s - self._sent_s.get(kind, -math.inf)
        slow = kind is CalibrationMessage and not self.stale_for(StatusMessage, now_s)
        return age_s if age_s > (_SLOW_STALE_S if slow else STALE_S) else 0.0

    def headline(self, now_s: float) -> Headline:
        """The daemon's state and reason, or why they are not known."""
        problem = printable(self.subscriber.problem)
        if (status := self.status) is None:
            return Headline("NO DATA", f"Nothing received yet: {problem}", palette.STALE)
        reason = printable(status.reason)
        if not self.stale_for(StatusMessage, now_s):
            return Headline(status.state.upper(), reason, palette.STATES[status.state])
        if now_s - self._heartbeat_s < STALE_S:
            problem = "it arrives late. On a slow link, lower telemetry.max_bytes_per_s."
        last = f"{status.state} ({reason})" if reason else status.state
        return Headline("STALE", f"No fresh data: {problem} Last state: {last}", palette.STALE)

    def radar_lines(self) -> list[str]:
        """A few words on each of several radars. Nothing, with only one."""
        lines, radars = [], self.status.radars if self.status else []
        for index, radar in enumerate((radars or [])[:MOST_RADARS]):
            text = f"{number(radar.rate_hz, 1)} Hz"
            if radar.problem:
                text = "SET ASIDE" if radar.rate_hz else "MISSING"
            lines.append(f"{radar_name(index)} {text}")
        return lines

    def map_line(self, now_s: float) -> str:
        """A few words on the map, and the place on it. Empty without a map."""
        if (known := self.map) is None:
            return ""
        text = f"{known.submaps} submaps, {known.closures} closures, "
        if not known.located:
            return f"{text}SEARCHING for its place"
        text += f"moved {number(math.hypot(*known.shift_m), 2)} m"
        if self.map_pose and not self.stale_for(MapPoseMessage, now_s):
            text += f", at {' '.join(number(value, 2) for value in self.map_pose.position_m)}"
        return text

    def home_line(self) -> str:
        """The distance to home in a straight line. Empty while home is unknown."""
        distance_m = self.status.home_distance_m if self.status else None
        return f"{number(distance_m, 1)} m away" if isinstance(distance_m, float) else ""

    def ring(self, now_s: float) -> list[float] | None:
        """The distances to obstacles, while they are fresh."""
        fresh = self.obstacles and not self.stale_for(ObstaclesMessage, now_s)
        return self.obstacles.distances_m if fresh and self.obstacles else None

    def gnss_line(self, now_s: float) -> str:
        """Whether the fixes are used, or why not. Empty without `gnss.enabled`."""
        gnss = self.status.gnss if self.status else None
        if not gnss or self.stale_for(StatusMessage, now_s):
            return ""
        if gnss.problem:
            off = f" ({number(gnss.fix_offset_m, 0)} m)" if gnss.fix_offset_m is not None else ""
            return f"not used: {printable(gnss.problem)}{off}"
        place = f"{number(gnss.latitude_deg, 6)}, {number(gnss.longitude_deg, 6)}"
        return f"used: {place} +-{number(gnss.horizontal_sigma_m, 1)} m"

    def obstacle_line(self, now_s: float) -> str:
        """A few words on the nearest obstacle. Empty if no ring ever came."""
        if (ring := self.ring(now_s)) is None:
            return "NOT SENT" if self.obstacles else ""
        found = [(distance_m, k) for k, distance_m in enumerate(ring) if math.isfinite(distance_m)]
        if not found:
            return "none found"
        distance_m, sector = min(found)
        right_deg = math.remainder(sector * SECTOR_DEG, 360)
        side = f"{abs(right_deg):.0f} deg {'right' if right_deg > 0 else 'left'}"
        return f"{number(distance_m, 1)} m, {side if right_deg else 'ahead'}"

    def _add_status(self, status: StatusMessage, now_s: float) -> None:
        if self.status is not None and status.run_id != self.status.run_id:
            self._started_s = math.inf
            self.pose = self.calibration = self.map = self.map_pose = self.obstacles = None
            self.scans.clear()
            self._sent_s.clear()
        # Data that queued on a slow link is stale although it has only just arrived.
        self._lag_s = 0.0
        if 0 < status.uptime_s < math.inf:
            allowed_s = self._started_s + _CLOCK_DRIFT * (now_s - self._heartbeat_s)
            self._started_s = min(allowed_s, now_s - status.uptime_s)
            self._lag_s = now_s - status.uptime_s - self._started_s
        self.status, self._heartbeat_s = status, now_s


def number(value: float | None, decimals: int, scale: float = 1.0) -> str:
    """A figure of at most nine characters, whatever the message held."""
    if value is None:
        return "-"
    text = f"{value * scale:z.{decimals}f}"
    return text if len(text) <= 9 else f"{value * scale:.1e}"


def duration(seconds: float) -> str:
    """A short, rounded span of time."""
    if not 0 <= seconds < 1e8:
        return "-"
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
