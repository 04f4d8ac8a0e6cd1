"""Gives a simulating autopilot's own GPS receiver the errors of a real one."""

import asyncio
import cmath
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from riod.bench.hil.station import Station
from riod.drivers.autopilot.second_receiver import USUAL_DELAY_S
from riod.drivers.autopilot.wire import mavlink
from riod.errors import RiodError
from riod.gnss.earth import ArduPilotPlane, Plane, Px4Plane
from riod.samples import Array, GnssFix, Vec3
from riod.sim.gnss import FixErrors, Receiver, false_velocity_mps

Sky = Callable[[Array], tuple[Vec3, float] | None]
"""From the true position: `astray_m` and `admitted` of `Receiver.fix`, or None for no fix."""

PERIOD_S = 0.2
_SATELLITES = 13  # which neither simulator's own receiver has


class Fixes(ABC):
    """Run `keep_sending` as a task, and `await connected()` before riod starts."""

    PLANE: type[Plane]

    def __init__(self, station: Station, sky: Sky, rng: np.random.Generator) -> None:
        assert station.truth.origin
        latitude, longitude, self._altitude_m = station.truth.origin
        self.plane = self.PLANE(latitude, longitude)
        """The autopilot's kind, around the true place of the take-off."""
        self.errors: list[tuple[float, complex]] = []
        """The host's time and the level error of each fix, along the truth's axes."""
        self._station, self._sky = station, sky
        self._receiver = Receiver(FixErrors(), self.plane, rng)
        self._axes = cmath.rect(1, station.truth.first_yaw_rad)
        self._delay_s = 0.0

    async def keep_sending(self) -> None:
        """Until it is cancelled."""
        try:
            await self._prepare()
            due_s, last_m = time.monotonic(), 0j
            while True:
                last_m = self._step(last_m)
                due_s = max(due_s + PERIOD_S, time.monotonic())
                await asyncio.sleep(due_s - time.monotonic())
        finally:
            self._restore()

    @abstractmethod
    async def connected(self) -> None:
        """Raises RiodError unless the autopilot's first receiver is the bench's."""

    def _step(self, last_astray_m: complex) -> complex:
        now_s = time.monotonic()
        position_m, _, velocity_mps, _ = self._station.truth.at(now_s - self._delay_s)
        if (view := self._sky(position_m)) is None:
            self._send(None, 0j, np.zeros(3))
            return last_astray_m
        level_m, astray_m = complex(*position_m[:2]) * self._axes, complex(*view[0][:2])
        true_mps = complex(*velocity_mps[:2]) * self._axes
        level_mps = true_mps + false_velocity_mps(astray_m, last_astray_m, PERIOD_S)
        fix = self._receiver.fix(now_s, level_m, self._altitude_m + position_m[2], *view, level_mps)
        fix_m = self.plane.position_m(fix.latitude_deg, fix.longitude_deg)
        self.errors.append((now_s, (fix_m - level_m) / self._axes))
        self._send(fix, level_m, np.array([fix.north_mps, fix.east_mps, -velocity_mps[2]]))
        return astray_m

    async def _prepare(self) -> None:  # noqa: B027
        """What comes before the first fix."""

    def _restore(self) -> None:  # noqa: B027
        """Undo what outlasts the flight."""

    @abstractmethod
    def _send(self, fix: GnssFix | None, true_m: complex, ned_mps: Array) -> None: ...


class Px4Fixes(Fixes):
    """PX4's simulated receiver can have no errors. So it is stopped, and the bench is one."""

    PLANE = Px4Plane

    async def connected(self) -> None:
        station, message_id = self._station, mavlink.MAVLINK_MSG_ID_GPS_RAW_INT

        def is_ours() -> bool:
            newest = station.newest(message_id)
            return bool(newest and newest.satellites_visible == _SATELLITES)

        def request() -> None:
            station.command(mavlink.MAV_CMD_REQUEST_MESSAGE, message_id)

        if not await station.ask(request, is_ours, 8.0):
            raise RiodError(
                "PX4 does not take the bench's fixes for those of its first receiver. Set "
                "SENS_EN_GPSSIM to 0, and reboot it."
            )

    async def _prepare(self) -> None:
        values = await self._station.read_parameters(["SENS_EN_GPSSIM", "EKF2_GPS_DELAY"])
        self._delay_s = values.get("EKF2_GPS_DELAY", 1e3 * USUAL_DELAY_S) / 1e3
        if values.get("SENS_EN_GPSSIM"):
            line, shell = b"\nsensor_gps_sim stop\n", mavlink.SERIAL_CONTROL_DEV_SHELL
            head = (shell, mavlink.SERIAL_CONTROL_FLAG_RESPOND, 0, 0, len(line))
            self._station.send(mavlink.MAVLink_serial_control_message(*head, line.ljust(70, b"\0")))
            await asyncio.sleep(1.5)

    def _send(self, fix: GnssFix | None, true_m: complex, ned_mps: Array) -> None:
        place, accuracies_cm = [0, 0, 0], [9999, 9999]
        if fix:
            figures = fix.latitude_deg * 1e7, fix.longitude_deg * 1e7, fix.altitude_m * 1e3
            place = list(map(round, figures))
            accuracies_cm = [round(100 * fix.horizontal_sigma_m), round(100 * fix.vertical_sigma_m)]
        kind = mavlink.GPS_FIX_TYPE_3D_FIX if fix else mavlink.GPS_FIX_TYPE_NO_FIX
        speeds_cmps = (round(100 * value) for value in (math.hypot(*ned_mps[:2]), *ned_mps))
        course_cdeg = round(100 * math.degrees(math.atan2(ned_mps[1], ned_mps[0]))) % 36000
        fields = (*place, *accuracies_cm, *speeds_cmps, course_cdeg, _SATELLITES)
        self._station.send_from_vehicle(mavlink.MAVLink_hil_gps_message(0, kind, *fields))


class ArduPilotFixes(Fixes):
    """ArduPilot's simulated receiver takes its errors from parameters. Its velocity is exact."""

    PLANE = ArduPilotPlane
    _USUAL = (("DISABLE", 0.0), ("ACC", 0.3), *((f"GLITCH_{axis}", 0.0) for axis in "XYZ"))

    async def connected(self) -> None:
        if not await self._station.read_parameters(["SIM_GPS_GLITCH_X"]):
            raise RiodError("this simulator has no SIM_GPS_GLITCH_X. Use that of ArduCopter 4.6.")

    def _restore(self) -> None:
        for name, value in self._USUAL:
            self._station.set_parameter(f"SIM_GPS_{name}", value)

    def _send(self, fix: GnssFix | None, true_m: complex, ned_mps: Array) -> None:
        values = {"DISABLE": float(fix is None)}
        if fix:
            latitude, longitude = self.plane.coordinates_deg(true_m)
            values |= {
                "GLITCH_X": fix.latitude_deg - latitude,
                "GLITCH_Y": fix.longitude_deg - longitude,
                "GLITCH_Z": fix.altitude_m - self._altitude_m - self._station.truth.newest[0][2],
                "ACC": fix.horizontal_sigma_m,
            }
        for name, value in values.items():
            self._station.set_parameter(f"SIM_GPS_{name}", value)


FIXES: dict[str, type[Px4Fixes | ArduPilotFixes]] = {"px4": Px4Fixes, "ardupilot": ArduPilotFixes}
