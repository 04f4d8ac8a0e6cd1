"""From a take-off indoors, without an origin, out through the door."""

import asyncio
import cmath
import math
import time
from collections.abc import Mapping
from typing import ClassVar

from riod.bench.hil.door import DoorCourse
from riod.bench.hil.judge import Span
from riod.bench.hil.results import Check, Findings
from riod.drivers.autopilot.wire import mavlink
from riod.errors import RiodError

_DOOR_X_M, _END_X_M = 12.0, 42.0
_SPOOLING_S, _SETTLING_S, _ARMING_TIMEOUT_S = 3.0, 10.0, 60.0
_PLACE_M = 3.0
_ALTITUDE_HOLD = (2,)  # ArduCopter's


class ExitCourse(DoorCourse):
    """The autopilot must not have had a fix since it booted."""

    NAME = "exit"
    SUMMARY = "a take-off indoors without a fix, and out through the door"
    FLIGHT_S = 100.0
    OPTIONS = ()
    FAULTS: ClassVar = {}
    DOOR_X_M, INWARD = _DOOR_X_M, -1

    def describe_stages(self) -> Mapping[str, str]:
        return {
            "take_off": "indoors, without a fix or an origin",
            "out": "through the door, where the first fixes are astray, and 30 m on",
            "landing": "in the field",
        }

    def judge(self, name: str, span: Span) -> Findings:
        if name != "out":
            return [], {}
        checks, figures = super().judge(name, span)
        lacks = "the autopilot did not gain its place on the Earth"
        return [
            *checks,
            Check.at_most("place_error_m", self._place_error_m, _PLACE_M, lacks),
        ], figures

    async def _fly_stages(self) -> None:
        station = self.station
        assert self.companion
        if await station.fetch(mavlink.MAVLINK_MSG_ID_GPS_GLOBAL_ORIGIN):
            cure = "SENS_EN_GPSSIM to 0" if station.KIND == "px4" else "SIM_GPS_DISABLE to 1"
            raise RiodError(f"{station.NAME} has an origin already. Set {cure}, and reboot it.")
        await self.companion.start()
        await (self._take_off_on_the_sticks() if station.KIND == "ardupilot" else self._take_off())
        self.begin("out")
        await self._fly_to(_END_X_M)
        await self._hover_during(asyncio.sleep(_SETTLING_S))
        await self._hover_during(self._measure_place())
        self.begin("landing")
        await self.pilot.land()

    async def _measure_place(self) -> None:
        station, message_id = self.station, mavlink.MAVLINK_MSG_ID_GLOBAL_POSITION_INT
        station.forget(message_id)
        self._place_error_m = math.nan
        if found := await station.fetch(message_id):
            true_m = complex(*station.truth.newest[0][:2]) * cmath.rect(
                1, station.truth.first_yaw_rad
            )
            self._place_error_m = abs(
                self._fixes.plane.position_m(found.lat / 1e7, found.lon / 1e7) - true_m
            )

    async def _take_off_on_the_sticks(self) -> None:
        """Without a fix, ArduCopter arms only in a mode such as AltHold."""
        station = self.station
        station.take_sticks(True)
        try:
            await self._switch(_ALTITUDE_HOLD)
            deadline_s = time.monotonic() + _ARMING_TIMEOUT_S
            while not station.armed:
                if time.monotonic() > deadline_s:
                    raise RiodError(f"{station.NAME} would not arm.{self.pilot.its_words()}")
                await station.arm()
                await self.pilot.pause(0.5)
            self.has_flown = True
            await self._switch(station.MODES["sticks"])
            await asyncio.sleep(_SPOOLING_S)
            await self.pilot.take_off()
            await self._switch(station.STEERED)
        finally:
            station.take_sticks(False)
