"""What a closed-loop flight consists of: its modes and its faults."""

from pathlib import Path
from typing import NamedTuple

from msgspec import Struct


class Fault(NamedTuple):
    """It lasts `duration_s`, and is watched for `aftermath_s` more."""

    duration_s: float
    description: str
    aftermath_s: float = 8.0


FAULTS = {
    "height_correction": Fault(0.0, "riod corrects its height by 1 m", 12.0),
    "map_correction": Fault(0.0, "the map corrects the pose by 2 m and 25°", 12.0),
    "radar_gap": Fault(1.0, "nothing arrives from the radar, and riod coasts"),
    "radar_long_gap": Fault(4.0, "nothing arrives from the radar, and the autopilot coasts"),
    # About as long as Python takes to load the daemon on an idle PC.
    "restart": Fault(0.75, "the daemon is killed in flight and started again"),
    # PX4 misses its ground station after 10 s, and waits 5 s before it starts Return.
    "radio_loss": Fault(12.0, "sticks, setpoints and the ground station fall silent", 0.0),
    "imu_failover": Fault(2.0, "ArduPilot's first IMU fails, for the rest of the flight"),
    "ground_restart": Fault(12.0, "landed after a quarter turn, riod is stopped and starts afresh"),
}
COURSE_FAULTS = ("radar_gap", "radar_long_gap", "restart", "imu_failover", "ground_restart")
"""Those that can be flown along a course."""
MODE_FAULTS = ("height_correction", "radar_long_gap", "restart", "radio_loss", "map_correction")
"""Those that are flown in each mode. The map's is last, as it may move the vehicle for long."""
OUTAGES = ("radar_gap", "radar_long_gap", "restart")
"""Those in which the flying autopilot learns nothing new of its position."""

MODES = {
    "sticks": "Position or Loiter, with the sticks centred",
    "hold": "Hold or Brake",
    "mission": "a mission, straight and level",
    "offboard": "offboard or Guided, straight and level",
}
_RESTARTING_S = 2.0


class Plan(Struct, frozen=True, kw_only=True):
    """`url` is the bench's own link to the autopilot. The config has the daemon's.

    After `duration_s` on the course, the faults are flown in each of the `modes` or, without any,
    further along the course. `control` flies on the true poses, without the daemon. Of the files
    of `parameters`, a later one overrides an earlier one.
    """

    kind: str
    url: str
    duration_s: float
    faults: tuple[str, ...] = ()
    course: str = "eights"
    poor_radar: bool = False
    seed: int = 0
    modes: tuple[str, ...] = ()
    parameters: tuple[Path, ...] = ()
    control: bool = False
    broken: str = ""
    retrace: bool = False

    @property
    def faults_s(self) -> float:
        """About how long it takes to fly each fault once."""
        faults = [FAULTS[name] for name in self.faults]
        return sum(fault.duration_s + fault.aftermath_s + _RESTARTING_S for fault in faults)

    @property
    def total_s(self) -> float:
        """About how long the whole flight takes."""
        modes = len(self.modes)
        return 30 + self.duration_s + max(modes, 1) * self.faults_s + 12 * modes
