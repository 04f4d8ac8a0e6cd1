"""The control: in the daemon's place, the bench gives the autopilot its own true poses."""

import asyncio
import math
import time
from collections.abc import Iterable
from typing import Any

from riod import rotations
from riod.bench.hil.plan import FAULTS
from riod.bench.hil.station import Station
from riod.bench.hil.truth import FLIP
from riod.config.autopilot import AutopilotConfig
from riod.drivers.autopilot.links import Link
from riod.drivers.autopilot.wire import FrameWriter, mavlink
from riod.drivers.background import Background, Job

RESTART_OUTAGE_S = 1.6
"""How long the daemon sends no pose when it is restarted: the fault, and its own start."""
_OUTAGES_S = {
    "restart": RESTART_OUTAGE_S,
    **{name: FAULTS[name].duration_s for name in ("radar_gap", "radar_long_gap")},
}
_PERIODS_S = {"px4": 0.02, "ardupilot": 0.025}  # as the daemon's
_ORIGIN_PERIOD_S = 1.0
_VARIANCE = 1e-4  # below the least noise that either autopilot accepts
_COVARIANCE = [_VARIANCE * (index in (0, 6, 11, 15, 18, 20)) for index in range(21)]


class TruePoses(Background):
    """Sends the configured message on the daemon's link, with none of the daemon's code.

    It answers no TIMESYNC, so PX4 stamps each pose as it arrives.
    """

    def __init__(self, station: Station, config: AutopilotConfig) -> None:
        self._station, self._config = station, config
        self._link = Link(config.url, config.baud, lambda data, arrival_s: None)
        self._writer = FrameWriter(station.system, mavlink.MAV_COMP_ID_VISUAL_INERTIAL_ODOMETRY)
        self._sending = False

    def jobs(self) -> Iterable[Job]:
        return self._link.run(), self._send_poses(), self._send_origin()

    def trouble(self) -> str:
        """Why the flight cannot go on, or an empty string."""
        self.check()
        return ""

    async def start(self) -> None:
        """Begin to send poses."""
        self._sending = True

    async def stop(self) -> None:
        """Send no more until `start`."""
        self._sending = False

    async def inflict(self, fault: str) -> float:
        """Send nothing for as long as the fault takes the radar or the daemon away.

        Returns when that ended. A correction needs none: the true poses are right already.
        """
        if outage_s := _OUTAGES_S.get(fault):
            await self.silence_radar(outage_s)
        return time.monotonic()

    async def silence_radar(self, duration_s: float) -> None:
        """Send nothing for this long."""
        await self.stop()
        await asyncio.sleep(duration_s)
        await self.start()

    async def _send_poses(self) -> None:
        while True:
            await asyncio.sleep(_PERIODS_S[self._station.KIND])
            if self._sending:
                self._link.write(self._writer.pack(self._pose(time.monotonic())))

    async def _send_origin(self) -> None:
        station, origin = self._station, self._config.global_origin
        while origin and not station.armed:
            await asyncio.sleep(_ORIGIN_PERIOD_S)
            # PX4 takes the poses' height for the altitude above sea level.
            altitude_m = origin[2] if station.KIND == "ardupilot" else 0.0
            scaled = round(origin[0] * 1e7), round(origin[1] * 1e7), round(altitude_m * 1e3)
            message = mavlink.MAVLink_set_gps_global_origin_message(station.system, *scaled)
            if not station.armed:
                self._link.write(self._writer.pack(message))

    def _pose(self, now_s: float) -> Any:
        position_m, orientation, velocity_mps, rate_radps = self._station.truth.at(now_s)
        stamp_us, ned_m = math.floor(now_s * 1e6), FLIP * position_m
        x, y, z, w = orientation.tolist()
        if self._config.message == "vision_position_estimate":
            angles_rad = FLIP * rotations.rpy_from_quat(x, y, z, w)
            return mavlink.MAVLink_vision_position_estimate_message(
                stamp_us, *ned_m, *angles_rad, _COVARIANCE, 0
            )
        frd = self._station.KIND == "ardupilot" or self._config.frame == "frd"
        body_mps = FLIP * (velocity_mps @ rotations.matrix_from_quat(orientation))
        return mavlink.MAVLink_odometry_message(
            stamp_us,
            mavlink.MAV_FRAME_LOCAL_FRD if frd else mavlink.MAV_FRAME_LOCAL_NED,
            mavlink.MAV_FRAME_BODY_FRD,
            *(*ned_m, (w, x, -y, -z), *body_mps, *(FLIP * rate_radps)),
            *(_COVARIANCE, _COVARIANCE, 0, mavlink.MAV_ESTIMATOR_TYPE_VIO, 100),
        )
