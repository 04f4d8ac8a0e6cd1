"""PX4 with its SIH simulator, in the software build or on a board."""

import math
from typing import Any, ClassVar

from riod.bench.hil.station import Mode, Station
from riod.drivers.autopilot.wire import mavlink
from riod.errors import RiodError

_SOFTWARE_UID = int.from_bytes(b"ONIDLATI", "little")
"""The software build's board id is "SIMULATIONID0000". These are the two words that it reports."""
_SIH_IN_HARDWARE = 2
_POSITION_HEIGHT_AND_YAW = 0b1011


class Px4(Station):
    """Modes are its main mode and sub mode."""

    NAME, KIND = "PX4", "px4"
    TRUTH_ID = mavlink.MAVLINK_MSG_ID_HIL_STATE_QUATERNION
    ECCENTRICITY_2 = 6.69437999e-3  # WGS 84
    STEERED, LAND, RETURN = (6, 0), (4, 6), (4, 5)
    MODES: ClassVar = {"sticks": (3, 0), "hold": (4, 3), "mission": (4, 4), "offboard": STEERED}
    WITHOUT_TRUTH = (
        "its simulator is not running. Start PX4 with SIH, and use links of at least 921600 baud."
    )
    ARMING_CURE = "Check that it gets the poses, and that COM_RC_IN_MODE is 1."

    async def parameter_problem(self) -> str:
        wanted = {"EKF2_GPS_CTRL": 0, "EKF2_MAG_TYPE": 5}
        values = await self.read_parameters([*wanted, "EKF2_EV_CTRL"])
        wanted["EKF2_EV_CTRL"] = int(values.get("EKF2_EV_CTRL", 0)) | _POSITION_HEIGHT_AND_YAW
        return self._unless(values, wanted)

    async def _proof(self, heartbeat: Any, version: Any) -> str:
        if version and version.uid == _SOFTWARE_UID + self.system - 1:
            return "PX4's software build"
        # The parameter takes effect at the next boot; the heartbeat's flag shows that it has.
        hitl = (await self.read_parameters(["SYS_HITL"])).get("SYS_HITL")
        if hitl == _SIH_IN_HARDWARE and heartbeat.base_mode & mavlink.MAV_MODE_FLAG_HIL_ENABLED:
            return "SIH on the autopilot's board"
        raise RiodError(
            "the autopilot is not simulating, so the bench will not arm it. Take the "
            "propellers off, choose the airframe 'SIH Quadcopter X' (SYS_HITL 2), and reboot."
        )

    def _mode_of(self, custom_mode: int) -> Mode:
        return custom_mode >> 16 & 0xFF, custom_mode >> 24

    def _add_truth(self, message: Any, arrival_s: float) -> None:
        # PX4 cuts velocities towards zero, which would shorten a slow flight by a percent.
        north, east, down = (
            (count + math.copysign(0.5, count)) / 100 if count else 0.0
            for count in (message.vx, message.vy, message.vz)
        )
        self.truth.add(
            arrival_s,
            (message.lat / 1e7, message.lon / 1e7, message.alt / 1e3),
            message.attitude_quaternion,
            (north, east, down),
            (message.rollspeed, message.pitchspeed, message.yawspeed),
        )
