"""ArduCopter's software build."""

import math
import time
from typing import Any, ClassVar

from riod.bench.hil.station import Mode, Setpoint, Station
from riod.drivers.autopilot.wire import mavlink
from riod.errors import RiodError

_EXTERNAL_NAV = 6
_COMMAND_PERIOD_S = 1.0


class ArduPilot(Station):
    """Its simulator also runs on boards, where it can drive the real outputs: that is refused."""

    NAME, KIND = "ArduPilot", "ardupilot"
    TRUTH_ID = mavlink.MAVLINK_MSG_ID_SIM_STATE
    ECCENTRICITY_2 = 0.0
    STEERED, LAND, RETURN = (4,), (9,), (6,)
    SMART_RTL = (21,)
    MODES: ClassVar = {"sticks": (5,), "hold": (17,), "mission": (3,), "offboard": STEERED}
    WITHOUT_TRUTH = (
        "it is not simulating, and the bench will not arm it. Use ArduCopter's software build."
    )
    ARMING_CURE = "Check that it gets the poses, and has the parameters of ardupilot.param."
    _commanded_s = -math.inf

    async def parameter_problem(self) -> str:
        wanted = {"VISO_TYPE": 1, "EK3_SRC1_POSXY": _EXTERNAL_NAV, "EK3_SRC1_YAW": _EXTERNAL_NAV}
        velocities = ("EK3_SRC1_VELXY", "EK3_SRC1_VELZ")
        values = await self.read_parameters([*wanted, *velocities])
        wanted |= {name: 0 for name in velocities if values.get(name) != _EXTERNAL_NAV}
        return self._unless(values, wanted)

    def climb(self, setpoint: Setpoint, height_m: float) -> None:
        """It ignores setpoints on the ground, and a take-off in the air."""
        if time.monotonic() - self._commanded_s > _COMMAND_PERIOD_S:
            self._commanded_s = time.monotonic()
            self.command(mavlink.MAV_CMD_NAV_TAKEOFF, *[0] * 6, height_m)

    def fail_first_imu(self, failed: bool) -> None:
        """Stop the samples of its simulated first IMU, or let them come again."""
        for name in ("SIM_ACC_FAIL_MSK", "SIM_GYR_FAIL_MSK"):
            self.set_parameter(name, failed)

    def take_sticks(self, taken: bool) -> None:
        """Its simulated receiver is turned off meanwhile, as it would outlast the bench's radio."""
        self.set_parameter("SIM_RC_FAIL", taken)
        super().take_sticks(taken)

    async def _proof(self, heartbeat: Any, version: Any) -> str:
        # A Linux board has no id either, but nor does it have a simulator's truth to tell.
        if version is None or version.board_version or version.vendor_id:
            raise RiodError(
                "the autopilot is not simulating in software, so the bench will not arm it. "
                "Use ArduCopter's software build."
            )
        return "ArduPilot's software build"

    def _mode_of(self, custom_mode: int) -> Mode:
        return (custom_mode,)

    def _add_truth(self, message: Any, arrival_s: float) -> None:
        self.truth.add(
            arrival_s,
            (message.lat_int / 1e7, message.lon_int / 1e7, message.alt),
            (message.q1, message.q2, message.q3, message.q4),
            (message.vn, message.ve, message.vd),
            (message.xgyro, message.ygyro, message.zgyro),
        )
